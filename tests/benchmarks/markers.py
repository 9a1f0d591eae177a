"""A subject's own variance, t errors, hurdles and transformed associations: the reference cases."""

from tests.benchmarks.histories import case_of, repeated, seconds_of
from tests.benchmarks.timing import show

FASTJM_SECONDS = 261  # Version 1.7.0's JMMLSM on the second fit of location-scale, by default.
AIMS = {
    ("location-scale", 1): FASTJM_SECONDS / 1000,
    ("location-scale", 0): 0.5,
    ("student-t", 0): 0.5,
    ("two-part", 0): 0.5,
    ("transformed-association", 0): 0.5,
}


def reference_cases():
    rows = []
    for (name, fit), aim in AIMS.items():
        *tables, settings = case_of(name, fit)
        one = seconds_of(*tables, settings, 11)
        ten = seconds_of(*(repeated(own, 10) for own in tables), settings, 3)
        case = f"{name}, fit {fit + 1}"
        rows.append({"case": case, "ms": 1000 * one, "aim, ms": 1000 * aim, "x time": ten / one})
    rows[0]["FastJM / ours"] = 1000 * FASTJM_SECONDS / rows[0]["ms"]
    show("Markers with several predictors, and the cost of ten times the subjects", rows)
