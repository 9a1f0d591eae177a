"""Seeded random combinations of all features: each is fitted, and every method is called.

A new feature joins `random_case` or `random_history`, and a new method of `Results` joins `CALLS`.
"""

import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jmsim
from jmsim.postfit.results import Results
from jmsim.study.truth.conversion import converted
from tests import family_cases, general_cases, support

SEEDS = range(int(os.environ.get("JMSIM_COMBINATIONS", "16")))
BASELINES = ["unspecified", "piecewise", "weibull", "gompertz", "spline"]


def random_case(seed):
    """A design, and the keys of a joint model that contains it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    family = pick("normal", "normal", *family_cases.MARKERS)
    y = family_cases.MARKERS.get(family, {"sd": 0.5})
    has_slope = family in ("normal", "poisson", "limited", "gamma") and pick(True, False)
    switch = pick([], ["on"])
    markers = {"y": y | {"coefficients": {"Intercept": 0.8, "time": 0.2, "arm[new drug]": -0.3}}}
    markers["y"] |= {"random": ["Intercept", "time"][: 1 + has_slope]}
    longitudinal = {"y": "y ~ time + arm" + (" + offset(log(days))" if "offset" in y else "")}
    if pick(True, False):
        markers["w"] = {"coefficients": dict.fromkeys(["x", *switch], 0.5), "sd": 0.5}
        longitudinal["w"] = " + ".join(["w ~ x", *switch])
    causes = pick(["a"], ["a", "b"])
    read = {cause: pick(*general_cases.ASSOCIATIONS[: 9 if switch else 8]) for cause in causes}
    if not has_slope:
        read = {cause: [text for text in texts if text != "slope"] for cause, texts in read.items()}
    entry = pick(None, {"distribution": "exponential", "rate": 2})
    covariates = {
        "x": {"distribution": "normal"},
        "days": {"distribution": "uniform", "low": 0.5, "high": 2},
        "arm": {"distribution": "groups", "shares": {"control": 1, "new drug": 1}},
        "centre": {"distribution": "groups"},
    } | {name: {"distribution": "switch", "rate": 0.3} for name in switch}
    trajectory = pick("whole", "random")
    sds = [0.9, 0.3][: 1 + has_slope] + [0.8] * ("w" in markers)
    covariance = pick("unstructured", "by-marker", "diagonal")
    in_time = np.random.default_rng([seed, 1]).choice(["", "time", "log(time)", "time > 2"], 2)
    varying = [f"x:tt({in_time[0]})"] if in_time[0] else []
    if in_time[1] and read["a"]:
        read["a"] = [*read["a"], f"{read['a'][0]}:tt({in_time[1]})"]
    design = general_cases.design(
        250,
        trajectory=trajectory,
        covariates=covariates,
        entry=entry,
        markers=markers,
        random_effects={"sd": sds, "correlation": 0.2 * (covariance == "unstructured")},
        hazards={
            cause: {
                "log_rate": -2.3,
                "coefficients": dict.fromkeys(["x", *switch], 0.3) | dict.fromkeys(varying, -0.1),
                "associations": {
                    "y": {text: -0.1 if "tt" in text else 0.25 for text in read[cause]}
                },
            }
            for cause in causes
        },
    )
    times = "start, time" if entry or switch else "time"
    model = {
        "longitudinal": longitudinal,
        "random": {name: "~ time" if name == "y" and has_slope else "~ 1" for name in markers},
        "family": {"y": y.get("family", "normal")},
        "detection_limits": {"y": y["detection_limits"]} if "detection_limits" in y else None,
        "covariance": covariance,
        "survival": {
            cause: " + ".join(
                [
                    f"Surv({times}, event == {code}) ~ x",
                    *switch,
                    *varying,
                    *pick([], ["strata(centre)"]),
                ]
            )
            for code, cause in enumerate(causes, start=1)
        },
        "association": {
            cause: {name: read[cause] if name == "y" else "value" for name in markers}
            for cause in causes
        },
        "baseline": {cause: pick(*BASELINES) for cause in causes},
        "trajectory": trajectory,
    }
    return design, model


HISTORIES = ["calendar", "gap", "forward", "reset", "intervals", "unseen"]
QUICK_TO_FIT = [0, 13, 14, 3, 34, 77]  # One of each kind, with normal markers.


def random_history(seed):
    """The same, in which the cause a recurs, leads to another state, or is interval-censored."""
    design, model = random_case(seed)
    kind = HISTORIES[seed % len(HISTORIES)]
    settings = design.settings()
    hazards, survival = settings["hazards"], model["survival"]
    terms = survival["a"].partition(" ~ ")[2]
    if kind in ("gap", "intervals"):
        settings.pop("entry", None)
    if kind == "intervals" and "on" in settings["covariates"]:
        kind = "unseen"
    if kind == "intervals":
        for by_cause in (hazards, survival, model["association"], model["baseline"]):
            by_cause.pop("b", None)
    elif kind not in ("calendar", "gap"):
        hazards["b"] = hazards.get("b", hazards["a"]) | {"log_rate": -1.3}
        for key in ("survival", "association", "baseline"):
            model[key].setdefault("b", model[key]["a"])
    shared = {}
    if kind in ("calendar", "gap"):
        shared = {"recurrent": {"a": kind}}
        settings["frailty"] = {"sd": 0.7, "loadings": {"a": 1}}
        model["frailty"] = ["a"]
        hazards["a"]["log_rate"] = -1.2
        hazards["a"]["coefficients"]["I(previous_a > 0)"] = 0.2
        survival["a"] += " + I(previous_a > 0)"
    elif kind != "intervals":
        clock = "forward" if kind == "forward" else "reset"
        shared = {"transitions": {"a": "well -> ill", "b": "ill -> dead"}, "clock": clock}
    if kind in ("intervals", "unseen"):
        settings["examinations"] = {"a": [0.5, 1, 2, 3, 4]}
        model["baseline"] = dict.fromkeys(survival, "gompertz")
    design = jmsim.JointDesign(**settings | shared)
    times = "start, time" if "start" in design.column_names else "time"
    for code, (cause, formula) in enumerate(survival.items(), start=1):
        survival[cause] = f"Surv({times}, event == {code}) ~ {formula.partition(' ~ ')[2]}"
    if design.examinations:
        survival["a"] = f'Surv(left, right, type = "interval2") ~ {terms}'
    return design, model | shared


def saved(fit, folder):
    fit.save(folder / "fit.json", data=True)
    return jmsim.load_fit(folder / "fit.json").params


def has_tt(fit):
    return any("tt(" in name for name in fit.params.index)


def of_constant_terms(fit, _):
    names = fit.params.filter(regex="^(survival|association)").index
    has_constant = any(
        "tt(" not in name and not names.str.startswith(f"{name}:tt").any() for name in names
    )
    return has_constant and fit.proportional_hazards_test()


ASKED = {"subject": 1, "landmark": 1, "draws": 5}
CALLS = {
    "accuracy": lambda fit, _: fit.accuracy(1, 3, folds=2)[["auc", "brier"]],
    "baseline_hazard": lambda fit, _: fit.baseline_hazard()["cumulative_hazard"],
    "bootstrap": lambda fit, _: fit.bootstrap(3).bse,
    "bootstrap_estimates": lambda fit, _: fit.bootstrap(2).bootstrap_estimates,
    "conf_int": lambda fit, _: fit.conf_int(),
    "contrast": lambda fit, _: fit.contrast("marker", [1, 2], "arm", marker="y"),
    "marginal": lambda fit, _: fit.refit(se="robust").marginal("incidence", [1, 2], cause="a"),
    "plot_marginal": lambda fit, _: fit.plot_marginal("survival", times=[1, 2]),
    "plot_time_varying_effects": lambda fit, _: has_tt(fit) and fit.plot_time_varying_effects(),
    "proportional_hazards_test": of_constant_terms,
    "time_varying_effects": lambda fit, _: has_tt(fit) and fit.time_varying_effects([1, 2]),
    "cov_params": lambda fit, _: fit.cov_params(),
    "derive": lambda fit, _: fit.derive("2^survival:a:x"),
    "design": lambda fit, _: fit.design(subjects=20).simulate(1)[1]["time"],
    "fitted": lambda fit, _: fit.fitted(),
    "hazard_ratios": lambda fit, _: fit.hazard_ratios(),
    "lr_test": lambda fit, _: fit.lr_test(fit.refit(association=[])).pvalue,
    "marginal_survival": lambda fit, _: fit.marginal_survival([1, 2]),
    "plot_baseline_hazard": lambda fit, _: fit.plot_baseline_hazard(),
    "plot_diagnostics": lambda fit, _: fit.plot_diagnostics(),
    "plot_prediction": lambda fit, _: fit.plot_prediction(**ASKED),
    "plot_profiles": lambda fit, _: fit.plot_profiles(from_event=True),
    "plot_random_effects": lambda fit, _: fit.plot_random_effects(),
    "plot_residuals": lambda fit, _: fit.plot_residuals(2),
    "predict_events": lambda fit, _: fit.predict_events([3], **ASKED),
    "predict_states": lambda fit, _: fit.predict_states([3], **ASKED),
    "predict_incidence": lambda fit, _: fit.predict_incidence([3], **ASKED),
    "predict_markers": lambda fit, _: fit.predict_markers([3], **ASKED),
    "predict_survival": lambda fit, _: fit.predict_survival([3], **ASKED),
    "random_effects": lambda fit, _: fit.random_effects(),
    "refit": lambda fit, _: fit.refit(baseline="exponential").params,
    "residuals": lambda fit, _: fit.residuals(),
    "save": saved,
    "score": lambda fit, _: fit.score(1, 3).auc,
    "summary": lambda fit, _: fit.summary().html(),
    "plot_subject": lambda fit, _: fit.plot_subject(**ASKED),
    "table": lambda fit, _: fit.table().to_latex(),
    "tidy": lambda fit, _: fit.tidy()[["estimate", "std_error"]],
    "wald_test": lambda fit, _: fit.wald_test("longitudinal:y:time").pvalue,
    **{
        name: lambda fit, _, name=name: getattr(fit, name)
        for name in ("bse", "cov_re", "params", "sigma")
    },
    "pvalues": lambda fit, _: fit.pvalues.filter(like="survival"),
}
OF_OTHER_FITS = {
    "cumulative_incidence": lambda fit: fit.cumulative_incidence({"x": 0}),
    "plot_trace": lambda fit: fit.plot_trace(),
    "trace": lambda fit: fit.trace,
}


def test_every_method_is_listed():
    public = {name for name in dir(Results) if not name.startswith("_")} - {"from_model"}
    assert public == CALLS.keys() | OF_OTHER_FITS.keys()


def not_implied(structure):
    """The methods that such a model refuses."""
    names = [] if structure.process else ["predict_events", "predict_states"]
    if structure.interval_cause is not None:
        names += ["accuracy", "score", "residuals", "marginal_survival", "plot_diagnostics"]
    if not structure.has_terminal_event:
        names += ["accuracy", "score", "marginal_survival", "plot_marginal"]
        names += ["predict_survival", "plot_prediction"]
    return names


@pytest.mark.parametrize("seed", support.slow_after(SEEDS, quick=1))
def test_a_random_combination_fits_near_its_true_values_and_every_method_works(seed, tmp_path):
    check_every_method(*random_case(seed), seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS if "JMSIM_COMBINATIONS" in os.environ else QUICK_TO_FIT)
def test_so_does_one_with_an_event_history(seed, tmp_path):
    check_every_method(*random_history(seed), seed, tmp_path)


def check_every_method(design, keys, seed, tmp_path):
    fit = jmsim.JointModel(*design.simulate(seed), **keys).fit()
    assert fit.converged and not fit.raw_estimate.failure
    truth = converted(design, fit.model.spec)
    assert not truth.lacking
    named = [name for name in fit.params.index if not name.startswith("baseline")]
    errors = (fit.params[named] - pd.Series(truth.values)[named]) / fit.bse[named]
    assert errors.abs().max() < 4.5
    # The fit's own interval, since the SE of a bounded quantity shrinks towards the bound.
    four_ses = 1 - 2 * norm.sf(4)
    structure = fit.model.structure
    curves = {"marker": {"marker": "y"}} | ({"rmst": {}} if structure.has_terminal_event else {})
    if structure.process:
        curves["events"] = {"cause": "a"}
    for quantity, asked in curves.items():
        found = fit.marginal(quantity, 3, level=four_ses, **asked).iloc[0]
        true = design.marginal(quantity, 3, **asked)["estimate"].item()
        assert found["ci_low"] < true < found["ci_high"]

    for name, call in CALLS.items():
        if name in not_implied(structure):
            with pytest.raises(jmsim.InputError):
                call(fit, tmp_path)
            continue
        with warnings.catch_warnings(action="ignore", category=jmsim.FitWarning):
            found = call(fit, tmp_path)
        if isinstance(found, pd.DataFrame | pd.Series | float):
            numbers = pd.DataFrame(found if np.ndim(found) else [found]).select_dtypes("number")
            assert np.isfinite(numbers.to_numpy(float)).all(), name
    for call in OF_OTHER_FITS.values():
        with pytest.raises(jmsim.InputError):
            call(fit)
    plt.close("all")
