"""Kaplan and Meier's curves by group, and with competing risks Aalen and Johansen's.

They are kept as a baseline for each group and cause, so that a population's curves follow from
them as from any model's.
"""

from dataclasses import replace

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import ModelData, Survival
from jmsim.engine.hazard.kaplan_meier import kaplan_meier
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate, Estimator, Lazy
from jmsim.fitting.hazard.episodes import episodes_of
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.hazards import BaselineHazard
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.population import Population

_MOST_GROUPS = 100
_ALL_FAIL = 1 - 1e-15  # Its logarithm is finite.


class KaplanMeierEstimator(Estimator):
    title = "Kaplan-Meier estimate"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        strata = next(iter(self.structure.hazards.values())).strata
        if len(strata.names) > _MOST_GROUPS:
            raise InputError(
                f"The formula makes {len(strata.names):,} groups, and the limit is {_MOST_GROUPS}. "
                "Kaplan-Meier's estimate needs covariates with few values; use cut() for others."
            )

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        rows = next(iter(data.events.hazards.values()))
        first_rows = np.diff(data.events.subject, prepend=-1) > 0
        counts = np.bincount(rows.stratum[first_rows], minlength=len(rows.strata.names))
        groups = zip(rows.strata.names, counts, strict=True)
        return {"Groups": "; ".join(f"{name} ({count:,})" for name, count in groups if name)}

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        estimate = Estimate(
            self.structure,
            parameters=[],
            values=np.empty(0),
            loglik=np.nan,
            iterations=0,
            converged=True,
            n_units=data.n_subjects,
            covariance=np.empty((0, 0)),
        )
        survival = data.events
        variances = []
        for hazard in self.structure.hazards.values():
            stratum = survival.hazards[hazard.cause].stratum
            for code, name in enumerate(hazard.strata.names):
                kind, jumps, own = _jumps(survival, np.flatnonzero(stratum == code), hazard.status)
                baseline = BaselineHazard(kind, np.log(jumps), cause=hazard.cause, stratum=name)
                estimate.baselines.append(baseline)
                variances.append(own)
        no_slopes = [np.empty((len(own), 0)) for own in variances]
        estimate.jump_covariance = Lazy(JumpCovariance, no_slopes, variances)
        return estimate


def _jumps(
    survival: Survival, rows: Ints, cause: int
) -> tuple[UnspecifiedBaseline, Floats, Floats]:
    """With which exp(-the sum of all causes' jumps) is the product-limit estimate.

    Also Greenwood's variance of each log jump.
    """
    group = episodes_of(survival, cuts=[]).take(rows)
    curve = kaplan_meier(group.stop, group.status > 0, group.start)
    kind = UnspecifiedBaseline(group.stop[group.status == cause])
    place = np.searchsorted(curve.times, kind.times)
    failing = curve.events[place]
    at_risk = curve.at_risk[place]
    jumps = -np.log1p(-np.minimum(failing / at_risk, _ALL_FAIL)) * kind.events / failing
    variances = kind.events / (at_risk * np.maximum(at_risk - failing, 1))
    return kind, jumps, variances / jumps**2


def each_cause_alone(population: Population) -> tuple[Population, list[Floats]]:
    """With the jumps that treat other causes as censoring, which differ only where causes tie.

    Also, for each baseline, the factors by which that changes the SEs of its log jumps.
    """
    baselines = []
    factors = []
    for own in population.baselines:
        assert isinstance(own.kind, UnspecifiedBaseline)
        times = own.kind.times
        causes = [other for other in population.baselines if other.stratum == own.stratum]
        of_all = sum(np.exp(other.kind.log_hazard(other.values, times)) for other in causes)
        jumps = np.exp(own.values)
        failing = -np.expm1(-of_all)
        share = failing * jumps / of_all
        alone = -np.log1p(-np.minimum(share, _ALL_FAIL))
        one_subject = share / own.kind.events
        left = np.maximum(1 - failing, one_subject) / np.maximum(1 - share, one_subject)
        baselines.append(own._replace(values=np.log(alone)))
        factors.append(np.sqrt(left) * jumps / alone)
    return replace(population, baselines=baselines), factors
