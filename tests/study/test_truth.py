"""True values by meaning: converted, kept with a note, absent with a reason, or a limit."""

import numpy as np
import pandas as pd
import pytest

import jmsim
from jmsim.specs.models import MODELS
from jmsim.study.load import load_study
from jmsim.study.running import costs
from jmsim.study.truth.conversion import converted
from tests import recoding, support

Y = {
    "coefficients": {"Intercept": 1, "time": 0.5, "x": -1},
    "random": ["Intercept", "time"],
    "sd": 0.5,
}
HAZARD = {
    "log_rate": -2,
    "shape": 0.1,
    "coefficients": {"x": 0.5},
    "associations": {"y": {"value": 0.8}},
}
DESIGN = {
    "subjects": 200,
    "trajectory": "whole",
    "covariates": {"x": {"distribution": "bernoulli"}, "u": {"distribution": "normal"}},
    "visits": [0, 1, 2, 3, 4],
    "markers": {"y": Y},
    "random_effects": {"sd": [0.7, 0.2], "correlation": 0.25},
    "hazard": HAZARD,
}
JOINT = {
    "longitudinal": "y ~ time + x",
    "random": "~ time",
    "survival": "Surv(time, event) ~ x",
    "trajectory": "whole",
}
TWO_CAUSES = {
    "hazard": None,
    "hazards": {
        "1": {"baseline": "exponential", "log_rate": -1, "coefficients": {"x": -1}},
        "2": {"baseline": "exponential", "log_rate": -2, "coefficients": {"x": 1}},
    },
}


def truth(changes=None, model="joint", **keys):
    design = jmsim.JointDesign(**DESIGN | (changes or {}))
    return converted(design, MODELS[model](**(JOINT if model == "joint" else {}) | keys))


def of_hazard(*arguments, **keys):
    values = truth(*arguments, **keys).values
    return {
        k: v for k, v in values.items() if k.startswith(("survival", "association", "baseline"))
    }


@pytest.mark.parametrize("seed", support.slow_after(range(30), quick=6))
def test_a_recoded_method_has_the_designs_likelihood_at_its_true_values(seed):
    design, plain, recoded = recoding.random_case(seed)
    data, subjects = design.simulate(seed)
    expected = recoding.loglik(plain, design.truth, data, subjects)
    found = converted(design, recoded)
    assert found.notes == []
    assert recoding.loglik(recoded, found.values, data, subjects) == pytest.approx(
        expected, abs=2e-3
    )


def test_the_other_trajectory_where_the_two_are_one_model():
    alpha = {"association:y:value": 0.8}
    assert of_hazard() == alpha | {"survival:x": 0.5}
    assert of_hazard(trajectory="random") == alpha | {"survival:x": -0.3}
    assert of_hazard({"trajectory": "random"}) == alpha | {"survival:x": 1.3}
    line = {"baseline:log_rate": -1.2, "baseline:shape": 0.5}
    assert of_hazard(trajectory="random", baseline="gompertz") == alpha | line | {
        "survival:x": -0.3
    }


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({}, {"baseline": "weibull"}),
        ({}, {"survival": "Surv(time, event) ~ 1"}),
        ({"markers": {"y": Y | {"coefficients": {"time:x": 1}}}}, {}),
        ({"hazard": HAZARD | {"associations": {"area": 0.1}}}, {"association": "area"}),
    ],
)
def test_none_where_they_are_not(changes, keys):
    assert of_hazard(changes, trajectory="random", **keys) == {}
    assert "its hazard has no true values" in truth(changes, trajectory="random", **keys).notes[-1]


def test_a_product_with_a_covariate_of_the_marker_gives_a_square():
    changes = {
        "markers": {"y": Y | {"coefficients": {"Intercept": 1, "u": 0.8}}},
        "hazard": HAZARD
        | {"coefficients": {"u": 0.4}, "associations": {"value": 0.6, "value:u": 0.3}},
    }
    found = of_hazard(
        changes,
        longitudinal="y ~ u",
        survival="Surv(time, event) ~ u + I(u^2)",
        trajectory="random",
        association=["value", "value:u"],
    )
    assert (found["survival:u"], found["survival:I(u^2)"]) == (1.18, 0.24)


