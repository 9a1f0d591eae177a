"""Landmarking: Cox regression of those at risk at one time, on what is known of them by then."""

from dataclasses import replace

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.trajectory import Trajectory
from jmsim.data.model_data import Marker, Matrix, ModelData, means_by_visit
from jmsim.data.times import just_after
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, examples
from jmsim.fitting.cox import CoxEstimator, after_first_stage
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.hazard.columns_in_time import CovariateStates
from jmsim.fitting.hazard.episodes import Episodes, episodes_of
from jmsim.fitting.mixed import fit_markers, mixed_integrator
from jmsim.specs.fit_options import CoxOptions
from jmsim.specs.models import AtLandmark
from jmsim.structure.hazards import AssociationTerm, Hazard
from jmsim.structure.parameters import Parameter


class _FromLandmark(CoxEstimator):
    def __init__(self, spec: AtLandmark, data: ModelData) -> None:
        super().__init__(spec, data)
        self.spec = spec

    def _at_risk(self, data: ModelData) -> Episodes:
        """One for each subject, from the landmark to no later than the horizon."""
        landmark = self.spec.landmark
        horizon = np.inf if self.spec.horizon is None else self.spec.horizon
        survival = data.events
        rows = episodes_of(survival, cuts=[])
        rows = rows.take((rows.start <= just_after(landmark)) & (just_after(landmark) < rows.stop))
        time = survival.time[rows.subject]
        return replace(
            rows,
            start=np.full(len(time), landmark),
            stop=np.minimum(time, just_after(horizon)),
            status=survival.status[rows.subject] * (time <= just_after(horizon)),
        )

    def _check_events(self, data: ModelData, episodes: Episodes) -> None:
        for code, (cause, hazard) in enumerate(data.events.hazards.items(), start=1):
            strata = np.unique(hazard.stratum[episodes.row[episodes.status == code]])
            if len(strata) < len(hazard.strata.names):
                which = f" of {cause}" if cause else ""
                where = " in some stratum" if len(hazard.strata.names) > 1 else ""
                among = f"among those at risk at the landmark {self.spec.landmark:g}"
                raise FitError(f"There are no events{which}{where} {among}.")

    def _fit_from_landmark(
        self,
        data: ModelData,
        episodes: Episodes,
        options: CoxOptions,
        known: dict[Parameter, Floats],
    ) -> Estimate:
        """`known` has what stands for each association. Baselines are centred on those at risk."""
        estimate = self._fit(data, episodes, options, known)
        estimate.jump_covariance = None
        for place, baseline in enumerate(estimate.baselines):
            covariates = data.events.hazards[baseline.cause].covariates.values[episodes.row, 1:]
            terms = self.structure.hazards[baseline.cause].associations
            columns = np.column_stack([covariates, *(known[term.parameter] for term in terms)])
            centre = baseline.centre._replace(means=columns.mean(axis=0))
            shift = centre.at(estimate.values) - baseline.centre.at(estimate.values)
            estimate.baselines[place] = baseline._replace(
                values=baseline.values + shift, centre=centre
            )
        return estimate

    def _counts_in_words(self, episodes: Episodes, who: str) -> dict[str, str]:
        events = np.count_nonzero(episodes.status)
        return {"At the landmark": f"{len(episodes.row):,} {who} at risk, with {events:,} events"}


