"""A fit's table for a paper: its numbers, its reference levels, and its formats."""

import csv
import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim import InputError
from tests.support import comparator, needs_program, write_yaml

PBC = jmsim.load_dataset("pbc").assign(
    grade=lambda rows: rows.groupby("id")["stage"].transform("first"),
    treated=lambda rows: rows["trt"].map({0: "No", 1: "Yes"}),
    site=lambda rows: (rows["id"] % 3).map({0: "a:1", 1: "b:2]", 2: "c"}),
)
DEATH = "Surv(years, status == 2) ~ age"
SIMPLE = {"time": "year", "longitudinal": "log(bili) ~ year", "survival": DEATH}
AWKWARD = r"=1+1 <script>&_#%$x^$ | \input{a} *[b](c)* µ ≥ 漢"


@pytest.fixture(scope="module")
def fit():
    return jmsim.JointModel(
        PBC,
        time="year",
        longitudinal="log(bili) ~ year * site + ordered(grade)",
        survival=f'{DEATH} + treated + relevel(factor(site), ref = "c")',
        association=["value", "value:sex"],
        baseline="weibull",
        trajectory="whole",
    ).fit()


def read(table):
    """The rows by their labels, and the notes."""
    rows = pd.read_csv(io.StringIO(table.to_csv()), dtype=str, keep_default_na=False)
    is_note = rows["Submodel"].str.startswith("Note: ")
    return rows[~is_note].set_index("Term"), [note[6:] for note in rows["Submodel"][is_note]]


def test_the_numbers_are_the_fits(fit):
    rows, _ = read(fit.table(digits=5, level=0.9))
    limits = ["90% CI low", "90% CI high"]
    ratio = fit.hazard_ratios(level=0.9).loc["survival:treated"]
    shown = rows.loc["treated: Yes", ["Hazard ratio", *limits, "p-value"]].astype(float)
    assert_allclose(shown[:3], ratio[:3], atol=6e-6)
    assert shown["p-value"] == round(ratio["p_value"], 3)
    slope = "longitudinal:bili:year"
    expected = [fit.params[slope], *fit.conf_int(level=0.9).loc[slope]]
    assert_allclose(rows.loc["year", ["Estimate", *limits]].astype(float), expected, atol=6e-6)
    assert rows.loc["year", ["Hazard ratio", "p-value"]].tolist() == ["", "<0.001"]
    logs, notes = read(fit.table("survival", hazard_ratios=False, digits=4))
    assert logs.loc["age", "Estimate"] == f"{fit.params['survival:age']:.4f}"
    assert "Hazard ratio" not in logs and "log hazard scale" in notes[-1]


def test_a_narrow_interval_gets_the_digits_that_it_needs():
    in_days = jmsim.JointModel(PBC.eval("age = age * 365.25"), **SIMPLE).fit()
    row = read(in_days.table())[0].loc["age"]
    assert 1 < float(row["95% CI low"]) < float(row["Hazard ratio"]) < float(row["95% CI high"])


def test_every_factor_names_its_reference(fit, tmp_path):
    rows, notes = read(fit.table())
    is_reference = (rows == "Reference").any(axis=1)
    releveled = 'relevel(factor(site), ref = "c")'
    assert list(rows.index[is_reference]) == ["site: a:1", "treated: No", f"{releveled}: c"]
    assert list(rows.index[np.roll(is_reference, 1)][:2]) == ["site: b:2]", "treated: Yes"]
    assert {"ordered(grade): linear", "year \N{MULTIPLICATION SIGN} site: b:2]"} < set(rows.index)
    assert notes[1].endswith("polynomial contrasts over 1 < 2 < 3 < 4.")
    assert notes[2:] == ["The reference level of sex is f."]
    fit.save(tmp_path / "fit.json")
    assert str(jmsim.load_fit(tmp_path / "fit.json").table()) == str(fit.table())


def test_a_factor_with_a_column_for_every_level_has_no_reference():
    model = SIMPLE | {"longitudinal": "log(bili) ~ 0 + sex + year", "association": "value:treated"}
    text = str(jmsim.JointModel(PBC, **model).fit().table())
    assert "sex: f" in text and "treated: No" in text and "eference" not in text


def test_labels_and_components(fit):
    labels = {"site": "Site", "site[a:1]": "A", "bili": "Bilirubin", "survival:age": "Age"}
    rows, _ = read(fit.table(labels=labels | {"treated": "Drug", "treated[Yes]": "given"}))
    assert {"Site: A", "Site: c", "Age", "Bilirubin: value", "Drug: given"} < set(rows.index)
    assert list(rows["Submodel"].unique()) == [
        "Longitudinal submodel: Bilirubin",
        "Survival submodel",
    ]
    rows, _ = read(fit.table(["residual", "covariance"], labels=labels))
    assert list(rows.index) == ["Residual variance", "Variance of Bilirubin: Intercept"]
    assert "p-value" not in rows


