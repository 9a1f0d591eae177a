"""Which rows a prediction reads: new ones, the fit's own, or its own with other covariates."""

from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.model_data import ModelData
from jmsim.data.new_rows import NewRows, read_new_rows
from jmsim.data.table import Table
from jmsim.errors import InputError, examples, quietly
from jmsim.fitting.model import Model, Source, Sources


def rows_to_predict(
    model: Model, wanted: Any, data: Sources | None, survival_data: Source | None
) -> NewRows:
    """The wanted subjects of the fit, or of `data`; or all the subjects of `data`."""
    labels = model.codings.label_columns
    if data is not None:
        visits, subjects = model.read_tables(data, survival_data, label_columns=labels)
        return read_new_rows(model.codings, visits, subjects, wanted)
    model.require_data()
    if wanted is None:
        raise InputError("Name a subject of the fit, or give a new subject's rows as data.")
    if survival_data is None:
        with quietly():  # The fit has said what there is to say of its own tables.
            rows = read_new_rows(model.codings, model.visit_tables, model.subject_table, wanted)
        if left_out := examples(np.delete(rows.ids, rows.kept)):
            raise InputError(f"The fit left out subject {left_out} for a missing covariate.")
        return rows
    _, subjects = model.read_tables(model.visit_tables[0], survival_data, label_columns=labels)
    assert subjects is not None
    visits = _giving_way(model.visit_tables, subjects, model.data)
    return read_new_rows(model.codings, visits, subjects, wanted)


def _giving_way(visits: list[Table], subjects: Table, data: ModelData) -> list[Table]:
    """The fit's visits without the covariates that `subjects` gives anew, for every submodel."""
    formulas = data.formulas
    of_visits = {formulas.id, formulas.time}
    of_visits.update(name for marker in formulas.markers for name in marker.response.variables)
    of_visits.update(name for marker in data.markers for name in marker.changes)
    used = set(data.codings.kinds)
    replaced = list(filter(subjects.find, used - of_visits))
    reduced = {}
    for table in dict.fromkeys(visits):
        names = list(filter(None, map(table.find, replaced)))
        reduced[table] = Table(table.frame().drop(columns=names), table.label)
    return [reduced[table] for table in visits]


def last_seen(rows: NewRows) -> Floats:
    """Each subject's last visit, or its entry if that is later."""
    last = np.zeros(len(rows.ids))
    for visits in rows.visits:
        np.maximum.at(last, visits.attended.subject, visits.attended.time)
    return np.fmax(last, rows.survival.start[rows.survival.is_first])
