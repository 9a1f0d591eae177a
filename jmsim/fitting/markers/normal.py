"""The mixed model for the markers: standardised for the engine, and brought back again."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.families import NORMAL, Family
from jmsim.components.families.base import OWN, SCORE
from jmsim.data.model_data import Marker, ModelData
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import SMALLEST_VARIANCE, Measurements, MixedParameters
from jmsim.engine.numerics.optimise import Limits, Maximum
from jmsim.engine.numerics.refine import limits_for
from jmsim.engine.numerics.threads import Threads, block_size
from jmsim.errors import FitError, InputError, examples
from jmsim.fitting.estimate import Estimate, Units, new_estimate
from jmsim.fitting.markers.identification import (
    check_variance_components,
    frailty_at_zero,
    note_large_loadings,
)
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.markers import LinearPredictor
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Structure

MOST_RANDOM_EFFECTS = 100
_SINGULAR = 1e-5  # A standardised variance. Each marker's variance about its fixed part is 1.
_NO_ERROR = 1e-10


def standardise(marker: Marker) -> tuple[Floats, Floats, Floats, float]:
    """Whitened X, the scaled residuals of least squares, its coefficients, and their SD."""
    x = marker.fixed.whitened()
    projection = marker.y @ x / len(x)
    residual = marker.y - x @ projection
    correction = residual @ x / len(x)  # Far from zero, one pass leaves some digits behind.
    residual -= x @ correction
    sd = float(np.sqrt(residual @ residual / len(x)))
    if not sd > 1e-12 * np.abs(marker.y).max():
        raise FitError(f"The formula of {marker.name} fits it exactly. Is it on both sides?")
    return x, residual / sd, marker.fixed.whitener @ (projection + correction), sd


class PredictorData(NamedTuple):
    """One linear predictor of a marker, with the part of the likelihood that it is in."""

    model: LinearPredictor
    family: Family
    marker: Marker
    """That part's rows and values, with this predictor's matrices."""
    is_first: bool
    """Among that family's predictors. Otherwise it is the dispersion's."""
    dispersion: list[Parameter]

    @property
    def n_random(self) -> int:
        return int(self.model.effects.stop - self.model.effects.start)


def _predictors(data: ModelData, structure: Structure) -> Iterator[PredictorData]:
    for model, marker in zip(structure.markers, data.markers, strict=True):
        for family, names, rows, observed in model.family.parts(marker.observed):
            for name in names:
                predictor = model.predictors[name]
                yield PredictorData(
                    model=predictor,
                    family=family,
                    marker=marker.of_predictor(name, rows, observed),
                    is_first=name == names[0],
                    dispersion=model.dispersion if predictor is model.mean else [],
                )


class MarkerPart:
    """Normal markers, and any frailty.

    `order` lists the subjects as the engine wants them, with each once for each of its paths.
    `episodes` has their numbers of episodes, by which a model with sites sizes its blocks.

    Each linear predictor is one of the engine's markers, and `k` is its place. The engine takes a
    frailty as the random effect of one more marker, which has no data. It holds
    that effect's variance and frees the first loading instead, as the last entry of this part of
    the optimiser's vector: see (D60). The methods that go to `standard` need `with_unit_loading`.
    """

    n_family_values = 0
    """How many entries of the optimiser's vector come before the mixed model's."""
    outer: Ints = np.empty(0, np.int64)
    """The random effects of normal markers' log SDs."""

    def __init__(
        self,
        data: ModelData,
        structure: Structure,
        order: Ints | None = None,
        episodes: Ints | None = None,
    ) -> None:
        self.data = data
        self.structure = structure
        n = data.n_subjects
        self.order = np.arange(n) if order is None else order
        self.effects = structure.effects
        self.has_frailty = FRAILTY_NAME in self.effects.names
        self._blocks = [block for block in self.effects.block_places if len(block)]
        """Of D. A model with no marker and no frailty has none."""
        if (r := len(self.effects.names)) > MOST_RANDOM_EFFECTS:
            raise InputError(f"There are {r} random effects; the limit is {MOST_RANDOM_EFFECTS}.")
        self.predictors = predictors = list(_predictors(data, structure))
        fixed = [len(own.marker.fixed.names) for own in predictors] + [0] * self.has_frailty
        random = [own.n_random for own in predictors] + [1] * self.has_frailty
        counts = [len(own.marker.y) * own.family.has_closed_form for own in predictors]
        counts += [0] * self.has_frailty
        rows = len(self.order)
        self.measurements = Measurements(
            zz=np.zeros((rows, r, max(random, default=0))),
            zx=np.zeros((rows, r, max(fixed, default=0))),
            zy=np.zeros((rows, r, 1)),
            counts=np.array(counts, float),
            marker=np.repeat(np.arange(len(random)), random),
            random_start=np.cumsum([0, *random]),
            fixed_start=np.cumsum([0, *fixed]),
            is_free=self.effects.is_free,
            block=block_size(max(r * r, 1)),
            n_subjects=n,
            has_frailty=self.has_frailty,
        )
        self.units = Units()
        self.sds = np.empty(len(predictors))
        self.effect_scale = np.eye(r)
        """b in the user's units is this times the engine's b."""
        for k, own in enumerate(predictors):
            effects = own.model.effects
            whitener = np.empty((0, 0))
            z = np.empty((len(own.marker.y), 0))
            if random_part := own.marker.random:
                # Block by block, so that the engine's D has the zeros of the user's.
                whitener = random_part.whitener_within(self.effects.is_free[effects, effects])
                z = random_part.values @ whitener
            self._add_predictor(k, own.marker, z)
            self.effect_scale[effects, effects] = self.sds[k] * whitener
        self.dispersion_parts = [self._add_dispersion(k) for k in range(len(predictors))]
        scale = self.effect_scale
        a, b = self.effects.entries
        self.covariance_part = self.units.add(
            self.effects.parameters,
            scale[a][:, a] * scale[b][:, b] + (a != b) * scale[a][:, b] * scale[b][:, a],
        )
        self.loglik_shift = -float(self.measurements.counts[: len(self.sds)] @ np.log(self.sds))
        for model, marker in zip(structure.markers, data.markers, strict=True):
            self.loglik_shift += model.family.log_jacobian(marker.y)
        first_root = self.n_family_values + sum(fixed) + len(fixed)
        self.root_part = slice(first_root, first_root + r * r)
        self.size = self.root_part.stop + self.has_frailty
        self.loadings = self.size + _places_of_loadings(structure)
        """Their places in the optimiser's vector, from the first."""

    def _add_predictor(self, k: int, marker: Marker, z: Floats) -> None:
        x, y, coefficients, self.sds[k] = standardise(marker)
        starts = marker.starts(self.data.n_subjects)
        data = self.measurements
        predictor = self.predictors[k].model
        for right, products in ((z, data.zz), (x, data.zx), (y[:, None], data.zy)):
            products[:, predictor.effects, : right.shape[1]] = self._products(z, right, starts)
        self.units.add(
            predictor.fixed.parameters, self.sds[k] * marker.fixed.whitener, coefficients
        )

    def _add_dispersion(self, k: int) -> slice:
        return self.units.add(self.predictors[k].dispersion, self.sds[[k]] ** 2)

    def unpack(self, x: Floats) -> MixedParameters:
        return mixed.unpack(self.measurements, x[self.n_family_values :])

    def _products(self, left: Floats, right: Floats, starts: Ints) -> Floats:
        return mixed.cross_products(left, right, starts)[self.order]

    def fixed_effects(self) -> tuple[Floats, Floats]:
        """In the user's units they are the first, plus the second times the engine's."""
        p = self.measurements.fixed_start[-1]
        return self.units.offset[:p], self.units.jacobian[:p, :p]

    def start(self, threads: Threads) -> Floats:
        """The markers' own fit, to within about one standard error."""
        return mixed.fit_mixed(self.measurements, Limits(50, tolerance=1.0), threads).x

    def limits(self, steps: int) -> Limits:
        """Of the whole model's maximisation. A frailty and an unseen time both make EM slow."""
        n = self.data.n_subjects
        return limits_for(steps, n, is_slow=self.has_frailty or len(self.order) > n)

    def standard(self, x: Floats) -> Floats:
        """From the optimiser's vector to beta, the dispersions and the free entries of D."""
        parameters = self.unpack(x)
        entries = parameters.covariance[self.effects.entries]
        return np.concatenate([parameters.beta, *self._dispersions(x, parameters.sigma2), entries])

    def _dispersions(self, x: Floats, sigma2: Floats) -> list[Floats]:
        return list(sigma2[: len(self.sds), None])

    def vector(self, standard: Floats, least_variance: float = 1e-4) -> Floats:
        """The way back. As a start, a zero variance is a point that the optimiser cannot leave."""
        sigma2 = np.ones(len(self.measurements.counts))
        for k in np.flatnonzero(self.measurements.counts):
            sigma2[k] = standard[self.dispersion_parts[k].start]
        covariance = self.effects.covariance(standard[self.covariance_part])
        root = np.zeros_like(covariance)
        for block in self._blocks:
            variances, axes = np.linalg.eigh(covariance[np.ix_(block, block)])
            if least_variance and (sigma2.min() <= 0 or variances[0] < -1e-6):
                raise InputError("Starting variances must be positive, and D positive definite.")
            kept = np.maximum(variances - SMALLEST_VARIANCE, least_variance)
            root[np.ix_(block, block)] = axes * np.sqrt(kept)
        beta = standard[: self.measurements.fixed_start[-1]]
        return np.concatenate([beta, np.log(sigma2), root.ravel(), [1.0] * self.has_frailty])

    def _dispersion_slopes(self, x: Floats, sigma2: Floats) -> list[tuple[slice, Floats]]:
        """For each marker, the entries of x that give its dispersions, and their Jacobian."""
        first = self.n_family_values + self.measurements.fixed_start[-1]
        return [(slice(first + k, first + k + 1), sigma2[[k], None]) for k in range(len(self.sds))]

    def standard_score(self, x: Floats, gradient: Floats) -> Floats:
        """The gradient in the parameters of `standard`, from that in the optimiser's."""
        parameters = self.unpack(x)
        of_beta = gradient[self.n_family_values :][: len(parameters.beta)]
        of_dispersions = [
            np.linalg.solve(jacobian.T, gradient[place])
            for place, jacobian in self._dispersion_slopes(x, parameters.sigma2)
        ]
        of_root = gradient[self.root_part].reshape(parameters.root.shape)
        of_covariance = of_root @ np.linalg.pinv(parameters.root)
        row, column = self.effects.entries
        of_entries = of_covariance[row, column] / (1 + (row == column))
        return np.concatenate([of_beta, *of_dispersions, of_entries])

    def natural_steps(self, x: Floats) -> Floats:
        """For each parameter of `standard`, a change that is moderate and keeps it in its range."""
        parameters = self.unpack(x)
        slopes = self._dispersion_slopes(x, parameters.sigma2)
        of_dispersions = [np.diag(jacobian) for _, jacobian in slopes]
        row, column = self.effects.entries
        precisions = np.diag(parameters.precision)
        of_covariance = (precisions[row] * precisions[column]) ** -0.5
        return np.concatenate([np.ones(len(parameters.beta)), *of_dispersions, of_covariance])

    def residual_scores(self, x: Floats) -> Floats:
        """The terms of each subject's scores for beta and sigma^2 that do not involve b."""
        parameters = self.unpack(x)
        fixed_start = self.measurements.fixed_start
        scores = np.zeros((len(self.order), fixed_start[-1] + len(self.sds)))
        for k in np.flatnonzero(self.measurements.counts):
            marker = self.predictors[k].marker
            design, y, _, _ = standardise(marker)
            fixed = slice(*fixed_start[k : k + 2])
            observed = marker.observed._replace(y=y)
            values = parameters.sigma2[[k]]
            rows = NORMAL.densities(observed, design @ parameters.beta[fixed], values)
            on_sigma2 = NORMAL.parameter_scores(observed, values, rows[OWN])
            starts = marker.starts(self.data.n_subjects)
            scores[:, fixed] = self._products(design, rows[SCORE, :, None], starts)[:, :, 0]
            totals = self._products(np.ones((len(y), 1)), on_sigma2.reshape(-1, 1), starts)
            scores[:, fixed_start[-1] + k] = totals[:, 0, 0]
        return scores

    def estimate(self, parameters: list[Parameter], values: Floats, maximum: Maximum) -> Estimate:
        """Of a model that has this part, with the log-likelihood in the user's units."""
        n = self.data.n_subjects
        return new_estimate(
            self.structure, parameters, values, maximum, shift=self.loglik_shift, n_units=n
        )

    def reported_places(self, size: int) -> Ints:
        """Where each parameter stands among the engine's `size` scores and then the families'."""
        layout = self.measurements
        first_entry = layout.fixed_start[-1] + len(layout.counts)
        of_frailty = [first_entry - 1, first_entry + len(self.effects.parameters)]
        return np.delete(np.arange(size), of_frailty * self.has_frailty)

    def with_unit_loading(self, x: Floats) -> Floats:
        """The same model, with the first loading at 1.

        Where the frailty acts on no hazard the others are undefined, and become 0.
        """
        if not self.has_frailty:
            return x
        x = x.copy()
        root = x[self.root_part].reshape(self.effects.is_free.shape)
        first = x[self.loadings[0]]
        variances = x[self.loadings] ** 2 * (root[-1] @ root[-1])
        x[self.loadings] *= 0.0 if variances.max() <= _SINGULAR else 1 / first
        x[self.loadings[0]] = 1.0
        root[-1] *= first
        if variances.max() > _SINGULAR:  # The engine adds this back, and a loading magnifies it.
            root[-1] *= np.sqrt(max(1 - SMALLEST_VARIANCE / variances[0], 0.0))
        return x

    def check_boundaries(self, estimate: Estimate, x: Floats, se: str) -> Flags | None:
        """Note a singular D. Returns the parameters that the SEs must then treat as known."""
        parameters = self.unpack(x)
        for k in np.flatnonzero(parameters.sigma2 < _NO_ERROR):
            name = self.predictors[k].marker.name
            estimate.fail(
                f"The error variance of {name} is estimated as zero, so there are no standard "
                "errors. Its random effects reproduce every measurement, as they can when no "
                "subject has more visits than random effects. Try fewer random effects."
            )
        check_variance_components(estimate, self.data)
        covariance = parameters.covariance
        is_frailty_zero = self.has_frailty and self._is_frailty_zero(x, covariance[-1, -1])
        if self.has_frailty and not is_frailty_zero:
            note_large_loadings(estimate)
            # Its scale is only that of the first loading, and so is no sign of a singular D.
            sds = np.append(np.ones(len(covariance) - 1), np.sqrt(covariance[-1, -1]))
            covariance = covariance / np.outer(sds, sds)
        weights = np.zeros(len(covariance))
        singular = []
        for block in self._blocks:
            variances, axes = np.linalg.eigh(covariance[np.ix_(block, block)])
            if variances[0] <= _SINGULAR:
                weights[block] = (axes[:, variances <= _SINGULAR] ** 2).sum(axis=1)
                singular.append(block)
        if not singular:
            return None
        held = np.zeros(len(estimate.parameters), bool)
        if is_frailty_zero:
            held = frailty_at_zero(estimate)
            singular = [block for block in singular if list(block) != [len(covariance) - 1]]
            weights[-1] = 0.0
        if singular and weights.any():
            self._note_singular(estimate, weights, singular)
        if singular and not se.startswith("empirical"):
            held[self.covariance_part] |= np.isin(self.effects.entries[0], np.concatenate(singular))
        return held if held.any() else None

    def _is_frailty_zero(self, x: Floats, variance: float) -> bool:
        """In every hazard, or so nearly in the first that no loading can be given."""
        largest = variance * np.max(x[self.loadings] ** 2)
        return bool(largest <= _SINGULAR or variance <= 2 * SMALLEST_VARIANCE)

    def _note_singular(self, estimate: Estimate, weights: Floats, singular: list[Ints]) -> None:
        involved = [
            self.effects.names[j] for j in np.argsort(-weights) if weights[j] > 0.2 * weights.max()
        ]
        explanation = self._why_singular(involved, singular)
        estimate.notes.append(f"The random-effects covariance is singular. {explanation}")

    def _why_singular(self, involved: list[str], blocks: list[Ints]) -> str:
        if max(map(len, blocks)) == 1 or len(involved) == 1:
            return f"The variance of {examples(involved)} is zero; try fewer random effects."
        starts = [marker.effects.start for marker in self.structure.markers]
        starts += [len(self.effects.names) - 1] * self.has_frailty
        joins_markers = any(np.ptp(np.searchsorted(starts, block, "right")) for block in blocks)
        simpler = "by-marker or diagonal" if joins_markers else "diagonal"
        return (
            f"A combination of {examples(involved)} does not vary between subjects; try fewer "
            f"random effects, or fewer correlations with covariance: {simpler}."
        )

    def in_users_units(
        self, blocks: Callable[[], Iterable[tuple[Floats, Floats]]]
    ) -> tuple[Floats, Floats]:
        """Posterior means and SDs in the order of the ids, from the engine's stacks."""
        scale = self.effect_scale
        means = []
        sds = []
        for mean, variance in blocks():
            means.append((scale @ mean[:, 0]).T)
            sds.append(np.sqrt(((scale @ variance.T) * scale).sum(axis=2)))
        place = np.argsort(self.order[np.diff(self.order, prepend=-1) != 0])
        return np.concatenate(means)[place], np.concatenate(sds)[place]


def _places_of_loadings(structure: Structure) -> Ints:
    """Among all the hazards' parameters, before which the first stands."""
    hazards = structure.hazards.values()
    loadings = [hazard.frailty.parameter for hazard in hazards if hazard.frailty]
    every = [parameter for hazard in hazards for parameter in hazard.parameters]
    places = [place for place, parameter in enumerate(every) if parameter in loadings]
    return np.array([-1, *places] if loadings else [], np.int64)
