"""Convergence, selection and time, a study's level, and methods that are optional."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jmsim import InputError
from jmsim.report.tables.files import write_tables
from jmsim.study.definition.table_layout import tables_to_show
from jmsim.study.load import load_study
from tests.support import run_stages, small_study, write_yaml

MIXED = {"model": "mixed", "longitudinal": "y ~ time + x"}
SLOPE = "longitudinal:y:time"


def summary_of(folder, **changes):
    study, results = run_stages(write_yaml(folder / "s.yaml", small_study(**changes)), folder)
    write_tables(study, results, results / "tables")
    summary = pd.read_parquet(results / "summary.parquet")
    return summary.set_index(["method", "parameter", "measure"]).sort_index()


def test_aic_chooses_one_needless_term_as_often_as_chi_squared_exceeds_two(tmp_path):
    design = small_study()["design"] | {"subjects": 300, "hazard": None}
    design["markers"]["y"]["association"] = None
    methods = {"right": MIXED, "larger": MIXED | {"longitudinal": "y ~ time * x"}}
    larger = summary_of(tmp_path, replicates=1500, design=design, methods=methods).loc["larger"]
    for criterion, penalty in {"aic": 2, "bic": np.log(300)}.items():
        value, mcse = larger.loc[("model", f"selected_by_{criterion}"), ["value", "mcse"]]
        assert abs(value - stats.chi2.sf(penalty, 1)) < 3 * mcse
        assert mcse == pytest.approx(np.sqrt(value * (1 - value) / 1500))


def test_selection_is_only_among_likelihoods_that_compare(tmp_path):
    methods = {
        "mixed": MIXED,
        "robust": MIXED | {"fit": {"se": "robust"}},
        "gls": MIXED | {"model": "gls", "longitudinal": "y ~ 1"},
        "reml": MIXED | {"fit": {"reml": True}},
        "rescaled": MIXED | {"longitudinal": "I(y / 10) ~ time + x"},
        "joint": MIXED | {"model": "joint", "survival": "Surv(time, event) ~ x"},
    }
    values = summary_of(tmp_path, replicates=5, methods=methods)["value"].xs("model", level=1)
    assert values.xs("selected_by_aic", level=1).to_dict() == {
        "mixed": 0.5,
        "robust": 0.5,
        "gls": 0,
    }
    assert set(values.xs("selected_by_bic", level=1).index) == {"mixed", "robust"}  # Another n.
    notes = (tmp_path / "s/tables/fits.md").read_text()
    assert "Selection by AIC is among: mixed, robust, gls." in notes
    assert "comparable with that of: gls, reml, rescaled, joint." in notes


OWN = """
import time
def fit(data, survival_data, seed, level):
    started = time.process_time()
    while time.process_time() < started + 0.03:
        pass
    time.sleep(0.06)
    assert seed % 3
    return {"level": (level, 1.0), "model:converged": seed % 2, "model:aic": seed % 5}

def other(data, survival_data):
    return {"model:aic": -1}
