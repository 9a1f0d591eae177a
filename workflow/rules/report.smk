rule figures:
    input:
        summary=rules.summarise.output.summary,
        estimates=rules.summarise.output.estimates,
        comparison=rules.compare.output.comparison,
        sizes=sample_sizes,
    output:
        figures=report(
            directory(STUDY / "figures"),
            patterns=["{figure}.png"],
            caption="../report/figures.rst",
            category="{study}",
            subcategory="Figures",
        ),
    log:
        STUDY / "logs/figures.log",
    priority: 1
    resources:
        mem_mb=job_requests.summary_megabytes,
        runtime=more_on_retry(30),
    params:
        stamp("figures"),
    message:
        "{wildcards.study}: drawing the figures"
    run:
        work("figures", wildcards, input, output, log, threads)


rule report:
    input:
        for_each_study("summary.parquet", "comparison.parquet", "tables", "figures"),
    output:
        page=report(
            RESULTS / "report.html",
            caption="../report/report.rst",
            category="Overview",
        ),
        cells=RESULTS / "reproduction.csv",
        verdict=RESULTS / "verdict.txt",
    log:
        RESULTS / ".logs/report.log",
    localrule: True
    params:
        jmsim.jobs.stages.stamp("report", plan.studies.values()),
    message:
        "Writing the report"
    run:
        work("report", wildcards, input, output, log, threads)
