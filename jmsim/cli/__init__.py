"""The `jmsim` command. Each subcommand's module is imported only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jmsim import __version__
from jmsim.errors import FitError, InputError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jmsim",
        description="Joint models of longitudinal and time-to-event data, and simulation studies "
        "of them.",
        epilog="Studies are run by Snakemake: snakemake --cores all",
    )
    parser.add_argument("--version", action="version", version=f"jmsim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, help: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=help, description=help, allow_abbrev=False)
        subparser.set_defaults(module=module)
        return subparser

    fit = command("fit", "fit", "fit a model to your data")
    fit.add_argument("model", type=Path, metavar="MODEL.yaml")
    fit.add_argument("--data", type=Path, metavar="FILE", help="in place of the model file's data")
    fit.add_argument(
        "--survival-data", type=Path, metavar="FILE", help="in place of its survival_data"
    )
    fit.add_argument("--json", action="store_true", help="print JSON, not a summary")

    summarise = command(
        "summarise", "summarise", "performance measures for estimates made anywhere"
    )
    summarise.add_argument(
        "file", type=Path, metavar="FILE", help="with the columns estimate and std_error"
    )
    summarise.add_argument(
        "--true", required=True, metavar="VALUE", help="the true value, or its column"
    )
    summarise.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to group by; may be repeated",
    )
    summarise.add_argument(
        "--reference",
        metavar="NAME",
        help="the method that others are paired with (default: the first by name)",
    )
    summarise.add_argument("--csv", action="store_true", help="print CSV, not a table")
    for reader in (fit, summarise):
        reader.add_argument(
            "--decimal",
            choices=[".", ","],
            metavar="MARK",
            help="'.' or ',', where a file leaves it open",
        )
        reader.add_argument("--encoding", help="such as cp1252, where it is guessed wrongly")
        reader.add_argument("--sheet", help="the sheet of an Excel workbook")

    command("init", "init", "write a folder with a small example study").add_argument(
        "folder", type=Path, metavar="DIR"
    )

    trial = command(
        "try", "trial", "check a study, run a few replicates, and estimate the whole run's time"
    )
    replay = command("replay", "replay", "run one replicate of a study again, to see why it failed")
    for runner in (trial, replay):
        runner.add_argument("study", metavar="STUDY", help="a study's name, or its file")
        runner.add_argument(
            "--seed", type=int, help="in place of the study's, as with --config seed="
        )
    trial.add_argument("--replicates", type=int, default=5, help="for each scenario (default: 5)")
    replay.add_argument("scenario", metavar="SCENARIO")
    replay.add_argument("replicate", type=int, metavar="REPLICATE")
    replay.add_argument("--method", help="only this method")
    replay.add_argument("--save", type=Path, metavar="DIR", help="write the dataset there as CSV")

    command("schema", "schema", "print the JSON schema of a file, for an editor").add_argument(
        "kind", choices=["study", "model"]
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """The status is 0, or 1 for bad input, 2 for a wrong command line, 3 for a fit that failed."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return import_module(f"jmsim.cli.{arguments.module}").run(arguments)
    except BrokenPipeError:  # As with `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, FitError, OSError) as error:
        print(f"jmsim: {error}", file=sys.stderr)
        return 3 if isinstance(error, FitError) else 1
    except MemoryError:
        print("jmsim: there is not enough memory for these data.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
