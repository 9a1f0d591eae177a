"""Markers that are not normal: beside gmvjoint and JMbayes2, and as the problem grows."""

import os
from functools import partial

import pandas as pd

import jmsim
from jmsim.study.load import find_study, load_study
from tests import peer_cases
from tests.benchmarks.timing import ONE_THREAD, seconds, show

PBC = "generalised/pbc-joint"
KINDS = [
    {"sd": 0.4, "random": ["Intercept", "time"]},
    {"family": "poisson", "random": ["Intercept", "time"]},
    {"family": "binary", "random": ["Intercept"]},
]


def _seconds(data, subjects, settings, repeats):
    def fit():
        assert jmsim.JointModel(data, subjects, **settings).fit(**ONE_THREAD).converged

    if repeats > 1:
        fit()
    return seconds(fit, repeats)


def beside_peers(peers):
    if not os.environ.get("JMSIM_REFERENCE_DIR"):
        print("\nThe case of gmvjoint needs JMSIM_REFERENCE_DIR.")
        return
    ours = _seconds(*peer_cases.load(PBC)[:3], repeats=15)
    theirs = {"gmvjoint": peers.seconds("gmvjoint", PBC), "JMbayes2": peers.stated("JMbayes2", PBC)}
    rows = [
        {"peer": k, "its s": s, "our s": ours, "peer / ours": s / ours} for k, s in theirs.items()
    ]
    show("PBC with a normal and a binary marker, with observed SEs", rows)


def in_subjects():
    scenario = load_study(find_study("murray2024")).scenarios["mixed3"]
    settings = scenario.methods["joint"].spec.model_dump(
        exclude_unset=True, exclude={"model", "fit"}
    )
    rows = []
    for n, repeats in {500: 9, 10_000: 1, 100_000: 1}.items():
        dataset = scenario.design.model_copy(update={"subjects": n}).simulate(1)
        took = _seconds(*dataset, settings, repeats)
        rows.append({"subjects": n, "s": took, "ms a subject": 1000 * took / n})
    show("A normal, a Poisson and a binary marker, with observed SEs", rows)


def in_markers():
    table = pd.DataFrame({"markers": [2, 3, 5, 10]})
    table["s"] = table["markers"].map(partial(_with_markers, subjects=500))
    table["ms / markers^2"] = 1000 * table["s"] / table["markers"] ** 2
    show("Normal, Poisson and binary markers in turn, with 500 subjects and observed SEs", table)


def _with_markers(count, subjects):
    shared = {"coefficients": {"Intercept": 1, "time": -0.1}}
    markers = {
        f"y{k}": KINDS[k % 3] | shared | {"association": 0.3 * (-1) ** k} for k in range(count)
    }
    sds = [
        sd for own in markers.values() for sd in ([0.6, 0.25] if "time" in own["random"] else [1.3])
    ]
    design = jmsim.JointDesign(
        subjects=subjects,
        visits={"to": 5, "by": 0.5},
        markers=markers,
        random_effects={"sd": sds, "correlation": 0.15},
        hazard={"log_rate": -2.6},
    )
    settings = {
        "longitudinal": [f"{name} ~ time" for name in markers],
        "family": [own.get("family", "normal") for own in markers.values()],
        "random": ["~ time" if "time" in own["random"] else "~ 1" for own in markers.values()],
        "survival": "Surv(time, event) ~ 1",
    }
    return _seconds(*design.simulate(1), settings, repeats=3)
