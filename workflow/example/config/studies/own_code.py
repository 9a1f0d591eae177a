"""A design and a method for own-code.yaml."""

import numpy as np
import pandas as pd


def skewed_errors(rng, subjects):
    """A design takes a numpy Generator and its options. It returns visits, and subjects."""
    ids = np.arange(1, subjects + 1)
    data = pd.DataFrame({"id": np.repeat(ids, 4), "time": np.tile([0, 1, 2, 3], subjects)})
    level = np.repeat(rng.normal(size=subjects), 4)
    data["y"] = level + data["time"] + rng.exponential(size=len(data)) - 1
    return data, pd.DataFrame({"id": ids})


def mean_of_slopes(data, survival_data):
    """A method takes one dataset and its options. It returns an estimate and an SE by parameter."""
    slopes = pd.Series([np.polyfit(own["time"], own["y"], 1)[0] for _, own in data.groupby("id")])
    return {"longitudinal:y:time": (slopes.mean(), slopes.sem())}
