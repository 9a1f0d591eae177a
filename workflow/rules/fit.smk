# Once for each kind of model, before the fits fan out. The machine code goes to the user's cache.
rule compile:
    output:
        marker=RESULTS / ".kernels/{model}.{source}",
    log:
        RESULTS / ".kernels/logs/{model}/{source}.log",
    priority: 2
    resources:
        mem_mb=more_on_retry(1500),
        runtime=more_on_retry(15),
    message:
        "Compiling the kernels of the {wildcards.model} model, unless they are cached"
    run:
        work("compile", wildcards, input, output, log, threads)


# A method's folder is named after a hash of its settings and of the source that it runs.
rule fit:
    input:
        datasets=plan.datasets,
        kernels=kernels,
    output:
        estimates=STUDY / "estimates/{scenario}/{method}/{batch}.parquet",
    log:
        STUDY / "logs/fit/{scenario}/{method}/{batch}.log",
    threads: job_requests.threads
    resources:
        mem_mb=job_requests.batch_megabytes,
        runtime=job_requests.batch_minutes,
    message:
        "{wildcards.study}: fitting {wildcards.method} to {wildcards.scenario}, replicates {wildcards.batch}"
    run:
        work("fit", wildcards, input, output, log, threads)


# For a method with `truth: limit`: its estimates from one very large dataset.
rule limit:
    input:
        kernels=kernels,
    output:
        limit=STUDY / "limits/{scenario}/{method}/{stamp}.parquet",
    log:
        STUDY / "logs/limit/{scenario}/{method}/{stamp}.log",
    priority: 1
    threads: job_requests.threads
    resources:
        mem_mb=job_requests.limit_megabytes,
        runtime=job_requests.limit_minutes,
    message:
        "{wildcards.study}: finding the limit of {wildcards.method} in {wildcards.scenario}"
    run:
        work("limit", wildcards, input, output, log, threads)
