# yaml-language-server: $schema=../study.schema.json
#
#   snakemake --cores all --config studies=[own-code]
#
# A design and a method in Python, and a method in R, beside a built-in model. It needs Rscript with
# nlme; without R, delete the method `nlme`.
title: Your own design and methods
replicates: 30

design:
  function: own_code.py:skewed_errors
  options: {subjects: 80}
  truth:
    longitudinal:y:Intercept: 0
    longitudinal:y:time: 1
    residual:y:sigma2: 1

methods:
  mixed:
    model: mixed
    longitudinal: y ~ time
    random: ~ 1
  nlme:
    command: [Rscript, lme.R, "{data}", "{output}"]
    timeout: 60 # seconds for each replicate
  mean of slopes:
    function: own_code.py:mean_of_slopes
