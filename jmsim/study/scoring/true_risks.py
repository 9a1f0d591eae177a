"""Dynamic predictions from a joint design's own population.

They take the random effects and the errors as normal, and the visit times as uninformative.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.new_rows import NewRows, NewVisits
from jmsim.data.process import EventProcess
from jmsim.data.survival_rows import SurvivalRows
from jmsim.data.visit_rows import VisitRows
from jmsim.designs.joint import JointDesign
from jmsim.designs.joint_tables import EarlierEvents, Subjects, subject_table
from jmsim.designs.marker import MixedMarker
from jmsim.designs.terms import Columns
from jmsim.prediction.accuracy.validation import window_risks
from jmsim.structure.histories import Histories
from jmsim.study.running.datasets import Dataset
from jmsim.study.running.sample import last_rows


def true_risks(
    design: JointDesign, dataset: Dataset, landmark: float, horizons: list[float]
) -> Floats:
    """As `window_risks` gives them, and as if each subject had survived to the landmark."""
    population = design.population.without_null_terms()
    rows = _rows(design, dataset, landmark)
    n = len(rows.ids)
    histories = Histories.of(rows, population.structure.time, rows.kept, np.full(n, landmark))
    return window_risks(population, histories, landmark, horizons)


def _rows(design: JointDesign, dataset: Dataset, landmark: float) -> NewRows:
    """Survival rows run from time 0, since the design's hazard acts before any late entry too."""
    everyone = np.arange(len(last_rows(dataset.subjects)))
    zeros = np.zeros(len(everyone))
    known = _known_covariates(design, dataset, landmark)
    never = zeros + np.inf
    subjects = Subjects(
        known, b=zeros, entry=zeros, exit=never, status=0 * everyone, censored=never
    )
    if design.process:
        subjects = _with_earlier_events(subjects, design.process, dataset.subjects)
    table = subject_table(subjects, design.switches, "event", has_start=True)
    survival = SurvivalRows(table["id"] - 1, table["start"], table["time"], table["event"], table)
    if process := design.process:
        status = table["event"]
        survival.state = process.states_of(survival.subject, status, 0 * status)
        for cause, name in process.count_names.items():
            table[name] = 1.0 * process.earlier_events(cause, survival.subject, status)
    at_zero = {name: table[name][survival.is_first] for name in design.covariates}
    visits = [_visits(name, keys, dataset.visits, at_zero) for name, keys in design.markers.items()]
    return NewRows(everyone + 1, everyone, survival, visits)


def _with_earlier_events(subjects: Subjects, process: EventProcess, rows: Columns) -> Subjects:
    """Recurrent events are seen only from a subject's entry."""
    is_earlier = (rows["event"] > 0) & ~process.is_terminal[rows["event"]]
    earlier = EarlierEvents(rows["id"] - 1, rows["time"], rows["event"]).take(is_earlier)
    entry = rows["start"][np.diff(rows["id"], prepend=0) > 0]
    return subjects._replace(entry=entry, earlier=earlier)


def _known_covariates(design: JointDesign, dataset: Dataset, landmark: float) -> Columns:
    """A switch is its time, or infinity if it has not turned on by the landmark."""
    rows = dataset.subjects
    last = last_rows(rows)
    known = {name: rows[name][last] for name in design.covariates}
    for name in design.switches:
        known[name] = np.full(len(last), np.inf)
        for table, time in ((rows, rows["start"]), (dataset.visits, dataset.visits["time"])):
            is_on = (table[name] == 1) & (time <= landmark)
            np.minimum.at(known[name], table["id"][is_on] - 1, time[is_on])
    return known


def _visits(name: str, marker: MixedMarker, table: Columns, at_zero: Columns) -> NewVisits:
    """A subject who left before any visit has the covariates `at_zero`."""
    y = table[name].astype(float)
    attended = VisitRows(
        subject=table["id"] - 1,
        position=np.arange(len(y)),
        time=table["time"],
        observed=marker.as_measured(y, table),
        covariates=table,
        constant_covariates={},
    )
    return NewVisits(attended.take(~np.isnan(y)), attended, baseline=[at_zero])