def test_a_rescaled_marker_and_a_centred_time():
    values = truth(longitudinal="I(10 * y + 3) ~ I(time - 2) + x", random="~ I(time - 2)").values
    assert values["longitudinal:y:Intercept"] == 10 * (1 + 2 * 0.5) + 3
    assert (values["residual:y:sigma2"], values["association:y:value"]) == (25, 0.08)
    variance = 100 * (0.49 + 4 * 0.04 + 4 * 0.25 * 0.14)
    assert values["covariance:y.Intercept,y.Intercept"] == pytest.approx(variance)


def test_a_baseline_has_true_values_under_any_kind_that_contains_it():
    assert "baseline:shape" not in of_hazard(baseline="weibull")
    constant = {"hazard": {"baseline": "exponential", "log_rate": -2}}
    found = of_hazard(constant, baseline="weibull")
    assert (found["baseline:log_rate"], found["baseline:shape"]) == (-2, 1)
    weibull = {"hazard": {"baseline": "weibull", "log_rate": -2, "shape": 1.5}}
    in_months = of_hazard(weibull, "weibull", survival="Surv(12 * time, event) ~ x")
    assert in_months == pytest.approx(
        {"survival:Intercept": -2 - 1.5 * np.log(12), "survival:x": 0, "baseline:shape": 1.5}
    )


def test_an_association_that_the_design_lacks_is_zero_only_beside_all_that_it_has():
    assert of_hazard(association=["value", "area"])["association:y:area"] == 0
    assert "association:y:area" not in of_hazard(association="area")


def test_one_cause_of_several_has_that_causes_values():
    for code, value in ((1, -1), (2, 1)):
        found = truth(TWO_CAUSES, "cox", survival=f"Surv(time, event == {code}) ~ x")
        assert (found.values, found.notes) == ({"survival:x": value}, [])


@pytest.mark.parametrize(
    ("changes", "keys", "lacks", "kept"),
    [
        ({}, {"longitudinal": "y ~ time"}, "x in the mean of y", {"longitudinal:y:time": 0.5}),
        ({}, {"random": "~ 1"}, "the random time term of y", {"association:y:value": 0.8}),
        ({}, {"covariance": "diagonal"}, "the correlation of y.Intercept", {"survival:x": 0.5}),
        (
            {},
            {"survival": "Surv(time, event) ~ 1"},
            "x in the hazard",
            {"association:y:value": 0.8},
        ),
        ({}, {"baseline": "exponential"}, "the baseline in the hazard", {"survival:x": 0.5}),
        ({}, {"association": "slope"}, "the value of y in the hazard", {"survival:x": 0.5}),
        ({"markers": {"y": Y | {"detection_limits": {"lower": 0}}}}, {}, "detection limits", {}),
        ({"entry": {"distribution": "uniform"}}, {}, "the delayed entry", {}),
        ({"random_effects": {"sd": [1, 0.2], "df": 5}}, {}, "non-normal distribution", {}),
    ],
)
def test_a_method_that_lacks_something_says_so_and_keeps_the_shared_terms(
    changes, keys, lacks, kept
):
    found = truth(changes, **keys)
    assert lacks in found.notes[0]
    assert kept.items() <= found.values.items()


LIMITED = {"markers": {"y": Y | {"detection_limits": {"lower": 0, "upper": 4}}}}
LATE = {"entry": {"distribution": "uniform"}}
ON_Z = {
    "markers": {"y": Y, "z": Y | {"random": ["Intercept"]}},
    "censoring": {"end": 4},
    "random_effects": {"sd": [1, 0.2, 1], "correlation": 0.5},
    "visits": {"rate": 1, "coefficients": {"z": 0.3}},
}
MIRRORED = {"longitudinal": "I(-y) ~ time + x"}


@pytest.mark.parametrize(
    ("changes", "keys", "lacks"),
    [
        (LIMITED, {"detection_limits": {"lower": 0, "upper": 4}}, None),
        (LIMITED, {"detection_limits": {"lower": 0.5, "upper": 3}}, None),
        (LIMITED, MIRRORED | {"detection_limits": {"lower": -4, "upper": 0}}, None),
        (LIMITED, {"detection_limits": {"lower": 0}}, "the detection limits of y"),
        (LIMITED, {"detection_limits": {"lower": -1, "upper": 4}}, "the detection limits of y"),
        (LATE, {"survival": "Surv(start, time, event) ~ x"}, None),
        (LATE, {"survival": "Surv(start / 2, time, event) ~ x"}, "the delayed entry"),
        (
            {},
            {"survival": "Surv(time / 2, time, event) ~ x"},
            "the entry of all subjects at time 0",
        ),
        (ON_Z, {}, "the dependence of visits on z"),
        (ON_Z | {"random_effects": {"sd": [1, 0.2, 1]}}, {}, None),
        (ON_Z | {"visits": {"rate": 1, "coefficients": {"y": 0}}}, {}, None),
        ({"markers": {"y": Y | {"missing": {"Intercept": -1, "value": 0}}}}, {}, None),
    ],
)
def test_how_the_data_were_observed_has_a_note_only_if_it_is_misstated(changes, keys, lacks):
    assert truth(changes, **keys).lacking == ([lacks] if lacks else [])


