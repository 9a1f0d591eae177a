"""The finished terms of the hazards, standardised for the engine and checked to be identified."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.associations import TRANSFORMS, transformed
from jmsim.data.model_data import ModelData
from jmsim.engine.hazard.segments import Segments
from jmsim.engine.hazard.terms import LogHazardTerms, TransformedTerm
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.errors import InputError
from jmsim.fitting.estimate import Units
from jmsim.fitting.hazard.curves import Curves
from jmsim.fitting.hazard.episodes import Episodes
from jmsim.structure.hazards import Centre
from jmsim.structure.parameters import Parameter

_EQUAL_STEPS = np.linspace(0, 1, 33)  # Through the follow-up.

LINEAR, FACTOR, ARGUMENT = range(3)
"""A term's role. The last two are its parts in a transformed association, as in (D66)."""


@dataclass(kw_only=True)
class HazardTerms:
    """`coefficient`, `cause`, `effect`, `multiplier` and `role` have an entry for each term."""

    data: ModelData
    episodes: Episodes
    parameters: list[Parameter]
    """A frailty's first loading comes first, and is not reported. See `MarkerPart`."""
    covariate_places: list[slice]
    coefficient: Ints
    cause: Ints
    effect: Ints
    multiplier: Ints
    role: Ints
    transforms: dict[int, str]
    """By coefficient, the g of each association that has one."""
    multipliers: Floats
    curves: Curves
    mixing: Floats
    """(curves, terms): each term's own curve, as a sum of those."""
    n_random: int
    known: tuple[Floats, Floats]
    """The user's fixed effects are the first, plus the second times the engine's."""

    def __post_init__(self) -> None:
        time = self.data.events.time
        some_exits = time[:: len(time) // 32 + 1]
        start = self.episodes.start.min()
        if self.curves.has_tt:  # At time 0, log(time) would swamp the other probes.
            start = self.episodes.stop[self.episodes.status > 0].min()
            some_exits = np.maximum(some_exits, start)
        self._steps = start + _EQUAL_STEPS * (time.max() - start)
        self.probed = self.at(np.concatenate([self._steps, some_exits]))
        """(times, terms), first at equal steps."""
        self._keep(np.flatnonzero(self.probed.any(axis=0)))  # Not an intercept's slope, say.
        self.is_random = self.effect < self.n_random
        self.is_fixed = ~self.is_random & (self.effect < self.n_random + len(self.known[0]))
        self.is_constant = bool(
            (np.ptp(self.probed, axis=0) <= 1e-7 * np.abs(self.probed[0])).all()
        )
        self.typical_multiplier = np.sqrt((self.multipliers**2).mean(axis=0))[self.multiplier]
        self.scales = self._typical_sizes()
        """The engine's covariate of each coefficient is the user's over this, and so near 1."""
        self._events = np.flatnonzero(self.episodes.status)
        is_own = self.episodes.status[self._events, None] == 1 + self.cause
        self._transform_means = [self._standardise_transformed(own) for own in self.transforms]
        divisors = np.where(self.role == ARGUMENT, 1.0, self.scales[self.coefficient])
        self.mixing /= divisors
        self.probed /= divisors
        self._at_events = is_own * self.values(self._events, self.episodes.stop[self._events])
        means = self._at_events.sum(axis=0) / np.maximum(is_own.sum(axis=0), 1)
        self.centre = np.where(self.is_fixed & (self.role == LINEAR), means, 0.0)
        """With it, a change in the fixed effects hardly moves the best baseline."""
        self._at_events -= is_own * self.centre

    def _keep(self, terms: Ints) -> None:
        self.coefficient = self.coefficient[terms]
        self.cause = self.cause[terms]
        self.effect = self.effect[terms]
        self.multiplier = self.multiplier[terms]
        self.role = self.role[terms]
        self.mixing = self.mixing[:, terms]
        self.probed = self.probed[:, terms]

    def at(self, times: Floats) -> Floats:
        """(times, terms): the curves."""
        return self.curves(times) @ self.mixing

    def values(self, episodes: Ints, times: Floats) -> Floats:
        """(episodes, terms): multiplier x curve, at a time for each."""
        return self.multipliers[episodes][:, self.multiplier] * self.at(times)

    def _typical_sizes(self) -> Floats:
        """An association's root mean square, if the engine's random effects had unit variance.

        One that has no random part takes the size of the rest instead.
        """
        squares = (self.probed[: len(_EQUAL_STEPS)] ** 2).mean(axis=0) * self.typical_multiplier**2
        count = len(self.parameters)
        of_random = np.bincount(self.coefficient, squares * self.is_random, count)
        effects = np.concatenate([np.zeros(self.n_random), self.known[0], [1.0]])[self.effect]
        sizes = np.where(
            of_random > 0, of_random, np.bincount(self.coefficient, squares * effects**2, count)
        )
        return np.sqrt(np.where(sizes > 0, sizes, 1.0))

    def _terms_of(self, coefficient: int, role: int) -> Ints:
        return np.flatnonzero((self.coefficient == coefficient) & (self.role == role))

    def _standardise_transformed(self, coefficient: int) -> float:
        """Centre and scale it as it is at the events, at the first guess. Returns that centre."""
        (factor,) = self._terms_of(coefficient, FACTOR)
        events = self._events[self.episodes.status[self._events] == 1 + self.cause[factor]]
        if not len(events):
            return 0.0
        values = self.values(events, self.episodes.stop[events])
        argument = self._terms_of(coefficient, ARGUMENT)
        means = np.append(np.zeros(self.n_random), self.known[0])
        level = values[:, argument] @ means[self.effect[argument]]
        sd = np.linalg.norm(values[:, argument[self.is_random[argument]]], axis=1)
        around = level + np.clip(sd, 0.2, 2.0) * np.array([[-1], [0], [1]])
        low, middle, high = values[:, factor] * transformed(self.transforms[coefficient], around)
        self.scales[coefficient] = np.sqrt(np.mean((high - low) ** 2)) / 2 or 1.0
        constant = self._terms_of(coefficient, LINEAR)
        self.mixing[:, constant] *= -middle.mean()
        self.probed[:, constant] *= -middle.mean()
        return float(middle.mean())

    def transformed(self, owner: Ints, outer: Ints) -> tuple[TransformedTerm, ...]:
        """`owner` is the engine's subject of each episode."""
        found = []
        for coefficient, transform in self.transforms.items():
            argument = self._terms_of(coefficient, ARGUMENT)
            terms = np.append(self._terms_of(coefficient, FACTOR), argument)
            is_own = self.episodes.status[self._events] == 1 + self.cause[terms[0]]
            subject = owner[self._events[is_own]]
            place = np.arange(len(subject)) - np.searchsorted(subject, subject)
            at_events = np.zeros((len(terms), 1 + place.max(initial=-1), owner[-1] + 1))
            at_events[:, place, subject] = self._at_events[is_own][:, terms].T
            read = self.effect[argument[self.is_random[argument]]]
            is_known = bool(np.isin(read, outer).all())
            found.append(TransformedTerm(TRANSFORMS.index(transform), terms, at_events, is_known))
        return tuple(found)

    @property
    def _n_unreported(self) -> int:
        return self.covariate_places[0].start

    def add_to(self, units: Units) -> slice:
        jacobian = np.diag(1 / self.scales)
        hazards = self.data.events.hazards.values()
        for place, hazard in zip(self.covariate_places, hazards, strict=True):
            jacobian[place, place] = hazard.covariates.whitener[1:, 1:] / self.scales[place]
        reported = slice(self._n_unreported, None)
        return units.add(self.parameters[reported], jacobian[reported, reported])

    def centres(self, first: int) -> list[Centre]:
        """By cause. The estimate begins with the fixed effects, and has gamma from `first` on."""
        first -= self._n_unreported
        transformed = np.array(list(self.transforms), np.int64)
        means_of_transformed = np.array(self._transform_means)
        found = []
        for cause, hazard in enumerate(self.data.events.hazards.values()):
            is_chosen = self.is_fixed & (self.cause == cause) & (self.role == LINEAR)
            is_own = np.isin(transformed, self.coefficient[self.cause == cause])
            place = self.covariate_places[cause]
            centre = Centre(
                places=first + np.append(np.arange(place.start, place.stop), transformed[is_own]),
                means=np.append(hazard.covariates.root[0, 1:], means_of_transformed[is_own]),
                associations=first + self.coefficient[is_chosen],
                fixed_effects=self.effect[is_chosen] - self.n_random,
                column_means=self.centre[is_chosen] * self.scales[self.coefficient[is_chosen]],
            )
            found.append(centre)
        return found

    def for_engine(self, owner: Ints) -> LogHazardTerms:
        """`owner` is the engine's subject of each episode. The curves are left to `on_grid`."""
        at_event = np.zeros((owner[-1] + 1, len(self.effect), 1))
        np.add.at(at_event[..., 0], owner[self._events], self._at_events)
        return LogHazardTerms(
            coefficient=self.coefficient,
            cause=self.cause,
            multiplier=self.multiplier,
            centre=self.centre,
            multipliers=self.multipliers,
            curves=np.empty((0, 0)),
            at_event=at_event,
            n_coefficients=len(self.parameters),
        )

    @cached_property
    def is_unchanged(self) -> Flags:
        """(episodes, causes): whether the hazard's terms are those of the episode before."""
        is_same = np.ones((len(self.multipliers), len(self.covariate_places)), bool)
        if not self.episodes.is_first.all():
            for cause, column in enumerate(is_same.T):
                own = self.multipliers[:, np.unique(self.multiplier[self.cause == cause])]
                column[1:] = (own[1:] == own[:-1]).all(axis=1)
        return is_same

    def on_grid(
        self, grid: TimeGrid, segments: Segments, origins: Floats, breaks: Collection[float]
    ) -> tuple[Floats, Segments]:
        """The curves at the pseudo-times, and the segments that say which each reads.

        A segment whose clock was reset has pseudo-times of its own, as in (D61).
        """
        curves = self.at(grid.times)
        if not self.is_constant and len(reset := np.flatnonzero(origins)):
            width = grid.spread.shape[1]
            of_panel = grid.times[segments.first_time[reset, None] + np.arange(width)]
            times = origins[reset, None] + of_panel
            within = (origins[reset] + grid.atoms[segments.enter[reset]]).repeat(width)
            own = self.curves.continued(times.ravel(), within, breaks, self.data.events.time.max())
            first_time = segments.first_time.copy()
            first_time[reset] = len(curves) + width * np.arange(len(reset))
            segments = segments._replace(first_time=first_time)
            curves = np.vstack([curves, own @ self.mixing])
        return np.ascontiguousarray(curves.T), segments

    def path_length(self, gamma: Floats, covariance: Floats, known: Floats) -> float:
        """How far a typical subject's log hazard travels from one break to the next, at most."""
        moves = np.diff(self.probed[: len(_EQUAL_STEPS)], axis=0)
        moves *= gamma[self.coefficient] * self.typical_multiplier * (self.role == LINEAR)
        means = np.append(np.zeros(self.n_random), known)
        products = np.outer(means, means)
        products[: self.n_random, : self.n_random] = covariance
        among_terms = products[np.ix_(self.effect, self.effect)]
        edges = np.concatenate([self._steps[:1], sorted(self.curves.breaks()), self._steps[-1:]])
        lengths = []
        for cause in range(len(self.covariate_places)):
            of_cause = moves * (self.cause == cause)
            by_step = np.sqrt(np.abs((of_cause @ among_terms * of_cause).sum(axis=1)))
            by_step[0] = by_step[1]  # A curve can be infinite at 0, and then has panels of its own.
            travelled = np.interp(edges, self._steps, np.append(0, np.cumsum(by_step)))
            lengths.append(np.diff(travelled).max())
        return float(max(lengths))

    def changes_between(
        self, times: Floats, episodes: Ints, cause: int, gamma: Floats, known: Floats
    ) -> tuple[Floats, Floats]:
        """In each log relative hazard from one time to another: a constant, and slopes in b."""
        first, second = self.at(times)
        is_counted = (self.cause == cause) & (self.role == LINEAR)
        of_terms = (second - first) * gamma[self.coefficient] * is_counted
        to_effects = np.eye(self.n_random + len(known))[self.effect]
        on_effects = self.multipliers[episodes][:, self.multiplier] * of_terms @ to_effects
        return on_effects[:, self.n_random :] @ known, on_effects[:, : self.n_random]


_MOST_EPISODES = 400


def check_associations(terms: HazardTerms) -> None:
    """Each must add something to the covariates and to the associations before it."""
    is_association = np.array([p.component == "association" for p in terms.parameters], bool)
    has_random_part = np.bincount(terms.coefficient, terms.is_random, len(is_association)) > 0
    lacks_random_part = is_association & ~has_random_part
    if not terms.n_random or not (lacks_random_part.any() or _share_effects(terms)):
        return
    episodes = terms.episodes
    chosen = np.arange(len(episodes.stop))
    chosen = chosen[:: len(chosen) // _MOST_EPISODES + 1]
    starts = [place.start for place in terms.covariate_places]
    for start, end in pairwise([*starts, len(terms.parameters)]):
        of_cause = [own for own in range(start, end) if own not in terms.transforms]
        if _first_redundant(terms, of_cause, chosen) is None:
            continue
        # A rare level may be missing from that sample.
        redundant = _first_redundant(terms, of_cause, np.arange(len(episodes.stop)))
        if redundant is not None and is_association[redundant]:
            parameter = terms.parameters[redundant]
            raise (
                _repeated(parameter) if has_random_part[redundant] else _constant(terms, parameter)
            )


def _share_effects(terms: HazardTerms) -> bool:
    """Whether two of a cause's associations read the same random effect."""
    random = terms.is_random & (terms.role == LINEAR)
    readers = set(
        zip(
            *(column[random].tolist() for column in (terms.cause, terms.effect, terms.coefficient)),
            strict=True,
        )
    )
    return len(readers) > len({reader[:2] for reader in readers})


def _first_redundant(terms: HazardTerms, coefficients: list[int], chosen: Ints) -> int | None:
    """Each coefficient's covariate is a vector over episodes and effects.

    Of the part that is not random, only what differs between subjects at one time counts.
    """
    episodes = terms.episodes
    times = episodes.start[chosen] + (episodes.stop - episodes.start)[chosen] * 0.618
    values = terms.values(chosen, times)
    mean_multipliers = terms.multipliers[chosen].mean(axis=0)[terms.multiplier]
    values -= ~terms.is_random * mean_multipliers * terms.at(times)
    known = np.concatenate([np.ones(terms.n_random), terms.known[0], [1.0]])
    values *= known[terms.effect]
    dimension = np.minimum(terms.effect, terms.n_random)
    to_coefficient = terms.coefficient[:, None] == np.array(coefficients)
    products = values.T @ values * (dimension[:, None] == dimension) / len(chosen)
    gram = to_coefficient.T @ products @ to_coefficient
    sizes = np.diag(gram).copy()
    for j, coefficient in enumerate(coefficients):
        if gram[j, j] <= 1e-12 * sizes[j] + 1e-20:
            return coefficient
        gram -= np.outer(gram[j], gram[j]) / gram[j, j]
    return None


def _repeated(parameter: Parameter) -> InputError:
    return InputError(
        f"{parameter.name} is a combination of the associations before it, so the data cannot "
        "tell them apart. Drop one, or give the marker more random effects."
    )


def _constant(terms: HazardTerms, parameter: Parameter) -> InputError:
    what = f"The {parameter.term} of {parameter.outcome}"
    if parameter.outcome in terms.data.events.hazards:
        what = parameter.name
    return InputError(
        f"{what} does not differ between subjects, except as the hazard's covariates do. "
        f"Give the marker's random formula a term in '{terms.data.time_name}'."
    )
