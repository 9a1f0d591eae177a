"""From tables and formulas to ModelData, or to one message that lists every fault.

The data pass once through three steps:

1. join (`join_tables`): each row finds its subject, and each submodel the columns that it uses;
2. check (`survival_rows`, `visit_rows`): outcomes are computed, and rows judged and put in order;
3. code (`code_rows`): the formulas' terms become design matrices.

Prediction takes new rows through the same steps (`new_rows`), and a study takes many datasets
through them at once (`batches`). A new check of a dataset as a whole must be named there too.
A step that meets a fault notes it and goes on with what it can still judge.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jmsim.data.cautions import cautions_of
from jmsim.data.code_rows import code_marker, code_survival, faults_as_a_whole
from jmsim.data.event_histories import followed
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.formulas import Formulas
from jmsim.data.formula.functions import UNLESS_A_COLUMN
from jmsim.data.join_tables import join_tables, used_as_labels
from jmsim.data.model_data import Marker, ModelData
from jmsim.data.own_outcomes import (
    copies_of_outcomes,
    outcomes_as_covariates,
    stand_ins_for_counts,
    visits_at_exit,
)
from jmsim.data.row_checks import Faults, RowChecks
from jmsim.data.survival_rows import SurvivalRows, check_survival
from jmsim.data.table import Table
from jmsim.data.times import aligned, merged
from jmsim.data.visit_rows import changing_covariates, check_visits
from jmsim.errors import notices


def prepare(formulas: Formulas, visits: list[Table], subjects: Table | None) -> ModelData:
    """`visits` has a table for each marker. Without `subjects`, one of them holds the events."""
    formulas = _given_columns(formulas, [*visits, subjects] if subjects else visits)
    faults = Faults()
    joined = join_tables(formulas, visits, subjects, faults)

    if not formulas.allows_own_outcomes:
        for fault in outcomes_as_covariates(formulas, joined, has_one_table=subjects is None):
            faults.add(fault)

    checks = RowChecks(joined.ids, faults, drop_incomplete=formulas.drop_incomplete)
    survival_rows = None
    exit_time = np.full(len(joined.ids), np.nan)
    if joined.survival:
        survival_rows, exit_time = check_survival(formulas, joined.survival, checks)
    learnt: dict[str, Learnt] = {marker.name: {} for marker in formulas.markers}
    measurements = []
    for marker, given in zip(formulas.markers, joined.visits, strict=True):
        _without_rounding_error(given.columns, formulas.time, survival_rows)
        rows = check_visits(formulas, marker, given, exit_time, checks, learnt[marker.name])
        if rows:
            with faults.noting():
                rows.changes = changing_covariates(formulas, marker, given, exit_time, checks)
            if not formulas.allows_own_outcomes:
                for fault in visits_at_exit(formulas, rows, exit_time):
                    faults.add(fault)
        measurements.append(rows)
    if survival_rows and formulas.process:
        if formulas.visit_cause is not None and not all(measurements):
            faults.stop_if_any()
        survival_rows = followed(formulas, survival_rows, list(filter(None, measurements)), checks)

    kept = ~checks.incomplete
    if not kept.any():
        faults.add("Every subject has a missing covariate.")
        faults.stop_if_any()

    data = ModelData(joined.ids[kept], formulas, markers=[], survival=None)
    if survival_rows and not (faults and (formulas.process or survival_rows.intervals)):
        with faults.noting():
            data.survival = code_survival(formulas, survival_rows, checks)
    coded: dict[Hashable, Marker] = {}
    for marker, table, rows in zip(formulas.markers, visits, measurements, strict=False):
        if rows:
            as_labels = used_as_labels([marker.response, *marker.factors])
            design = (table, marker.fixed, marker.random, as_labels)
            with faults.noting():
                result = code_marker(
                    marker, formulas.time, rows, checks, learnt[marker.name], coded.get(design)
                )
                data.markers.append(result)
                coded[design] = result
    for fault in faults_as_a_whole(data):
        faults.add(fault)
    faults.stop_if_any()

    checks.notice(checks.incomplete, "Left out for missing covariates")
    if measurements and formulas.keeps_unmeasured:
        unmeasured = kept.copy()
        for rows in filter(None, measurements):
            unmeasured[rows.subject] = False
        checks.notice(unmeasured, "No measurements, so only the survival part is used")
    cautions = list(cautions_of(formulas, data))
    if survival_rows:
        cautions += copies_of_outcomes(formulas, survival_rows, list(filter(None, measurements)))
        cautions += stand_ins_for_counts(formulas, survival_rows)
    data.cautions = list(dict.fromkeys(cautions))
    for caution in data.cautions:
        notices.warning("%s", caution)
    return data


def _without_rounding_error(
    columns: dict[str, Any], time_name: str, survival_rows: SurvivalRows | None
) -> None:
    """Make visits that all but share a time with each other, or with an event, do so exactly."""
    time = columns.get(time_name)
    if isinstance(time, np.ndarray) and time.dtype == float:
        exits = np.sort(survival_rows.stop) if survival_rows else np.empty(0)
        columns[time_name] = aligned(merged(time), exits)


def _given_columns(formulas: Formulas, tables: list[Table]) -> Formulas:
    names = UNLESS_A_COLUMN.keys() & {name for table in tables for name in table.names}
    return formulas.given_columns(names) if names else formulas