def test_event_times_in_another_unit_than_the_visits_are_another_model():
    months = {"survival": "Surv(12 * time, event) ~ x"}
    assert of_hazard(**months) == {}
    assert "depends on the markers at the wrong times" in truth(**months).notes[-1]
    level = {"coefficients": {"Intercept": 1, "x": -1}, "random": ["Intercept"]}
    constant = {"markers": {"y": Y | level}, "random_effects": {"sd": [1]}}
    assert of_hazard(constant, random="~ 1", **months) == of_hazard()


def test_a_covariate_that_the_design_leaves_out_is_as_one_that_it_gives_zero():
    keys = {"survival": "Surv(time, event) ~ u"}
    stated = {"hazard": HAZARD | {"coefficients": {"x": 0.5, "u": 0}}}
    assert truth({}, "cox", **keys) == truth(stated, "cox", **keys)
    assert truth({}, "cox", **keys).values == {"survival:u": 0}
    curved = {"hazard": HAZARD | {"coefficients": {"I(u^2)": 0.5}}}
    assert "None of its parameters" in truth(curved, "cox", **keys).notes[0]


def of_family(family, **keys):
    marker = {"coefficients": Y["coefficients"], "random": Y["random"], "family": family}
    return {"markers": {"y": marker | keys}}


@pytest.mark.filterwarnings("ignore:The random-effects covariance is singular")
@pytest.mark.parametrize(
    ("changes", "response"),
    [
        (of_family("gamma", shape=3), "I(y / 2)"),
        (of_family("ordinal", thresholds=[0, 0.5, 2]), "I(5 - y)"),
    ],
)
def test_a_fits_estimates_convert_to_those_of_its_recoded_marker(changes, response):
    tables = jmsim.JointDesign(**DESIGN | changes).simulate(1)
    keys = JOINT | {"family": changes["markers"]["y"]["family"], "baseline": "gompertz"}
    design = jmsim.JointModel(*tables, **keys).fit().design()
    keys["longitudinal"] = f"{response} ~ time + x"
    found = converted(design, MODELS["joint"](**keys))
    expected = jmsim.JointModel(*tables, **keys).fit().params.to_dict()
    assert found.notes == []
    assert found.values == pytest.approx(expected, abs=0.005)


def test_a_poisson_marker_is_a_special_case_of_the_other_counts():
    found = truth(of_family("poisson"), family="generalised-poisson")
    assert (found.values["residual:y:dispersion"], found.notes) == (0, [])


def test_what_reads_a_marker_on_another_scale_has_no_true_value():
    keys = {"longitudinal": "y ~ 1", "survival": JOINT["survival"]}
    assert truth(of_family("binary"), "cox-locf", **keys).values == {"survival:x": 0.5}
    transformed = of_hazard(longitudinal="exp(y / 4) ~ time + x", baseline="gompertz")
    assert transformed == {"survival:x": 0.5}


def test_a_curve_in_place_of_another_has_no_true_values():
    curved = {
        "markers": {"y": Y | {"coefficients": {"Intercept": 1, "time": 1, "I(time^2)": -0.2}}}
    }
    spline = "y ~ ns(time, knots = 2, Boundary.knots = c(0, 4))"
    fixed = [name for name in truth(curved, longitudinal=spline).values if "longitudinal" in name]
    assert fixed == ["longitudinal:y:Intercept"]


