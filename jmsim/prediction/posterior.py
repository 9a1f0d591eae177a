"""Many subjects' random effects, given their measurements and their survival so far.

It works in z, where b = root z, so that z is standard normal beforehand and a singular covariance
needs no care.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.families import Family
from jmsim.components.families.base import CURVATURE, LOG_DENSITY, SCORE
from jmsim.data.outcomes import Measured
from jmsim.engine import prediction
from jmsim.engine.numerics.quadrature import Rule, hermite_rule, sobol_rule, space_filling_rule
from jmsim.engine.numerics.transforms import MULTIPLIER, SLOPES
from jmsim.engine.prediction import AtNodes, HazardAtoms
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor
from jmsim.structure.population import Population
from jmsim.structure.transforms import functions_at, total_at

How = Literal["mean", "mode"]

_MOST_STEPS = 400
# An axis along which a log hazard's SD is at most this much gets so many nodes.
_REACHES = (0.003, 0.08, 0.25, 0.5, 0.9, 1.5, 2.5)
_NODES = np.array([1, 2, 3, 5, 9, 15, 27, 45])
_MOST_NODES = 3000
_FARTHEST_REACH = 6.0
_NODES_FAR_OUT = 8192
_LEAST_LOG_WEIGHT = -15
_LANES = 16
_WIDENING = 0.1  # Of a variance from a coarse rule, which may have missed some.
_MOST_NUMBERS = 1_000_000  # In one array over subjects, times and nodes.


class PredictorEvidence(NamedTuple):
    """A linear predictor at some measurements is known + z' b[effects]."""

    known: Floats
    z: Floats
    effects: slice


class MarkerEvidence(NamedTuple):
    """The measurements of a marker, or of one part of a hurdle, in order of their owners."""

    family: Family
    values: Floats
    owner: Ints
    observed: Measured
    predictors: list[PredictorEvidence]

    def densities(self, predictors: list[Floats], rows: Ints | slice = slice(None)) -> Floats:
        first, *others = predictors
        return self.family.densities(self.observed.take(rows), first, [*self.values, *others])


class EventTerms(NamedTuple):
    """Each of a subject's events has its hazard as a factor. This much of its log depends on b."""

    loading: Floats  # (subjects, effects)
    transforms: Floats  # (subjects, any, their columns)

    @classmethod
    def of(cls, at_times: HazardPredictor, is_event: Flags, population: Population) -> "EventTerms":
        """For one cause. `is_event` is (subjects, those times)."""
        transforms = is_event[..., None, None] * at_times.transforms(population)
        n, times, terms, columns = transforms.shape
        return cls(
            loading=(is_event[..., None] * at_times.loading(population)).sum(axis=1),
            transforms=transforms.reshape(n, times * terms, columns),
        )


def events_at_exit(population: Population, histories: Histories, status: Ints) -> list[EventTerms]:
    """Where each subject's landmark is its exit."""
    structure = population.structure
    exit = histories.landmark[:, None]
    return [
        EventTerms.of(
            HazardPredictor(structure, hazard, histories, exit),
            status[:, None] == hazard.status,
            population,
        )
        for hazard in structure.hazards.values()
    ]


class Candidates(NamedTuple):
    """Standard normal points, from which each subject's draws of b are picked by importance."""

    points: Floats  # (points, dimensions)
    shares: Floats
    """A point is picked where the weights add up to each of these."""


