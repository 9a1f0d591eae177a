"""The joint model's parameters in the user's units, and what a fit says about its baselines."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from jmsim.arrays import Floats, Ints
from jmsim.data.model_data import Intervals, Survival
from jmsim.errors import examples
from jmsim.fitting.estimate import Estimate, Units
from jmsim.fitting.hazard.baseline_part import BaselinePart
from jmsim.structure.hazards import BaselineHazard, Centre, baseline_parameters
from jmsim.structure.parameters import Scale


class ReportedParameters:
    """Those of `units`, and then the values of the parametric baselines at covariates of zero.

    A baseline is fitted at its cause's centre. Moving it to zero is not linear in the parameters.
    """

    def __init__(self, units: Units, part: BaselinePart, centres: list[Centre]) -> None:
        self.units = units
        self.part = part
        self.centres = [centres[cause] for cause in part.cause]
        self.parameters = list(units.parameters)
        self.places: dict[int, range] = {}
        """By baseline, for those that are parametric."""
        self.scales: dict[str, Scale] = {}
        for b in np.flatnonzero(part.is_parametric).tolist():
            cause, stratum, kind = part.baselines[b]
            added = baseline_parameters(kind, cause, stratum)
            self.places[b] = range(len(self.parameters), len(self.parameters) + len(added))
            self.parameters += added
            for parameter, term in zip(added, kind.terms, strict=True):
                if term in kind.positive_terms:
                    self.scales[parameter.name] = "log"

    def natural(self, standard: Floats, coefficients: Floats) -> Floats:
        """From the standardised parameters of `units`, and all baselines' coefficients."""
        values = self.units.natural(standard)
        split = self.part.split(coefficients)
        at_zero = [
            self.part.kinds[b].values_of(split[b]) - self._shift(b, values) for b in self.places
        ]
        return np.concatenate([values, *at_zero])

    def standard(self, values: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """The way back. Any jumps are taken from `coefficients`."""
        split = self.part.split(coefficients)
        for b, place in self.places.items():
            split[b] = self.part.kinds[b].coefficients_of(values[place] + self._shift(b, values))
        return self.units.standard(values[: len(self.units.parameters)]), np.concatenate(split)

    def _shift(self, b: int, values: Floats) -> Floats:
        kind = self.part.kinds[b]
        return self.centres[b].at(values) * kind.level_direction(np.empty(kind.size))

    def jacobian(self, values: Floats, coefficients: Floats) -> Floats:
        of_units = self.units.jacobian
        if not self.places:
            return of_units
        split = self.part.split(coefficients)
        jacobian = block_diag(
            of_units, *(self.part.kinds[b].jacobian(split[b]) for b in self.places)
        )
        for b, place in self.places.items():
            level = self.part.kinds[b].level_direction(split[b])
            jacobian[place, : len(of_units)] = -np.outer(level, self.centre_gradient(b, values))
        return jacobian

    def centre_gradient(self, b: int, values: Floats) -> Floats:
        """In the standardised parameters of `units`."""
        return self.centres[b].gradient(values[: len(self.units.parameters)]) @ self.units.jacobian

    def baselines(self, coefficients: Floats) -> list[BaselineHazard]:
        return [
            BaselineHazard(
                kind=placed.kind,
                values=placed.kind.values_of(of_baseline),
                centre=self.centres[b],
                cause=placed.cause,
                stratum=placed.stratum,
                places=list(self.places.get(b, ())),
            )
            for b, (placed, of_baseline) in enumerate(
                zip(self.part.baselines, self.part.split(coefficients), strict=True)
            )
        ]


_LOOSE = 3.0  # An SE at which a 95% interval spans hazards that differ 100,000-fold.
_LOOSE_BESIDE_INTERVALS = 6.0  # Times the SE that as many exact times would give.
_LATE_FIRST_ENTRY = 0.1  # As a share of the follow-up.
_NEAR_ZERO = np.array([1e-8, 1e-7])  # So are these.
_NEGLIGIBLE_SUBJECTS = 0.002  # With more of them expected, the cut-off can move an SE by 5%.


def note_loose_coefficients(estimate: Estimate, standardised_errors: Floats) -> None:
    loose = [
        estimate.names[place]
        for baseline in estimate.baselines
        for place in baseline.places
        if baseline.kind.takes_knots and standardised_errors[place] > _LOOSE
    ]
    if loose:
        estimate.notes.append(
            f"The baseline is barely determined where few events fall: see {examples(loose)}. The "
            "other estimates are hardly affected, but predictions at those times are. Try fewer "
            "knots."
        )


def note_loose_beside_intervals(
    estimate: Estimate, standardised_errors: Floats, intervals: Intervals
) -> None:
    """Where the likelihood flattens out, the error of the onsets' rule gives it a slight peak."""
    hazard = list(estimate.structure.hazards.values())[intervals.cause - 1]
    places = estimate.population.places_of(hazard.covariates.parameters)
    usual_error = np.isfinite(intervals.right).sum() ** -0.5
    is_loose = standardised_errors[places] > _LOOSE_BESIDE_INTERVALS * usual_error
    if loose := [estimate.names[place] for place in places[is_loose]]:
        estimate.notes.append(
            f"The intervals barely determine {examples(loose)}, which may have no finite estimate. "
            "That happens when all the times of some group are left-censored."
        )


def note_hazard_before_entry(estimate: Estimate, survival: Survival) -> None:
    """The truncated likelihood needs the hazard from time 0, where nobody may have been seen."""
    first_entry = survival.entry.min()
    if first_entry <= _LATE_FIRST_ENTRY * survival.time.max():
        return
    assumption = "takes it to be zero"
    if all(baseline.kind.is_parametric for baseline in estimate.baselines):
        assumption = "extends the baseline back to 0"
    estimate.notes.append(
        f"Nobody enters before time {first_entry:g}, so the data cannot identify the hazard before "
        f"it. The truncated likelihood {assumption}. "
        "If time is age, consider entry: conditional."
    )


def note_infinite_hazard(
    estimate: Estimate,
    part: BaselinePart,
    changes_between: Callable[[Floats, Ints, int], tuple[Floats, Floats]],
    root: Floats,
) -> None:
    """Near time 0, a hazard with log(time) in it is t^p, and its integral is infinite if p <= -1.

    p is linear in the random effects, whose covariance has this `root`.
    """
    episodes = part.episodes
    times = episodes.stop.max() * _NEAR_ZERO
    share = 0.0
    for b in np.flatnonzero(part.is_parametric):  # The others have no mass before the first event.
        baseline = estimate.baselines[b]
        cause = part.cause[b]
        is_at_risk = part.clocks[cause].is_at_risk & (part.of_episode[:, cause] == b)
        mean, slopes = changes_between(
            times, np.flatnonzero(is_at_risk & (episodes.start == 0)), cause
        )
        mean += np.diff(baseline.kind.log_hazard(baseline.values, times))
        sd = np.linalg.norm(slopes @ root, axis=1)
        share += ndtr((-np.diff(np.log(times)) - mean) / sd).sum() / episodes.is_first.sum()
    if share * estimate.n_units > _NEGLIGIBLE_SUBJECTS:
        one_in = float(f"{max(1 / share, 1):.1g}")
        estimate.notes.append(
            "The fitted hazard has an infinite integral from time 0 for about 1 subject in "
            f"{one_in:,.0f}, as it can with tt(log(time)). The estimates and their standard errors "
            "then depend on where that integral is cut off. Use a function that is finite at 0, "
            "such as log(1 + time), or an unspecified baseline."
        )


def fail_without_finite_baseline(estimate: Estimate) -> bool:
    """After late entry, a Weibull hazard can be fitted to fall faster than 1 / t."""
    if np.isfinite(estimate.values).all() or estimate.failure:
        return False
    estimate.fail(
        "The hazard falls faster than any Weibull hazard can. Try another baseline.",
        converged=False,
    )
    return True
