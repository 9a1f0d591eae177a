"""The frailty mixture alone, which Elashoff, Li and Li (2007) set beside their joint model."""

import numpy as np

from jmsim.data.model_data import ModelData
from jmsim.engine.mixture import e_step as causes
from jmsim.engine.mixture.e_step import CauseCoefficients, CausePosterior, Risks
from jmsim.engine.mixture.frailty import EcmResult, stopped_ecm
from jmsim.engine.mixture.information import cause_scores
from jmsim.engine.numerics.quadrature import hermite_rule
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.fitting.mixture import pack_risks, starting_jumps
from jmsim.fitting.standard_errors import covariance_of
from jmsim.specs.fit_options import FrailtyOptions
from jmsim.specs.models import FrailtySpec
from jmsim.structure.parameters import with_given_values

_NODES = 10
_PLACE_OF_STATUS = np.array([1, 0, 2])  # The ECM wants the censored between the two causes.


class FrailtyEstimator(Estimator):
    """Covariates are not centred: where the iteration stops depends on its path."""

    title = "Frailty mixture by stopped ECM (not a maximum-likelihood estimate)"

    def __init__(self, spec: FrailtySpec, data: ModelData) -> None:
        super().__init__(spec, data, n_causes=2)
        if (found := data.events.status.max()) != 2:
            raise InputError(f"The frailty mixture takes two causes, and the data have {found}.")

    def estimate(
        self,
        data: ModelData,
        options: FrailtyOptions,
        threads: Threads,
        near: Estimate | None = None,
    ) -> Estimate:
        survival = data.events.take(np.argsort(_PLACE_OF_STATUS[data.events.status], kind="stable"))
        assert survival.cause is not None
        first, second = self.structure.hazards.values()
        assert first.odds is not None
        variance = self.structure.effects.parameters
        parameters = [*first.odds.parameters, *first.parameters, *second.parameters, *variance]
        given = options.given_start([parameter.name for parameter in parameters])
        defaults = np.append(np.zeros(len(parameters) - 1), 1.0)
        start = near.values if near else with_given_values(parameters, defaults, given)
        s = len(survival.cause.names)
        risks, _ = pack_risks(survival, 2, survival.cause.values, survival.covariates.values)
        fit = stopped_ecm(
            risks,
            hermite_rule(_NODES),
            logit=np.append(start[:s], 1.0)[None],
            hazard=start[s:-1].reshape(2, -1).copy(),
            variance=start[-1],
            jumps=starting_jumps(risks) / np.e,
            tolerance=options.tolerance,
            max_iterations=options.max_iterations,
        )
        values = np.concatenate([fit.logit[0, :-1], fit.hazard.ravel(), [fit.variance]])
        posterior = _posterior(risks, fit)
        cause = survival.status - 1
        last_row = risks.row_start[1:] - 1
        at_event = posterior.relative[cause, last_row][cause >= 0]
        loglik = posterior.loglik.sum() + np.log(at_event).sum() + risks.events @ np.log(fit.jumps)
        estimate = Estimate(
            self.structure,
            parameters,
            values,
            loglik=loglik,
            iterations=fit.iterations,
            converged=True,
            n_units=data.n_subjects,
        )
        if not (np.isfinite(values).all() and np.isfinite(loglik)):
            estimate.fail(
                "The stopped ECM diverged. A coefficient may have no finite estimate.",
                converged=False,
            )
            return estimate
        if not fit.settled:
            estimate.notes.append(f"{options.cap_in_words}.")
        if options.se != "none":
            moments = posterior.moments
            scores = np.delete(cause_scores(risks, fit.jumps, moments, posterior.relative), s, 1)
            variance_score = (moments.plain[1, 1] - fit.variance) / (2 * fit.variance**2)
            scores = np.column_stack([scores, variance_score])
            # Huge SEs are this model's nature, so only a matrix with no inverse is a failure.
            estimate.covariance = covariance_of(estimate, scores.T @ scores, parameters)
        return estimate


def _posterior(risks: Risks, fit: EcmResult) -> CausePosterior:
    """The mixture's whole E-step where the ECM stopped, for the likelihood and the scores."""
    cumulative = causes.cumulative_hazards(risks, fit.jumps)
    coefficients = CauseCoefficients(fit.logit, fit.hazard, cumulative)
    sd = np.full((1, 1, len(risks.status)), np.sqrt(fit.variance))
    return causes.e_step(risks, coefficients, hermite_rule(_NODES), np.zeros(sd.shape), sd, 0)
