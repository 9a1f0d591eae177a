"""Louis's formula against its twin, which is differences of the gradient."""

import numpy as np
import pytest

import jmsim
from jmsim.fitting import standard_errors
from jmsim.fitting.markers import in_blocks
from tests import family_cases, history_designs, marker_designs, support
from tests.combinations import random_case


def gap_between(one, other):
    """The largest in the SE of any combination of the parameters."""
    ratios = np.linalg.eigvals(np.linalg.solve(one.profiled, other.profiled)).real
    return np.abs(np.sqrt(ratios) - 1).max()


def largest_gap(fit_again, monkeypatch):
    """To differences on the finest rule that a check would try."""
    gaps = []

    def compared(information, finer):
        gaps.append(gap_between(information, list(finer)[-1].information()))
        return information.profiled, 0.0

    monkeypatch.setattr("jmsim.engine.numerics.refine._ALL_BUT_EXACT", 0.0)
    monkeypatch.setattr(standard_errors, "checked", compared)
    assert fit_again().converged
    return max(gaps)


def three_markers(family):
    """Each of the two that are not normal is a site, and so are the hazards."""
    shared = {"coefficients": {"Intercept": 0.8, "time": 0.1}, "association": 0.3}
    y = family_cases.MARKERS[family]
    design = jmsim.JointDesign(
        subjects=200,
        visits=[0, 1, 2, 3, 4],
        markers={"y": y | shared, "v": shared | {"family": "binary"}, "w": shared | {"sd": 0.5}},
        random_effects={"sd": [0.7, 1.2, 0.8], "correlation": 0.4},
        hazard={"log_rate": -2.2},
    )
    keys = {
        "longitudinal": ["y ~ time", "v ~ time", "w ~ time"],
        "family": [y["family"], "binary", "normal"],
    }
    return design.simulate(1), keys


@pytest.mark.parametrize(
    "family", support.slow_after(["negative-binomial", "beta", "gamma"], quick=1)
)
@pytest.mark.parametrize("has_hazard", [True, False])
@pytest.mark.parametrize(("is_one_grid", "tolerance"), [(False, 0.01), (True, 0.002)])
def test_site_by_site_and_on_one_grid(family, has_hazard, is_one_grid, tolerance, monkeypatch):
    (data, subjects), keys = three_markers(family)
    model = jmsim.MixedModel(data, **keys)
    if has_hazard:
        survival = "Surv(time, event) ~ 1"
        model = jmsim.JointModel(data, subjects, survival=survival, trajectory="whole", **keys)
    gaps = []

    def compared(errors):
        problem = errors.top.problem_at(errors.top.refined.resolution.with_more_nodes())
        problem = in_blocks._together(problem) if is_one_grid else problem
        by_louis = errors.by_louis(problem)
        gaps.append(gap_between(by_louis, errors.curvature(problem).information()))
        return by_louis

    monkeypatch.setattr(in_blocks.SiteErrors, "observed", compared)
    model.fit()
    assert max(gaps) < tolerance


@pytest.mark.parametrize("name", support.slow_after(marker_designs.CASES, quick=1))
def test_with_an_outer_rule_a_second_predictor_or_a_transform(name, monkeypatch):
    dataset = marker_designs.design_of(name).simulate(2)
    model = jmsim.JointModel(*dataset, **marker_designs.model_of(name))
    assert largest_gap(model.fit, monkeypatch) < (0.05 if name == "count hurdle" else 0.01)


@pytest.mark.parametrize("name", ["intervals", "unseen illness"])
def test_with_paths(name, monkeypatch):
    assert largest_gap(lambda: history_designs.fit(name), monkeypatch) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4, 6, 9])
def test_in_blocks_with_any_other_feature(seed, monkeypatch):
    monkeypatch.setattr(in_blocks, "_MOST_DIMENSIONS_ON_ONE_GRID", 0)
    design, keys = random_case(seed)
    assert largest_gap(jmsim.JointModel(*design.simulate(seed), **keys).fit, monkeypatch) < 0.03
