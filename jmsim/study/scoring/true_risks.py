"""Dynamic predictions from a joint design's own true values.

They take the random effects and the errors as normal, and the visit times as uninformative.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.steps import ExponentialBaseline
from jmsim.components.families import family_named
from jmsim.data.outcomes import Measured
from jmsim.designs.joint import JointDesign
from jmsim.designs.terms import Columns, product_of
from jmsim.engine.prediction import HazardAtoms
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import CauseAtoms
from jmsim.prediction.posterior import MarkerEvidence, PosteriorAtLandmark, covariance_root
from jmsim.prediction.predictor import events_given
from jmsim.study.running.datasets import Dataset
from jmsim.study.running.sample import last_rows


def true_risks(
    design: JointDesign, dataset: Dataset, landmark: float, horizons: list[float]
) -> Floats:
    """(subjects, causes, horizons), as if each subject had survived to the landmark."""
    n = len(last_rows(dataset.subjects))
    times = np.tile(horizons, (n, 1))
    landmarks = np.full(n, landmark)
    atoms = _atoms(design, _known_covariates(design, dataset, landmark), landmarks, times)
    root = covariance_root(design.random_effects.matrix)
    posterior = PosteriorAtLandmark(root, _markers(design, dataset, landmark), atoms, landmarks)
    return events_given(posterior, times)[:, 1:]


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


def _markers(design: JointDesign, dataset: Dataset, landmark: float) -> list[MarkerEvidence]:
    found: list[MarkerEvidence] = []
    for name, marker in design.markers.items():
        is_seen = (dataset.visits["time"] <= landmark) & ~np.isnan(dataset.visits[name])
        rows = {column: values[is_seen] for column, values in dataset.visits.items()}
        y = rows[name].astype(float)
        terms = marker.coefficients | ({marker.offset: 1.0} if marker.offset else {})
        limits = marker.detection_limits
        side = 1.0 * (y == limits.upper) - (y == limits.lower) if limits else 0 * y
        first = found[-1].random.stop if found else 0
        own = MarkerEvidence(
            family=family_named(marker.family, has_limits=bool(limits)),
            values=np.array(list(marker.values.values())),
            owner=rows["id"] - 1,
            observed=Measured(y, side, offset=np.zeros(len(y))),
            known=sum((value * product_of(term, rows) for term, value in terms.items()), 0 * y),
            z=np.column_stack([0 * y + product_of(term, rows) for term in marker.random]),
            random=slice(first, first + len(marker.random)),
        )
        found.append(own)
    return found


def _atoms(
    design: JointDesign, covariates: Columns, landmarks: Floats, times: Floats
) -> HazardAtoms:
    """The log hazard is linear in b, so its loadings are its rises along each axis."""
    hazards = design.by_cause
    n = len(landmarks)
    r = len(design.random_effects.matrix)
    kinds = [
        (own.kind(design.end), values) for own in hazards.values() for values in own.values.values()
    ]
    breaks = [covariates[name][:, None] for name in design.switches]
    cuts = baseline_atoms.cuts_for(landmarks, times, kinds, breaks, n_causes=len(hazards))
    # Under a hazard of 1, an atom's mass is its weight in the rule.
    at, widths, _, _ = ExponentialBaseline().atoms_between(np.zeros(1), cuts)
    parts = []
    for place, cause in enumerate(hazards):
        at_zero, *at_axes = (
            design.log_hazard(cause, covariates, np.tile(b, (n, 1)), np.maximum(at.T, 1e-300)).T
            for b in np.eye(r + 1, r, k=-1)
        )
        loading = np.stack([own - at_zero for own in at_axes], axis=2)
        parts.append(CauseAtoms(place, at, widths * np.exp(at_zero), np.zeros((1, 1)), loading))
    return baseline_atoms.joined(parts, len(hazards))
