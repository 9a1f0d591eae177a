# yaml-language-server: $schema=../study.schema.json
#
#   snakemake --cores all --config studies=[in-r]
#
# A design and a method that are both R scripts, beside the built-in joint model. It needs Rscript
# with survival.
title: A design and a method in R
replicates: 30

design:
  command: [Rscript, simulate.R, "{seed}", "{data}", "{survival_data}", "{subjects}", "{association}"]
  options: {subjects: 200, association: 0.5}
  truth:
    association:y:value: 0.5
    survival:arm: -0.5

methods:
  joint:
    longitudinal: y ~ time
    survival: Surv(time, event) ~ arm
  first value:
    command: [Rscript, first-value.R, "{batch}"] # one process fits many datasets
    timeout: 60 # seconds for each of them

scenarios:
  n{options.subjects}:
    grid: {options.subjects: [100, 200]}
