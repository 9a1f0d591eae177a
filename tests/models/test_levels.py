"""An interval's level may be given as `level` or as `alpha`."""

import pytest

import jmsim
from jmsim import InputError


def compared_scores(fit, *alpha, **level):
    patients = jmsim.load_dataset("pbc").groupby("id").first()
    outcome = patients["years"], patients["status"]
    by_age = jmsim.score(*outcome, patients["age"] / 200, 5, cause=2)
    by_bilirubin = jmsim.score(*outcome, patients["bili"] / 50, 5, cause=2)
    return by_age.compare(by_bilirubin, *alpha, **level)


def derived(fit, *alpha, **level):
    return fit.derive("exp(survival:x2)", *alpha, **level)


WITH_ALPHA = [
    *(jmsim.Results.tidy, jmsim.Results.conf_int, jmsim.Results.summary),
    *(jmsim.Results.hazard_ratios, derived, compared_scores),
]


@pytest.mark.parametrize("method", WITH_ALPHA)
def test_level_is_one_less_alpha(bivariate, method, caplog):
    fit = bivariate[2]
    assert str(method(fit, level=0.8)) == str(method(fit, 0.2)) != str(method(fit))
    assert str(method(fit)) == str(method(fit, alpha=0.05))
    assert not caplog.records
    with pytest.raises(InputError, match="level or alpha, not both"):
        method(fit, 0.05, level=0.95)


@pytest.mark.parametrize("method", WITH_ALPHA)
def test_one_that_is_given_for_the_other_is_questioned_once(bivariate, method, caplog):
    method(bivariate[2], 0.9)
    method(bivariate[2], level=0.05)
    assert caplog.messages == [
        "alpha=0.9 gives 10% intervals. For 90% intervals, give level=0.9.",
        "A level of 0.05 gives 5% intervals. For 95% intervals, give a level of 0.95.",
    ]


@pytest.mark.parametrize(
    ("level", "fault"),
    [(95, "between 0 and 1"), (float("nan"), "between"), ("95%", "a number"), (True, "a number")],
)
def test_a_level_that_is_no_proportion_is_refused(bivariate, level, fault):
    fit = bivariate[2]
    for method in (fit.tidy, fit.baseline_hazard, fit.plot_random_effects, fit.predict_survival):
        with pytest.raises(InputError, match=f"level should be {fault}"):
            method(level=level)
