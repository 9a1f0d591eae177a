# Each round's sizes follow from the rounds before it, so its jobs read those.
rule search:
    input:
        earlier=plan.earlier_sizes,
        kernels=kernels,
    output:
        part=STUDY / "sizes/{scenario}/{method}/{stamp}/{round}-{part}.parquet",
    log:
        STUDY / "logs/search/{scenario}/{method}/{stamp}/{round}-{part}.log",
    threads: job_requests.threads
    resources:
        mem_mb=job_requests.search_megabytes,
        runtime=job_requests.search_minutes,
    message:
        "{wildcards.study}: sample size of {wildcards.method} in {wildcards.scenario}, round {wildcards.round}"
    run:
        work("search", wildcards, input, output, log, threads)


rule sample_size:
    input:
        unpack(plan.all_sizes),
    output:
        sizes=STUDY / "sample_size.parquet",
        csv=STUDY / "sample_size.csv",
    log:
        STUDY / "logs/sample_size.log",
    priority: 1
    localrule: True
    params:
        stamp("sample_size"),
    message:
        "{wildcards.study}: writing the sample sizes"
    run:
        work("sample_size", wildcards, input, output, log, threads)
