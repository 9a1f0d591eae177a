"""Finding a model's own event time or status among its covariates.

Neither is known until the subject leaves, so a model that adjusts for one can find any effect.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.columns import numbers_or_codes
from jmsim.data.formula.formulas import Formulas
from jmsim.data.join_tables import Joined, JoinedRows, variables_of
from jmsim.data.survival_rows import SurvivalRows
from jmsim.data.times import just_after
from jmsim.data.visit_rows import VisitRows
from jmsim.errors import examples

_COPY = 0.9999  # A squared correlation.
_SAMPLED_ROWS = 200
_FEWEST_SUBJECTS = 20
_ABOUT_TIME = (
    " It is not the running time, so it cannot give an effect that changes with time. For that, "
    "use tt(), as in arm + arm:tt(log(time)) or value:tt(time)."
)


def outcomes_as_covariates(
    formulas: Formulas, joined: Joined, *, has_one_table: bool
) -> Iterator[str]:
    """In Surv(exit - entry, status), `entry` alone is a proper covariate."""
    if not (formulas.survival and joined.survival):
        return
    at_entry = formulas.survival.start.variables if formulas.survival.start else ()
    outcomes = [("event or censoring time", formulas.survival.time)]
    for formula in formulas.hazards.values():
        if formula.is_interval:
            outcomes += [("interval-censored time", part) for part in formula.outcomes]
        else:
            outcomes.append(("status", formula.status))
    for what, expression in outcomes:
        names = [name for name in expression.variables if name not in at_entry]
        if not names:
            continue
        fault = f"{examples(map(repr, names))} is each subject's own {what}, which is not known"
        if set(names) <= set(variables_of(formulas.survival_factors)):
            advice = _ABOUT_TIME if what != "status" else ""
            yield f"{fault} beforehand, so the hazard cannot depend on it.{advice}"
        for marker, visits in zip(formulas.markers, joined.visits, strict=False):
            used = set(variables_of([marker.response, *marker.factors])) - {formulas.time}
            if set(names) <= used and (
                has_one_table or all(_is_same(name, visits, joined.survival) for name in names)
            ):
                yield f"{fault} at the visits, so the formulas of {marker.name} cannot use it."


def _is_same(name: str, visits: JoinedRows, survival: JoinedRows) -> bool:
    """A table of visits may have a column of its own with that name, such as a clinical status."""
    if name not in visits.columns or name not in survival.columns:
        return False
    in_survival = set(zip(survival.subject, np.asarray(survival.columns[name]), strict=True))
    in_visits = zip(visits.subject, np.asarray(visits.columns[name]), strict=True)
    return all(pair in in_survival for pair in in_visits if pair[0] >= 0)


def visits_at_exit(formulas: Formulas, rows: VisitRows, exit_time: Floats) -> Iterator[str]:
    """It is easy to name the event time where the time of the visits is wanted."""
    if len(rows.time) and (just_after(rows.time) >= exit_time[rows.subject]).all():
        yield (
            f"The time of the visits, '{formulas.time}', is each subject's own event or censoring "
            "time in every row. Set `time` to the column that says when a marker was measured."
        )


def copies_of_outcomes(
    formulas: Formulas, survival: SurvivalRows, measurements: Sequence[VisitRows]
) -> Iterator[str]:
    """A formula cannot name an outcome, but a copy in another unit or coding can stand there."""
    last_rows = np.flatnonzero(survival.is_last)
    outcomes: list[tuple[str, Floats | Flags]] = [("status", survival.status > 0)]
    if (codes := np.unique(survival.status)).max() > 1:
        outcomes += [("status", survival.status == code) for code in codes[codes > 0]]
    if not survival.start[survival.is_first].any():  # Age at entry may be close to age at exit.
        outcomes.append(("event or censoring time", survival.stop))
    tables: list[SurvivalRows | VisitRows] = [survival, *measurements]
    for rows in tables:
        last_row = last_rows[rows.subject]
        for name, values in rows.covariates.items():
            if rows is not survival and name == formulas.time:
                continue
            copied = (what for what, own in outcomes if _is_copy(values, own, last_row))
            if what := next(copied, None):
                yield (
                    f"The covariate {name} is almost a copy of the subject's own {what}, which is "
                    "not known beforehand. Adjusting for it can bias any effect."
                )


@np.errstate(all="ignore")  # A formula may cope with a covariate that is infinite.
def _is_copy(values: Any, outcome: Floats | Flags, places: Ints) -> bool:
    """A sample of the rows rules out nearly every covariate."""
    for rows in (slice(None, None, len(places) // _SAMPLED_ROWS + 1), slice(None)):
        x = numbers_or_codes(values[rows])
        y = outcome[places[rows]]
        x, y = x - x.sum() / len(x), y - y.sum() / len(y)
        if (x @ y) ** 2 < _COPY * (x @ x) * (y @ y):
            return False
    return bool((x @ y) ** 2 > 0 and len(np.unique(places)) >= _FEWEST_SUBJECTS)


def stand_ins_for_counts(formulas: Formulas, rows: SurvivalRows) -> Iterator[str]:
    """Such as the `enum` of R's datasets. The fit is right, but a prediction cannot move it on."""
    if not (process := formulas.process):
        return
    for cause, count_name in process.count_names.items():
        count = process.earlier_events(cause, rows.subject, rows.status.astype(np.int64))
        for name, values in rows.covariates.items():
            is_count = count.any() and np.ptp(numbers_or_codes(values) - count) == 0
            if is_count and name != count_name:
                yield (
                    f"The covariate {name} counts the earlier events, but predictions and curves "
                    f"hold it constant. Write {count_name} in its place, which is updated after "
                    "each predicted event."
                )
