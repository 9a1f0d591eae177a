"""Seeded random combinations of all features: each is fitted, and every method is called.

A new method of `Results` joins `CALLS`.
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
from tests import support
from tests.combinations import random_case, random_history

SEEDS = range(int(os.environ.get("JMSIM_COMBINATIONS", "16")))
QUICK_TO_FIT = [0, 13, 14, 3, 34, 77]  # One of each kind of history, with normal markers.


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