def test_a_coefficient_of_time_is_no_hazard_ratio(fit):
    parameters = [
        p._replace(term="treated:tt(log(time))") if p.name == "survival:age" else p
        for p in fit.raw_estimate.parameters
    ]
    changing = jmsim.Results(
        fit.model, replace(fit.raw_estimate, parameters=parameters), fit.options
    )
    rows, notes = read(changing.table("survival", digits=3))
    row = rows.loc["treated: Yes \N{MULTIPLICATION SIGN} tt(log(time))"]
    assert (row["Estimate"], row["Hazard ratio"]) == (f"{fit.params['survival:age']:.3f}", "")
    assert any("not a hazard ratio" in note for note in notes)
    assert not any("tt(" in name for name in changing.hazard_ratios().index)


@pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
def test_the_notes_tell_of_a_bootstrap_and_of_a_failure():
    simple = jmsim.JointModel(PBC, **SIMPLE).fit()
    assert "percentiles of 3 bootstrap fits" in str(simple.bootstrap(3).table())
    rows, notes = read(simple.refit(max_iterations=1, se="none").table())
    assert notes[-1].startswith("Warning: The fit did not converge")
    assert list(rows) == ["Submodel", "Estimate", "Hazard ratio"]


CAUSES = {"survival": "Surv(years, status) ~ sex"}
MODELS = {
    "joint": {"survival": {"death": DEATH, "transplant": "Surv(years, status == 1) ~ sex"}},
    "mixture": CAUSES | {"fit": {"starts": 1}},
    "frailty-mixture": CAUSES | {"longitudinal": None},
    "copula": {},
    "mixed": {"survival": None, "random": "~ year"},
    "gls": {"survival": None},
    "weibull": {"longitudinal": None},
    "cox": {"longitudinal": None},
    "cox-locf": {},
    "landmark-cox": {"landmark": 2},
    "two-stage": {},
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_a_row_for_each_parameter(name):
    settings = {key: value for key, value in (SIMPLE | MODELS[name]).items() if value}
    fit = comparator(name, PBC, None, **settings)
    rows, _ = read(fit.table(fit.tidy()["component"].unique(), hazard_ratios=False, digits=6))
    shown = rows["Estimate"][rows["Estimate"] != "Reference"].astype(float)
    assert_allclose(np.sort(shown), np.sort(fit.params), atol=1e-6)
    assert not rows.reset_index().duplicated(["Submodel", "Term"]).any()


@pytest.fixture(scope="module")
def awkward(fit):
    return fit.table(labels=dict.fromkeys(["age", "bili", "sex"], AWKWARD), title=AWKWARD)


def test_users_text_stays_text(awkward):
    html = awkward.to_html()
    assert html == awkward._repr_html_() and html.isascii()
    assert "<script>" not in html and html.count("&lt;script&gt;") == 7
    grid = [line for line in awkward.to_markdown().splitlines() if line.startswith("|")]
    assert {line.replace("\\|", "").count("|") for line in grid} == {6}
    assert "<script>" not in awkward.to_markdown()
    cells = [cell for row in csv.reader(io.StringIO(awkward.to_csv())) for cell in row]
    assert f"'{AWKWARD}" in cells and not any(cell.startswith("=") for cell in cells)


def test_the_latex_compiles(awkward, tmp_path):
    needs_program("pdflatex")
    assert awkward.to_latex(tmp_path / "table.tex") == (tmp_path / "table.tex").read_text("utf-8")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs,graphicx}"
        r"\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-2000:]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"components": "survivl"}, "no component 'survivl'. Did you mean 'survival'"),
        ({"components": []}, "at least one component"),
        ({"digits": 2.5}, "digits should be a whole number"),
        ({"level": 95}, "level should be between 0 and 1"),
        ({"labels": {"agee": "Age"}}, "no 'agee' to label. Did you mean 'age'"),
        ({"labels": ["Age"]}, "labels should be a dict"),
    ],
)
def test_what_is_refused(fit, arguments, message):
    with pytest.raises(InputError, match=message):
        fit.table(**arguments)


def test_the_command_writes_each_format_and_spares_other_files(cli, tmp_path):
    data = tmp_path / "pbc.csv"
    PBC.to_csv(data, index=False)
    model = write_yaml(tmp_path / "model.yaml", SIMPLE | {"data": "pbc.csv"})
    fit = jmsim.JointModel(data, **SIMPLE).fit()
    table = fit.table(level=0.9)
    texts = {"tex": table.to_latex, "html": table.to_html, "md": table.to_markdown}
    texts["csv"] = table.to_csv
    flags = [word for suffix in texts for word in ("--table", tmp_path / f"t.{suffix}")]
    assert cli("fit", model, *flags)[0] == 0
    _, printed, _ = cli("fit", model, *flags, "--level", 0.9, "--json")  # It replaces its own.
    assert json.loads(printed)["parameters"][0]["ci_low"] == fit.tidy(level=0.9)["ci_low"][0]
    for suffix, text in texts.items():
        assert (tmp_path / f"t.{suffix}").read_text("utf-8") == text()
    assert "is not a fit's table" in cli("fit", model, "--table", data)[2]
    assert len(pd.read_csv(data)) == len(PBC)
    assert "should end in one of .tex" in cli("fit", model, "--table", tmp_path / "t.docx")[2]
