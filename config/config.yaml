# What `snakemake --cores all` runs. Any key can be set for one run: --config replicates=20
studies: [hickey2018, elashoff2007, zhang2022]
results_dir: results

# These override every study:
# replicates: 20
# seed: 7
# batch_size: 10    # replicates in a job; by default sized by their cost
# optional: true    # also run the methods that a study marks as optional
