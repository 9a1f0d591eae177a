"""Many subjects' random effects, given their measurements and their survival so far.

It works in z, where b = root z, so that z is standard normal beforehand and a singular covariance
needs no care.
"""

from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.families import Family
from jmsim.components.families.base import CURVATURE, LOG_DENSITY, SCORE
from jmsim.data.outcomes import Measured
from jmsim.engine import prediction
from jmsim.engine.numerics.quadrature import Rule, hermite_rule, sobol_rule, space_filling_rule
from jmsim.engine.prediction import AtNodes, HazardAtoms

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
_MOST_NUMBERS = 1_000_000  # In one array over subjects, times and nodes.


class MarkerEvidence(NamedTuple):
    """Measurements, in order of their owners. Their predictor is known + z' b[random]."""

    family: Family
    values: Floats
    owner: Ints
    observed: Measured
    known: Floats
    z: Floats
    random: slice


class Candidates(NamedTuple):
    """Standard normal points, from which each subject's draws of b are picked by importance."""

    points: Floats  # (points, dimensions)
    shares: Floats
    """A point is picked where the weights add up to each of these."""


class Nodes(NamedTuple):
    """For some of the subjects, the points b = centre + spread x of (D48), and their weights."""

    subjects: Ints
    centre: Floats
    spread: Floats
    x: Floats  # (dimensions, nodes)
    weights: Floats  # (subjects, nodes)

    def linear(self, loading: Floats, effects: slice = slice(None)) -> Floats:
        """loading' b as (subjects, rows, nodes), from a loading of (subjects, rows, effects)."""
        at_centre = loading @ self.centre[:, effects, None]
        return at_centre + loading @ self.spread[:, effects] @ self.x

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
    """(D46). The normal markers and the prior are one quadratic in z, and the rest is apart."""

    def __init__(
        self,
        root: Floats,
        markers: list[MarkerEvidence],
        atoms: HazardAtoms,
        landmark: Floats,
        score_of_events: Floats | float = 0.0,
    ) -> None:
        """The log hazards at earlier events are linear in b, with that score."""
        self.root = root
        self.atoms = atoms
        self.landmark = landmark
        self.others = [marker for marker in markers if not marker.family.has_closed_form]
        normal = [marker for marker in markers if marker.family.has_closed_form]
        _, score, curvature = self._of_markers(normal, np.zeros((len(landmark), len(root))))
        self.shift = (score + score_of_events) @ root
        self.precision = np.eye(len(root)) + root.T @ curvature @ root

    def _of_markers(
        self, markers: list[MarkerEvidence], b: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Their log-likelihood at one b for each subject, with its score and curvature."""
        n, r = b.shape
        height = np.zeros(n)
        score = np.zeros((n, r))
        curvature = np.zeros((n, r, r))
        for family, values, owner, observed, known, z, effects in markers:
            predictor = known + (z * b[owner, effects]).sum(axis=1)
            rows = family.densities(observed, predictor[None], values)[:, 0]
            height += _by_owner(rows[LOG_DENSITY], owner, n)
            score[:, effects] = _by_owner(z * rows[SCORE, :, None], owner, n)
            products = z[:, :, None] * (z * rows[CURVATURE, :, None])[:, None]
            curvature[:, effects, effects] = _by_owner(products, owner, n)
        return height, score, curvature

    def _expansion(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        b = z @ self.root.T
        height, score, curvature = self._of_markers(self.others, b)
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
            is_full = is_dense or bool(self.others)
            of_near = [(slice(None), full_rule(r))] if is_full else _rules_for(reach[near])
            rules = [(near[some], rule) for some, rule in of_near if len(near)]
            if is_far.any():
                rules.append((np.flatnonzero(is_far), sobol_rule(r, _NODES_FAR_OUT)))
        for members, rule in rules:
            numbers = len(rule.nodes) * (times.shape[1] + 4 + numbers_at_a_node)
            size = max(_MOST_NUMBERS // numbers, 1)
            for some in np.array_split(members, -(-len(members) // size)):
                nodes = Nodes(
                    subjects=some,
                    centre=mode[some] @ self.root.T,
                    spread=self.root @ frame[some],
                    x=np.ascontiguousarray(rule.nodes.T),
                    weights=np.ones((1, 1)),
                )
                curves = nodes.curves(self.atoms, self.landmark, times)
                log_weights = rule.log_weights + (rule.nodes**2).sum(axis=1) / 2
                log_weights = log_weights + self._quadratic(some, mode, frame, rule.nodes)
                log_weights += self._of_others(nodes) - curves.past.sum(axis=1)
                yield nodes.reweighted(log_weights), curves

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
        for family, values, owner, observed, known, z, effects in self.others:
            rows = np.flatnonzero(place[owner] >= 0)
            among = place[owner[rows]]
            at_centre = known[rows] + (z[rows] * nodes.centre[among, effects]).sum(axis=1)
            slopes = (z[rows, None] @ nodes.spread[among, effects])[:, 0]
            densities = family.densities(
                observed.take(rows), at_centre + nodes.x.T @ slopes.T, values
            )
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
