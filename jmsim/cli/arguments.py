"""The command line. Each subcommand names the module of `jmsim.cli` whose `run` does its work."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from jmsim import __version__


def command_line() -> ArgumentParser:
    parser = ArgumentParser(
        prog="jmsim",
        description="Joint models of longitudinal and time-to-event data, and simulation studies "
        "of them.",
        epilog="Studies are run by Snakemake: snakemake --cores all",
    )
    parser.add_argument("--version", action="version", version=f"jmsim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands)
    _add_predict(commands)
    _add_summarise(commands)
    _add_init(commands)
    _add_try(commands)
    _add_replay(commands)
    _add_clean(commands)
    _add_compile(commands)
    _add_schema(commands)
    return parser


def _command(commands: Any, name: str, purpose: str, module: str | None = None) -> ArgumentParser:
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(module=module or name)
    return parser


def _add_fit(commands: Any) -> None:
    parser = _command(commands, "fit", "fit a model to your data")
    parser.add_argument("model", type=Path, metavar="MODEL.yaml")
    parser.add_argument(
        "--data", type=Path, metavar="FILE", help="in place of the model file's data"
    )
    parser.add_argument(
        "--survival-data", type=Path, metavar="FILE", help="in place of its survival_data"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, not a summary")
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="write the fit, for jmsim predict"
    )
    parser.add_argument("--with-data", action="store_true", help="keep the data in that file too")
    parser.add_argument(
        "--table",
        type=Path,
        action="append",
        metavar="FILE",
        help="write a table for a paper, as .tex, .html, .md or .csv; may be repeated",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    _add_how_to_read(parser)


def _add_predict(commands: Any) -> None:
    parser = _command(commands, "predict", "predict from a saved fit, and print CSV")
    parser.add_argument("fit", type=Path, metavar="FIT", help="written by jmsim fit --save")
    parser.add_argument(
        "--data",
        action="append",
        metavar="FILE",
        help="the subjects' visits; repeat it for a file for each marker",
    )
    parser.add_argument("--survival-data", metavar="FILE", help="their other covariates")
    parser.add_argument("--subject", nargs="+", metavar="ID", help="only these")
    parser.add_argument(
        "--times", nargs="+", type=float, metavar="T", help="(default: 50, to the end of follow-up)"
    )
    parser.add_argument(
        "--landmark", nargs="+", type=float, metavar="T", help="(default: when each was last seen)"
    )
    quantities = ["survival", "incidence", "events", "states", "markers"]
    parser.add_argument("--what", choices=quantities, default="survival")
    parser.add_argument("--draws", type=int, default=200, help="for intervals, or 0 (default: 200)")
    parser.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for the draws (default: 0)")
    parser.add_argument(
        "--interval",
        choices=["subject", "mean", "measurement"],
        default="subject",
        help="of the subject's own value (the default), of the mean of such subjects, or of a "
        "marker's next measurement",
    )
    parser.add_argument(
        "--scale",
        choices=["response", "link", "sd", "zero"],
        help="with --what markers: the mean (the default), the linear predictor, the subject's "
        "own SD, or the chance of a zero",
    )
    _add_how_to_read(parser)


COLUMN_FLAGS = {
    "estimate": ("--estimate", "estimates"),
    "std_error": ("--se", "standard errors"),
    "ci_low": ("--ci-low", "lower limits"),
    "ci_high": ("--ci-high", "upper limits"),
    "p_value": ("--p-value", "p-values"),
    "df": ("--df", "degrees of freedom"),
    "replicate": ("--replicate", "replicates' numbers"),
    "converged": ("--converged", "whether each fit converged"),
    "seconds": ("--seconds", "each fit's time"),
}
"""For `jmsim summarise`, by our name for each column."""


def _add_summarise(commands: Any) -> None:
    parser = _command(commands, "summarise", "performance measures for estimates made anywhere")
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="with the column estimate, and any of std_error, ci_low, ci_high, p_value, df",
    )
    parser.add_argument(
        "--true", metavar="VALUE", help="the true value or its column, for bias, MSE and coverage"
    )
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to group by; may be repeated",
    )
    for name, (flag, holds) in COLUMN_FLAGS.items():
        parser.add_argument(flag, dest=name, metavar="COLUMN", help=f"the column of {holds}")
    parser.add_argument(
        "--level",
        type=float,
        default=0.95,
        help="of Wald's intervals, and 1 less the size of the tests (default: 0.95)",
    )
    parser.add_argument(
        "--reference",
        metavar="NAME",
        help="the method that others are paired with (default: the first by name)",
    )
    parser.add_argument(
        "--pool",
        action="store_true",
        help="treat all rows of a group as replicates, even if their numbers repeat",
    )
    parser.add_argument("--csv", action="store_true", help="print CSV, not a table")
    _add_how_to_read(parser)


def _add_how_to_read(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', where a file leaves it open",
    )
    parser.add_argument("--encoding", help="such as cp1252, where it is guessed wrongly")
    parser.add_argument("--sheet", help="the sheet of an Excel workbook, or the frame of an R file")


def _add_init(commands: Any) -> None:
    parser = _command(commands, "init", "write a folder with a study that is ready to run")
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path(), metavar="DIR", help="(default: this one)"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--example", metavar="NAME", help="one of the example studies; a wrong name lists them"
    )
    source.add_argument(
        "--from",
        dest="model",
        type=Path,
        metavar="MODEL.yaml",
        help="fit this model, and write a study that simulates trials like its data",
    )
    parser.add_argument(
        "--test",
        metavar="NAME",
        help="with --from, search for the size that detects this parameter, or overall_COVARIATE",
    )


def _add_try(commands: Any) -> None:
    purpose = "check a study, run a few replicates, and estimate the whole run's time"
    parser = _command(commands, "try", purpose, module="trial")
    _add_study(parser)
    parser.add_argument("--replicates", type=int, default=5, help="for each scenario (default: 5)")


def _add_replay(commands: Any) -> None:
    parser = _command(
        commands, "replay", "run one replicate of a study again, to see why it failed"
    )
    _add_study(parser)
    parser.add_argument("scenario", metavar="SCENARIO")
    parser.add_argument("replicate", type=int, metavar="REPLICATE")
    parser.add_argument("--method", help="only this method")
    parser.add_argument("--save", type=Path, metavar="DIR", help="write the dataset there as CSV")


def _add_study(parser: ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a study's name, or its file")
    parser.add_argument(
        "--seed", type=int, help="as with --config seed= (default: the configured one)"
    )


def _add_clean(commands: Any) -> None:
    purpose = "list the stored datasets and estimates that the studies no longer use"
    parser = _command(commands, "clean", purpose)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="names or files (default: all)")
    parser.add_argument("--remove", action="store_true", help="delete them too")
    parser.add_argument(
        "--results-dir", type=Path, metavar="DIR", help="in place of the configuration's"
    )
    parser.add_argument(
        "--seed",
        type=int,
        action="append",
        default=[],
        help="keep this seed's results too; may be repeated",
    )


def _add_compile(commands: Any) -> None:
    parser = _command(commands, "compile", "compile now, so that no later fit waits for it")
    parser.add_argument(
        "models",
        nargs="*",
        metavar="MODEL",
        help="such as joint, mixture or copula, or a marker's family; the default is all",
    )
    parser.add_argument(
        "--portable",
        action="store_true",
        help="for a baseline CPU, so that one cache serves a container or a cluster of mixed CPUs",
    )


def _add_schema(commands: Any) -> None:
    parser = _command(commands, "schema", "print the JSON schema of a file, for an editor")
    parser.add_argument("kind", choices=["study", "model"])
