"""The slowest of many random combinations of all features."""

import sys
import warnings

import pandas as pd

import jmsim
from tests.benchmarks.timing import ONE_THREAD, run_command, seconds, show
from tests.combinations import random_combination

BAR = 20
"""Times the median."""


def _timed(seed):
    design, keys = random_combination(seed)
    dataset = design.simulate(seed)
    found = []

    def fit():
        with warnings.catch_warnings(action="ignore", category=jmsim.FitWarning):
            found.append(jmsim.JointModel(*dataset, **keys).fit(**ONE_THREAD))

    features = {
        "log(time)": "tt(log" in str(keys),
        "intervals": "interval2" in str(keys),
        "recurrent": "recurrent" in keys,
        "own SD": "log_sd" in keys,
        "not normal": set(keys["family"].values()) != {"normal"},
    }
    return {
        "seed": seed,
        "s": seconds(fit),
        "converged": found[0].converged,
        "features": ", ".join(name for name, is_there in features.items() if is_there),
    }


def combinations(count=200):
    run_command([sys.executable, "-m", "jmsim", "compile"])
    _timed(0)
    table = pd.DataFrame(map(_timed, range(count)))
    median = table["s"].median()
    table["x median"] = table["s"] / median
    summary = {
        "converged": table["converged"].sum(),
        "median s": median,
        "90% s": table["s"].quantile(0.9),
        "slowest s": table["s"].max(),
        f"over {BAR} medians": (table["x median"] > BAR).sum(),
    }
    show(f"{count} random combinations of all features, with 300 to 500 subjects", [summary])
    show("The slowest", table.nlargest(10, "s"))