"""


def test_converged_and_seconds_of_a_users_function(tmp_path):
    from jmsim.study.running.seeds import method_seed

    (tmp_path / "own.py").write_text(OWN)
    methods = {"own": {"function": "own.py:fit"}, "other": {"function": "own.py:other"}}
    summary = summary_of(tmp_path, replicates=15, level="90%", methods=methods)
    base = load_study(tmp_path / "s.yaml").scenarios["base"]
    seeds = np.array([method_seed(base, k) for k in range(1, 16)])
    own = summary.loc["own", "value"]
    assert own["model", "converged"] == np.mean((seeds % 3 > 0) & (seeds % 2 > 0))
    assert 0.03 <= own["model", "seconds"] < 0.06  # Its sleep takes no CPU.
    assert own["level", "mean"] == pytest.approx(0.9)
    assert own["level", "interval_width"] == pytest.approx(2 * stats.norm.ppf(0.95))
    assert summary.loc[("other", "model", "selected_by_aic"), "value"] == 1
    assert "seconds" not in (tmp_path / "s/summary.csv").read_text()
    assert "Seconds" in (tmp_path / "s/tables/fits.md").read_text()


def test_a_stopped_fit_is_kept_but_has_not_converged(tmp_path):
    copula = MIXED | {"model": "copula", "survival": "Surv(time, event) ~ x"}
    stopped = copula | {"fit": {"algorithm": "nelder-mead", "max_iterations": 20, "se": "none"}}
    summary = summary_of(tmp_path, replicates=3, methods={"exact": copula, "stopped": stopped})
    assert summary["value"].xs("converged", level=2).tolist() == [1, 0]
    assert summary.loc[("stopped", SLOPE, "mean"), "n_used"] == 3
    assert "selected_by_aic" not in summary.index.get_level_values("measure")


def test_the_level_sets_every_interval_and_test(tmp_path):
    parameters = {
        "double": f"2 * {SLOPE} + longitudinal:y:x",
        "at two": {"marginal": "marker", "time": 2},
    }
    methods = {"mixed": MIXED | {"longitudinal": "y ~ time * x"}}
    keys = {"parameters": parameters, "methods": methods, "tests": {"t": f"{SLOPE}:x"}}
    values = summary_of(tmp_path, replicates=60, level=0.6, **keys).loc["mixed", "value"]
    for name in (SLOPE, *parameters):
        ratio = values[name, "interval_width"] / values[name, "mean_se"]
        assert ratio == pytest.approx(2 * stats.norm.ppf(0.8))
    p = pd.read_parquet(tmp_path / "s/estimates.parquet").query("parameter == 'test:t'")["p_value"]
    assert (
        values["t", "rejection_rate"] == values[f"{SLOPE}:x", "rejection_rate"] == (p < 0.4).mean()
    )
    assert "at the 40% level" in (tmp_path / "s/tables/tests.md").read_text()


def test_a_search_for_a_sample_size_follows_the_level_unless_it_has_its_own(tmp_path):
    def size_of_test(**own):
        study = small_study(level=0.99, sample_size={"test": SLOPE, **own})
        return load_study(write_yaml(tmp_path / "s.yaml", study)).sample_size.level

    assert (size_of_test(), size_of_test(level=0.05)) == (0.01, 0.05)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"level": 0.05}, "such as 0.9 or 90%, not 0.05"),
        ({"level": 95}, "not 95"),
        ({"precision": {"seconds": 0.1}}, "differ from run to run"),
    ],
)
def test_a_slip_is_named(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        load_study(write_yaml(tmp_path / "s.yaml", small_study(**changes)))


def test_an_optional_method_and_its_tables_wait_to_be_asked_for(tmp_path):
    def table(*methods):
        return {
            "parameter": SLOPE,
            "rows": {"method": [*methods]},
            "columns": {"measure": ["bias"]},
        }

    study = small_study(
        methods={"quick": MIXED, "slow": MIXED | {"optional": True}},
        tables={"one": table("quick"), "both": table("quick", "slow")},
    )
    file = write_yaml(tmp_path / "s.yaml", study)
    without, whole = load_study(file, optional=False), load_study(file)
    assert [method.folder for method in without.methods] == [whole.methods[0].folder]
    assert (list(tables_to_show(without)), list(tables_to_show(whole))) == (
        ["one"],
        ["one", "both"],
    )
    assert without.fingerprint != whole.fingerprint


def test_the_reference_does_not_depend_on_whether_optional_methods_are_run(tmp_path):
    study = small_study(methods={"slow": MIXED | {"optional": True}, "quick": MIXED})
    file = write_yaml(tmp_path / "s.yaml", study)
    for optional in (True, False):
        assert load_study(file, optional=optional).reference_in("base") == "quick"
    with pytest.raises(InputError, match="cannot be optional"):
        load_study(write_yaml(file, study | {"reference": "slow"}))
