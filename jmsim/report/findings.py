"""What a study's stages have stored, as tables, figures and the page read it."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from jmsim.markup.text import Label
from jmsim.report.tally import Tally, tally
from jmsim.study import compare, store
from jmsim.study.definition.study import Study
from jmsim.study.names import CellKey
from jmsim.study.performance import measures
from jmsim.study.performance.run_record import RunRecord
from jmsim.study.verdicts.conditions import CellNumbers
from jmsim.study.verdicts.published import published_of


class Findings:
    def __init__(self, study: Study, folder: Path) -> None:
        self.study = study
        self.folder = folder
        stored = store.read_stored(folder / "summary.parquet")
        self.summary: pd.DataFrame = stored.table.to_pandas()
        self.runs: dict[tuple[str, str], RunRecord] = {
            (run["scenario"], run["method"]): run for run in stored.provenance["runs"]
        }
        self.comparison = compare.read_comparison(folder / "comparison.parquet")
        self.published = published_of(study)
        self._measure_labels = measures.labels(study.spec.level)

    @cached_property
    def numbers(self) -> CellNumbers:
        """A true value on which all methods agree is also filed under no method."""
        numbers = compare.cell_numbers(self.summary, self.published)
        true_values: dict[CellKey, float] = {}
        for key, value in numbers.ours.items():
            if key.measure == "true":
                shared = key._replace(method="")
                true_values[shared] = value if true_values.get(shared, value) == value else math.nan
        numbers.ours = {**numbers.ours, **true_values}
        numbers.agrees = {
            key: row["verdict"] == "agrees" for (_, key), row in self.verdicts.items()
        }
        return numbers

    def value(self, key: CellKey) -> float:
        """NaN if there is none. A true value needs no method that estimates it."""
        if key.measure == "true" and key._replace(measure="mean") not in self.numbers.ours:
            key = key._replace(method="")
        return self.numbers.ours.get(key, math.nan)

    @cached_property
    def verdicts(self) -> dict[tuple[str, CellKey], dict[str, Any]]:
        """The comparison's rows, by printed table and cell."""
        rows = self.comparison.to_dict("records")
        return {(row["table"], CellKey.of(row)): row for row in rows}

    @cached_property
    def sample_sizes(self) -> store.Stored | None:
        if not self.study.sample_size:
            return None
        return store.read_stored(self.folder / "sample_size.parquet")

    def replicates(self, scenario: str) -> int:
        """As many as were run, which with `precision` may be fewer than the study allows."""
        return max(run["fits"] for (name, _), run in self.runs.items() if name == scenario)

    def tally(self, table: str | None = None) -> Tally:
        """Of one printed table, or of all."""
        rows = self.comparison.to_dict("records")
        return tally([row for row in rows if table in (None, row["table"])])

    @cached_property
    def without_fits(self) -> list[tuple[str, str]]:
        """Each scenario and method of which every fit failed."""
        return [pair for pair, run in self.runs.items() if run["failed"] == run["fits"]]

    def label(self, kind: str, name: str, labels: Mapping[str, str] | None = None) -> Label:
        """How to print a name of this kind: "parameter", "measure", or any other."""
        given = {**self.study.spec.labels, **(labels or {})}
        if name in given:
            return Label(given[name])
        if kind == "measure":
            return Label(self._measure_labels.get(name, name))
        parameter = self.study.parameters.get(name)
        if kind == "parameter" and parameter and parameter.symbol:
            return Label(symbol=parameter.symbol)
        return Label(name)
