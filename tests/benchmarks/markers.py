"""A subject's own variance, t errors, hurdles and transformed associations: the reference cases."""

from tests.benchmarks.histories import case_of, repeated, seconds_of
from tests.benchmarks.timing import show

CASES = [
    ("location-scale", 1),
    ("location-scale", 0),
    ("student-t", 0),
    ("two-part", 0),
    ("transformed-association", 0),
]
"""Each with the place of its fit. FastJM has the first."""


def reference_cases(peers):
    rows = []
    for name, fit in CASES:
        *tables, settings = case_of(name, fit)
        one = seconds_of(*tables, settings, 11)
        ten = seconds_of(*(repeated(own, 10) for own in tables), settings, 3)
        case = f"{name}, fit {fit + 1}"
        rows.append({"case": case, "ms": 1000 * one, "x time": ten / one})
    rows[0]["FastJM / ours"] = (
        1000 * peers.seconds("FastJM", "events/location-scale") / rows[0]["ms"]
    )
    show("Markers with several predictors, and the cost of ten times the subjects", rows)
