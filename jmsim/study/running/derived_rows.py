"""The rows of estimates for the expressions among a study's parameters."""

from typing import TYPE_CHECKING

from jmsim.postfit.delta_method import Inferred
from jmsim.study.running.estimate_rows import as_row, tested_names

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands


def places_of_terms(names: list[str], estimands: "Estimands") -> dict[str, list[int]]:
    """For each expression whose terms are all among the names, and which is not itself one."""
    found = {}
    for text, function in estimands.functions.items():
        terms = tested_names(function.candidates, names)
        if terms and text not in names:
            found[text] = [names.index(term) for term in terms]
    return found


def derived_rows(
    inferred: Inferred, names: list[str], estimands: "Estimands"
) -> dict[str, list[float]]:
    return {
        text: as_row(**inferred.derived_row(estimands.functions[text].derived, places))
        for text, places in places_of_terms(names, estimands).items()
    }
