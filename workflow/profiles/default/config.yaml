# Snakemake reads this by itself. Its keys override those of any --profile, so it names no executor
# and no resources.

# Hand each job to a worker that has already imported numba, without starting Snakemake again.
force-use-threads: true
# The exact scheduler runs a solver for each job, which takes longer than many of the jobs.
scheduler: greedy
# After a kill, just run again. jmsim takes its own lock, which ends with the process.
nolock: true
rerun-incomplete: true
