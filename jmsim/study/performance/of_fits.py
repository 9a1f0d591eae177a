"""What the measures of the parameter `model` need: how each fit ended, its time, and its rivals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.study.performance.measures import CRITERIA, chosen_among
from jmsim.study.performance.parameters import ByParameter
from jmsim.study.running.datasets import DESIGN_FAILED


class Fits(NamedTuple):
    """One method's in one scenario. Each has an entry for every replicate."""

    has_converged: Floats
    """NaN where there was no dataset to fit."""
    cpu_seconds: Floats
    likelihoods: list[str]
    criteria: dict[str, Floats]


def fits_of(
    rows: pd.DataFrame, parameters: ByParameter, provenances: Sequence[dict[str, Any]], n: int
) -> Fits:
    """Of the first n replicates. Batches from before release 0.3 have no times or likelihoods."""
    absent = {"estimate": np.full(n, np.nan)}
    has_converged = 1.0 * (parameters.get("model:converged", absent)["estimate"] != 0)
    failures = rows.dropna(subset="failure")
    has_no_dataset = failures["failure"].map(lambda reason: reason.startswith(DESIGN_FAILED))
    has_converged[failures["replicate"].to_numpy() - 1] = np.where(has_no_dataset, np.nan, 0.0)

    def stored(key: str, default: Any) -> list[Any]:
        values = [default] * n
        for batch in provenances:
            first = batch["replicates"][0] - 1
            values[first : first + len(batch.get(key, ()))] = batch.get(key, ())
        return values[:n]

    return Fits(
        has_converged=has_converged,
        cpu_seconds=np.array(stored("seconds", None), float),
        likelihoods=stored("likelihoods", ""),
        criteria={k: parameters.get(f"model:{k}", absent)["estimate"] for k in CRITERIA},
    )


def rivals_of(method: str, methods: Mapping[str, Fits], criterion: str) -> list[str]:
    """With itself, those whose criterion compares with its own wherever both have a fit."""

    def compares(other: Fits) -> bool:
        pairs = zip(_scales(methods[method], criterion), _scales(other, criterion), strict=True)
        are_same = [ours == theirs for ours, theirs in pairs if ours and theirs]
        return bool(are_same) and all(are_same)

    return [name for name, fits in methods.items() if compares(fits)]


def _scales(fits: Fits, criterion: str) -> Iterator[str]:
    """A likelihood's hash ends in the n of its BIC, which AIC does without."""
    for likelihood, value in zip(fits.likelihoods, fits.criteria[criterion], strict=True):
        scale = likelihood if criterion == "bic" else likelihood.partition("/")[0]
        yield scale if np.isfinite(value) else ""


def quantities_of(method: str, methods: Mapping[str, Fits]) -> dict[str, Floats]:
    own = methods[method]
    quantities = {"has_converged": own.has_converged, "cpu_seconds": own.cpu_seconds}
    for criterion in CRITERIA:
        rivals = rivals_of(method, methods, criterion)
        if len(rivals) > 1:
            values = [_of_maxima(methods[name], criterion) for name in rivals]
            chosen = chosen_among(np.array(values))
            quantities[f"chosen_by_{criterion}"] = chosen[rivals.index(method)]
    return quantities


def _of_maxima(fits: Fits, criterion: str) -> Floats:
    return np.where(fits.has_converged == 1, fits.criteria[criterion], np.nan)
