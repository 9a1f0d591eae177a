rule tables:
    input:
        summary=rules.summarise.output.summary,
        comparison=rules.compare.output.comparison,
        sizes=sample_sizes,
    output:
        tables=report(
            directory(STUDY / "tables"),
            patterns=["{table}.csv"],
            caption="../report/tables.rst",
            category="{study}",
            subcategory="Tables",
        ),
    log:
        STUDY / "logs/tables.log",
    priority: 1
    localrule: True
    params:
        stamp("tables"),
    message:
        "{wildcards.study}: writing the tables"
    run:
        work("tables", wildcards, input, output, log, threads)
