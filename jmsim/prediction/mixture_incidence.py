"""The mixture model's cumulative incidence."""

import numpy as np
from scipy.special import softmax

from jmsim.arrays import Floats
from jmsim.data.model_data import Survival
from jmsim.data.new_rows import encode
from jmsim.data.table import Table
from jmsim.engine.numerics.quadrature import normal_rule
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import symmetric


def cumulative_incidence(
    survival: Survival, estimate: Estimate, covariates: Table, times: Floats
) -> Floats:
    """(rows, causes, times): E[pi_k(U) (1 - S_k(t | U))], over U ~ N(0, D)."""
    assert survival.cause is not None
    w = encode(survival.cause.coding, covariates)
    x = encode(survival.covariates.coding, covariates)[:, 1:]
    variances, axes = np.linalg.eigh(symmetric(estimate.values_of("covariance")))
    rule = normal_rule(len(axes), 4)
    u = rule.nodes @ (axes * np.sqrt(np.abs(variances))).T
    causes = len(estimate.baselines)
    logits = np.zeros((len(w), causes, len(u)))
    failed = np.empty((len(w), causes, len(u), len(times)))
    for k, baseline in enumerate(estimate.baselines):
        cause = str(k + 1)
        if k < causes - 1:
            alpha, theta = np.split(estimate.values_of("cause", cause), [w.shape[1]])
            logits[:, k] = (w @ alpha)[:, None] + u @ theta
        of_covariates = (x - baseline.centre.means) @ estimate.values_of("survival", cause)
        relative = np.exp(of_covariates[:, None] + u @ estimate.values_of("association", cause))
        atoms = baseline.kind.atoms(baseline.values, times)
        until = np.searchsorted(atoms.times, times, "right")
        if np.any(atoms.tied):
            for row, own in enumerate(relative):
                running = np.cumsum(atoms.cumulative_hazards(own[:, None] * atoms.masses), axis=1)
                failed[row, k] = -np.expm1(-np.pad(running, ((0, 0), (1, 0)))[:, until])
        else:
            cumulative = np.append(0, np.cumsum(atoms.masses))[until]
            failed[:, k] = -np.expm1(-relative[..., None] * cumulative)
    probabilities = softmax(logits, axis=1) * np.exp(rule.log_weights)
    return np.einsum("ikq,ikqt->ikt", probabilities, failed)