class LandmarkEstimator(_FromLandmark):
    """Van Houwelingen (2007): of those at risk at the landmark who have every marker by then."""

    title = "Cox model at a landmark"

    def measured_in_words(self, term: AssociationTerm) -> str:
        return f"last {term.trajectory_of.name} by {self.spec.landmark:g}"

    def _with_last_values(self, data: ModelData) -> tuple[Episodes, Floats]:
        latest = np.full((data.n_subjects, len(data.markers)), np.nan)
        for k, marker in enumerate(data.markers):
            is_seen = marker.time <= just_after(self.spec.landmark)
            values = means_by_visit(marker.subject, marker.time, marker.y)
            latest[marker.subject[is_seen], k] = values[is_seen]  # The last is written last.
        episodes = self._at_risk(data)
        episodes = episodes.take(~np.isnan(latest[episodes.subject]).any(axis=1))
        return episodes, latest[episodes.subject]

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        episodes, _ = self._with_last_values(data)
        return super().hazard_in_words(data) | self._counts_in_words(episodes, "measured subjects")

    def estimate(
        self, data: ModelData, options: CoxOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes, latest = self._with_last_values(data)
        self._check_events(data, episodes)
        known = self._for_every_cause(list(latest.T))
        return self._fit_from_landmark(data, episodes, options, known)


class MixedLandmarkEstimator(_FromLandmark):
    """Rizopoulos, Molenberghs and Lesaffre (2017): neither stage sees a later measurement."""

    title = "Cox model at a landmark, on a mixed model's fitted values"

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        counts = self._counts_in_words(self._at_risk(data), "subjects")
        used = f"at {self.spec.landmark:g}, from those subjects' measurements until then"
        return super().hazard_in_words(data) | counts | {"Fitted values": used}

    def estimate(
        self, data: ModelData, options: CoxOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = self._at_risk(data)
        self._check_events(data, episodes)
        so_far = self._measured_so_far(data.take(episodes.subject))
        markers = fit_markers(mixed_integrator(so_far, self.structure), options, threads)
        assert markers.random_effects is not None
        b, _ = markers.random_effects()
        known = {}
        for hazard in self.structure.hazards.values():
            for term in hazard.associations:
                values = self._fitted_values(so_far, hazard, term, markers, b)
                if term.modifier:
                    matrix = data.events.modifiers[term.modifier.formula]
                    values = values * matrix.values[episodes.row, term.modifier.column]
                known[term.parameter] = values
        estimate = self._fit_from_landmark(data, episodes, options, known)
        after_first_stage(estimate, markers)
        for place, baseline in enumerate(estimate.baselines):
            centre = baseline.centre._replace(places=len(markers.values) + baseline.centre.places)
            estimate.baselines[place] = baseline._replace(centre=centre)
        return estimate

    def _measured_so_far(self, at_risk: ModelData) -> ModelData:
        landmark = self.spec.landmark
        markers = [own.take_rows(own.time <= just_after(landmark)) for own in at_risk.markers]
        so_far = replace(at_risk, markers=markers)
        for place, matrix in so_far.matrices().items():
            if matrix.redundant:
                raise FitError(
                    f"Up to the landmark {landmark:g}, those at risk do not separate the terms of "
                    f"{place}: see {examples(matrix.redundant)}. Take a later landmark, or fewer "
                    "terms."
                )
        return so_far

    def _fitted_values(
        self, data: ModelData, hazard: Hazard, term: AssociationTerm, markers: Estimate, b: Floats
    ) -> Floats:
        """What an association reads at the landmark, for each subject."""
        if term.effect is not None:
            return b[:, term.effect]
        marker = data.markers[term.trajectory_of.place]
        fixed, random = marker.matrices_of(term.association.predictor)
        assert random is not None
        parts = [(random, b[:, term.predictor.effects])]
        if hazard.reads_fixed_part(term):
            parts.append((fixed, markers.population.values_of(term.predictor.fixed.parameters)))
        trajectory = _trajectory(data, marker, parts, span=self.structure.follow_up.end)
        then = np.full((1, 1), just_after(self.spec.landmark))
        return term.association.apply(trajectory, then)[0]


def _trajectory(
    data: ModelData, marker: Marker, parts: list[tuple[Matrix, Floats]], span: float
) -> Trajectory:
    """Each subject's sum of these matrices' columns, times their coefficients."""
    n = data.n_subjects
    states = CovariateStates(marker, n)

    def values(times: Floats, held_at: Floats) -> Floats:
        shape = (len(times), n)
        subject, time, held = (
            np.broadcast_to(own, shape).ravel() for own in (np.arange(n), times, held_at)
        )
        state = states.after(subject, held)
        columns = {name: own[state] for name, own in states.columns.items()}
        columns[data.time_name] = time
        total = np.zeros(shape)
        for matrix, coefficients in parts:
            at_times = matrix.coding.matrix(columns, len(time)).reshape(*shape, -1)
            total += (at_times * coefficients).sum(axis=2)
        return total

    if not len(states.is_change):
        return Trajectory(values, span)
    place = np.arange(len(states.subject)) - np.searchsorted(states.subject, states.subject)
    breaks = np.zeros((place.max() + 1, n))
    breaks[place, states.subject] = np.maximum(states.since, 0)
    return Trajectory(values, span, breaks)