class Nodes(NamedTuple):
    """For some of the subjects, the points b = centre + spread x of (D52), and their weights."""

    subjects: Ints
    centre: Floats
    spread: Floats
    x: Floats  # (dimensions, nodes)
    weights: Floats  # (subjects, nodes)

    def linear(self, loading: Floats, effects: slice = slice(None)) -> Floats:
        """loading' b as (subjects, rows, nodes), from a loading of (subjects, rows, effects)."""
        at_centre = loading @ self.centre[:, effects, None]
        return at_centre + loading @ self.spread[:, effects] @ self.x

    def transformed(self, transforms: Floats) -> Floats | float:
        """Their sum as (subjects, nodes), from transforms that are (all subjects, any, columns)."""
        if not transforms.size:
            return 0.0
        return total_at(transforms[self.subjects], self.centre[..., None] + self.spread @ self.x)

    def at_events(self, events: Sequence[EventTerms]) -> Floats:
        """(subjects, nodes): the sum of those log hazards."""
        total = np.zeros((len(self.subjects), self.x.shape[1]))
        for loading, transforms in events:
            total += self.linear(loading[self.subjects, None])[:, 0] + self.transformed(transforms)
        return total

    @property
    def mean(self) -> Floats:
        return self.centre + (self.spread @ (self.weights @ self.x.T)[..., None])[..., 0]

    def average(self, values: Floats) -> Floats:
        """Over the last axis."""
        return np.einsum("i...q,iq->i...", values, self.weights)

    def curves(self, atoms: HazardAtoms, landmark: Floats, times: Floats) -> AtNodes:
        """The arguments are for all the subjects."""
        some = self.subjects
        return prediction.at_nodes(
            atoms, some, self.centre, self.spread, self.x, landmark[some], times[some]
        )

    def reweighted(self, log_ratio: Floats) -> "Nodes":
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights) + log_ratio
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        return self._replace(weights=weights / weights.sum(axis=1, keepdims=True))

    def averaged_or_picked(self, values: Floats, candidates: Candidates | None) -> Floats:
        """The nodes' axis, which is the last, becomes that of the average or of the draws."""
        if candidates is None:
            return self.average(values)[..., None]
        reached = np.cumsum(self.weights, axis=1)[:, None, :-1]
        chosen = (reached < candidates.shares[:, None]).sum(axis=2)
        return np.moveaxis(values[np.arange(len(chosen))[:, None], ..., chosen], 1, -1)


def _by_owner(values: Floats, owner: Ints, n: int) -> Floats:
    """Sums over the first axis."""
    sums = np.zeros((n, *values.shape[1:]))
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    if len(firsts):
        sums[owner[firsts]] = np.add.reduceat(values, firsts)
    return sums


