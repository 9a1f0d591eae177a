import pandas as pd
import pytest

from jmsim import InputError
from jmsim.study.compare import compare
from jmsim.study.load import load_study
from jmsim.study.performance.summary import COLUMNS
from tests.support import run_stages, small_study, write_outputs, write_yaml

SLOPE = "longitudinal:y:time"
HEADER = "table,scenario,method,parameter,measure,value,reps"


def judged(folder, printed, reps=100, ours=None, **declared):
    """By default ours are all 1, with a Monte Carlo SE of 0.01 from 100 replicates."""
    cells = [f"1,base,mixed,{SLOPE},{measure},{value},{reps}" for measure, value in printed.items()]
    (folder / "cells.csv").write_text("\n".join([HEADER, *cells]))
    write_yaml(folder / "published.yaml", {"cells": "cells.csv", **declared})
    study = load_study(write_yaml(folder / "s.yaml", small_study(published="published.yaml")))
    return compare(study, summary_of(ours or dict.fromkeys(["mean", "bias", "mse"], (1.0, 0.01))))


def summary_of(ours):
    rows = [("base", "mixed", SLOPE, measure, *pair, 100, 0) for measure, pair in ours.items()]
    summary = pd.DataFrame(rows, columns=COLUMNS)
    return summary.assign(mcse_without_outliers=summary["mcse"])


def verdicts(*arguments, **keywords):
    return judged(*arguments, **keywords)["verdict"].tolist()


@pytest.mark.parametrize(
    ("printed", "reps", "verdict"),
    [
        ("1.042", 100, "agrees"),  # 3 sqrt(2) 0.01 + 0.0005 = 0.0429
        ("1.043", 100, "differs"),
        ("0.9570", 100, "differs"),
        ("1.067", 25, "agrees"),  # 3 sqrt(1 + 4) 0.01 + 0.0005 = 0.0676
        ("1.068", 25, "differs"),
        ("1.1", 25, "agrees"),  # Half a unit of the last digit is now 0.05.
        ("1.10", 25, "differs"),
    ],
)
def test_the_rule(tmp_path, printed, reps, verdict):
    assert verdicts(tmp_path, {"mean": printed}, reps) == [verdict]


def test_a_discrepancy_covers_only_the_cells_that_it_names_and_its_evidence_supports(tmp_path):
    lost_sign = {
        "cells": {"measure": ["mean", "bias"]},
        "reason": "A sign is lost.",
        "evidence": "The size is right.",
        "check": "abs(printed() + ours()) < 3 * mcse()",
    }
    printed = {"mean": "-1.00", "bias": "2.00", "mse": "-1.00"}
    assert verdicts(tmp_path, printed, discrepancies={"sign": lost_sign}) == [
        "explained",
        "differs",
        "differs",
    ]


def test_a_cell_that_the_study_did_not_give_differs(tmp_path):
    anything = {"cells": {"table": "1"}, "reason": "r", "evidence": "e"}
    assert verdicts(tmp_path, {"coverage": "0.95"}, discrepancies={"all": anything}) == ["differs"]


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"cells": {"measure": "rmse"}}, "no published cell matches"),
        ({"cells": {"table": "1"}, "check": "open('x')"}, "'open' is not known"),
    ],
)
def test_a_wrong_declaration(tmp_path, declared, message):
    with pytest.raises(InputError, match=message):
        verdicts(
            tmp_path,
            {"mean": "1"},
            discrepancies={"d": declared | {"reason": "r", "evidence": "e"}},
        )


@pytest.mark.parametrize(
    ("measure", "check", "bounds"),
    [
        ("rmse", None, False),
        ("rmse", "printed() < 0.3", False),
        ("rmse", "ours() > printed()", False),
        ("rmse", "ours() < 0.6", False),
        ("rmse", "0 < ours() < 0.6", False),
        ("rmse", "abs(ours() - printed()) < 1000", False),
        ("rmse", "abs(ours() - ours(measure='empirical_se')) < 3 * mcse()", False),
        ("rmse", "abs(ours() - 2.5 * printed()) < 3 * mcse()", True),
        ("coverage", "0 <= ours() <= 1", False),
        ("coverage", "abs(ours() - 2.5 * printed()) < 0.03", True),
    ],
)
def test_a_discrepancy_must_bound_our_value(tmp_path, caplog, measure, check, bounds):
    declared = {"cells": {"table": "1"}, "reason": "r", "evidence": "e", "check": check}
    ours = dict.fromkeys([measure, "empirical_se"], (0.5, 0.02))
    cell = judged(tmp_path, {measure: "0.20"}, ours=ours, discrepancies={"d": declared}).iloc[0]
    assert cell["verdict"] == ("explained" if bounds else "differs")
    for said in (cell["reason"], caplog.text):
        assert ("'d' does not bound our value" in said) != bounds


