"""Recurrent events, states and intervals: the reference cases, and how their cost grows."""

from functools import partial

import numpy as np
import pandas as pd

import jmsim
from tests import support
from tests.benchmarks.timing import ONE_THREAD, seconds, show

FRAILTYPACK_SECONDS = 4.7  # Version 3.8.0's frailtyPenal on recurrent-gap, given starting values.
AIMS = {
    "recurrent-gap": FRAILTYPACK_SECONDS / 200,
    "recurrent-calendar": 0.15,
    "illness-death": np.nan,
    "interval-censored": np.nan,
    "interval-illness-death": 0.5,
}


def case_of(name, fit=0):
    data, rows, expected = support.reference(f"events/{name}")
    settings = expected["fits"][fit]["model"]
    return data, rows, {key: value for key, value in settings.items() if key != "model"}


def seconds_of(data, rows, settings, repeats):
    def fit():
        assert jmsim.JointModel(data, rows, **settings).fit(**ONE_THREAD).converged

    fit()
    return seconds(fit, repeats)


def reference_cases():
    rows = [
        {"case": name, "ms": 1000 * seconds_of(*case_of(name), 11), "aim, ms": 1000 * aim}
        for name, aim in AIMS.items()
    ]
    rows[0]["frailtypack / ours"] = 1000 * FRAILTYPACK_SECONDS / rows[0]["ms"]
    show("Event histories, from data frames, with observed SEs", rows)


def repeated(table, copies):
    """Each copy has a unit of time that differs slightly, so that they share no event times."""
    if table is None:
        return None
    times = table.columns.intersection(["time", "start", "stop", "left", "right"])
    return pd.concat(
        table.assign(id=copies * table["id"] + k, **(table[times] * (1 + 1e-4 * k)))
        for k in range(copies)
    )


def in_subjects():
    rows = []
    for name in AIMS:
        *tables, settings = case_of(name)
        one, ten = (seconds_of(*(repeated(own, k) for own in tables), settings, 3) for k in (1, 10))
        rows.append({"case": name, "s": one, "ten times, s": ten, "x time": ten / one})
    show("Event histories, with ten times the subjects", rows)


def _flares(mean_count, subjects=400):
    """Visits, and rows whose flares have a constant rate. Death or censoring ends them."""
    rng = np.random.default_rng(1)
    x, intercept, slope, frailty = rng.normal(0, [1, 1, 0.2, 0.6], (subjects, 4)).T
    trt = rng.integers(2, size=subjects)
    death = rng.exponential(10 * np.exp(-0.3 * intercept - 0.8 * frailty))
    exit = np.minimum(death, 5)
    rate = np.exp(0.25 * x - 0.4 * trt + 0.3 * intercept + frailty) * exit
    flares = np.arange(subjects).repeat(rng.poisson(mean_count * rate / rate.mean()))
    subject = np.append(flares, np.arange(subjects))
    stop = np.append(exit[flares] * rng.random(len(flares)), exit)
    status = np.append(np.ones(len(flares)), 2 * (death < 5))
    rows = pd.DataFrame({"id": subject, "stop": stop, "status": status}).sort_values(["id", "stop"])
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0)
    subject, time = np.nonzero(np.arange(0, 5, 0.5) <= exit[:, None])
    y = intercept[subject] + slope[subject] * time / 2 + rng.normal(0, 0.5, len(time))
    visits = pd.DataFrame({"id": subject, "time": time / 2, "y": y})
    return [own.assign(x=x[own["id"]], trt=trt[own["id"]]) for own in (visits, rows)]


def in_events():
    calendar = case_of("recurrent-calendar")[2]
    models = {
        "gap, no marker": case_of("recurrent-gap")[2],
        "calendar": calendar,
        "calendar, unspecified": calendar | {"baseline": "unspecified"},
        "gap": calendar | {"recurrent": {"flare": "gap"}},
    }
    rows = []
    for name, settings in models.items():
        timed = partial(seconds_of, settings=settings, repeats=3)
        one, ten = (timed(*_flares(count)) for count in (2, 20))
        rows.append({"model": name, "2 each, s": one, "20 each, s": ten, "x time": ten / one})
    show("Recurrent events of 400 subjects, with ten times the events", rows)
