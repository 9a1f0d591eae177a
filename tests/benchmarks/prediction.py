"""Prediction for a cohort, its scores, and cross-validation."""

import os
import time
from functools import partial

import numpy as np

import jmsim
from tests import curve_cases, support
from tests.benchmarks.timing import ONE_THREAD, seconds, show

SUBJECTS = 100_000
BILIRUBIN = {
    "time": "year",
    "longitudinal": "log(bili) ~ year",
    "random": "~ year",
    "survival": "Surv(years, status == 2) ~ age",
}
CAUSES = {"death": BILIRUBIN["survival"], "transplant": "Surv(years, status == 1) ~ age"}
MODELS = {
    "one marker": {},
    "whole trajectory, Weibull": {"trajectory": "whole", "baseline": "weibull"},
    "two causes": {"survival": CAUSES},
}


def cohort():
    pbc = jmsim.load_dataset("pbc")
    copies = -(-SUBJECTS // 312)
    early = pbc[pbc["year"] <= 3].drop(columns=["years", "status"])
    data = early.loc[np.tile(early.index, copies)]
    data["id"] += 312 * np.repeat(np.arange(copies), len(early))
    data = data[data["id"] <= SUBJECTS]
    rows = []
    for name, changes in MODELS.items():
        fit = jmsim.JointModel(pbc, **BILIRUBIN | changes).fit(**ONE_THREAD)
        for landmark in (3, None):
            work = partial(
                fit.predict_incidence, np.linspace(4, 8.5, 10), landmark=landmark, draws=0
            )
            work(data=data.head(50))
            started = time.perf_counter()
            took = seconds(partial(work, data=data))
            about = {"model": name, "landmark": landmark or "last visit"}
            rows.append(about | {"CPU s": took, "wall s": time.perf_counter() - started})
    show(f"Prediction for {SUBJECTS:,} subjects at 10 horizons, on {os.cpu_count()} cores", rows)


def curves():
    """Each on a new fit, since the first curve also works out how the jumps are known."""
    pbc = jmsim.load_dataset("pbc")
    by_arm = BILIRUBIN | {
        "longitudinal": "log(bili) ~ year + year:trt",
        "survival": "Surv(years, status == 2) ~ age + trt",
        "trajectory": "whole",
    }
    causes = {cause: f"{formula} + trt" for cause, formula in CAUSES.items()}
    *bivariate, _ = support.reference("joint/bivariate-n200")
    large = curve_cases.design(20_000).simulate(1)
    cases = {
        "PBC": ([pbc], by_arm, "trt", 10),
        "PBC, Weibull": ([pbc], by_arm | {"baseline": "weibull"}, "trt", 10),
        "PBC, two causes": ([pbc], by_arm | {"survival": causes}, "trt", 10),
        "two markers, 200 subjects": (bivariate, support.BIVARIATE, "x2", 4),
        "two causes, 20,000 subjects": (large, curve_cases.JOINT, "arm", 4),
    }
    rows = []
    for name, (tables, keys, by, end) in cases.items():

        def fitted(tables=tables, keys=keys):
            return jmsim.JointModel(*tables, **keys).fit(**ONE_THREAD)

        repeats = 3 if tables is large else 15
        structure = fitted().model.structure
        row = {"model": name, "fit, ms": 1000 * seconds(fitted, repeats)}
        which = {
            "incidence": {"cause": structure.cause_labels[0]},
            "marker": {"marker": structure.markers[0].name},
        }
        for quantity in ("survival", "incidence", "rmst", "marker"):
            asked = (quantity, np.linspace(end / 50, end, 50), by)
            work = (
                partial(fitted().marginal, *asked, **which.get(quantity, {}))
                for _ in range(repeats)
            )
            row[quantity] = 1000 * np.median(list(map(seconds, work))) / row["fit, ms"]
        rows.append(row)
    show("Curves of two arms at 50 times, with bands, as multiples of the fit", rows)


def scores():
    rng = np.random.default_rng(1)
    outcome = rng.exponential(size=SUBJECTS), rng.integers(3, size=SUBJECTS), rng.random(SUBJECTS)
    pbc = jmsim.load_dataset("pbc")
    markers = ["log(bili) ~ year", "albumin ~ year", "(0.1 * protime)^-4 ~ year"]
    fit = jmsim.JointModel(pbc, **BILIRUBIN | {"longitudinal": markers}).fit(**ONE_THREAD)
    validate = partial(fit.accuracy, [2, 4, 6], window=3, folds=10, **ONE_THREAD)
    rows = [
        {
            "work": f"scores with SEs, {SUBJECTS:,} subjects",
            "s": seconds(partial(jmsim.score, *outcome, 1), 5),
        },
        {"work": "10 folds, three PBC markers, three landmarks", "s": seconds(validate, 3)},
    ]
    show("Scores", rows)
