"""Markers that follow a mixed model, for the joint and mixture designs."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.components.families import family_named
from jmsim.data.documents import Checks, problem
from jmsim.designs import joint_tables
from jmsim.designs.base import Design, Latent
from jmsim.designs.covariate_set import draw_covariates
from jmsim.designs.joint_tables import Subjects
from jmsim.designs.marker import MixedMarker
from jmsim.designs.random_effects import RandomEffects
from jmsim.designs.terms import (
    Columns,
    WrittenTerms,
    coefficients_of,
    linear_predictor,
    paired,
    term_values,
    variables_of,
    written_terms,
)
from jmsim.designs.visits import DrawnVisits
from jmsim.structure.effects import Effects
from jmsim.structure.markers import MarkerModel, effects_of, next_marker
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
        own = [
            marker.get("visits") if isinstance(marker, dict) else 0 for marker in markers.values()
        ]
        return settings | {"visits": own[0]} if own and all(own) else settings

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        for name, marker in self.markers.items():
            offset = [marker.offset] if marker.offset else []
            terms = {"coefficients": marker.coefficients, "random": marker.random, "offset": offset}
            for key, own in terms.items():
                checks.run(self._check_terms, own, ("markers", name, key), "time")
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
        return [f"{name}.{term}" for name, marker in self.markers.items() for term in marker.random]

    def _marker_models(self) -> tuple[list[MarkerModel], dict[Parameter, float]]:
        """With their values and those of D, which for t effects with `df` is the scale matrix."""
        markers: list[MarkerModel] = []
        values: dict[Parameter, float] = {}
        for name, keys in self.markers.items():
            marker = next_marker(
                markers,
                name,
                family_named(keys.family, has_limits=keys.detection_limits is not None),
                fixed=WrittenTerms(tuple(keys.coefficients)),
                random=WrittenTerms(tuple(keys.random)),
                dispersion=list(keys.values),
            )
            markers.append(marker)
            values |= paired(marker.mean.fixed.parameters, keys.coefficients.values())
            values |= paired(marker.dispersion, keys.values.values())
        effects = Effects(effects_of(markers))
        values |= paired(effects.parameters, self.random_effects.matrix[effects.entries])
        return markers, values

    def _true_values(self) -> dict[str, float]:
        population = self.population
        structure = population.structure
        truth: dict[str, float] = {}
        for marker in structure.markers:
            truth |= population.by_name(marker.mean.fixed.parameters + marker.dispersion)
        df = self.random_effects.df
        if df and df <= 2:
            return truth
        inflation = df / (df - 2) if df else 1.0
        of_matrix = population.by_name(structure.effects.parameters)
        return truth | {name: value * inflation for name, value in of_matrix.items()}

    def _draw_effects(self, rng: np.random.Generator, n: int) -> Floats:
        return self.random_effects.draw(rng, n, self.population.covariance)

    def _events(
        self, rng: np.random.Generator, covariates: Columns, b: Floats
    ) -> tuple[Floats, Any]:
        """Each subject's event time and cause, where those have a closed form."""
        raise NotImplementedError

    def _latent(self, rng: np.random.Generator, covariates: Columns, times: Floats) -> Latent:
        b = self._draw_effects(rng, self.subjects)
        event_time, cause = self._events(rng, covariates, b)
        return Latent(event_time, cause, self._measure(rng, covariates, times, b))

    def _predictors(self, covariates: Columns, times: Floats, b: Floats) -> dict[str, list[Floats]]:
        """For each marker, the parts that add up to its trajectory."""
        found = {}
        for marker in self.population.structure.markers:
            mean = marker.mean
            beta = coefficients_of(self.population, mean.fixed)
            parts = [linear_predictor(beta, covariates, times)]
            for term, effect in zip(written_terms(mean.z), b.T[mean.effects], strict=True):
                parts.append(effect[:, None] * term_values(term, covariates, times))
            found[marker.name] = parts
        return found

    def _measure(
        self, rng: np.random.Generator, covariates: Columns, times: Floats, b: Floats
    ) -> Columns:
        measured = {}
        predictors = self._predictors(covariates, times, b)
        for marker in self.population.structure.markers:
            keys = self.markers[marker.name]
            parts = predictors[marker.name]
            if keys.offset:
                parts.append(term_values(keys.offset, covariates, times))
            values = self.population.values_of(marker.dispersion)
            measured[marker.name] = keys.draw(rng, (len(b), times.shape[1]), parts, values)
        return measured

    @property
    def _draws_visits_first(self) -> bool:
        """Otherwise visits follow from the subjects' entry, exit or markers."""
        return isinstance(self.visits, list)

    def _subjects(self, rng: np.random.Generator) -> Subjects:
        n = self.subjects
        drawn = draw_covariates(self.covariates, rng, n)
        b = self._draw_effects(rng, n)
        event_time, cause = self._events(rng, drawn, b)
        censored = self.censoring.draw(rng, n, self.end, drawn)
        status = np.where(event_time <= censored, cause, 0)
        return Subjects(drawn, b, np.zeros(n), np.minimum(event_time, censored), status)

    def draw(self, rng: np.random.Generator) -> tuple[Columns, Columns]:
        """Internal: one dataset as arrays."""
        if self._draws_visits_first:
            return super().draw(rng)
        subjects = self._subjects(rng)
        times, is_drawn = self._visits_of(rng, subjects)
        at_visits = subjects.covariates_at(times, self.switches)
        measured = self._measure(rng, at_visits, times, subjects.b)
        kept = is_drawn & self._attended(rng, times, subjects.exit)
        measured = self._with_gaps(rng, measured, kept, at_visits, times)
        terms = [t for own in self.markers.values() for t in [*own.coefficients, *own.random]]
        in_markers = [name for name in self.switches if any(name in variables_of(t) for t in terms)]
        visits = joint_tables.visit_table(
            subjects, times, kept, measured, self.switches, in_markers
        )
        has_start = "start" in self.column_names
        rows = joint_tables.subject_table(
            subjects, self.switches, self.status_name, has_start=has_start
        )
        return visits, rows

    def _visits_of(self, rng: np.random.Generator, subjects: Subjects) -> DrawnVisits:
        if isinstance(self.visits, list):
            times = subjects.entry[:, None] + self._visit_times(rng, self.subjects)
            return DrawnVisits(times, np.ones(times.shape, bool))
        log_ratio = partial(self._log_ratio_of_visits, subjects)
        return self.visits.draw(rng, subjects.entry, subjects.exit, log_ratio)

    def _log_ratio_of_visits(self, subjects: Subjects, times: Floats) -> Floats:
        columns = subjects.covariates_at(times, self.switches)
        predictors = self._predictors(columns, times, subjects.b)
        columns |= {name: sum(parts, 0 * times) for name, parts in predictors.items()}
        return linear_predictor(getattr(self.visits, "coefficients", {}), columns, times)

    def _sentences(self) -> list[str]:
        of_markers = [marker.describe(name) for name, marker in self.markers.items()]
        return [*of_markers, self.random_effects.describe()]
