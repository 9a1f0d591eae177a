"""Landmarking (van Houwelingen 2007): Cox regression on what is known at one time."""

from dataclasses import replace

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import ModelData
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError
from jmsim.fitting.cox import CoxEstimator
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.hazard.episodes import Episodes, episodes_of
from jmsim.fitting.hazard.term_table import hazard_terms
from jmsim.specs.fit_options import FitOptions
from jmsim.specs.models import LandmarkCoxSpec
from jmsim.structure.hazards import (
    AssociationTerm,
    BaselineHazard,
    Centre,
    Hazard,
)


class LandmarkEstimator(CoxEstimator):
    """Of the subjects who are at risk at the landmark, and have had every marker measured."""

    title = "Cox model at a landmark"

    def __init__(self, spec: LandmarkCoxSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.spec = spec

    def _in_words(self, hazard: Hazard, term: AssociationTerm) -> str:
        return f"last {term.trajectory_of.name} by {self.spec.landmark:g}"

    def _at_landmark(self, data: ModelData) -> tuple[Episodes, Floats]:
        """One episode for each of them, and their markers' last values."""
        landmark = self.spec.landmark
        horizon = np.inf if self.spec.horizon is None else self.spec.horizon
        survival = data.events
        latest = np.full((data.n_subjects, len(data.markers)), np.nan)
        for k, marker in enumerate(data.markers):
            is_seen = marker.time <= landmark
            latest[marker.subject[is_seen], k] = marker.y[is_seen]  # The last is written last.
        rows = episodes_of(survival, cuts=[])
        is_measured = ~np.isnan(latest[rows.subject]).any(axis=1)
        rows = rows.take((rows.start <= landmark) & (landmark < rows.stop) & is_measured)
        time = survival.time[rows.subject]
        episodes = replace(
            rows,
            start=np.full(len(time), landmark),
            stop=np.minimum(time, horizon),
            status=survival.status[rows.subject] * (time <= horizon),
        )
        return episodes, latest[rows.subject]

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        episodes, _ = self._at_landmark(data)
        events = np.count_nonzero(episodes.status)
        counts = f"{len(episodes.row):,} measured subjects at risk, with {events:,} events"
        return super().hazard_in_words(data) | {"At the landmark": counts}

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes, latest = self._at_landmark(data)
        hazards = data.events.hazards
        for code, (cause, hazard) in enumerate(hazards.items(), start=1):
            strata = np.unique(hazard.stratum[episodes.row[episodes.status == code]])
            if len(strata) < len(hazard.strata.names):
                which = f" of {cause}" if cause else ""
                where = " in some stratum" if len(hazard.strata.names) > 1 else ""
                raise FitError(f"There are no events{which}{where} after the landmark.")
        measured = [values - values.mean() for values in latest.T]
        terms = hazard_terms(self.structure, data, episodes, measured=measured)
        estimate = self._fit(terms, options)
        for code, (cause, hazard) in enumerate(hazards.items(), start=1):
            covariates = np.column_stack([hazard.covariates.values[episodes.row, 1:], latest])
            places = estimate.population.places_of(self.structure.hazards[cause].parameters)
            centre = Centre(places, covariates.mean(axis=0))
            risks = np.exp((covariates - centre.means) @ estimate.values[places])
            for stratum, name in enumerate(hazard.strata.names):
                members = hazard.stratum[episodes.row] == stratum
                kind, jumps = _breslow(
                    episodes.stop[members], episodes.status[members] == code, risks[members]
                )
                estimate.baselines.append(BaselineHazard(kind, np.log(jumps), centre, cause, name))
        return estimate


def _breslow(time: Floats, has_event: Floats, risks: Floats) -> tuple[UnspecifiedBaseline, Floats]:
    kind = UnspecifiedBaseline(time[has_event])
    order = np.argsort(time)
    from_then_on = np.cumsum(risks[order][::-1])[::-1]
    return kind, kind.events / from_then_on[np.searchsorted(time[order], kind.times)]
