"""Faults in event histories stop before the fit, and unsound models are refused with the reason."""

import numpy as np
import pandas as pd
import pytest

import jmsim
from tests import support
from tests.history_cases import INTERVAL, TRANSITIONS, examined, simulate, surv

FLARES = {
    "survival": {"flare": surv("flare", "x"), "death": surv("death", "x")},
    "recurrent": {"flare": "gap"},
}
STATES = {
    "survival": {cause: surv(cause.removeprefix("later_"), "x") for cause in TRANSITIONS},
    "transitions": TRANSITIONS,
}
ALONE = {"survival": f"{INTERVAL} ~ x", "baseline": "weibull"}
UNSEEN = STATES | ALONE | {"survival": STATES["survival"] | {"illness": ALONE["survival"]}}
MARKER = {"longitudinal": "y ~ time"}


@pytest.fixture(scope="module")
def sound():
    """For each kind of model, visits and rows with no fault."""
    data, rows = simulate(1, ["illness", "death"], 60)
    unseen = examined(1, rows)
    return {
        "flares": (*simulate(1, ["flare", "death"], 60), FLARES),
        "states": (data, rows, STATES),
        "alone": (
            data[data["time"] <= data["id"].map(unseen.set_index("id")["left"])],
            unseen,
            ALONE,
        ),
        "unseen": (data, unseen, UNSEEN),
    }


def with_subject(rows, added):
    """The rows of subjects 901 and 902, who are alike."""
    own = pd.DataFrame(added).assign(x=0.5)
    return pd.concat([rows, own.assign(id=901), own.assign(id=902)], ignore_index=True)


def stays(*each):
    return [dict(zip(("start", "stop", "event", "istate"), one, strict=False)) for one in each]


def interval(left, right, stop=3.0, event="none", start=0.0):
    return [{"left": left, "right": right, "start": start, "stop": stop, "event": event}]


@pytest.mark.parametrize(
    ("kind", "added", "message"),
    [
        ("flares", stays((0, 1, "death"), (1, 2, "flare")), "rows after a terminal event"),
        ("flares", stays((0, 1, "flare"), (1, 1, "flare")), "Two events come at one time"),
        ("flares", stays((0, 1, "flare"), (1, 1, "death")), "Two events come at one time"),
        ("flares", stays((0, 2, "flare"), (1, 3, "none")), "rows overlap"),
        ("flares", stays((0, 1, "flare"), (1, 1, "none")), "do not stop after they start"),
        ("flares", stays((0, 1, "flare"), (1, np.nan, "none")), "'stop' is missing"),
        ("flares", stays((0, 1, None), (1, 2, "none")), "status .* is missing"),
        ("flares", stays((1, 2, "flare")), "clock of flare is unknown at a delayed entry"),
        ("states", stays((0, 1, "death"), (1, 2, "none")), "after an absorbing state was reached"),
        ("states", stays((0, 1, "illness"), (1, 2, "illness")), "illness comes in the state 'ill'"),
        ("states", stays((0, 1, "none", "sick")), "'istate' has 'sick', but the states are .*"),
        ("states", stays((0, 1, "none", "dead")), "after an absorbing state was reached"),
        ("states", stays((0, 1, "none"), (1, 2, "none", "ill")), "not the state that .* lead to"),
        ("alone", interval(2, 1), "left end after its right"),
        ("alone", interval(np.nan, np.nan), "has neither end"),
        ("alone", interval(-1, 1), "has a negative time"),
        ("alone", interval(np.inf, np.inf), "infinite left end"),
        ("unseen", interval(2, 1), "left end after its right"),
        ("unseen", interval(1, 3.5, event="death"), "ends after the follow-up"),
        ("unseen", interval(3.5, np.nan), "begins after the follow-up"),
        ("unseen", interval(0, 1, start=2), "ends before the follow-up begins"),
        ("unseen", interval(3, 3, event="death"), "Two events come at one time"),
        ("unseen", interval(1, 2, stop=1) + interval(1, 3, start=1), "has two intervals"),
        ("unseen", interval(1, 2, stop=1) + interval(1, 2, start=2), "leave a gap"),
        ("unseen", [interval(1, 2)[0] | {"istate": "ill"}], "must start as 'healthy'"),
    ],
)
def test_faulty_rows_are_named_and_counted(sound, kind, added, message):
    data, rows, settings = sound[kind]
    for tables, marker in (((), {}), ((data,), MARKER)):
        with pytest.raises(jmsim.InputError, match=rf"{message}: 2 rows \(ids 901, 902\)"):
            jmsim.JointModel(*tables, with_subject(rows, added), **settings, **marker)


