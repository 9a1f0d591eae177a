import numpy as np
import pandas as pd
import pytest

from jmsim.report.figures.of_estimates import box_plots, scatter_plots
from jmsim.report.figures.of_performance import bias
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from tests.support import run_stages, small_study, write_yaml

SLOPE = "longitudinal:y:time"
WILD = """
def fit(data, survival_data, seed):
    return {"longitudinal:y:time": 1e6 if seed % 10 == 0 else 1 + seed % 7 / 100}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("figures")
    (root / "own.py").write_text(WILD)
    study = small_study(replicates=30)
    study["methods"] |= {
        "gls": {"model": "gls", "longitudinal": "y ~ time + x", "within": "ar1"},
        "wild": {"function": "own.py:fit"},
    }
    study, folder = run_stages(write_yaml(root / "s.yaml", study), root)
    rows = pd.read_parquet(folder / "estimates.parquet").query("parameter == @SLOPE")
    return Findings(study, folder), rows.pivot(index="replicate", columns="method")["estimate"]


def test_a_box_spans_the_quartiles_and_wild_estimates_are_counted(run):
    findings, estimates = run
    figure, caption = box_plots(findings, FigureSpec(kind="box", parameter=SLOPE))
    (ax,) = figure.axes
    for box, method in zip(ax.patches, ["mixed", "gls", "wild"], strict=True):
        heights = box.get_path().vertices[:4, 1]
        np.testing.assert_allclose(np.unique(heights), estimates[method].quantile([0.25, 0.75]))
    wild = (estimates["wild"] > 10).sum()
    assert wild and f"beyond the axes: {wild}." in caption and ax.get_ylim()[1] < 2


@pytest.mark.parametrize(("named", "pair"), [("gls", ["mixed", "gls"]), (["gls", "mixed"],) * 2])
def test_a_scatter_plot_pairs_the_methods_by_replicate(run, named, pair):
    findings, estimates = run
    figure, _ = scatter_plots(findings, FigureSpec(kind="scatter", parameter=SLOPE, method=named))
    (ax,) = figure.axes
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), estimates[pair].astype(float))
    assert [ax.get_xlabel(), ax.get_ylabel()] == pair


def test_a_bias_plot_names_the_parameters_once_in_a_row_of_panels(tmp_path):
    scenarios = {"n{subjects}": {"grid": {"subjects": [30, 40, 50, 60]}}}
    content = small_study(replicates=2, scenarios=scenarios)
    findings = Findings(*run_stages(write_yaml(tmp_path / "s.yaml", content), tmp_path))
    figure, _ = bias(findings, FigureSpec(kind="bias"))
    assert [bool(ax.get_yticklabels()) for ax in figure.axes] == [True, False, True, False]
