"""One study whose names are as awkward as users can make them, through every kind of output."""

import csv
import json
import subprocess

import pandas as pd
import pytest

from jmsim.report.figures.files import write_figures
from jmsim.report.page import write_report
from jmsim.report.tables.files import write_tables
from tests.manual.pictures import chromium
from tests.support import needs_program, run_stages, small_study, write_yaml

SCENARIO = '../50% "café" & <b>more</b> $x_1$ #~^\\'
METHOD = "=1+1 <script>alert('x')</script> | a/b 模型"
SLOPE = "longitudinal:y:time"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    printed = pd.DataFrame(
        {"table": "1 & 2", "scenario": SCENARIO, "method": METHOD, "parameter": SLOPE}, range(3)
    )
    printed.assign(measure=["true", "mean", "bias"], value=["1.0", "7.00", "9.00"]).to_csv(
        root / "cells.csv", index=False
    )
    misprint = {
        "cells": {"measure": "mean"},
        "reason": "A <i>misprint</i>.",
        "evidence": "7 > 1 & more.",
        "check": "abs(ours() - printed() / 7) < 0.1",
    }
    write_yaml(
        root / "published.yaml", {"cells": "cells.csv", "discrepancies": {"seven": misprint}}
    )
    odd = small_study(
        title=SCENARIO,
        published="published.yaml",
        methods={METHOD: {"model": "mixed", "longitudinal": "y ~ time + x", "note": METHOD}},
        scenarios={SCENARIO: None, "grid_{subjects}%": {"grid": {"subjects": [30, 60]}}},
        tests={"@x & y": ["longitudinal:y:x"]},
    )
    layout = {
        "title": SCENARIO,
        "published": "1 & 2",
        "scenario": SCENARIO,
        "rows": {"heading": METHOD, "parameter": [SLOPE]},
        "columns": {"method": [METHOD], "measure": ["true", "mean", "bias"]},
    }
    studies = []
    for name, content in (
        ("défaut & co", odd),
        ("laid out", odd | {"tables": {"a/b": layout}, "figures": {}}),
    ):
        study, folder = run_stages(write_yaml(root / f"{name}.yaml", content), root / "results")
        write_tables(study, folder, folder / "tables")
        write_figures(study, folder, folder / "figures")
        studies.append(study)
    write_report(studies, root / "results")
    return root / "results"


def test_tables_and_figures_come_by_default_under_plain_file_names(results):
    (folder,) = results.glob("defaut*")
    assert len(list(folder.glob("tables/*"))) == 3 * 6
    drawn = {"agreement", "bias", "coverage", "power", "nested-loop"}
    assert (
        {p.stem for p in folder.glob("figures/*.png")}
        == {p.stem for p in folder.glob("figures/*.pdf")}
        == drawn
    )
    assert all(path.name.isascii() and " " not in path.name for path in results.rglob("*"))


def test_no_cell_of_a_csv_file_is_a_formula(results):
    cells = [
        cell
        for file in results.rglob("*.csv")
        for row in csv.reader(file.read_text(encoding="utf-8").splitlines())
        for cell in row
    ]
    assert f"'{METHOD}" in cells and SCENARIO in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def test_the_verdicts_reach_the_tables(results):
    cells = pd.read_csv(results / "reproduction.csv")
    assert cells["verdict"].tolist() == ["agrees", "explained", "differs"] * 2
    assert "1 of 3 printed cells agree, 1 are explained and 1 differ" in (
        results / "verdict.txt"
    ).read_text(encoding="utf-8")
    (file,) = results.glob("laid*/tables/*.md")
    lines = [line for line in file.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    assert {line.replace("\\|", "").count("|") for line in lines} == {5}
    assert "†" in lines[-1] and "‡" in lines[-1] and "<script>" not in "".join(lines)


def test_the_latex_compiles(results, tmp_path):
    needs_program("pdflatex")
    tables = "\\clearpage\n".join(
        file.read_text(encoding="utf-8") for file in results.rglob("*.tex")
    )
    preamble = (
        r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs,graphicx}"
    )
    (tmp_path / "all.tex").write_text(
        f"{preamble}\\begin{{document}}\n{tables}\\end{{document}}", encoding="utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert run.returncode == 0, run.stdout[-2000:]
    assert b"(7 pages" in run.stdout.replace(b"\n", b"")


@pytest.fixture
def browser():
    needs_program("chromium", "chromedriver")
    with chromium() as driver:
        yield driver


def test_the_page_in_a_browser(results, browser):
    page = (results / "report.html").as_uri()
    browser.get(page)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = {
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in requests if not url.startswith("data:")} == {page}
    assert browser.get_log("browser") == []

    def ask(expression):
        return browser.execute_script(f"return {expression}")

    text = ask("document.body.innerText")
    assert text.startswith("Verdict")
    assert all(part in text for part in (SCENARIO, METHOD, "A <i>misprint</i>.", "[7.00]", "±"))
    assert ask("document.scripts.length") == 0
    # Five figures, and a sample of each of the two studies' three scenarios.
    assert ask("[...document.images].map(image => image.naturalWidth > 0)") == [True] * (5 + 6)
    assert ask("[...document.links].every(a => document.getElementById(a.hash.slice(1)))")
    phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert ask("document.documentElement.scrollWidth") <= 375
