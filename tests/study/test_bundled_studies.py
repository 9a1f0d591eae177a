"""Each bundled study in miniature, from its file to its report."""

import json

import pandas as pd
import pytest
import yaml

from jmsim.report.tables.files import write_tables
from jmsim.study.load import find_study
from tests.support import run_stages, write_outputs, write_yaml

QUICKER = {"bootstrap": 8, "starts": 2, "mcem": {"burn_in": 3, "draws": 50, "stopping": "absolute"}}


def made_quicker(settings):
    if not isinstance(settings, dict):
        return settings
    changed = {key: made_quicker(value) for key, value in settings.items()}
    if "fit" in changed:
        changed["fit"] |= {key: QUICKER[key] for key in QUICKER.keys() & changed["fit"].keys()}
    return changed


def in_miniature(name, root):
    """Zhang et al.'s is run by Snakemake, in tests/workflow."""
    file = find_study(name).resolve()
    content = made_quicker(yaml.safe_load(file.read_text(encoding="utf-8")))
    content["published"] = str(file.parent / content["published"])
    study, folder = run_stages(write_yaml(root / file.name, content), root, replicates=3)
    write_outputs(study, folder)
    assert set(json.loads((folder / "figures/captions.json").read_text())) == set(
        study.spec.figures
    )
    assert {table.stem for table in folder.glob("tables/*.md")} == set(study.spec.tables)
    cells = pd.read_csv(root / "reproduction.csv")
    assert cells["value"].notna().all()
    return cells, folder / "tables"


@pytest.mark.slow
def test_hickey(tmp_path):
    cells, tables = in_miniature("hickey2018", tmp_path)
    assert len(cells) == 278
    assert (cells.query("method == 'bootstrap'")["mcse"] > 0).all()
    univariate = cells.query("method.str.startswith('univariate') and measure == 'estimate'")
    assert set(univariate["verdict"]) == {"agrees"}
    claims = (tables / "table3-t5.md").read_text(encoding="utf-8").split("Claim: ")[1:]
    assert len(claims) == 3 and all("It holds for" in claim for claim in claims)


@pytest.mark.slow
def test_elashoff(tmp_path):
    cells, tables = in_miniature("elashoff2007", tmp_path)
    assert len(cells) == 392
    counts = pd.read_csv(tables / "table1-pbc.csv", index_col=0)
    assert counts["Total"].dropna().to_dict() == {"Death": 140, "Transplant": 29, "Censored": 143}
    assert counts["Placebo"].sum() == 154


@pytest.mark.slow
def test_rooney(tmp_path):
    file = find_study("rooney2020").resolve()
    study, folder = run_stages(file, tmp_path, replicates=2)
    write_outputs(study, folder)
    cells = pd.read_csv(tmp_path / "reproduction.csv")
    assert len(cells) == 564 and cells["value"].notna().all()
    summary = pd.read_csv(folder / "summary.csv")
    true = summary.query(
        "measure == 'true' and scenario == 'neutral-entry' and parameter == 'beta0'"
    )
    assert true.set_index("method")["value"].round(2)[["mixed-onset", "mixed-reset"]].tolist() == [
        60,
        47.64,
    ]
    assert "47.643" in (folder / "tables/mixed.md").read_text(encoding="utf-8")
    assert not summary["parameter"].str.startswith("baseline").any()  # Its knots are quantiles.


@pytest.mark.slow
def test_murray(tmp_path):
    study, folder = run_stages(find_study("murray2024"), tmp_path, replicates=2)
    write_tables(study, folder, folder / "tables")
    cells = pd.read_csv(folder / "summary.csv").query("measure == 'true'")
    printed = pd.read_csv(study.path.parent.with_name("published") / "murray2024.csv")
    matched = printed.merge(cells, on=["scenario", "method", "parameter"], suffixes=("_", ""))
    assert len(matched) == 6894 and (matched["true"] - matched["value"]).abs().max() < 6e-4
    table = pd.read_csv(folder / "tables/tableB-11.csv", index_col=0)
    variance = table.loc[next(label for label in table.index if "5,5" in label)]
    theirs = printed.query("scenario == 'mixed3' and parameter == 'D55' and measure == 'mean'")
    assert variance["Printed, Mean"] == theirs["value"].item()
    assert variance["Approximate, Mean"] < variance["Exact, Mean"]


@pytest.mark.slow
def test_recovery(tmp_path):
    study, folder = run_stages(find_study("recovery"), tmp_path, replicates=2)
    write_outputs(study, folder)
    summary = pd.read_csv(folder / "summary.csv")
    assert not summary["n_failed"].any()
    cell = ["scenario", "method", "parameter"]
    by_measure = summary.pivot(index=cell, columns="measure", values="value")
    assert (by_measure["converged"].dropna() == 1).all()
    by_measure = by_measure.drop("model", level="parameter")
    assert by_measure["true"].notna().all()
    assert (by_measure["bias"].abs() < 3 * by_measure["mean_se"]).all()