@pytest.mark.parametrize("kind", ["flares", "states", "alone", "unseen"])
def test_a_measurement_after_the_follow_up(sound, kind):
    data, rows, settings = sound[kind]
    late = pd.concat([data, data[data["id"] == 7].head(1).assign(time=9.0)])
    with pytest.raises(jmsim.InputError, match=r"after the subject's event .*: 1 row \(ids 7\)"):
        jmsim.JointModel(late, rows, **settings, **MARKER)


def test_gap_times_given_as_rows(sound):
    _, rows, settings = sound["flares"]
    gaps = rows.assign(start=0.0, stop=rows["stop"] - rows["start"])
    with pytest.raises(
        jmsim.InputError, match=r"1 fault:\n.*overlap: \d+ rows \(ids 2, .* as gap times do"
    ):
        jmsim.JointModel(gaps, **settings)


def test_several_events_without_a_key_for_them(sound):
    _, rows, settings = sound["flares"]
    with pytest.raises(jmsim.InputError, match=r"\(ids 2, .*give `recurrent` or `transitions`"):
        jmsim.JointModel(rows, survival=settings["survival"])


def test_a_transition_without_events(sound):
    _, rows, settings = sound["states"]
    is_kept = (rows["istate"] == "healthy") | (rows["event"] != "death")
    with pytest.raises(jmsim.InputError, match="later_death, ill -> dead, has no events"):
        jmsim.JointModel(rows.assign(event=rows["event"].where(is_kept, "none")), **settings)


def test_a_transition_that_is_not_declared(sound):
    _, rows, _ = sound["states"]
    kept = ("illness", "later_death")
    settings = {key: {cause: value[cause] for cause in kept} for key, value in STATES.items()}
    deaths = ((rows["istate"] == "healthy") & (rows["event"] == "death")).sum()
    message = rf"comes in the state 'healthy': {deaths} rows \(ids .*No such transition is declared"
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(rows, **settings)


def test_a_column_that_miscounts_the_earlier_events(sound):
    _, rows, _ = sound["flares"]
    with pytest.raises(jmsim.InputError, match=r"does not count the .* events: \d+ rows \(ids"):
        jmsim.JointModel(
            rows.assign(previous=0), survival=surv("flare", "previous"), recurrent="gap"
        )


def test_a_covariate_that_is_constant_in_one_state(sound):
    _, rows, settings = sound["states"]
    survival = settings["survival"] | {"later_death": surv("death", "z")}
    rows = rows.assign(z=rows["x"].where(rows["istate"] == "healthy", 1.0))
    with pytest.raises(jmsim.InputError, match="formula of later_death, 'z' is constant"):
        jmsim.JointModel(rows, **settings | {"survival": survival})


def test_a_covariate_that_strata_absorb_in_one_state(sound):
    _, rows, settings = sound["states"]
    survival = settings["survival"] | {"later_death": surv("death", "z + strata(centre)")}
    rows = rows.assign(z=rows["x"].where(rows["istate"] == "healthy", rows["centre"]))
    with pytest.raises(jmsim.InputError, match="'z' does not vary within strata"):
        jmsim.JointModel(rows, **settings | {"survival": survival})


def test_truncation_needs_the_state_before_entry():
    data, rows = simulate(1, ["illness", "death"], 60, late_entry=True, start_ill=0.3)
    with pytest.raises(jmsim.InputError, match="unobserved transitions, so set entry: conditional"):
        jmsim.JointModel(data, rows, **STATES, **MARKER)
    assert jmsim.JointModel(data, rows, **STATES, **MARKER, entry="conditional").fit().converged


def survival(settings, **formulas):
    return {"survival": settings["survival"] | formulas}


