"""Event histories, and models with seeded random combinations of their features and the others.

The generator is plain and only roughly the fitted model, since these cases test the likelihood and
not the recovery of true values.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.general_cases import ASSOCIATIONS, BASELINES

END = 4.0
VISITS = np.arange(0, END, 0.7)
TRANSITIONS = {
    "illness": "healthy -> ill",
    "death": "healthy -> dead",
    "later_death": "ill -> dead",
}
INTERVAL = "Surv(left, right, type = 'interval2')"
KINDS = ["recurrent", "states", "visits", "interval", "unseen illness", "competing"]


def follow(rng, subject, events, step):
    """One subject's rows. With a `step`, events come only at its multiples."""
    time, state, rows = 0.0, subject["istate"], []
    while time < subject["end"] and state != "dead":
        is_on = time >= subject["switch"]
        level = subject["intercept"] + subject["slope"] * (time + 1)
        rates = {
            "flare": np.exp(-0.6 + 0.3 * subject["x"] + 0.3 * level + subject["frailty"]),
            "illness": np.exp(-1.3 + 0.3 * subject["x"] + 0.4 * level + subject["frailty"]),
            "recovery": np.exp(-0.8 - 0.5 * subject["frailty"]),
            "death": np.exp(-2.2 + 0.4 * is_on + (state == "ill") + 0.7 * subject["frailty"]),
        }
        impossible = "illness" if state == "ill" else "recovery"
        waits = {name: rng.exponential(1 / rates[name]) for name in events if name != impossible}
        waits["none"] = 2 * END
        event = min(waits, key=waits.get)
        stop = time + (step * np.ceil(waits[event] / step) if step else waits[event])
        limit = subject["end"] if is_on else min(subject["end"], subject["switch"])
        if stop > limit:
            event, stop = "none", limit
        rows.append({"start": time, "stop": stop, "event": event, "istate": state, "on": 1 * is_on})
        time = stop
        state = {"illness": "ill", "recovery": "healthy", "death": "dead"}.get(event, state)
    return pd.DataFrame(rows).assign(id=subject["id"], x=subject["x"], centre=subject["centre"])


def measure(rng, subject, times):
    level = subject["intercept"] + subject["slope"] * times + 0.3 * subject["x"]
    return pd.DataFrame(
        {
            "id": subject["id"],
            "time": times,
            "x": subject["x"],
            "on": 1 * (times >= subject["switch"]),
            "level": level,
            "y": 1 + level + rng.normal(0, 0.4, len(times)),
            "count": rng.poisson(np.exp(0.5 + 0.7 * level)),
            "binary": 1 * (rng.random(len(times)) < expit(1.5 * level)),
        }
    )


def simulate(
    seed,
    events,
    subjects=150,
    *,
    step=None,
    frailty_sd=0.9,
    slope_sd=0.4,
    late_entry=False,
    start_ill=0.0,
    switches=False,
    visits_at=None,
):
    """The visits, and start-stop rows whose `event` is one of these, or "none"."""
    rng = np.random.default_rng(seed)

    def on_a_step(time):
        return step * np.ceil(time / step) if step else time

    visits, histories = [], []
    while len(histories) < subjects:
        subject = {
            "id": 1 + len(histories),
            "x": rng.normal(),
            "centre": 1 + len(histories) % 2,
            "intercept": rng.normal(),
            "slope": rng.normal(0, slope_sd),
            "frailty": rng.normal(0, frailty_sd),
            "switch": on_a_step(rng.exponential(3)) if switches else np.inf,
            "end": min(on_a_step(1 + rng.exponential(8)), END),
            "istate": "ill" if rng.random() < start_ill else "healthy",
        }
        rows = follow(rng, subject, events, step)
        entry = on_a_step(rng.uniform(0, 1)) if late_entry and rng.random() < 0.6 else 0.0
        rows = rows[rows["stop"] > entry].assign(start=rows["start"].clip(entry))
        rows = rows.dropna(subset="id")
        if rows.empty or rows["istate"].iloc[0] != subject["istate"]:
            continue
        times = rows["stop"][rows["event"] == visits_at] if visits_at else VISITS
        times = np.unique([entry, *times])
        visits.append(measure(rng, subject, times[(times >= entry) & (times <= max(rows["stop"]))]))
        histories.append(rows)
    return pd.concat(visits, ignore_index=True), pd.concat(histories, ignore_index=True)


def without(rows, event):
    """As if that event were not recorded: each row that it ends runs on into the next."""
    goes_on = (rows["event"] == event) & (rows["id"] == rows["id"].shift(-1))
    goes_on &= rows["on"] == rows["on"].shift(-1)
    run = (~goes_on.shift(fill_value=False)).cumsum()
    joined = rows.groupby(run).last().assign(start=rows.groupby(run)["start"].first())
    return joined.replace({"event": {event: "none"}}).reset_index(drop=True)


def examined(seed, rows):
    """Illness is seen at examinations, but for a few exact times. That gives `left` and `right`."""
    rng = np.random.default_rng(seed)
    ends = {}
    for subject, own in rows.groupby("id"):
        entry, exit = own["start"].min(), own["stop"].max()
        onset = own["stop"][own["event"] == "illness"].min()
        times = np.append(entry, entry + np.cumsum(rng.uniform(0.5, 1.2, 9)))
        times = times[times < exit]
        if own["event"].iloc[-1] != "death" or rng.random() < 0.1:
            times = np.append(times, exit)
        left = times[~(times >= onset)].max()
        right = times[times >= onset].min(initial=np.inf)
        ends[subject] = (onset, onset) if onset < exit and rng.random() < 0.1 else (left, right)
    ends = pd.DataFrame(ends, ["left", "right"]).T.replace(np.inf, np.nan)
    return without(rows, "illness").drop(columns="istate").join(ends, on="id")


