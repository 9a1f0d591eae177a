"""Rules in many dimensions, the climb on a poor rule, and the check of the SEs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.joint import entry, nodes
from jmsim.engine.mixture import likelihood as mixture
from jmsim.engine.numerics import quadrature
from jmsim.engine.numerics.optimise import CONVERGED, RAN_AWAY, Limits, Point
from jmsim.engine.numerics.refine import Resolution, Start, limits_for, maximise_and_refine
from jmsim.engine.sites.own_variance import NodeAverages
from jmsim.fitting import standard_errors
from jmsim.fitting.joint.integrators import NormalIntegrator
from jmsim.fitting.markers.curvature import Curvature, Jumps
from tests import history_designs, support


@pytest.mark.parametrize("dimensions", [4, 5, 7, 8, 11])
@pytest.mark.parametrize("level", [1, 2, 4])
def test_a_spherical_rule_is_exact_to_degree_five(dimensions, level):
    nodes, log_weights = quadrature.spherical_rule(dimensions, level)
    directions = np.random.default_rng(0).normal(size=(dimensions, 20))
    along = nodes @ directions / np.linalg.norm(directions, axis=0)
    for degree, moment in enumerate([1, 0, 1, 0, 3, 0]):
        assert_allclose(np.exp(log_weights) @ along**degree, moment, atol=1e-10)


def test_finer_spherical_rules_come_closer():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7))).Q
    errors = []
    for level in (1, 3, 6):
        nodes, log_weights = quadrature.spherical_rule(7, level)
        errors.append(np.abs(np.exp(log_weights) @ np.exp(nodes @ directions) - np.exp(0.5)).mean())
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_a_climb_leaves_a_rule_whose_value_and_gradient_disagree():
    """With too few panels the value has a cliff, of which the gradient knows nothing."""
    passes = []

    def evaluate(resolution, x):
        passes.append(resolution)
        cliff = 100.0 * max(8 - resolution.panels, 0) * (x[0] > 1)
        return Point(-((x[0] - 3) ** 2) / 2 - cliff, 3 - x, (3 - x) / 10)

    top = maximise_and_refine(
        evaluate, Start.at(np.zeros(1), Resolution(1, 1)), Limits(1000, noise=1e-3)
    )
    assert (top.maximum.status, top.resolution) == (CONVERGED, Resolution(1, 8))
    assert top.maximum.x[0] == pytest.approx(3, abs=1e-3) and len(passes) < 40


def _tilted(tilt, level_gap):
    """A quadratic with SEs of 1, whose rule of level k is off by tilt / 10^k in its maximum."""
    passes = []

    def evaluate(resolution, x):
        passes.append(resolution.level)
        away = x - tilt / 10**resolution.level
        return Point(-away @ away / 2 + level_gap / 10**resolution.level, -away, -away)

    limits = limits_for(100, n_subjects=100, is_slow=False)
    return maximise_and_refine(evaluate, Start.at(np.ones(1), Resolution(1)), limits), passes


@pytest.mark.parametrize(("tilt", "level_gap", "level"), [(0.4, 0, 1), (1, 0, 2), (0, 0.4, 2)])
def test_a_rule_is_judged_by_the_move_and_the_next_rules_maximum_is_kept(tilt, level_gap, level):
    top, passes = _tilted(tilt, level_gap)
    assert top.resolution.level == level and passes.count(level + 1) == 1
    assert top.maximum.x[0] == pytest.approx(tilt / 10 ** (level + 1), abs=1e-9)
    assert top.maximum.loglik == pytest.approx(level_gap / 10 ** (level + 1), abs=1e-9)


@pytest.mark.parametrize(("tilts", "levels"), [((10, 0.1), (3, 1)), ((0.1, 1), (1, 2))])
def test_each_rule_is_refined_only_as_far_as_it_needs(tilts, levels):
    def maximum_on(levels):
        return sum(tilt / 10**level for tilt, level in zip(tilts, levels, strict=True))

    def evaluate(resolution, x):
        away = x - maximum_on(resolution.levels)
        return Point(-away @ away / 2, -away, -away)

    start = Start.at(np.ones(1), Resolution(1, other_levels=(1,)))
    top = maximise_and_refine(evaluate, start, Limits(100, noise=1.0))
    assert top.resolution.levels == levels
    assert top.maximum.x[0] == pytest.approx(maximum_on(np.add(levels, 1)), abs=1e-4)


def test_an_outer_node_that_overflows_and_has_no_share_is_left_out():
    def node(loglik, value):
        return NodeAverages(np.array([loglik]), by_subject=[np.array([value])], by_row=[])

    averages = node(-2000.0, np.inf)
    for loglik, value in [(0.0, 1.0), (-2000.0, np.inf), (np.log(3), 5.0)]:
        averages.add(node(loglik, value), [])
    assert_allclose([averages.loglik, *averages.by_subject], [[np.log(4)], [4.0]])


def test_a_climb_along_a_flat_ridge_is_given_up():
    def evaluate(_, x):
        slope = 1e-4 * np.ones(1)
        return Point(float(slope @ x), slope, np.full(1, 20.0))

    top = maximise_and_refine(evaluate, Start.at(np.zeros(1), Resolution(1)), Limits(1000))
    assert top.maximum.status == RAN_AWAY and top.maximum.steps <= 60


def test_a_mixture_that_runs_away_fails_in_few_passes(monkeypatch):
    passes = []
    evaluate = mixture.evaluate
    monkeypatch.setattr(mixture, "evaluate", lambda *a, **k: passes.append(1) or evaluate(*a, **k))
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    model = jmsim.MixtureModel(data, subjects, **support.MIXTURE | {"random": "~ time"})
    with pytest.warns(jmsim.FitWarning, match="no finite estimate"):
        assert not model.fit().converged
    assert len(passes) < 2500  # It has ten starts, of up to 1,000 steps each.


@pytest.mark.parametrize(
    "rule", [quadrature.leaning_rule(3, 1), quadrature.merged_rule(((2, 0),), 1, 0)]
)
def test_the_factorised_sums_are_the_plain_sums_over_nodes(rule):
    rng = np.random.default_rng(0)
    slots, n = 5, 7
    eta = nodes.LogHazard(
        rng.random((slots, n)), *(rng.normal(0, 0.4, (k, d, n)) for k in (slots, 1) for d in (1, 3))
    )
    x = rule.points[:, 1:]
    relative = np.exp(eta.level[:, 0] + np.einsum("qc,mci->qmi", x, eta.slope))
    at_event = eta.event_level[0] + x @ eta.event_slope[0]
    weights = rng.random((len(x), n))

    factors = nodes.RelativeHazardsAt(eta)(rule)
    log_density, risks = np.zeros(weights.shape), np.zeros((4, slots, n))
    nodes.add_log_density(log_density, eta, rule, factors)
    nodes.add_risks(risks, rule, weights, factors)
    assert_allclose(log_density, at_event - (eta.weights * relative).sum(axis=1), rtol=1e-11)
    assert_allclose(risks, np.einsum("qa,qi,qmi->ami", rule.points, weights, relative), atol=1e-9)


@pytest.mark.slow
def test_the_renal_data_take_few_passes(cli, monkeypatch):
    passes = []
    evaluate = entry.evaluate
    monkeypatch.setattr(entry, "evaluate", lambda *a, **k: passes.append(1) or evaluate(*a, **k))
    _, printed, _ = cli("fit", support.reference_folder("slow/renal") / "model.yaml")
    assert "-446418.10" in printed and len(passes) < 120


def drawn(markers, random, causes, seed, *, subjects=300, family="normal", sd=1.0, log_rate=-2.5):
    """A model of so many markers, each with these random terms and in every hazard."""
    rng = np.random.default_rng(seed)
    names = [f"y{k}" for k in range(markers)]
    of_each = {"coefficients": {"Intercept": 0.3, "time": 0.1}, "random": random, "family": family}
    of_each |= {"sd": 0.5} if family == "normal" else {}
    hazards = {
        f"c{k}": {
            "log_rate": log_rate,
            "associations": {name: {"value": rng.choice([-0.5, 0.5])} for name in names},
        }
        for k in range(causes)
    }
    design = jmsim.JointDesign(
        subjects=subjects,
        visits={"from": 0, "to": 5, "by": 0.25 if family == "normal" else 1},
        markers=dict.fromkeys(names, of_each),
        random_effects={
            "sd": [0.4 if t == "time" else sd for t in random] * markers,
            "correlation": 0.2,
        },
        hazards=hazards,
    )
    return jmsim.JointModel(
        *design.simulate(seed),
        longitudinal=[f"{name} ~ time" for name in names],
        random="~ " + " + ".join(["1", *random[1:]]),
        family=family,
        survival={cause: f"Surv(time, event == {k + 1}) ~ 1" for k, cause in enumerate(hazards)},
        baseline="gompertz",
    )


WAVES = [f"I({wave}({speed} * time))" for speed in (1, 2, 3, 4) for wave in ("sin", "cos")]


@pytest.mark.parametrize(
    "case",
    support.slow_after(
        [
            (1, ["Intercept", *WAVES[:4]], 1),
            (2, ["Intercept", "time", WAVES[2]], 2),
            (1, ["Intercept", *WAVES[:6]], 2),
            (4, ["Intercept", "time"], 3),
            (2, ["Intercept", *WAVES[:3]], 3),
        ],
        quick=1,
    ),
)
def test_errors_with_five_to_eight_effects_are_a_much_finer_rules(case, monkeypatch):
    model = drawn(*case, seed=1)
    fit = model.fit()

    def by_a_much_finer_rule(self, held, threads):
        likelihood = self.hazards_at(self.resolution._replace(level=self.resolution.level + 2))

        def evaluate(x):
            return entry.evaluate(likelihood, x, threads)

        return Curvature(
            self.part, evaluate, self.x, held, Jumps.of(self.fitted), threads
        ).information()

    monkeypatch.setattr(NormalIntegrator, "observed", by_a_much_finer_rule)
    monkeypatch.setattr(NormalIntegrator, "finer", lambda *_: ())
    assert not fit.warnings
    assert_allclose(fit.bse, model.fit().bse, rtol=0.02)


def test_errors_that_a_finer_rule_does_not_confirm_are_replaced(monkeypatch):
    """Where the frailty is wide, the first rule's SE of its variance is over a percent off."""
    design = history_designs.design(
        "late entry", frailty={"sd": 1.2, "loadings": {"flare": 1, "death": 1}}
    )
    model = jmsim.JointModel(*design.simulate(1), **history_designs.keys("late entry"))
    monkeypatch.setattr(Resolution, "for_errors", lambda own: own._replace(level=1))
    checked = model.fit().bse

    def errors_by(choose):
        monkeypatch.setattr(standard_errors, "checked", lambda *given: (choose(*given).profiled, 0))
        return model.fit().bse

    finest = errors_by(lambda _, finer: list(finer)[-1].information())
    unchecked = errors_by(lambda first, _: first)
    assert np.abs(checked / finest - 1).max() < 0.005 < 0.012 < np.abs(unchecked / finest - 1).max()
