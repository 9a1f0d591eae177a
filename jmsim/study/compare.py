"""The compare stage: a verdict on every printed cell."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jmsim.errors import notices
from jmsim.study import store
from jmsim.study.definition.study import Study
from jmsim.study.names import CellKey, distinct
from jmsim.study.verdicts.conditions import CellNumbers
from jmsim.study.verdicts.judge import Judge
from jmsim.study.verdicts.published import PrintedCell, Published, published_of

COLUMNS = ["study", "table", *CellKey._fields, "published", "value", "mcse", "verdict", "reason"]
_LATER_COLUMNS = {
    "widened": False,
    "warning": "",
    "inferred": "",
    "as_stated": "",
    "cause_is_inferred": False,
}
"""Those that the first release did not store, with what a row of its files means."""


def write_comparison(study: Study, summary: Path, output: Path) -> None:
    comparison = compare(study, store.read_frame(summary))
    store.write_table(output, comparison, "comparison", study=study.name, seed=study.seed)


def read_comparison(path: Path) -> pd.DataFrame:
    stored = store.read_frame(path)
    return stored.assign(**{k: value for k, value in _LATER_COLUMNS.items() if k not in stored})


def compare(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each printed cell. docs/formats.md describes the columns."""
    published = published_of(study)
    rows = _rows(published, summary) if published else []
    for warning in distinct(row["warning"] for row in rows if row["warning"]):
        notices.warning("%s", warning)
    comparison = pd.DataFrame(rows, columns=[*COLUMNS, "tolerance", "discrepancy", *_LATER_COLUMNS])
    return comparison.assign(study=study.name)


def cell_numbers(summary: pd.DataFrame, published: Published | None) -> CellNumbers:
    keys = [CellKey(*row) for row in summary[list(CellKey._fields)].to_numpy().tolist()]
    printed = published.cells if published else []

    def by_key(column: str) -> dict[CellKey, Any]:
        return dict(zip(keys, summary[column].tolist(), strict=True)) if column in summary else {}

    return CellNumbers(
        ours=by_key("value"),
        mcse=by_key("mcse"),
        mcse_without_outliers=by_key("mcse_without_outliers"),
        n_used=by_key("n_used"),
        printed={cell.key: cell.number for cell in printed},
        unit={cell.key: cell.unit for cell in printed},
    )


def _rows(published: Published, summary: pd.DataFrame) -> list[dict[str, Any]]:
    numbers = cell_numbers(summary, published)
    judge = Judge(published, numbers)
    without_fits = summary[(summary["n_used"] == 0) & (summary["parameter"] == "model")]
    all_failed = set(zip(without_fits["scenario"], without_fits["method"], strict=True))
    rows = []
    for cell in published.cells:
        judgement = judge.judge(cell)
        if (cell.key.scenario, cell.key.method) in all_failed:
            judgement.reason = "Every fit of this method failed."
        inferred, as_stated = _inference(cell, published, judge)
        if inferred:
            reason = (
                f"{judgement.reason.strip()} The verdict assumes the inferred design '{inferred}'."
            )
            judgement.reason = reason.strip()
        rows.append(
            {
                "table": cell.table,
                **cell.key._asdict(),
                "published": cell.text,
                "value": numbers.ours.get(cell.key, math.nan),
                "mcse": numbers.mcse.get(cell.key, math.nan),
                **asdict(judgement),
                "inferred": inferred,
                "as_stated": as_stated,
            }
        )
    return rows


def _inference(cell: PrintedCell, published: Published, judge: Judge) -> tuple[str, str]:
    """The inferred design that a cell rests on, and its verdict under the stated one, if known."""
    for name, inferred in published.spec.inferred.items():
        if not cell.is_among(inferred.cells):
            continue
        scenario = inferred.as_stated.get(cell.key.scenario)
        if scenario is None:
            return name, ""
        as_stated = replace(cell, key=cell.key._replace(scenario=scenario))
        return name, "agrees" if judge.agrees(as_stated) else "differs"
    return "", ""
