"""Properties of fits to whole event histories, their standard errors, output and saved files."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import history_cases, support
from tests.history_cases import INTERVAL, TRANSITIONS, examined, surv, without

pytestmark = pytest.mark.filterwarnings("ignore:Event times are heavily tied")
MARKER = {"longitudinal": "y ~ time + x", "trajectory": "whole"}
WEIBULL = {"baseline": "weibull"}
FLARES = {"flare": surv("flare", "x"), "death": surv("death", "x")}
STATES = {
    "survival": {cause: surv(cause.removeprefix("later_"), "x") for cause in TRANSITIONS},
    "transitions": TRANSITIONS,
}
UNSEEN = STATES | {"survival": STATES["survival"] | {"illness": f"{INTERVAL} ~ x"}}

simulate = partial(history_cases.simulate, slope_sd=0)


@cache
def dataset(name):
    if name == "flares":
        return simulate(1, ["flare", "death"])
    if name == "late flares":
        return simulate(1, ["flare", "death"], late_entry=True)
    if name == "visits":
        data, rows = simulate(1, ["flare", "death"], visits_at="flare")
        return data, without(rows, "flare")
    if name == "some start ill":
        return simulate(1, ["illness", "recovery", "death"], start_ill=0.3)
    data, rows = simulate(1, ["illness", "death"] if name != "intervals" else ["illness"])
    if name == "states":
        return data, rows
    rows = examined(1, rows)
    if name == "intervals":
        data = data[data["time"] <= data["id"].map(rows.set_index("id")["left"])]
    return data, rows


CASES = {
    "joint frailty": ("flares", {"survival": FLARES, "recurrent": {"flare": "gap"}} | WEIBULL),
    "jumps on gap time": ("flares", {"survival": FLARES, "recurrent": {"flare": "gap"}}),
    "count of events": (
        "flares",
        {"survival": surv("flare", "x + previous"), "recurrent": "calendar"},
    ),
    "marker and late entry": (
        "late flares",
        {"survival": FLARES, "recurrent": {"flare": "calendar"}} | MARKER,
    ),
    "counts and a frailty": (
        "flares",
        {"survival": surv("flare", "x + strata(centre)"), "recurrent": "gap"}
        | {"longitudinal": "count ~ time", "family": "poisson"},
    ),
    "visits": (
        "visits",
        {"survival": FLARES | {"flare": "visits() ~ x"}, "recurrent": {"flare": "gap"}}
        | {"frailty": ["flare"]}
        | MARKER
        | WEIBULL,
    ),
    "reset clock": ("states", STATES | {"clock": {"later_death": "reset"}} | MARKER),
    "istate": (
        "some start ill",
        {
            "survival": STATES["survival"] | {"recovery": surv("recovery", "x")},
            "transitions": TRANSITIONS | {"recovery": "ill -> healthy"},
            "frailty": ["illness", "recovery"],
            "baseline": "exponential",
        },
    ),
    "intervals": ("intervals", {"survival": f"{INTERVAL} ~ x"} | MARKER | WEIBULL),
    "unseen illness": ("unseen", UNSEEN | {"baseline": "gompertz"} | MARKER),
}


def model_of(name, data=None, rows=None, **changes):
    source, settings = CASES[name]
    usual = dataset(source)
    data, rows = (usual[0] if data is None else data), (usual[1] if rows is None else rows)
    settings = settings | changes
    return jmsim.JointModel(*((data, rows) if "longitudinal" in settings else (rows,)), **settings)


def resampled(name, seed):
    """The tables of the subjects that the bootstrap draws."""
    chosen = 1 + np.sort(np.random.default_rng(seed).integers(150, size=150))
    drawn = pd.DataFrame({"id": chosen, "place": np.arange(150)})
    return [drawn.merge(own).assign(id=lambda t: t["place"]) for own in dataset(CASES[name][0])]


@cache
def fit_of(name):
    return model_of(name).fit()


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_standard_error_is_about_the_same(name):
    fit = fit_of(name)
    assert fit.converged and not fit.warnings
    for se in ("robust", "empirical", "empirical-centred"):
        other = fit.model.fit(se)
        assert_allclose(other.params, fit.params, atol=1e-9)
        ratios = other.bse / fit.bse
        assert ratios.between(0.5, 2).all() and 0.85 < ratios.median() < 1.25, se
        assert (ratios - 1).abs().max() > 0.005
    assert fit.model.fit("none").bse.isna().all()


@pytest.mark.parametrize("name", CASES)
def test_a_resample_of_the_bootstrap_is_the_fit_to_those_subjects(name):
    fit = fit_of(name)
    first = fit.bootstrap(2, seed=3, progress=False).bootstrap_estimates.iloc[0]
    direct = model_of(name, *resampled(name, [3, 0])).fit()
    assert ((first - direct.params) / direct.bse).abs().max() < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bootstrap fits failed")
@pytest.mark.parametrize("name", CASES)
def test_the_bootstrap_is_near_the_sandwich(name):
    fit = fit_of(name)
    bootstrapped = fit.bootstrap(60, progress=False)
    assert bootstrapped.bootstrap_estimates.notna().all(axis=1).sum() >= 58
    assert 0.85 < (bootstrapped.bse / fit.model.fit("robust").bse).median() < 1.25


@pytest.mark.parametrize("name", CASES)
def test_the_order_of_rows_changes_nothing(name):
    tables = (table.sample(frac=1, random_state=1) for table in dataset(CASES[name][0]))
    support.assert_same_fit(model_of(name, *tables).fit(), fit_of(name), 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_unit_of_time_changes_only_the_rates(name):
    tables = [table.copy() for table in dataset(CASES[name][0])]
    for table in tables:
        table[table.columns.intersection(["time", "start", "stop", "left", "right"])] *= 365.25
    fit, in_days = fit_of(name), model_of(name, *tables).fit()
    same = [own for own in fit.params.index if "baseline" not in own and "time" not in own]
    assert ((in_days.params - fit.params) / fit.bse)[same].abs().max() < 0.005
    assert_allclose(in_days.bse[same], fit.bse[same], rtol=0.005)


@pytest.mark.parametrize("name", [name for name in CASES if name != "intervals"])
def test_splitting_rows_changes_nothing(name):
    """Not even a clock, which only an event resets."""
    _, rows = dataset(CASES[name][0])
    middle = 0.6 * rows["start"] + 0.4 * rows["stop"]
    later = rows.assign(start=middle, x=rows["x"] + 1e-10)  # Equal rows would be joined again.
    halves = pd.concat([rows.assign(stop=middle, event="none"), later])
    split = model_of(name, rows=halves).fit()
    support.assert_same_fit(split, fit_of(name), 1e-3)
    assert split.llf == pytest.approx(fit_of(name).llf, abs=1e-3)
    assert split.summary().facts["Events"] == fit_of(name).summary().facts["Events"]


@pytest.mark.parametrize("width", [0, 1e-5])
@pytest.mark.parametrize("has_death", [False, True])
def test_an_interval_that_shrinks_to_a_point_gives_the_exact_fit(has_death, width):
    data, rows = simulate(2, ["illness", "death"])
    exact_model = STATES if has_death else {"survival": surv("illness", "x")}
    if not has_death:
        rows = rows[rows["istate"] == "healthy"]
        data = data[data["time"] <= data["id"].map(rows.set_index("id")["stop"])]
    exact = jmsim.JointModel(data, rows, **exact_model, **MARKER, **WEIBULL).fit()

    onset = rows[rows["event"] == "illness"].set_index("id")["stop"]
    ends = without(rows, "illness").drop(columns="istate")
    ends["right"] = ends["id"].map(onset)
    ends["left"] = (ends["right"] - width).fillna(ends["stop"])
    model = UNSEEN if has_death else {"survival": f"{INTERVAL} ~ x"}
    fit = jmsim.JointModel(data, ends, **model, **MARKER, **WEIBULL).fit()
    support.assert_same_fit(fit, exact, 0.005)
    assert fit.llf - len(onset) * np.log(width or 1) == pytest.approx(exact.llf, abs=0.005)


def test_rs_other_types_of_interval_give_the_same_fit():
    _, rows = dataset("intervals")
    left, right = rows["left"], rows["right"]
    rows = rows.assign(
        code=np.select([right.isna(), left == right, left == 0], [0, 1, 2], 3),
        time1=left.mask(left == 0, right),
        lacking=left.mask(left == 0),
    )

    def fit(left_side, table=rows):
        return jmsim.JointModel(table, survival=f"{left_side} ~ x", **WEIBULL).fit()

    support.assert_same_fit(fit("Surv(time1, right, code, type = 'interval')"), fit(INTERVAL), 1e-9)
    support.assert_same_fit(fit("Surv(lacking, right, type = 'interval2')"), fit(INTERVAL), 1e-9)
    early = rows[rows["code"].isin([1, 2])]
    support.assert_same_fit(
        fit("Surv(right, code == 1, type = 'left')", early), fit(INTERVAL, early)
    )


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize("baseline", ["weibull", "unspecified", "piecewise"])
def test_transitions_with_no_shared_effect_are_separate_fits(baseline, clock):
    data, rows = dataset("states")
    whole = jmsim.JointModel(
        data, rows, **STATES, **MARKER, association=[], baseline=baseline, clock=clock
    ).fit()
    loglik = support.comparator("mixed", data, None, longitudinal=MARKER["longitudinal"]).llf
    for cause, transition in TRANSITIONS.items():
        own = rows[rows["istate"] == transition.split()[0]]
        if clock == "reset":
            own = own.assign(start=0.0, stop=own["stop"] - own["start"])
        survival = {cause: STATES["survival"][cause]}
        part = jmsim.JointModel(own, survival=survival, baseline=baseline).fit()
        assert_allclose(whole.params[part.params.index], part.params, atol=2e-3 * part.bse.min())
        assert_allclose(whole.bse[part.params.index], part.bse, rtol=2e-3)
        ours, theirs = whole.baseline_hazard().query("cause == @cause"), part.baseline_hazard()
        for column in ("time", "cumulative_hazard", "cumulative_high"):
            assert_allclose(ours[column], theirs[column], rtol=2e-3)
        loglik += part.llf
    assert whole.llf == pytest.approx(loglik, abs=1e-3)


def test_visits_are_the_recurrent_events_that_they_stand_for():
    data, rows = simulate(1, ["flare", "death"], visits_at="flare")
    support.assert_same_fit(model_of("visits", data, rows, survival=FLARES).fit(), fit_of("visits"))


def test_a_column_of_counts_may_begin_above_zero():
    _, rows = dataset("flares")
    is_flare = rows["event"] == "flare"
    count = is_flare.groupby(rows["id"]).cumsum() - is_flare + rows["centre"]
    given = model_of("count of events", rows=rows.assign(previous=count)).fit()
    plain = model_of("count of events", rows=rows.assign(n=count), survival=surv("flare", "x + n"))
    support.assert_same_fit(given, plain.fit(), 1e-9)


@pytest.mark.parametrize("name", ["joint frailty", "marker and late entry"])
def test_the_choice_of_the_first_loading_only_rescales_the_frailty(name):
    fit, other = fit_of(name), model_of(name, frailty=["death", "flare"]).fit()
    loading = fit.params["association:death:frailty"]
    assert other.llf == pytest.approx(fit.llf, abs=1e-3)
    assert other.params["association:flare:frailty"] == pytest.approx(1 / loading, rel=2e-3)
    variances = [own.cov_re.loc["frailty", "frailty"] for own in (fit, other)]
    assert variances[1] == pytest.approx(variances[0] * loading**2, rel=2e-3)


def test_starting_values_lead_to_the_same_fit():
    start = {"covariance:frailty,frailty": 3.0, "association:death:frailty": -1.0}
    fit = fit_of("joint frailty")
    support.assert_same_fit(fit.model.fit(start=start), fit)


def regular_flares():
    """They come more evenly than chance would have it, so no frailty helps."""
    data, rows = simulate(4, ["death"], frailty_sd=0)
    flares = rows.merge(pd.DataFrame({"k": range(1, 6)}), how="cross")
    flares["time"] = 0.7 * flares["k"] + np.random.default_rng(0).uniform(-0.3, 0.3, len(flares))
    flares = flares[flares["time"] < flares["stop"]]
    rows = pd.concat([rows, flares.assign(stop=flares["time"], event="flare")])
    rows = rows.sort_values(["id", "stop"], ignore_index=True).drop(columns="time")
    return data, rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0))


@pytest.mark.parametrize("se", ["observed", "robust", "empirical"])
@pytest.mark.parametrize("baseline", ["weibull", "unspecified"])
@pytest.mark.parametrize("marker", [{}, MARKER, {"longitudinal": "count ~ 1", "family": "poisson"}])
def test_a_frailty_at_zero_is_a_boundary_and_no_failure(marker, baseline, se):
    settings = {"survival": FLARES, "recurrent": {"flare": "calendar"}, "baseline": baseline}
    settings |= {"frailty": ["flare"]} | marker
    data, rows = regular_flares()
    with pytest.warns(jmsim.FitWarning, match="variance is estimated as zero.*boundary"):
        fit = jmsim.JointModel(data, rows, **settings).fit(se)
    assert fit.converged and len(fit.warnings) == 1 and fit.raw_estimate.failure is None
    assert np.isnan(fit.bse["covariance:frailty,frailty"])
    plain = fit.refit(frailty=[])
    assert ((fit.params - plain.params) / plain.bse).abs().max() < 0.02
    assert_allclose(fit.bse[plain.params.index], plain.bse, rtol=0.01)
    assert fit.llf == pytest.approx(plain.llf, abs=0.005)


def test_at_that_boundary_the_loadings_are_undefined(tmp_path):
    _, rows = regular_flares()
    settings = {"survival": FLARES, "recurrent": {"flare": "calendar"}, "baseline": "exponential"}
    with pytest.warns(jmsim.FitWarning, match="loading in death is then undefined"):
        fit = jmsim.JointModel(rows, **settings).fit()
    assert fit.converged and fit.raw_estimate.failure is None
    assert fit.params["association:death:frailty"] == 0
    assert fit.bse.isna().sum() == 2
    assert fit.baseline_hazard(centred=True)["cumulative_high"].notna().all()
    with warnings.catch_warnings(action="ignore", category=jmsim.FitWarning):
        assert fit.bootstrap(4, progress=False).bse["survival:flare:x"] > 0
    fit.save(tmp_path / "fit.json")
    assert str(jmsim.load_fit(tmp_path / "fit.json")) == str(fit)


def test_nor_does_a_fit_fail_if_the_frailty_vanishes_from_the_first_hazard_only():
    _, rows = regular_flares()
    settings = {"survival": FLARES, "recurrent": {"flare": "calendar"}, "baseline": "weibull"}
    with pytest.warns(jmsim.FitWarning, match="near zero, the boundary.*list death first"):
        fit = jmsim.JointModel(rows, **settings).fit()
    assert fit.converged and fit.raw_estimate.failure is None
    other = fit.refit(frailty=["death", "flare"])
    same = [name for name in fit.params.index if "frailty" not in name]
    assert ((fit.params - other.params) / other.bse)[same].abs().max() < 0.01
    assert_allclose(fit.bse[same], other.bse[same], rtol=0.02)


def test_a_frailty_that_grows_without_bound_is_named_as_the_cause():
    """Only death has a frailty, and one so large that its times are all but lognormal."""
    death = {"baseline": "weibull", "shape": 12, "log_rate": -10, "coefficients": {"x": 4}}
    _, rows = jmsim.JointDesign(
        subjects=150,
        covariates={"x": {"distribution": "normal"}},
        hazards={"flare": {"log_rate": -0.5}, "death": death},
        recurrent={"flare": "calendar"},
        frailty={"sd": 0.01, "loadings": {"flare": 1, "death": 1000}},
        censoring={"end": 8},
    ).simulate(seed=3)
    survival = {
        "flare": "Surv(start, time, event == 1) ~ x",
        "death": "Surv(start, time, event == 2) ~ x",
    }
    keys = {"survival": survival, "recurrent": {"flare": "calendar"}, "baseline": "weibull"}
    with pytest.warns(jmsim.FitWarning) as caught:
        fit = jmsim.JointModel(rows, **keys).fit()
    assert not fit.converged
    assert "frailty's SD had grown very large" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
def test_a_frailty_that_nearly_follows_a_markers_effect_converges():
    data, rows, settings = history_cases.random_case(32)
    assert settings["covariance"] == [["binary", "frailty"]]
    assert jmsim.JointModel(data, rows, **settings).fit(max_iterations=100).converged


def test_a_hazard_that_an_unseen_illness_makes_needless_stops_the_fit_early():
    """In this resample, nearly every death can have followed an illness."""
    with pytest.warns(
        jmsim.FitWarning, match="the hazard of the direct transition can tend to zero"
    ):
        fit = model_of("unseen illness", *resampled("unseen illness", [0, 7])).fit()
    assert not fit.converged and fit.n_iterations <= 50


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_is_the_same(name, with_data, tmp_path):
    fit = fit_of(name)
    fit.save(tmp_path / "fit.json", data=with_data)
    loaded = jmsim.load_fit(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    assert loaded.table().to_csv() == fit.table().to_csv()
    assert loaded.model.structure.process == fit.model.structure.process
    times = None if with_data else [0.5, 2]
    pd.testing.assert_frame_equal(
        loaded.baseline_hazard(times=times), fit.baseline_hazard(times=times)
    )
    if with_data:
        support.assert_same_fit(loaded.refit(), fit, 1e-9)


def test_the_summary_counts_recurrent_events():
    _, rows = dataset("flares")
    counts = rows[rows["event"] == "flare"].groupby("id").size()
    deaths = (rows["event"] == "death").sum()
    fit = fit_of("joint frailty")
    assert fit.n_events == counts.sum() + deaths
    assert fit.summary().facts["Events"] == (
        f"flare {counts.sum()} (recurrent; {len(counts)} subjects have from 1 to {counts.max()}), "
        f"death {deaths}"
    )


def test_the_summary_counts_each_kind_of_time():
    _, rows = dataset("intervals")
    left, right = rows["left"], rows["right"]
    facts = fit_of("intervals").summary().facts
    assert facts["Events"] == str(right.notna().sum())
    assert facts["Event times"] == (
        f"{(left == right).sum()} exact, {((left == 0) & right.notna()).sum()} left-censored, "
        f"{((left > 0) & (left < right)).sum()} interval-censored, "
        f"{right.isna().sum()} right-censored"
    )
    _, rows = dataset("unseen")
    unsure = (rows["right"].isna() & (rows["left"] < rows["stop"])).sum()
    assert fit_of("unseen illness").summary().facts["Unobserved"].startswith(f"{unsure} of those")


def test_the_summary_has_the_table_of_transitions():
    _, rows = dataset("some start ill")
    counts = pd.crosstab(rows["istate"], rows["event"])[["recovery", "illness", "death", "none"]]
    summary = fit_of("istate").summary()
    head, *lines = summary.facts["Transitions"].splitlines()
    assert head.split()[3:] == ["healthy", "ill", "dead", "(censored)"]
    assert [line.split() for line in lines] == counts.reset_index().astype(str).to_numpy().tolist()
    assert f"\n{' ' * 19}{lines[1]}\n" in str(summary)
    assert f"\n{lines[1]}</span>" in summary.html()


def test_the_frailty_is_labelled_and_its_loading_is_no_hazard_ratio():
    fit = fit_of("joint frailty")
    variance, loading = fit.params[["covariance:frailty,frailty", "association:death:frailty"]]
    assert str(fit).startswith("Joint frailty model")
    assert "death: frailty loading" in str(fit)
    assert fit.summary().facts["Frailty"] == (
        f"normal, with the variance {variance:.4f} (SD {variance**0.5:.4f}); its loading is 1 in "
        f"flare (fixed), {loading:.4f} in death"
    )
    assert list(fit.hazard_ratios().index) == ["survival:flare:x", "survival:death:x"]
    table = fit.table(["survival", "association", "covariance"], digits=3).to_csv()
    for words in (
        "Recurrent events: flare,x,,",
        f"Survival submodel: death,Loading of the frailty,{loading:.3f},,",
        f"Variance of the frailty,{variance:.3f}",
        "conditional on a normal frailty, whose loading is 1 in the hazard of flare",
        "The baseline hazard of flare is in the time since the last event",
    ):
        assert words in table


def test_a_table_names_transitions_clocks_and_intervals():
    table = fit_of("reset clock").table(labels={"later_death": "Death"}).to_csv()
    assert "Transition: Death (ill to dead),x" in table
    assert "baseline hazard of Death is in the time since becoming ill" in table
    assert "times of illness are interval-censored" in fit_of("unseen illness").table().to_csv()


def test_a_reset_clock_is_shown_only_as_far_as_it_runs(tmp_path):
    _, rows = dataset("states")
    longest = (rows["stop"] - rows["start"])[rows["istate"] == "ill"].max()
    fit = model_of("reset clock", **WEIBULL).fit()
    fit.save(tmp_path / "fit.json")
    table = jmsim.load_fit(tmp_path / "fit.json").baseline_hazard()
    assert table.groupby("cause")["time"].max()["later_death"] == pytest.approx(longest)
    ends = [
        line.get_xdata().max() for line in fit.plot_baseline_hazard().lines if len(line.get_xdata())
    ]
    assert ends[:2] == [4, 4] and longest - 0.01 < ends[2] <= longest


def test_likelihoods_with_jumps_on_two_clocks_do_not_compare(caplog):
    fit = fit_of("jumps on gap time")
    with pytest.raises(jmsim.InputError, match="different strata or time scales"):
        fit.lr_test(fit.refit(recurrent={"flare": "calendar"}, frailty=[]))
    assert fit.lr_test(fit.refit(frailty=[])).df == 2
    assert "loadings are undefined" in caplog.text


@pytest.mark.parametrize("name", ["joint frailty", "reset clock", "intervals"])
def test_the_test_of_proportional_hazards_takes_them(name):
    table = fit_of(name).proportional_hazards_test()
    assert table["p_value"].between(1e-3, 1).all()
    assert not table.index.str.contains("frailty").any()


@pytest.mark.parametrize("model", ["cox-locf", "two-stage"])
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_comparators_with_markers_fit_each_transition_on_its_own_rows(model, clock):
    data, rows = dataset("states")
    settings = {"longitudinal": "y ~ time"} | STATES | {"clock": clock}
    fit = support.comparator(model, data, rows, **settings)
    competing = {cause: STATES["survival"][cause] for cause in ("illness", "death")}
    values = data if model == "cox-locf" else None
    if model == "two-stage":
        effects = fit.random_effects().set_index("id")["estimate"]
        values = pd.DataFrame({"id": effects.index, "time": 0.0, "y": effects.to_numpy()})
    healthy = rows[rows["istate"] == "healthy"]
    first = support.comparator(
        "cox-locf", values, healthy, longitudinal="y ~ 1", survival=competing, after_event="drop"
    )
    assert_allclose(fit.params[first.params.index], first.params, rtol=1e-4)
    assert fit.bse["association:later_death:y.value"] > 0
