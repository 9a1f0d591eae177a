"""The tables of a study that lays out none of its own."""

import pandas as pd

from jmsim.report.findings import Findings
from jmsim.study.definition.other_specs import TrueModelSpec
from jmsim.study.definition.score_names import SCORE
from jmsim.study.definition.spec import TableSpec
from jmsim.study.definition.study import Scenario, Study
from jmsim.study.names import MEASURES_OF_FITS, Selection, distinct
from jmsim.study.performance.measures import at_level

_OF_REPLICATES = ["true", "mean", "bias", "empirical_se", "mean_se", "rmse", "coverage"]
_OF_ONE_FIT = ["estimate", "se", "ci_low", "ci_high", "p_value"]


def default_tables(findings: Findings) -> dict[str, TableSpec]:
    """One for each scenario and each printed table, and one each of the tests and the fits."""
    study = findings.study
    summary = findings.summary
    is_score = summary["parameter"].map(lambda name: bool(SCORE.fullmatch(name))).astype(bool)
    specs = {"scores": _of_scores(study, summary[is_score])} if is_score.any() else {}
    of_fits = summary[summary["measure"].isin(MEASURES_OF_FITS)]
    summary = summary[~is_score].drop(of_fits.index)
    specs |= {
        name: _of_scenario(study, study.scenarios[name], rows)
        for name, rows in summary.groupby("scenario", sort=False)
    }
    of_tests = summary[summary["parameter"].isin(study.test_names)]
    rates = of_tests[of_tests["measure"] == "rejection_rate"]
    if len(rates):
        # A method whose fits all failed has no rates, but must be seen.
        rated = set(zip(rates["scenario"], rates["method"], strict=True))
        runs = [pair for pair in findings.runs if pair in rated or pair in findings.without_fits]
        name = "tests_" if "tests" in specs else "tests"
        specs[name] = TableSpec(
            title=at_level("Rejection rates at the {alpha} level", study.spec.level),
            measure="rejection_rate",
            rows={"scenario": distinct(scenario for scenario, _ in runs)},
            columns={
                "parameter": distinct(rates["parameter"]),
                "method": distinct(method for _, method in runs),
            },
            note="A fit that failed counts as not rejecting.",
        )
    if len(of_fits):
        specs["fits_" if "fits" in specs else "fits"] = _of_fits(study, of_fits)
    for table, cells in findings.comparison.groupby("table", sort=False):
        specs[f"printed-{table}"] = _beside_print(table, cells)
    return specs


def _of_scores(study: Study, scores: pd.DataFrame) -> TableSpec:
    """The means, and then each method's difference from the reference."""
    compared = distinct(scores["method"][scores["measure"] == "difference"])
    columns: list[Selection] = [{"measure": ["mean"], "method": distinct(scores["method"])}]
    if compared:
        columns.append({"measure": ["difference"], "method": compared})
    return TableSpec(
        title="Scores on independent test sets",
        rows=[
            {
                "heading": study.label(name),
                "scenario": name,
                "parameter": distinct(rows["parameter"]),
            }
            for name, rows in scores.groupby("scenario", sort=False)
        ],
        columns=columns,
    )


def _of_fits(study: Study, summary: pd.DataFrame) -> TableSpec:
    rows: list[Selection] = [
        {"heading": study.label(name), "scenario": name, "method": distinct(rows["method"])}
        for name, rows in summary.groupby("scenario", sort=False)
    ]
    measures = [name for name in MEASURES_OF_FITS if name in set(summary["measure"])]
    return TableSpec(title="Summary of the fits", rows=rows, columns={"measure": measures})


def _beside_print(table: str, cells: pd.DataFrame) -> TableSpec:
    """A block for each scenario and method of a printed table."""
    rows: list[Selection] = [
        {
            "heading": ", ".join(filter(None, [scenario, method])),
            "scenario": scenario,
            "method": method,
            "parameter": distinct(rows["parameter"]),
        }
        for (scenario, method), rows in cells.groupby(["scenario", "method"], sort=False)
    ]
    return TableSpec(
        title=f"Table {table}, beside its printed values",
        published=table,
        rows=rows,
        columns={"measure": distinct(cells["measure"]), "show": ["ours", "printed"]},
    )


def _of_scenario(study: Study, scenario: Scenario, summary: pd.DataFrame) -> TableSpec:
    """A block for each method."""
    shown = summary[summary["parameter"] != "model"]
    if scenario.design:  # A test has only a rejection rate.
        shown = shown[shown["measure"] != "rejection_rate"]
    rows: list[Selection] = [
        {
            "heading": study.label(method),
            "method": method,
            "parameter": distinct(shown["parameter"][shown["method"] == method]) or ["model"],
        }
        for method, chosen in scenario.methods.items()
        if not isinstance(chosen.spec, TrueModelSpec)
    ]
    return TableSpec(
        title=study.label(scenario.name),
        scenario=scenario.name,
        rows=rows,
        columns={"measure": _OF_REPLICATES if scenario.design else _OF_ONE_FIT},
    )