class PosteriorAtLandmark:
    """(D50). The normal markers and the prior are one quadratic in z, and the rest is apart."""

    def __init__(
        self,
        root: Floats,
        markers: list[MarkerEvidence],
        atoms: HazardAtoms,
        landmark: Floats,
        events: Sequence[EventTerms] = (),
    ) -> None:
        self.events = events
        self.root = root
        self.atoms = atoms
        self.landmark = landmark
        self.others = [marker for marker in markers if not marker.family.has_closed_form]
        normal = [marker for marker in markers if marker.family.has_closed_form]
        _, score, curvature = self._of_markers(normal, np.zeros((len(landmark), len(root))))
        self.shift = sum((own.loading for own in events), score) @ root
        self.precision = np.eye(len(root)) + root.T @ curvature @ root

    def _of_markers(
        self, markers: list[MarkerEvidence], b: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Their log-likelihood at one b for each subject, with its score and curvature."""
        n, r = b.shape
        height = np.zeros(n)
        score = np.zeros((n, r))
        curvature = np.zeros((n, r, r))
        for marker in markers:
            owner = marker.owner
            at_b = [
                own.known + (own.z * b[owner, own.effects]).sum(axis=1) for own in marker.predictors
            ]
            rows = marker.densities([predictor[None] for predictor in at_b])[:, 0]
            height += _by_owner(rows[LOG_DENSITY], owner, n)
            for k, (_, z, effects) in enumerate(marker.predictors):
                score[:, effects] = _by_owner(z * rows[SCORE + 2 * k, :, None], owner, n)
                products = z[:, :, None] * (z * rows[CURVATURE + 2 * k, :, None])[:, None]
                curvature[:, effects, effects] = _by_owner(products, owner, n)
        return height, score, curvature

    def _expansion(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        b = z @ self.root.T
        height, score, curvature = self._of_markers(self.others, b)
        for _, transforms in self.events:
            g, slope = functions_at(transforms, b[..., None])
            height += (transforms[..., MULTIPLIER] * g[..., 0]).sum(axis=1)
            score += (transforms[..., [MULTIPLIER]] * slope * transforms[..., SLOPES:]).sum(axis=1)
        past, gradient, bend = prediction.past_expansion(self.atoms, self.landmark, b)
        pull = (self.precision @ z[..., None])[..., 0]
        return (
            height - past + ((self.shift - pull / 2) * z).sum(axis=1),
            (score - gradient) @ self.root + self.shift - pull,
            self.root.T @ (curvature + bend) @ self.root + self.precision,
        )

    def _mode(self) -> tuple[Floats, Floats]:
        """By Newton's method, with the curvature there. A step that falls is halved."""
        mode = np.zeros(self.shift.shape)
        step = np.linalg.solve(self.precision, self.shift[..., None])[..., 0]
        peak = np.full(len(mode), -np.inf)
        curvature = self.precision.copy()
        is_moving = np.ones(len(mode), bool)
        for _ in range(_MOST_STEPS):
            height, score, there = self._expansion(mode + step)
            has_risen = is_moving & (height >= peak - 1e-6)
            mode[has_risen] += step[has_risen]
            peak[has_risen] = height[has_risen]
            curvature[has_risen] = _invertible(there[has_risen])
            step[is_moving] /= 2
            newton = np.linalg.solve(curvature[has_risen], score[has_risen, :, None])
            step[has_risen] = newton[..., 0]
            is_moving &= np.abs(step).max(axis=1, initial=0) > 1e-4  # What is left is its square.
            if not is_moving.any():
                break
        return mode + step * ~is_moving[:, None], curvature

    def nodes(
        self,
        times: Floats,
        how: How,
        candidates: Candidates | None = None,
        *,
        is_dense: bool = False,
        numbers_at_a_node: int = 0,
    ) -> Iterator[tuple[Nodes, AtNodes]]:
        """For some subjects at a time, with the curves at their nodes.

        `is_dense` asks for nodes along every axis, even one that the hazard does not see.
        `numbers_at_a_node` are those that the caller will hold for each subject.
        """
        mode, curvature = self._mode()
        frame = np.linalg.inv(np.linalg.cholesky(curvature)).transpose(0, 2, 1)
        n, r = mode.shape
        if how == "mean" and any(own.z.size for m in self.others for own in m.predictors[1:]):
            mode, frame = self._moments(mode, frame)
        if candidates:
            # They are the same for every horizon, so the frame is not turned.
            rules = [(np.arange(n), Rule(candidates.points, np.zeros(len(candidates.points))))]
        elif how == "mode" or not r:
            rules = [(np.arange(n), Rule(np.zeros((1, r)), np.zeros(1)))]
        else:
            turned, reach = self._turned(frame, times)
            # Far out, survival given b is nearly 0 or 1. Its nodes are then dense, and are the
            # same for every horizon, so that survival cannot rise from one to the next.
            is_far = ~(reach.max(axis=1) <= _FARTHEST_REACH)
            frame = np.where(is_far[:, None, None], frame, turned)
            near = np.flatnonzero(~is_far)
            is_full = is_dense or bool(self.others) or self.atoms.transforms.size > 0
            of_near = [(slice(None), full_rule(r))] if is_full else _rules_for(reach[near])
            rules = [(near[some], rule) for some, rule in of_near if len(near)]
            if is_far.any():
                rules.append((np.flatnonzero(is_far), sobol_rule(r, _NODES_FAR_OUT)))
        for members, rule in rules:
            yield from self._by_rule(members, rule, mode, frame, times, numbers_at_a_node)

    def _by_rule(
        self,
        members: Ints,
        rule: Rule,
        centre: Floats,
        frame: Floats,
        times: Floats,
        numbers_at_a_node: int = 0,
    ) -> Iterator[tuple[Nodes, AtNodes]]:
        numbers = len(rule.nodes) * (times.shape[1] + 4 + numbers_at_a_node)
        size = max(_MOST_NUMBERS // numbers, 1)
        for some in np.array_split(members, -(-len(members) // size)):
            nodes = Nodes(
                subjects=some,
                centre=centre[some] @ self.root.T,
                spread=self.root @ frame[some],
                x=np.ascontiguousarray(rule.nodes.T),
                weights=np.ones((1, 1)),
            )
            curves = nodes.curves(self.atoms, self.landmark, times)
            log_weights = rule.log_weights + (rule.nodes**2).sum(axis=1) / 2
            log_weights = log_weights + self._quadratic(some, centre, frame, rule.nodes)
            log_weights += self._of_others(nodes) - curves.past.sum(axis=1)
            for _, transforms in self.events:
                log_weights += nodes.transformed(transforms)
            yield nodes.reweighted(log_weights), curves

    def _moments(self, mode: Floats, frame: Floats) -> tuple[Floats, Floats]:
        """The mean and a root of the variance, roughly.

        Where the dispersion is a subject's own, the posterior is a funnel, and its mode is in the
        neck. Nodes about the mode would then miss much of it.
        """
        n, r = mode.shape
        rule = space_filling_rule(r, 1)
        mean, root = mode.copy(), frame.copy()
        for nodes, _ in self._by_rule(np.arange(n), rule, mode, frame, np.empty((n, 0))):
            some = nodes.subjects
            shift = nodes.weights @ rule.nodes
            deviations = rule.nodes - shift[:, None]
            variance = (deviations * nodes.weights[..., None]).transpose(0, 2, 1) @ deviations
            mean[some] += (frame[some] @ shift[..., None])[..., 0]
            root[some] = frame[some] @ np.linalg.cholesky(variance + _WIDENING * np.eye(r))
        return mean, root

    def _turned(self, frame: Floats, times: Floats) -> tuple[Floats, Floats]:
        """To the principal axes of the hazard's loadings, with the largest loading on each."""
        last = np.maximum(times.max(axis=1, initial=0), self.landmark)
        moments, _ = prediction.loading_moments(self.atoms, last, self.root @ frame)
        frame = frame @ np.linalg.eigh(moments)[1][..., ::-1]
        return frame, prediction.loading_moments(self.atoms, last, self.root @ frame)[1]

    def _quadratic(self, some: Ints, mode: Floats, frame: Floats, x: Floats) -> Floats:
        """The log of the prior and the normal markers at the nodes, less that at the mode."""
        turn = frame[some].transpose(0, 2, 1)
        slope = turn @ (self.shift[some, :, None] - self.precision[some] @ mode[some, :, None])
        bend = turn @ self.precision[some] @ frame[some]
        squares = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
        return slope[..., 0] @ x.T - bend.reshape(len(some), -1) @ squares.T / 2

    def _of_others(self, nodes: Nodes) -> Floats | float:
        total: Floats | float = 0.0
        place = np.full(len(self.landmark), -1)
        place[nodes.subjects] = np.arange(len(nodes.subjects))
        for marker in self.others:
            rows = np.flatnonzero(place[marker.owner] >= 0)
            among = place[marker.owner[rows]]
            at_nodes = []
            for known, z, effects in marker.predictors:
                at_centre = known[rows] + (z[rows] * nodes.centre[among, effects]).sum(axis=1)
                slopes = (z[rows, None] @ nodes.spread[among, effects])[:, 0]
                at_nodes.append(at_centre + nodes.x.T @ slopes.T)
            densities = marker.densities(at_nodes, rows)
            total = total + _by_owner(densities[LOG_DENSITY].T, among, len(nodes.subjects))
        return total


def _invertible(curvature: Floats) -> Floats:
    """Far from the mode, a vast hazard can swamp the prior's part in the rounding."""
    ridge = 1e-14 * np.trace(curvature, axis1=1, axis2=2)
    return curvature + ridge[:, None, None] * np.eye(curvature.shape[1])


def full_rule(dimensions: int) -> Rule:
    return space_filling_rule(dimensions, 4 if dimensions <= 2 else 3)


@cache
def _trimmed_rule(*sizes: int) -> Rule:
    """A grid's heaviest nodes, in a number that fills the kernel's vector registers."""
    nodes, log_weights = hermite_rule(*sizes)
    order = np.argsort(-log_weights, kind="stable")
    needed = np.count_nonzero(log_weights > _LEAST_LOG_WEIGHT)
    kept = np.resize(order, -(-needed // _LANES) * _LANES)
    is_new = np.arange(len(kept)) < len(order)
    return Rule(nodes[kept], np.where(is_new, log_weights[kept], -np.inf))


def _rules_for(reach: Floats) -> list[tuple[Ints, Rule]]:
    """Each rule, with the subjects whom it suits."""
    levels = np.searchsorted(_REACHES, np.nan_to_num(reach))
    _, firsts, kind = np.unique(
        levels.astype(np.uint8).view(f"V{levels.shape[1]}"), return_index=True, return_inverse=True
    )
    found = []
    for k, first in enumerate(firsts):
        sizes = _NODES[levels[first]].tolist()
        is_small = np.prod(sizes, dtype=float) <= _MOST_NODES
        rule = _trimmed_rule(*sizes) if is_small else space_filling_rule(len(sizes), 4)
        found.append((np.flatnonzero(kind == k), rule))
    return found