def surv(event, terms):
    return f"Surv(start, stop, event == '{event}') ~ {terms}"


def random_case(seed, subjects=150):
    """The visits, the survival rows, and the model's arguments."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def chance(probability):
        return bool(rng.random() < probability)

    kind = KINDS[seed % len(KINDS)]
    has_intervals = kind in ("interval", "unseen illness")
    has_states = kind in ("states", "unseen illness")
    has_flares = kind in ("recurrent", "visits") or (has_states and chance(0.35))
    causes = {
        "recurrent": pick([["flare"], ["flare", "death"], ["death", "flare"]]),
        "visits": ["flare", "death"],
        "interval": ["illness"],
        "competing": ["illness", "death"],
    }.get(kind, [*TRANSITIONS, *["flare"] * has_flares])
    if kind == "states" and chance(0.4):
        causes.append("recovery")

    choices = [name for name in BASELINES if name != "unspecified" or not has_intervals]
    baselines = {cause: pick(choices) for cause in causes}
    step = 0.5 if "unspecified" in baselines.values() else None  # Few jumps keep the twin quick.
    if step:
        baselines = {cause: name.replace("spline", "weibull") for cause, name in baselines.items()}
    late_entry = kind != "interval" and chance(0.4)
    start_ill = 0.2 * (kind == "states" and chance(0.5))
    switches = kind != "interval" and chance(0.5)
    events = {cause.removeprefix("later_") for cause in causes}
    data, rows = simulate(
        rng,
        sorted(events),
        subjects,
        step=step,
        late_entry=late_entry,
        start_ill=start_ill,
        switches=switches,
        visits_at="flare" if kind == "visits" else None,
    )

    model = {"baseline": baselines, "entry": pick(["truncated", "truncated", "conditional"])}
    if not {"piecewise", "spline"}.isdisjoint(baselines.values()):
        model["knots"] = [1.25]
    if has_flares:
        model["recurrent"] = {"flare": "calendar" if late_entry else pick(["calendar", "gap"])}
    if has_states:
        model["transitions"] = TRANSITIONS | dict.fromkeys({"recovery"} & events, "ill -> healthy")
        is_unknown_before = late_entry and (start_ill or "recovery" in events)
        clocks = ["forward"] if is_unknown_before else ["forward", "reset"]
        model["clock"] = {cause: pick(clocks) for cause in model["transitions"]}
        if is_unknown_before:
            model["entry"] = "conditional"
        if kind == "states" and has_flares and chance(0.5):
            model["transitions"]["flare"] = "ill -> ill"
            is_healthy = rows["istate"] == "healthy"
            rows.loc[is_healthy, "event"] = rows["event"].replace("flare", "none")
            if is_unknown_before or not late_entry:
                model["recurrent"]["flare"] = "gap" if "reset" in clocks else "calendar"

    model["survival"] = {}
    for cause in causes:
        terms = ["x", *["on"] * (switches and chance(0.6))]
        terms += ["previous_flare"] * (has_flares and chance(0.3))
        terms += ["x:tt(time > 1.75)"] * (cause in ("flare", "illness") and chance(0.2))
        terms += ["strata(centre)"] * (baselines[cause] != "spline" and chance(0.25))
        model["survival"][cause] = surv(cause.removeprefix("later_"), " + ".join(terms))

    def observe(cause, left_side):
        model["survival"][cause] = f"{left_side} ~ {model['survival'][cause].split('~ ')[1]}"

    if kind == "visits":
        rows = without(rows, "flare")
        observe("flare", "visits()")
    if kind == "competing":
        rows = rows[rows["istate"] == "healthy"]
    if has_intervals:
        rows = examined(rng, rows)
        observe("illness", INTERVAL)
    if kind == "interval":
        rows["stop"] = rows["right"].fillna(rows["left"])
    if not start_ill and chance(0.5):
        rows = rows.drop(columns="istate", errors="ignore")
    data = data[data["time"] <= data["id"].map(rows.groupby("id")["stop"].max())]

    can_repeat = has_flares or "recovery" in events
    model["frailty"] = pick([causes[:1], causes, causes, []]) if can_repeat else []
    if can_repeat and model["frailty"]:
        first = "flare" if has_flares else "illness"
        model["frailty"] = list(dict.fromkeys([first, *model["frailty"]]))
    if kind == "visits" or chance(0.7):
        model |= _marker(rng, model, is_costly=has_intervals, switches=switches)
    return data, rows, model


def _marker(rng, model, *, is_costly, switches):
    """With an interval, the twin has time for two random effects only."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    family = pick(["normal", "normal", "normal", "poisson", "binary"])
    name = {"normal": "y", "poisson": "count", "binary": "binary"}[family]
    has_slope = family == "normal" and not (is_costly and model["frailty"])
    terms = pick(["time + x", "time + x + on" if switches else "time * x"])
    choices = [own for own in ASSOCIATIONS if switches or "value:on" not in own]
    if not has_slope:
        choices = [own for own in choices if "slope" not in own]
    associations = {cause: {name: pick([*choices, []])} for cause in model["survival"]}
    found = {
        "longitudinal": {name: f"{name} ~ {terms}"},
        "random": "~ time" if has_slope else "~ 1",
        "family": {name: family},
        "trajectory": pick(["whole", "whole", "random"]),
        "association": associations,
    }
    if model["frailty"] and rng.random() < 0.3:
        found["covariance"] = [[name, "frailty"]]
        found["association"] = associations | {cause: {name: []} for cause in model["frailty"]}
    return found
