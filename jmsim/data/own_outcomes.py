"""Finding a model's own event time or status among its covariates.

Neither is known until the subject leaves, so a model that adjusts for one can find any effect.
"""

from collections.abc import Iterator

import numpy as np

from jmsim.data.formula.formulas import Formulas
from jmsim.data.join_tables import Joined, JoinedRows, variables_of
from jmsim.errors import examples

_ABOUT_TIME = (
    " It is not the running time, so it cannot give an effect that changes with time. For that, "
    "split follow-up into start-stop rows, and use a column that names the period."
)


def outcomes_as_covariates(
    formulas: Formulas, joined: Joined, *, has_one_table: bool
) -> Iterator[str]:
    """In Surv(exit - entry, status), `entry` alone is a proper covariate."""
    if not (formulas.survival and joined.survival):
        return
    at_entry = formulas.survival.start.variables if formulas.survival.start else ()
    outcomes = [("event or censoring time", formulas.survival.time)]
    outcomes += [("status", formula.status) for formula in formulas.hazards.values()]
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
