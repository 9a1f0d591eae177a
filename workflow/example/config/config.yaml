# The studies to run: names of files in config/studies. jmsim's own hickey2018, elashoff2007 and
# zhang2022 can be named too. Any key can be set for one run: --config studies=[own-code] seed=7
studies: [example]
results_dir: results

# These override every study:
# replicates: 20
# seed: 7
# batch_size: 10    # replicates in a job; by default sized by their cost
# optional: true    # also run the methods that a study marks as optional
