"""`make docs` and `make docs-refresh`: run pages' examples, and check or renew what they show."""

import sys
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, repeat
from pathlib import Path

from tests.manual.examples import outputs_of
from tests.manual.outputs import with_fresh_outputs
from tests.manual.pages import PAGES, TUTORIALS, has_examples
from tests.manual.pictures import save_screenshot
from tests.support import ROOT


def command_line():
    parser = ArgumentParser(prog="python -m tests.manual", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("tutorials", help="check their outputs, and draw build/figures")
    refresh = commands.add_parser("refresh", help="rewrite stale outputs, and redraw figures")
    refresh.add_argument("pages", nargs="*", type=Path, help="(default: all)")
    picture = commands.add_parser("screenshot", help="take the tutorial's picture of a report")
    picture.add_argument("report", type=Path)
    return parser


def check_tutorials():
    with ProcessPoolExecutor(len(TUTORIALS)) as processes:  # Each changes its working folder.
        of_each_page = processes.map(outputs_of, TUTORIALS, repeat(ROOT / "build" / "figures"))
        outputs = list(chain.from_iterable(of_each_page))
    if complaints := [output.complaint() for output in outputs if output.is_stale]:
        sys.exit("\n\n".join([*complaints, "`make docs-refresh` renews those outputs."]))


def refresh(pages):
    for page in filter(has_examples, pages):
        text = page.read_text(encoding="utf-8")
        outputs = outputs_of(page, page.resolve().parent / "figures")
        page.write_text(with_fresh_outputs(text, outputs), encoding="utf-8")


if __name__ == "__main__":
    arguments = command_line().parse_args()
    if arguments.command == "tutorials":
        check_tutorials()
    elif arguments.command == "refresh":
        refresh(arguments.pages or PAGES)
    else:
        save_screenshot(arguments.report, ROOT / "docs" / "report.png", height=612)
