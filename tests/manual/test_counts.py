"""The counts of verdicts that the pages give are those of the stored full-size summaries."""

import re
from functools import cache

import pandas as pd
import pytest

from jmsim.report.tally import tally
from jmsim.study.compare import compare
from jmsim.study.load import known_studies, load_study
from tests.support import ROOT

FULL_SIZE = ROOT / "tests" / "study" / "full-size"
PAPERS = sorted(file.stem for file in FULL_SIZE.glob("*.csv"))


@cache
def verdicts(paper):
    summary = pd.read_csv(FULL_SIZE / f"{paper}.csv", dtype={"measure": str})
    return compare(load_study(known_studies()[paper]), summary).to_dict("records")


def rows_about(paper, page):
    """The cells after the first, in the table of papers. An empty one repeats the paper above."""
    text = (ROOT / page).read_text(encoding="utf-8")
    table = re.search(r"^\| Paper .*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)[1]
    rows = {}
    for line in table.splitlines():
        citation, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        if citation:
            author, year = re.match(r"(\w+).*\((\d+)\)", citation).groups()
        rows.setdefault(author.lower() + year, []).append(cells)
    return rows[paper]


def as_shown(*counts):
    return [f"{count:,}" for count in counts]


@pytest.mark.parametrize("paper", PAPERS)
def test_the_readme(paper):
    [shown] = rows_about(paper, "README.md")
    own = tally(verdicts(paper))
    assert shown == as_shown(own.total, own.agrees, own.inferred, own.explained, own.differs)


def part_of(paper, table):
    """The findings' name for a printed table, or for the chapter that it belongs to."""
    if paper == "murray2024":
        chapter, number = table.split(".")
        is_early = chapter == "3" or (chapter == "B" and int(number) <= 10)
        return "Chapter 3" if is_early else "Chapter 4"
    if paper == "elashoff2007":
        return {"3": "III", "4": "IV", "5": "V", "6": "VI"}[table]
    return f"{table.capitalize()} models" if paper == "rooney2020" else table


@pytest.mark.parametrize("paper", PAPERS)
def test_the_findings(paper):
    parts = {}
    for row in verdicts(paper):
        parts.setdefault(part_of(paper, row["table"]), []).append(row)
    tallies = {part: tally(rows) for part, rows in parts.items()}
    assert {part: shown for part, *shown in rows_about(paper, "docs/findings.md")} == {
        part: as_shown(own.agrees, own.inferred, own.explained, own.differs)
        for part, own in tallies.items()
    }
