# With `precision`: after each round, how many replicates each scenario needs.
checkpoint decide:
    input:
        unpack(estimates),
    output:
        decision=STUDY / "rounds/{stamp}/{round}.json",
    log:
        STUDY / "logs/decide/{stamp}/{round}.log",
    priority: 1
    resources:
        mem_mb=job_requests.summary_megabytes,
        runtime=more_on_retry(30),
    message:
        "{wildcards.study}: checking the precision after round {wildcards.round}"
    run:
        work("decide", wildcards, input, output, log, threads)


rule summarise:
    input:
        unpack(estimates),
    output:
        summary=STUDY / "summary.parquet",
        csv=STUDY / "summary.csv",
        estimates=STUDY / "estimates.parquet",
    log:
        STUDY / "logs/summarise.log",
    priority: 1
    resources:
        mem_mb=job_requests.summary_megabytes,
        runtime=more_on_retry(30),
    params:
        stamp("summarise"),
    message:
        "{wildcards.study}: computing the performance measures"
    run:
        work("summarise", wildcards, input, output, log, threads)
