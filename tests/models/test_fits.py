"""Fits that are unusual, hard or impossible."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.joint import mcem
from jmsim.specs.fit_options import Mcem
from tests import support
from tests.support import BIVARIATE, COPULA, MIXTURE


def test_an_association_of_exactly_zero_is_an_ordinary_start(bivariate):
    fit = bivariate[2]
    support.assert_same_fit(
        fit.model.fit(start={"association:y1:value": 0, "association:y2:value": 0}), fit
    )
    with pytest.raises(jmsim.InputError, match="Did you mean 'survival:x1'"):
        fit.model.fit(start={"survivl:x1": 0})


@pytest.mark.parametrize("random", ["~ ns(time, 2)", "~ poly(time, 2)", "~ bs(time, 4)"])
@pytest.mark.filterwarnings("ignore:The random-effects covariance is singular")
def test_a_richer_basis_fits_at_least_as_well(bivariate, random):
    settings = {"longitudinal": "y2 ~ time + x2", "survival": BIVARIATE["survival"]}
    straight, curved = (
        jmsim.JointModel(*bivariate[:2], **settings, random=r).fit() for r in ("~ time", random)
    )
    assert curved.converged
    assert straight.llf - 0.02 < curved.llf < straight.llf + 12


def test_many_markers():
    marker = {
        "coefficients": {"time": 1},
        "variance": 0.25,
        "random": ["Intercept", "time"],
        "association": 0.2,
    }
    covariance = np.kron(0.7 * np.eye(8) + 0.3, np.diag([0.25, 0.04])).tolist()
    markers = {f"y{k}": marker for k in range(8)}
    design = support.bundled_design(
        "hickey2018",
        "normal-n200",
        subjects=600,
        markers=markers,
        random_effects={"covariance": covariance},
    )
    fit = jmsim.JointModel(
        *design.simulate(1), **BIVARIATE | {"longitudinal": [f"{y} ~ time" for y in markers]}
    ).fit()
    z = (fit.params - fit.params.index.map(lambda name: design.truth.get(name, 0))) / fit.bse
    assert 0.8 < z.std() < 1.2


@pytest.mark.parametrize("update", ["newton", "gauss-newton"])
def test_monte_carlo_em_approaches_the_same_maximum(bivariate, update):
    model, options = (
        bivariate[2].model,
        {"algorithm": "mcem", "mcem": {"update": update, "burn_in": 60}, "progress": False},
    )
    fit = model.fit(**options, seed=1)
    support.assert_same_fit(fit, bivariate[2], 0.1)
    assert fit.converged
    assert (fit.trace["draws"][1:62] == 200).all()
    assert fit.trace["draws"].is_monotonic_increasing
    assert fit.params.equals(model.fit(**options, seed=1).params)
    assert not fit.params.equals(model.fit(**options, seed=2).params)
    assert len(fit.plot_trace("association")) == 2


def test_monte_carlo_ems_rules():
    def schedule(**changes):
        return mcem.McemSettings(
            **Mcem(draws=100, burn_in=0, **changes).model_dump(), max_iterations=1
        )

    old, new = np.array([0.01, 10.0]), np.array([0.012, 10.02])
    met = {
        rule: mcem.stopping_rule(old, new, schedule(stopping=rule))[1]
        for rule in ("absolute", "relative", "mixed")
    }
    assert met == {"absolute": False, "relative": False, "mixed": True}
    assert mcem.next_size(100, [1, 1, 1.1, 3], schedule()) == 133
    assert mcem.next_size(100, [3, 1, 1.1, 1], schedule()) == 100


def test_a_singular_covariance_is_named_and_the_rest_keeps_its_errors():
    data, subjects = jmsim.JointDesign(**support.small_study()["design"]).simulate(2)
    with pytest.warns(
        jmsim.FitWarning,
        match=r"covariance is singular\. The variance of y\.time is zero",
    ):
        fit = jmsim.JointModel(
            data,
            subjects,
            longitudinal="y ~ time",
            random="~ time",
            survival="Surv(time, event) ~ x",
        ).fit()
    assert fit.converged
    assert fit.bse.isna().tolist() == [name.startswith("covariance") for name in fit.bse.index]


def test_more_parameters_than_subjects(bivariate):
    data, subjects = (frame.query("id <= 22") for frame in bivariate[:2])
    with pytest.warns(jmsim.FitWarning) as caught:
        fit = jmsim.JointModel(data, subjects, **BIVARIATE).fit("empirical")
    assert "more parameters than subjects" in str(caught[0].message)
    assert fit.bse.isna().all()


@pytest.mark.parametrize("se", ["observed", "empirical", "none"])
@pytest.mark.parametrize("family", ["JointModel", "CopulaModel"])
def test_a_group_without_events(family, se):
    case, settings = support.FAMILIES[family]
    data, subjects, _ = support.reference(case)
    subjects["spared"] = (subjects["event"] == 0) & (subjects["id"] % 3 == 0)
    with pytest.warns(jmsim.FitWarning, match="no finite estimate.*'spared'"):
        fit = getattr(jmsim, family)(
            data, subjects, **settings | {"survival": settings["survival"] + " + spared"}
        ).fit(se)
    assert not fit.converged


@pytest.mark.parametrize("se", ["observed", "empirical", "none"])
def test_separation_in_the_cause_probabilities(se):
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    subjects["only"] = (subjects["cause"] == 1) & (subjects["id"] % 2 == 0)
    with pytest.warns(
        jmsim.FitWarning, match="separation in the probability of cause 1.*'only'.*Drop or merge"
    ):
        assert (
            not jmsim.MixtureModel(data, subjects, **MIXTURE, cause="~ x1 + only").fit(se).converged
        )


def test_several_starts_keep_the_highest_mode():
    """On this heavily censored dataset, the first start ends at a lower mode."""
    censoring = {"mean": 3, "end": 5}
    design = support.bundled_design("elashoff2007", "n200", subjects=150, censoring=censoring)
    model = jmsim.MixtureModel(*design.simulate(4), **MIXTURE)
    with pytest.warns(jmsim.FitWarning):
        one = model.fit(starts=1)
        many = model.fit(starts=10)
    assert many.llf > one.llf + 1.9
    assert "more than one mode" in " ".join(many.warnings)
    assert "weakly identified" in " ".join(many.warnings)


def test_a_maximum_on_the_boundary_is_flagged_and_gets_no_errors():
    model = jmsim.CopulaModel(
        jmsim.load_dataset("aids"), **support.AIDS, within="unstructured", cross="unstructured"
    )
    with pytest.warns(jmsim.FitWarning, match="boundary of positive definiteness"):
        assert model.fit().bse.isna().all()


def test_too_few_iterations_are_reported(bivariate):
    with pytest.warns(jmsim.FitWarning, match="Raise max_iterations"):
        assert not bivariate[2].model.fit(max_iterations=2).converged


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            lambda d, s: (pd.concat([d, d.query("id == 7").head(1)]), s),
            {},
            r"Two measurements at one time: 1 subject \(ids 7\)",
        ),
        (
            lambda d, s: (d.assign(time=d["time"].mask((d["id"] == 1) & (d["time"] == 2), 2.5)), s),
            {"within": "unstructured"},
            r"Irregular visits \(at 2.5\): 1 subject \(ids 1\)",
        ),
        (
            lambda d, s: (
                d.query("id != 9"),
                s.assign(time=s["time"] * (s["id"] != 9), event=s["event"] | (s["id"] == 9)),
            ),
            {},
            r"cannot be zero: 1 subject \(ids 9\)",
        ),
    ],
)
def test_what_the_copula_cannot_take_names_the_subjects(change, settings, message):
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.CopulaModel(*change(*support.reference("copula/ar1-n200")[:2]), **COPULA | settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"random": "~ 1", "association": "slope"}, "slope of y1 does not differ"),
        ({"random": "~ pmax(time - x1, 0)"}, "function of time multiplied by covariates"),
        ({"baseline": "piecewise", "knots": [1e-4, 2]}, "no events on the piece 0-0.0001"),
    ],
)
def test_what_the_joint_model_cannot_take(bivariate, settings, message):
    with pytest.raises((jmsim.InputError, jmsim.FitError), match=message):
        jmsim.JointModel(
            *bivariate[:2], **BIVARIATE | {"longitudinal": "y1 ~ time"} | settings
        ).fit()


def test_knots_by_count_are_at_quantiles_of_the_events(bivariate):
    hazard = bivariate[2].refit(baseline="piecewise", knots=3).baseline_hazard()
    assert_allclose(
        hazard["time"][:3], bivariate[1].query("event == 1")["time"].quantile([0.25, 0.5, 0.75])
    )


def test_a_long_fit_shows_progress(bivariate, monkeypatch, capsys):
    monkeypatch.setattr("jmsim.engine.numerics.threads._PATIENCE", 0)
    bivariate[2].model.fit("none", algorithm="mcem", mcem={"burn_in": 5, "stopping": "absolute"})
    assert "passes over the data" in capsys.readouterr().err


def test_monte_carlo_ems_log_likelihood_gets_as_fine_a_rule_as_it_needs():
    """On these data its first rule is not fine enough, which is no cause for a warning."""
    model = jmsim.JointModel(jmsim.load_dataset("pbc").query("trt == 0"), **support.PBC)
    exact = model.fit("none")
    brief = {"burn_in": 60, "stopping": "absolute"}
    fit = model.fit("none", algorithm="mcem", mcem=brief, progress=False)
    assert not fit.warnings
    assert exact.llf - 0.5 < fit.llf < exact.llf + 0.005
