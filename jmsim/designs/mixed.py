"""Markers that follow a mixed model, for the joint and mixture designs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.components.predictors import MEAN
from jmsim.data.documents import Checks, problem
from jmsim.designs import joint_tables
from jmsim.designs.base import Design, Latent
from jmsim.designs.covariate_set import draw_covariates
from jmsim.designs.joint_tables import Subjects
from jmsim.designs.marker import MixedMarker
from jmsim.designs.random_effects import RandomEffects
from jmsim.designs.terms import (
    Columns,
    acting_variables,
    at_visits,
    coefficients_of,
    linear_predictor,
    paired,
    term_values,
    variables_of,
    written_terms,
)
from jmsim.designs.visits import DEPENDENT_VISITS, DrawnVisits, FollowedSubjects, VisitsAtEvents
from jmsim.structure.markers import LinearPredictor, MarkerModel, effect_names, next_marker
from jmsim.structure.parameters import Parameter


class MixedDesign(Design):
    markers: Annotated[Mapping[str, MixedMarker], Field(min_length=1)]
    random_effects: RandomEffects

    @model_validator(mode="before")
    @classmethod
    def _visits_of_markers(cls, settings: Any) -> Any:
        """The design needs no visits of its own if every marker has some."""
        markers = settings.get("markers") if isinstance(settings, dict) else None
        if not isinstance(markers, dict) or "visits" in settings:
            return settings
        schedules = [
            marker.get("visits") if isinstance(marker, dict) else 0 for marker in markers.values()
        ]
        return settings | {"visits": schedules[0]} if schedules and all(schedules) else settings

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        for name, marker in self.markers.items():
            for key in ("offset", "trials"):
                if isinstance(term := getattr(marker, key), str):
                    checks.run(self._check_terms, [term], ("markers", name, key), "time")
            for predictor, own in marker.predictors.items():
                where = ("markers", name) if predictor == MEAN else ("markers", name, predictor)
                checks.run(self._check_terms, own.coefficients, (*where, "coefficients"), "time")
                checks.run(self._check_terms, own.random, (*where, "random"), "time")
        if not isinstance(self.visits, list):
            terms_of_rate = getattr(self.visits, "coefficients", {})
            place = ("visits", "coefficients")
            checks.run(self._check_terms, terms_of_rate, place, "time", *self.markers)
        checks.run(self._check_effects)

    def _check_effects(self) -> None:
        if (size := len(self.random_effects.matrix)) != len(self._effects):
            raise problem(
                f"the matrix is {size} by {size}, but there are {len(self._effects)} random "
                f"effects: {', '.join(self._effects)}.",
                "random_effects",
                "sd" if self.random_effects.sd else "covariance",
            )

    @property
    def _effects(self) -> list[str]:
        return [
            effect
            for name, marker in self.markers.items()
            for predictor, own in marker.predictors.items()
            for effect in effect_names(name, predictor, own.random)
        ]

    def _marker_models(self) -> tuple[list[MarkerModel], dict[Parameter, float]]:
        """With their values and those of D, which for t effects with `df` is the scale matrix."""
        markers: list[MarkerModel] = []
        values: dict[Parameter, float] = {}
        for name, keys in self.markers.items():
            marker = next_marker(
                markers,
                name,
                keys.family_with(has_limits=keys.detection_limits is not None),
                regressors=[own.regressors for own in keys.predictors.values()],
                dispersion=list(keys.values),
            )
            markers.append(marker)
            for predictor, own in keys.predictors.items():
                parameters = marker.predictors[predictor].fixed.parameters
                values |= paired(parameters, own.coefficients.values())
            values |= paired(marker.dispersion, keys.values.values())
        effects = self._effects_of(markers)
        values |= paired(effects.parameters, self._covariance[effects.entries])
        return markers, values

    @property
    def _covariance(self) -> Floats:
        return self.random_effects.matrix

    def _true_values(self) -> dict[str, float]:
        population = self.population
        structure = population.structure
        truth: dict[str, float] = {}
        for marker in structure.markers:
            truth |= population.by_name(marker.fixed_effects + marker.dispersion)
        df = self.random_effects.df
        inflation = 1.0 if not df else df / (df - 2) if df > 2 else None
        effects = structure.effects
        for parameter, row in zip(effects.parameters, effects.entries[0], strict=True):
            factor = inflation if row < len(self._effects) else 1.0  # A frailty is normal.
            if factor:
                truth[parameter.name] = population.value_of(parameter) * factor
        return truth

    def beyond_the_model(self, markers: list[str]) -> list[str]:
        """Internal: in words, what it draws for these markers that no built-in model allows for."""
        found = super().beyond_the_model(markers)
        if markers and (self.random_effects.df or self.random_effects.shape):
            found.append("the non-normal distribution of the random effects")
        of_visits = acting_variables(getattr(self.visits, "coefficients", {}))
        effects = {marker.name: marker.effects for marker in self.population.structure.markers}
        covariance = self.population.covariance
        for name in sorted(of_visits & effects.keys()):
            if any(covariance[effects[name], effects[other]].any() for other in markers):
                found.append(f"{DEPENDENT_VISITS} {name}")
        return found

    def draw_effects(self, rng: np.random.Generator, n: int) -> Floats:
        """Internal: a row of random effects for each subject."""
        return self.random_effects.draw(rng, n, self.random_effects.matrix)

    def _events(
        self, rng: np.random.Generator, covariates: Columns, b: Floats
    ) -> tuple[Floats, Any]:
        """Each subject's event time and cause, where those have a closed form."""
        raise NotImplementedError

    def _latent(self, rng: np.random.Generator, covariates: Columns, times: Floats) -> Latent:
        b = self.draw_effects(rng, self.subjects)
        event_time, cause = self._events(rng, covariates, b)
        return Latent(event_time, cause, self._measure(rng, covariates, times, b))

    def _parts(
        self, predictor: LinearPredictor, covariates: Columns, times: Floats, b: Floats
    ) -> list[Floats]:
        """They add up to it."""
        beta = coefficients_of(self.population, predictor.fixed)
        parts = [linear_predictor(beta, covariates, times)]
        terms = written_terms(predictor.z) if predictor.random else ()
        for term, effect in zip(terms, b.T[predictor.effects], strict=True):
            parts.append(effect[:, None] * term_values(term, covariates, times))
        return parts

    def _measure(
        self, rng: np.random.Generator, covariates: Columns, times: Floats, b: Floats
    ) -> Columns:
        measured = {}
        shape = (len(b), times.shape[1])
        for marker in self.population.structure.markers:
            keys = self.markers[marker.name]
            parts, *others = (
                self._parts(own, covariates, times, b) for own in marker.predictors.values()
            )
            if keys.offset:
                parts.append(term_values(keys.offset, covariates, times))
            values = list(self.population.values_of(marker.dispersion))
            values += [sum(own, np.zeros(shape)) for own in others]
            if keys.trials:
                values.append(keys.trials_in(at_visits(covariates, times)))
            measured[marker.name] = keys.draw(rng, shape, parts, values)
        return measured

    def _with_readings(self, first: Columns, measure: Callable[[], Columns]) -> Columns:
        """Each visit's column becomes one for each reading. A visit has all of them or none."""
        every = [first, *(measure() for _ in range(self._most_readings - 1))]
        found = {}
        for name, marker in self.markers.items():
            values = np.stack([own[name] for own in every], axis=2).astype(float)
            values[np.isnan(first[name])] = values[..., marker.readings :] = np.nan
            found[name] = values.reshape(len(values), -1)
        return found

    @property
    def _draws_visits_first(self) -> bool:
        """Otherwise visits follow from the subjects' entry, exit or markers, or have readings."""
        return isinstance(self.visits, list) and self._most_readings == 1

    def _subjects(self, rng: np.random.Generator) -> Subjects:
        n = self.subjects
        drawn = draw_covariates(self.covariates, rng, n)
        b = self.draw_effects(rng, n)
        event_time, cause = self._events(rng, drawn, b)
        censored = self.censoring.draw(rng, n, self.end, drawn)
        status = np.where(event_time <= censored, cause, 0)
        return Subjects(drawn, b, np.zeros(n), np.minimum(event_time, censored), status, censored)

    def draw(self, rng: np.random.Generator) -> tuple[Columns, Columns]:
        """Internal: one dataset as arrays."""
        if self._draws_visits_first:
            return super().draw(rng)
        subjects = self._subjects(rng)
        has_start = "start" in self.column_names
        rows = joint_tables.subject_table(
            subjects, self.switches, self.status_name, has_start=has_start
        )
        return self._visit_table(rng, subjects), rows

    def _visit_table(self, rng: np.random.Generator, subjects: Subjects) -> Columns:
        if not self.markers:
            return {"id": np.empty(0, np.int64), "time": np.empty(0)}
        times, is_drawn = self._visits_of(rng, subjects)
        covariates = subjects.covariates_at(times, self.switches)
        measure = partial(self._measure, rng, covariates, times, subjects.b)
        measured = measure()
        kept = is_drawn & self._attended(rng, times, subjects.exit)
        measured = self._with_gaps(rng, measured, kept, covariates, times)
        if self._most_readings > 1:
            measured = self._with_readings(measured, measure)
            times, kept = (own.repeat(self._most_readings, axis=1) for own in (times, kept))
        terms = [term for marker in self.markers.values() for term in marker.terms]
        in_markers = [name for name in self.switches if any(name in variables_of(t) for t in terms)]
        return joint_tables.visit_table(subjects, times, kept, measured, self.switches, in_markers)

    def _visits_of(self, rng: np.random.Generator, subjects: Subjects) -> DrawnVisits:
        if isinstance(self.visits, list):
            times = subjects.entry[:, None] + self._visit_times(rng, self.subjects)
            return DrawnVisits(times, np.ones(times.shape, bool))
        assert not isinstance(self.visits, VisitsAtEvents)
        log_ratio = partial(self._log_ratio_of_visits, subjects)
        followed = FollowedSubjects(subjects.entry, subjects.exit, self.end, log_ratio)
        return self.visits.draw(rng, followed)

    def _log_ratio_of_visits(self, subjects: Subjects, times: Floats) -> Floats:
        columns = subjects.covariates_at(times, self.switches)
        columns |= {
            marker.name: sum(self._parts(marker.mean, columns, times, subjects.b), 0 * times)
            for marker in self.population.structure.markers
        }
        return linear_predictor(getattr(self.visits, "coefficients", {}), columns, times)

    def _sentences(self) -> list[str]:
        of_markers = [marker.describe(name) for name, marker in self.markers.items()]
        return [*of_markers, self.random_effects.describe()] if of_markers else []
