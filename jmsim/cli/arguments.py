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
        "--data",
        type=Path,
        metavar="FILE",
        help="the file of visits, in place of the model file's `data`",
    )
    parser.add_argument(
        "--survival-data",
        type=Path,
        metavar="FILE",
        help="the file of subjects, in place of the model file's `survival_data`",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, not a summary")
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="save the fit to this file, for jmsim predict"
    )
    parser.add_argument(
        "--with-data", action="store_true", help="with --save, store the data in the saved fit"
    )
    parser.add_argument(
        "--table",
        type=Path,
        action="append",
        metavar="FILE",
        help="write a table for a paper, as .tex, .html, .md or .csv; may be repeated",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="the confidence level (default: 0.95)"
    )
    _add_how_to_read(parser)


def _add_predict(commands: Any) -> None:
    parser = _command(commands, "predict", "predict from a saved fit, and print CSV")
    parser.add_argument("fit", type=Path, metavar="FIT", help="a fit saved by jmsim fit --save")
    parser.add_argument(
        "--data",
        action="append",
        metavar="FILE",
        help="the subjects' visits; repeat the flag if each marker has its own file",
    )
    parser.add_argument(
        "--survival-data",
        metavar="FILE",
        help="the subjects' covariates and event history, if in a separate file",
    )
    parser.add_argument(
        "--subject", nargs="+", metavar="ID", help="predict only for these subjects"
    )
    parser.add_argument(
        "--times",
        nargs="+",
        type=float,
        metavar="T",
        help="the times to predict for (default: 50 times, up to the end of follow-up)",
    )
    parser.add_argument(
        "--landmark",
        nargs="+",
        type=float,
        metavar="T",
        help="predict from the data up to these times (default: each subject's last visit)",
    )
    quantities = ["survival", "incidence", "events", "states", "markers"]
    parser.add_argument("--what", choices=quantities, default="survival")
    parser.add_argument(
        "--draws",
        type=int,
        default=200,
        help="the number of parameter draws for the intervals, or 0 for none (default: 200)",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="the level of the intervals (default: 0.95)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the draws (default: 0)")
    parser.add_argument(
        "--interval",
        choices=["subject", "mean", "measurement"],
        default="subject",
        help="an interval for the subject's true value (the default), for the mean over subjects "
        "with this history, or for a marker's next measurement",
    )
    parser.add_argument(
        "--scale",
        choices=["response", "link", "sd", "zero"],
        help="with --what markers: the mean (the default), the linear predictor, the "
        "within-subject SD, or the probability of a zero",
    )
    _add_how_to_read(parser)


COLUMN_FLAGS = {
    "estimate": ("--estimate", "estimates"),
    "std_error": ("--se", "standard errors"),
    "ci_low": ("--ci-low", "lower limits"),
    "ci_high": ("--ci-high", "upper limits"),
    "p_value": ("--p-value", "p-values"),
    "df": ("--df", "degrees of freedom"),
    "replicate": ("--replicate", "replicate numbers"),
    "converged": ("--converged", "convergence indicators"),
    "seconds": ("--seconds", "fitting times"),
}
"""For `jmsim summarise`, by our name for each column."""


def _add_summarise(commands: Any) -> None:
    parser = _command(
        commands, "summarise", "compute performance measures from the estimates of any simulation"
    )
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a table with the column estimate, and any of std_error, ci_low, ci_high, p_value and "
        "df",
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
        help="the level of Wald intervals; tests are at 1 minus this level (default: 0.95)",
    )
    parser.add_argument(
        "--reference",
        metavar="NAME",
        help="the reference method of paired measures (default: the first alphabetically)",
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
        help="the decimal mark, '.' or ',', if the file is ambiguous",
    )
    parser.add_argument(
        "--encoding", help="the file's encoding, such as cp1252, if the guess is wrong"
    )
    parser.add_argument(
        "--sheet", help="the sheet of an Excel workbook, or the data frame of an R file"
    )


def _add_init(commands: Any) -> None:
    parser = _command(commands, "init", "write a folder with a study that is ready to run")
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path(),
        metavar="DIR",
        help="the folder (default: the current one)",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--example",
        metavar="NAME",
        help="write this example study; an unknown name lists the examples",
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
        help="with --from, search for the sample size to detect this parameter, or "
        "overall_COVARIATE for a covariate's overall effect",
    )


def _add_try(commands: Any) -> None:
    purpose = "check a study, run a few replicates, and estimate the whole run's time"
    parser = _command(commands, "try", purpose, module="trial")
    _add_study(parser)
    parser.add_argument(
        "--replicates",
        type=int,
        default=5,
        help="the number of replicates for each scenario (default: 5)",
    )


def _add_replay(commands: Any) -> None:
    parser = _command(
        commands, "replay", "run one replicate of a study again, to see why it failed"
    )
    _add_study(parser)
    parser.add_argument("scenario", metavar="SCENARIO")
    parser.add_argument("replicate", type=int, metavar="REPLICATE")
    parser.add_argument("--method", help="fit only this method")
    parser.add_argument(
        "--save", type=Path, metavar="DIR", help="write the dataset to this folder as CSV"
    )


def _add_study(parser: ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a study's name, or its file")
    parser.add_argument(
        "--seed",
        type=int,
        help="the study's seed (default: as in config/config.yaml or the study file)",
    )


def _add_clean(commands: Any) -> None:
    purpose = "list the stored datasets and estimates that the studies no longer use"
    parser = _command(commands, "clean", purpose)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help="study names or files (default: all)"
    )
    parser.add_argument("--remove", action="store_true", help="delete the listed folders")
    parser.add_argument(
        "--results-dir",
        type=Path,
        metavar="DIR",
        help="the results folder (default: as in config/config.yaml)",
    )
    parser.add_argument(
        "--seed",
        type=int,
        action="append",
        default=[],
        help="keep this seed's results too; may be repeated",
    )


def _add_compile(commands: Any) -> None:
    parser = _command(
        commands, "compile", "compile the numerical code now, so that no later fit waits for it"
    )
    parser.add_argument(
        "models",
        nargs="*",
        metavar="MODEL",
        help="joint, mixture, copula, another model, or a marker's family (default: all)",
    )
    parser.add_argument(
        "--portable",
        action="store_true",
        help="compile for a generic CPU, so that one cache serves a container or a cluster of "
        "mixed CPUs",
    )


def _add_schema(commands: Any) -> None:
    parser = _command(commands, "schema", "print the JSON schema of a file, for an editor")
    parser.add_argument("kind", choices=["study", "model"])
