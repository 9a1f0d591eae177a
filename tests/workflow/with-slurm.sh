#!/usr/bin/env bash
# Runs a command beside a real Slurm of three nodes, and then stops that Slurm. It needs root. New
# namespaces keep it to loopback, leave /etc/slurm untouched, and let it signal only its own processes.
set -eu
if [ -z "${SLURM_TEST_DIR:-}" ]; then
  SLURM_TEST_DIR=$(mktemp -d) exec unshare --net --mount --pid --kill-child --mount-proc bash "$0" "$@"
fi
dir=$SLURM_TEST_DIR
trap 'kill $(jobs -p); wait; umount /etc/slurm; rm -rf "$dir"' EXIT
chmod 755 "$dir" # munged refuses a private folder.
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # With only 127.0.0.1, Slurm cannot resolve any address.

mkdir "$dir/state" "$dir"/spool-n{1,2,3}
cat >"$dir/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
# A requeued job waits until its credential has expired, which by default takes two minutes.
AuthInfo=socket=$dir/munge.sock,cred_expire=20
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool-%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
# A node that was set down comes back, and memory limits hold without cgroups.
ReturnToService=2
KillWait=5
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=2
JobAcctGatherParams=OverMemoryKill
NodeName=n1 NodeHostname=n1 NodeAddr=127.0.0.1 Port=17001 CPUs=1 RealMemory=4000
NodeName=n2 NodeHostname=n2 NodeAddr=127.0.0.1 Port=17002 CPUs=1 RealMemory=4000
NodeName=n3 NodeHostname=n3 NodeAddr=127.0.0.1 Port=17003 CPUs=1 RealMemory=4000
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
mount --bind "$dir" /etc/slurm # Snakemake's plugin drops SLURM_CONF before it calls srun.

mungekey -c -k "$dir/munge.key"
munged -F -S "$dir/munge.sock" --key-file "$dir/munge.key" \
  --pid-file "$dir/munged.pid" --seed-file "$dir/munge.seed" &>"$dir/munged.log" &
sleep 1
slurmctld -D &>"$dir/slurmctld.log" &
for node in n1 n2 n3; do slurmd -D -N $node &>"$dir/slurmd-$node.log" & done
timeout 60 srun -N3 true
"$@"
