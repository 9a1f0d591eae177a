"""Reading the columns of a file of estimates made anywhere, and saying which were used."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from jmsim.arrays import Column, Floats
from jmsim.data.columns import as_number, label
from jmsim.data.table import Table
from jmsim.errors import InputError, counted, notices, suggestion
from jmsim.prediction.levels import alpha_of
from jmsim.study import estimate_table
from jmsim.study.performance.measures import CRITERIA

_NAMES_OF_ESTIMATE = ("b", "theta", "beta", "diff", "est", "coef")
"""Those of simsum's and rsimsum's examples, and other usual ones."""
_NAMES_OF_REPLICATE = (
    "replicate",
    "rep",
    "repetition",
    "replication",
    "dataset",
    "sim",
    "iteration",
    "repno",
    "i",
)


class EstimatesFile:
    """`by` names the columns to group by, and `true` is a number or a column.

    `columns` has the file's own name for any of ours, such as std_error or replicate.
    """

    def __init__(
        self,
        table: Table,
        by: list[str],
        true: str | None,
        columns: Mapping[str, str],
        level: float,
    ) -> None:
        self.table = table
        for name in columns.values():
            table.raw(name)  # It says which columns there are, if this is not one.
        self._named = {**columns, "estimate": columns.get("estimate") or self._estimates(by, true)}
        self.n_rows = len(table.raw(self._named["estimate"]))
        self.groups = pd.DataFrame({name: self.labels(name) for name in by}, range(self.n_rows))
        self._used = {table.find(name) for name in by}
        truth = self._truth(true) if true is not None else None
        self.quantities = self._quantities(level) | self._of_fits()
        """By the names that measures ask for."""
        if truth is not None:
            self.quantities["true"] = truth
        self.replicate_column = self._replicate_column()
        self.criteria = {k: self._numbers(own) for k in CRITERIA if (own := self._take(k))}

    def _estimates(self, by: list[str], true: str | None) -> str:
        """The column called estimate, or else the only one with a name that other software uses."""
        table = self.table
        if table.find("estimate"):
            return "estimate"
        taken = {table.find(name) for name in [*by, true or ""]}
        found = [name for name in map(table.find, _NAMES_OF_ESTIMATE) if name and name not in taken]
        if len(found) != 1:
            raise InputError(
                f"{table.label} has no column 'estimate'. Name the estimates' column with "
                f"--estimate. {suggestion('estimate', table.names)}"
            )
        notices.warning("Estimates are from the column %s.", found[0])
        return found[0]

    @property
    def unused_columns(self) -> list[str]:
        return [name for name in self.table.names if name not in self._used]

    @cached_property
    def replicates(self) -> Column:
        assert self.replicate_column is not None
        return np.array(self.labels(self.replicate_column))

    def labels(self, name: str) -> list[str]:
        """Text is tidied as for a factor; numbers keep their spelling."""
        values = self.table.column(name)
        if values.dtype == float:
            values = self.table.ids(name)
        return ["NA" if pd.isna(value) else label(value) for value in values.tolist()]

    def _take(self, *names: str) -> str | None:
        """The first of these columns that the file has, and that has no other use yet."""
        for name in names:
            found = self.table.find(name)
            if found is not None and found not in self._used:
                self._used.add(found)
                return found
        return None

    def _numbers(self, name: str) -> Floats:
        try:
            return np.asarray(as_number(self.table.column(name), name))
        except InputError as error:
            if self.table.label in str(error):
                raise
            raise InputError(f"{self.table.label}: {error}") from None

    def _truth(self, true: str) -> Floats:
        try:
            number = float(true.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            truth = self._numbers(true)
            self._used.add(self.table.find(true))
        else:
            truth = np.full(self.n_rows, number)
        has_estimate = np.isfinite(self._numbers(self._named["estimate"]))
        if not np.isfinite(truth[has_estimate]).all():
            raise InputError(f"--true {true} should be finite for every row that has an estimate.")
        return truth

    def _quantities(self, level: float) -> dict[str, Floats]:
        estimate = self._numbers(self._named["estimate"])
        has_estimate = np.isfinite(estimate)
        if not has_estimate.any():
            raise InputError(f"{self.table.label} holds no estimates.")
        given = {"estimate": estimate}
        sources = {}
        for name, others in estimate_table.OTHER_NAMES.items():
            candidates = [self._named[name]] if name in self._named else [name, *others]
            if found := self._take(*candidates):
                sources[name] = found
                given[name] = self._numbers(found)
        for name in given.keys() - {"p_value"}:  # A test can do without an estimate.
            given[name] = np.where(has_estimate, given[name], np.nan)
        try:
            quantities = estimate_table.completed(given, alpha_of(level))
        except InputError as error:
            raise InputError(f"{self.table.label}: {error}") from None
        _tell_sources(self.table.label, sources)
        _tell_gaps(given, quantities)
        return quantities

    def _of_fits(self) -> dict[str, Floats]:
        """A fit converged if it has an estimate, and no column says otherwise."""
        has_estimate = np.isfinite(self._numbers(self._named["estimate"]))
        found = {"has_converged": 1.0 * has_estimate}
        if name := self._take(self._named.get("converged", "converged")):
            flags = self._numbers(name)
            if not np.isin(flags[has_estimate], (0, 1)).all():
                raise InputError(f"{self.table.label}: {name} should be TRUE or FALSE, or 1 or 0.")
            found["has_converged"] *= flags == 1
            if kept := int(np.sum(has_estimate & (flags == 0))):
                rows = counted(kept, "row")
                notices.warning("Not converged, but kept since it has an estimate: %s.", rows)
        if name := self._take(self._named.get("seconds", "seconds")):
            found["cpu_seconds"] = self._numbers(name)
        return found

    def _replicate_column(self) -> str | None:
        if found := self._take(self._named.get("replicate", "replicate")):
            return found
        for name in _NAMES_OF_REPLICATE:
            found = self.table.find(name)
            # Under another name, a column with one value in each group is more likely a label.
            if found and self._varies_within_groups(found) and self._take(found):
                return found
        return None

    def _varies_within_groups(self, name: str) -> bool:
        groups = list(map(tuple, self.groups.to_numpy()))
        return len(set(zip(groups, self.labels(name), strict=True))) > len(set(groups))


def _tell_sources(file: str, sources: dict[str, str]) -> None:
    """`sources` has the file's own name for each column of numbers that it has."""
    if "std_error" not in sources:
        notices.warning(
            "%s has no column std_error, so measures that need it are left out. "
            "Name another with --se.",
            file,
        )
    elif sources["std_error"].casefold() == "se":
        notices.warning("Standard errors are from the column %s.", sources["std_error"])
    if "ci_low" in sources and "ci_high" in sources:
        notices.warning("Intervals are from %s to %s.", sources["ci_low"], sources["ci_high"])
    if "df" in sources:
        notices.warning("Intervals and p-values that the file lacks use t, on the column df.")
    elif "ci_low" in sources and "std_error" in sources and "p_value" not in sources:
        notices.warning("Power is that of the normal Wald test, since there is no p_value or df.")


def _tell_gaps(given: dict[str, Floats], quantities: dict[str, Floats]) -> None:
    has_estimate = np.isfinite(given["estimate"])
    if lacking := int(np.sum(~has_estimate)):
        notices.warning("Without a finite estimate, and left out: %s.", counted(lacking, "row"))
    for name in [name for name in given if name != "estimate"]:
        is_empty = np.isnan(given[name]) if name != "std_error" else ~np.isfinite(given[name])
        lacks = is_empty & has_estimate
        if not lacks.any():
            continue
        if name == "df":
            consequence = "taken as normal"
        elif np.isfinite(quantities[name][lacks]).any():
            consequence = "given Wald's where possible"
        else:
            consequence = "left out of measures that need it"
        rows = counted(int(lacks.sum()), "row")
        notices.warning("Without %s, and %s: %s.", name, consequence, rows)
