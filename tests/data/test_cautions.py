"""Data that are fitted, with a word of warning."""

import pytest

import jmsim
from tests import support
from tests.support import BIVARIATE

CAUTIONS = {
    "y1 has only two values, 0 and 1": lambda d, s: (d.assign(y1=d["y1"] > 1), s),
    "'event' is never 0, so nobody counts as censored": lambda d, s: (d, s.assign(event=1)),
    "Nobody is seen before time 40,": lambda d, s: (
        d.assign(time=d["time"] + 40),
        s.assign(time=s["time"] + 40),
    ),
}


@pytest.mark.parametrize("caution", CAUTIONS)
def test_each_caution(caplog, caution):
    data, subjects, _ = support.reference("joint/bivariate-n200")
    model = BIVARIATE | {"survival": "Surv(time, event) ~ 1"}
    jmsim.JointModel(data, subjects, **model)
    assert not caplog.text
    jmsim.JointModel(*CAUTIONS[caution](data, subjects), **model)
    assert caution in caplog.text


def test_causes_that_may_be_a_coding_from_one(caplog):
    data, subjects, _ = support.reference("joint/bivariate-n200")
    jmsim.MixtureModel(data, subjects.assign(event=subjects["event"] + 1), **BIVARIATE)
    assert "Its codes are 1 (119 rows), 2 (81 rows)" in caplog.text


def test_a_saved_fit_and_the_scores_say_what_the_fit_said(bivariate, caplog, cli, tmp_path):
    data, subjects, fit = bivariate
    uncensored = subjects.assign(event=1)
    with pytest.warns(jmsim.FitWarning):
        stopped = jmsim.JointModel(data, uncensored, **BIVARIATE).fit(max_iterations=1)
    stopped.save(tmp_path / "fit.json")
    data[data["id"] == 1].to_csv(tmp_path / "new.csv", index=False)
    _, _, said = cli("predict", tmp_path / "fit.json", "--data", tmp_path / "new.csv")
    assert "is never 0" in said and "did not converge" in said
    for scored, caution in (
        (lambda: stopped.score(1, 3), "a fit that failed"),
        (lambda: fit.score(1, 3, data=data, survival_data=uncensored), "is never 0"),
        (lambda: fit.score(1, 30), "are extrapolations"),
        (lambda: jmsim.score([1, 2, 3], [1, 2, 1], [0.1, 0.2, 0.3], 2), "is never 0"),
    ):
        caplog.clear()
        scored()
        assert caution in caplog.text


def test_a_limit_that_censors_nothing_or_everything(bivariate, caplog):
    data = bivariate[0].assign(y1=bivariate[0]["y1"].clip(lower=0.302))
    jmsim.MixedModel(data, longitudinal="y1 ~ time", detection_limits={"lower": 0.302})
    assert not caplog.text
    jmsim.MixedModel(data, longitudinal="y1 ~ time", detection_limits={"lower": "log10(2)"})
    assert "log10(2), censors nothing. The lowest value is 0.302" in caplog.text
    with pytest.raises(jmsim.InputError, match="Every measurement of y1 is at a detection limit"):
        jmsim.MixedModel(data, longitudinal="y1 ~ time", detection_limits={"lower": 50})
    with pytest.raises(jmsim.InputError, match="say which marker"):
        jmsim.MixedModel(data, longitudinal=["y1 ~ 1", "y2 ~ 1"], detection_limits={"lower": 0})


@pytest.mark.parametrize(
    ("formula", "is_named"),
    [
        ("ordered(pain) ~ time", True),
        ("ordered(y1 > 0) ~ ordered(pain)", True),
        ("pain ~ time", False),
        ('ordered(pain, c("mild", "none", "severe")) ~ time', False),
    ],
)
def test_an_order_that_is_only_the_alphabets(bivariate, caplog, formula, is_named):
    data = bivariate[0]
    data = data.assign(pain=[("none", "mild", "severe")[k % 3] for k in range(len(data))])
    jmsim.MixedModel(data, longitudinal=formula, family="ordinal")
    assert ("in alphabetical order: mild < none < severe" in caplog.text) == is_named


def test_a_fold_that_cannot_be_fitted_loses_only_itself(bivariate, caplog):
    data, subjects, fit = bivariate
    rare = subjects.assign(site="usual")
    rare.loc[[rare["event"].idxmax(), rare["event"].idxmin()], "site"] = "rare"
    keys = BIVARIATE | {"survival": "Surv(time, event) ~ x1 + strata(site)"}
    stratified = jmsim.JointModel(data, rare, **keys).fit()
    table = stratified.accuracy(0, 3, folds=5, against=fit)
    assert (
        table["at_risk"].item() == pytest.approx(160, abs=1)
        and table["auc_difference"].notna().all()
    )
    assert "1 of 5 folds are left out" in caplog.text
    assert stratified.accuracy(0, 3, folds=5, repeats=3)["at_risk"].item() > 190


def test_a_landmark_after_every_horizon_loses_only_itself(bivariate, caplog):
    fit = bivariate[2]
    assert fit.accuracy([1, 4], 3).equals(fit.accuracy(1, 3))
    assert "landmark 4, so it is left out" in caplog.text
    with pytest.raises(jmsim.InputError, match="No horizon comes after the landmark 4, 5"):
        fit.accuracy([4, 5], 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.score([1, 2], 3), "one landmark and one horizon"),
        (lambda fit: fit.score(1, 3, folds=5.0), "integers"),
        (lambda fit: fit.accuracy(1, 3, against=fit.model), "results of fits"),
        (lambda fit: fit.lr_test(fit.model), "results of fits"),
        (lambda fit: fit.baseline_hazard(times=["a"]), "times should be"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(bivariate, call, message):
    with pytest.raises(jmsim.InputError, match=message):
        call(bivariate[2])


def test_a_saved_fit_still_says_what_is_no_direct_effect(bivariate, caplog, tmp_path):
    keys = {key: value for key, value in BIVARIATE.items() if key != "trajectory"}
    jmsim.JointModel(*bivariate[:2], **keys).fit().save(tmp_path / "fit.json")
    caplog.clear()
    jmsim.load_fit(tmp_path / "fit.json")
    assert "is not a direct effect" in caplog.text


@pytest.mark.filterwarnings("error")
def test_a_covariate_may_be_infinite_where_its_term_is_not(bivariate):
    data, subjects, _ = bivariate
    subjects = subjects.assign(gap=subjects["x1"].mask(subjects["x1"] > 1, float("inf")))
    keys = {"longitudinal": "y1 ~ pmin(gap, 1)", "survival": "Surv(time, event) ~ pmin(gap, 1)"}
    assert jmsim.JointModel(data, subjects, **keys, trajectory="random").cautions == []
