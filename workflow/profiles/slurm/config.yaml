# snakemake --profile profiles/slurm
#
# Run it on the login node, from a folder and a Python environment that the compute nodes see too.
# Each rule asks for time and memory from the size of its work, and for more on each retry.
executor: slurm
jobs: 200 # queued or running at once
retries: 2 # a job that is cancelled, or runs out of time or memory, is submitted again
keep-going: true # a job that fails for good does not stop the others
latency-wait: 60 # seconds for a shared disk to show a finished job's files
local-cores: 1 # tables and the report are made on the login node

default-resources:
  mem_mb: 1000
  runtime: 10
  # slurm_account: my-account
  # slurm_partition: my-partition

# To overrule one rule's request:
# set-resources:
#   fit:
#     runtime: 240

# On a cluster without accounting, sacct says nothing and finished jobs go unnoticed:
# slurm-status-command: squeue
