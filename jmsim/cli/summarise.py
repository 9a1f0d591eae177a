"""`jmsim summarise`."""

from argparse import Namespace

from jmsim.cli import status
from jmsim.cli.arguments import COLUMN_FLAGS
from jmsim.data.reading.files import read_table
from jmsim.data.table import Table
from jmsim.prediction.levels import checked_level
from jmsim.study.performance.external import summarise_estimates
from jmsim.study.store import as_csv


def run(arguments: Namespace) -> int:
    frame = read_table(
        arguments.file,
        text_columns=arguments.by,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )
    table = Table(frame, str(arguments.file))
    summary = summarise_estimates(
        table,
        true=arguments.true,
        by=arguments.by,
        reference=arguments.reference,
        pool=arguments.pool,
        level=checked_level(arguments.level),
        columns={name: own for name in COLUMN_FLAGS if (own := getattr(arguments, name))},
    )
    if arguments.csv:
        print(as_csv(summary), end="")
    else:
        print(summary.to_string(index=False, na_rep="", float_format=lambda value: f"{value:.5g}"))
    return status.SUCCESS