@pytest.mark.parametrize(
    ("within", "verdict"),
    [("0.6 * printed()", "agrees"), ("2 * abs(ours())", "differs"), ("1e999", "differs")],
)
def test_a_declared_tolerance_must_not_follow_our_value(tmp_path, caplog, within, verdict):
    tolerance = {"cells": {"table": "1"}, "within": within, "reason": "r"}
    assert verdicts(tmp_path, {"mean": "2.00"}, tolerances=[tolerance]) == [verdict]
    assert ("is not used" in caplog.text) == (verdict == "differs")


@pytest.mark.parametrize(
    ("ours", "printed", "verdict"),
    [
        ((0.0, 0.0), "0.080", "agrees"),  # 3 sqrt(0.04 0.96 2 / 100) = 0.083
        ((0.0, 0.0), "0.090", "differs"),  # 3 sqrt(0.045 0.955 2 / 100) = 0.088
        ((1.0, 0.0), "0.920", "agrees"),
        ((0.9, 0.03), "1.000", "differs"),  # By our own SE it would agree.
    ],
)
def test_a_rate_of_0_or_1_has_the_pooled_error(tmp_path, ours, printed, verdict):
    for measure in ("coverage", "rejection_rate"):
        assert verdicts(tmp_path, {measure: printed}, ours={measure: ours}) == [verdict]


def test_two_tables_that_print_one_cell_each_get_their_own_verdict(tmp_path):
    rows = [f"{table},base,mixed,{SLOPE},mean,{value},100" for table, value in [(1, 5.0), (2, 1.0)]]
    (tmp_path / "cells.csv").write_text("\n".join([HEADER, *rows]))
    study = load_study(write_yaml(tmp_path / "s.yaml", small_study(published="cells.csv")))
    assert compare(study, summary_of({"mean": (1, 0.01)}))["verdict"].tolist() == [
        "differs",
        "agrees",
    ]


WILD = """
import itertools
import numpy as np

calls = itertools.count()

def fit(data, survival_data, seed, wild):
    estimate, error = np.random.default_rng(seed).normal([1, 0.1], [0.1, 0.01])
    factor = wild if next(calls) == 0 else 1
    return {"longitudinal:y:time": (factor * estimate, factor * error)}
"""


def test_outliers_widen_a_tolerance_only_with_a_mark_and_only_so_far(tmp_path):
    (tmp_path / "own.py").write_text(WILD)
    factors = {"calm": 1, "wild": 8, "wilder": 1e6}
    printed = {"mean": "1.000", "mean_se": "0.1000"}
    cells = [
        f"1,base,{method},{SLOPE},{measure},{value},50"
        for method in factors
        for measure, value in printed.items()
    ]
    (tmp_path / "cells.csv").write_text("\n".join([HEADER, *cells]))
    table = {
        "published": "1",
        "parameter": SLOPE,
        "rows": {"method": list(factors)},
        "columns": {"measure": list(printed)},
        "claims": [{"text": "Some agree.", "cells": {"method": "calm"}, "check": "agrees()"}],
    }
    content = small_study(
        replicates=50,
        methods={k: {"function": "own.py:fit", "options": {"wild": x}} for k, x in factors.items()},
        published="cells.csv",
        tables={"t": table},
        figures={},
    )
    study, folder = run_stages(write_yaml(tmp_path / "s.yaml", content), tmp_path)
    write_outputs(study, folder)
    cells = pd.read_csv(tmp_path / "reproduction.csv").fillna("")
    assert cells["verdict"].tolist() == ["agrees"] * 4 + ["differs"] * 2
    assert cells["reason"].str.contains("outlying").tolist() == [0, 0, 1, 1, 0, 0]
    text = (folder / "tables/t.md").read_text(encoding="utf-8")
    (wild,) = [line for line in text.splitlines() if line.startswith("| wild ")]
    assert wild.count("§") == 2 and "Some agree. It holds for all 2." in text
    verdict = (tmp_path / "verdict.txt").read_text()
    assert "For 2 of the agreeing cells, agreement depends on outlying" in verdict