@pytest.mark.parametrize(
    ("kind", "changes", "reason"),
    [
        ("flares", {"recurrent": "gap"}, "say which causes recur"),
        ("flares", {"recurrent": {"flair": "gap"}}, "no such cause.*flare"),
        ("flares", {"frailty": "flair"}, "no cause 'flair'"),
        ("flares", survival(FLARES, flare=surv("flare", "previous")), "is called previous_flare"),
        ("flares", {"survival": {"flare": surv("flare", "1")}, "frailty": []}, "has no parameters"),
        ("flares", {"frailty": ["flare", "flare"]}, "lists flare twice"),
        ("flares", {"longitudinal": {"frailty": "y ~ time"}}, "the name of the frailty"),
        ("flares", {"clock": "reset"}, "this is for `transitions`.*recurrent: gap"),
        ("flares", {"survival": "Surv(stop, on) ~ x", "recurrent": "gap"}, "follow-up continues"),
        ("flares", survival(FLARES, flare="visits() ~ x"), r"visits\(\) needs a marker"),
        ("flares", survival(FLARES, death="visits() ~ x") | MARKER, "named in `recurrent`"),
        (
            "flares",
            {"survival": "visits() ~ x", "recurrent": "gap"} | MARKER,
            "when follow-up ends",
        ),
        ("states", {"transitions": TRANSITIONS | {"death": "dead"}}, "write its two states"),
        ("states", {"transitions": {"illness": "healthy -> ill"}}, "give the states of death"),
        ("states", {"transitions": TRANSITIONS | {"death": "ill -> ill"}}, "in `recurrent`"),
        ("states", survival(STATES, death="Surv(stop, on) ~ x"), "transitions share their rows"),
        ("alone", {"baseline": "unspecified"}, "jumps at exact event times"),
        ("alone", {"recurrent": "gap"}, "must say what can follow"),
        ("unseen", {"transitions": None}, "must say what can follow"),
        ("unseen", survival(UNSEEN, death=ALONE["survival"]), "only one cause can be interval"),
        (
            "unseen",
            survival(STATES, death=ALONE["survival"]),
            "from the first state to a state that",
        ),
        (
            "unseen",
            {"transitions": TRANSITIONS | {"later_death": "ill -> healthy"}},
            "must lead to an absorbing state.*later_death does not",
        ),
    ],
)
def test_an_unsound_model_is_refused_with_the_reason(sound, kind, changes, reason):
    data, rows, settings = sound[kind]
    with pytest.raises(jmsim.InputError, match=reason):
        jmsim.JointModel(data, rows, **settings | changes)


@pytest.mark.parametrize("kind", ["flares", "states", "alone"])
def test_monte_carlo_em_takes_none_of_them(sound, kind):
    data, rows, settings = sound[kind]
    with pytest.raises(jmsim.InputError, match=r"mcem fits only Hickey .* does not take"):
        jmsim.JointModel(data, rows, **settings, **MARKER).fit(algorithm="mcem")


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        ("cox", {"survival": ALONE["survival"]}, "only the joint model takes interval"),
        ("kaplan-meier", {"survival": ALONE["survival"]}, "only the joint model takes interval"),
        ("landmark-cox", FLARES | MARKER, "takes one event for each subject"),
    ],
)
def test_comparators_refuse_what_they_cannot_take(sound, model, settings, reason):
    with pytest.raises(ValueError, match=reason):
        support.comparator(model, *sound["unseen"][:2], **settings)


def test_a_frailty_that_is_barely_identified_has_a_caution(sound):
    data, rows, settings = sound["flares"]
    deaths = rows.groupby("id").tail(1).assign(start=0.0)
    alone = jmsim.JointModel(deaths, survival=surv("death", "x"), frailty=True)
    assert any("only the form of the model identifies the frailty" in own for own in alone.cautions)
    linked = jmsim.JointModel(data, rows, **settings, **MARKER, covariance=[["y", "frailty"]])
    assert any("barely tell the two apart" in own for own in linked.cautions)
    assert not jmsim.JointModel(data, rows, **settings, **MARKER).cautions


def test_keys_of_markers_without_any_marker_have_a_caution(sound):
    data, rows, settings = sound["flares"]
    (caution,) = jmsim.JointModel(data, rows, **settings, random="~ time").cautions
    assert "has no marker and ignores `random`" in caution


def test_times_that_are_all_left_censored_have_no_finite_hazard(sound):
    _, rows, settings = sound["alone"]
    with pytest.raises(jmsim.InputError, match="is always left-censored"):
        jmsim.JointModel(rows.assign(left=np.nan, right=2.0), **settings)
    is_early = rows["centre"] == 1
    rows = rows.assign(left=rows["left"].mask(is_early), right=rows["right"].mask(is_early, 2.0))
    model = jmsim.JointModel(rows, **settings | {"survival": f"{INTERVAL} ~ centre"})
    with pytest.warns(jmsim.FitWarning, match="survival:centre, which may have no finite estimate"):
        model.fit()