@pytest.mark.parametrize(
    ("changes", "model", "keys", "absent", "why"),
    [
        (TWO_CAUSES, "cox", {"survival": "Surv(time, event > 0) ~ x"}, "survival", "one cause"),
        (
            TWO_CAUSES,
            "mixture",
            {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"},
            "survival",
            "conditional on the cause",
        ),
        ({}, "mixed", {"longitudinal": "exp(y) ~ time + x"}, "longitudinal", "not on the scale"),
        ({}, "cox", {"survival": "Surv(sqrt(time), event) ~ x"}, "survival", "event times"),
        ({}, "mixed", {"longitudinal": "y ~ time + scale(x)"}, "longitudinal:y:sc", "each dataset"),
    ],
)
def test_another_quantity_under_the_same_name_has_none(changes, model, keys, absent, why):
    found = truth(changes, model, **keys)
    assert not any(name.startswith(absent) for name in found.values)
    assert why in found.notes[-1]


def test_a_mixtures_odds_follow_its_reference_cause():
    design = support.bundled_design("elashoff2007", "n200")
    keys = support.MIXTURE | {"survival": "Surv(time, ifelse(cause > 0, 3 - cause, 0)) ~ x1 + x2"}
    values = converted(design, MODELS["mixture"](**keys)).values
    assert values["cause:1:x1"] == -design.truth["cause:1:x1"] != 0
    assert values["survival:1:x2"] == design.truth["survival:2:x2"]


def test_a_random_intercept_is_an_exchangeable_correlation():
    changes = {"markers": {"y": Y | {"random": ["Intercept"]}}, "random_effects": {"sd": [1]}}
    values = truth(changes, "gls", longitudinal="y ~ time + x", within="exchangeable").values
    assert values["copula:rho_y"] == 0.8
    assert values["residual:y:sigma"] == pytest.approx(1.25**0.5)
    assert "copula:rho_y" not in truth(changes, "gls", longitudinal="y ~ x", within="ar1").values


def test_a_test_may_name_a_parameter_that_only_a_method_has(tmp_path):
    methods = {"m": {"model": "mixed", "longitudinal": "y ~ time + I(2 * x)"}}
    content = support.small_study(methods=methods, tests={"t": "longitudinal:y:I(2 * x)"})
    load_study(support.write_yaml(tmp_path / "s.yaml", content))
    content["tests"]["t"] = "longitudinal:y:I(3 * x)"
    with pytest.raises(jmsim.InputError, match="there is no parameter"):
        load_study(support.write_yaml(tmp_path / "s.yaml", content))


def test_a_limit_is_the_estimate_from_a_large_dataset_and_its_error_joins_the_bias(
    tmp_path, monkeypatch
):
    """Without u, the random intercept's variance converges to 1 + 1.5^2."""
    monkeypatch.setattr(costs, "subjects_of_limit", lambda design: 100 * design.subjects)
    content = support.small_study(replicates=50)
    content["design"]["covariates"]["u"] = {"distribution": "normal"}
    content["design"]["markers"]["y"] |= {"association": 0}
    content["design"]["markers"]["y"]["coefficients"]["u"] = 1.5
    content["methods"]["limit"] = content["methods"]["mixed"] | {"truth": "limit"}
    _, folder = support.run_stages(support.write_yaml(tmp_path / "s.yaml", content), tmp_path)
    summary = pd.read_parquet(folder / "summary.parquet")
    rows = summary[summary["parameter"] == "covariance:y.Intercept,y.Intercept"]
    rows = rows.set_index(["method", "measure"])
    true, error = rows.loc[("limit", "true"), ["value", "mcse"]]
    assert abs(true - 3.25) < 3 * error
    assert error == pytest.approx(rows.loc[("limit", "empirical_se"), "value"] / 10)
    plain = rows.loc[("mixed", "bias"), "mcse"]
    assert rows.loc[("limit", "bias"), "mcse"] == pytest.approx(np.hypot(plain, error))
    assert (
        rows.loc[("mixed", "coverage"), "value"]
        < 0.1
        < 0.8
        < rows.loc[("limit", "coverage"), "value"]
    )


def test_an_orthonormal_polynomial_has_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "subjects_of_limit", lambda design: 10 * design.subjects)
    terms = {"orthonormal": "poly(time, 2)", "raw": "poly(time, 2, raw = TRUE)"}
    methods = {
        name: {"model": "mixed", "longitudinal": f"y ~ {term}", "truth": "limit"}
        for name, term in terms.items()
    }
    content = support.small_study(replicates=3, methods=methods)
    _, folder = support.run_stages(support.write_yaml(tmp_path / "s.yaml", content), tmp_path)
    biases = pd.read_csv(folder / "summary.csv").dropna(subset="value").query("measure == 'bias'")
    assert set(biases["method"]) == set(terms)
    assert list(biases[biases["parameter"].str.contains("poly")]["method"]) == ["raw", "raw"]


def test_shared_effects_have_the_random_trajectorys_values_under_either():
    for trajectory in ("whole", "random"):
        assert of_hazard(trajectory=trajectory, association="shared")["survival:x"] == -0.3
