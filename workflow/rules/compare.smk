rule compare:
    input:
        summary=rules.summarise.output.summary,
    output:
        comparison=STUDY / "comparison.parquet",
    log:
        STUDY / "logs/compare.log",
    priority: 1
    localrule: True
    params:
        stamp("compare"),
    message:
        "{wildcards.study}: judging the printed cells"
    run:
        work("compare", wildcards, input, output, log, threads)
