"""A population's curves, one subject and one value of the random effects at a time.

    S(t) = the mean over subjects and b of exp(-the sum over causes of H_c(t | b))
    F_c(t) = the mean of the integral of S dH_c,   RMST(t) = the integral of S

The model has one marker with a random intercept and slope, whose whole value each hazard reads.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def curves(log_hazards, subjects, covariance, times, steps=1200):
    """`log_hazards(subject, t, b0, b1)` gives one for each cause. Times are those of the grid."""
    t = np.linspace(0, max(times), steps + 1)
    at = np.round(np.array(times) / t[1]).astype(int)
    z = np.stack(np.meshgrid(NODES, NODES)).reshape(2, -1)
    b0, b1 = (np.linalg.cholesky(covariance) @ z)[..., None]
    weights = np.outer(WEIGHTS, WEIGHTS).ravel() / WEIGHTS.sum() ** 2
    is_kept = weights > 1e-9
    found = []
    for subject in subjects:
        hazards = np.exp(log_hazards(subject, t, b0[is_kept], b1[is_kept]))
        survival = np.exp(-cumulative_trapezoid(hazards.sum(axis=0), t, initial=0))
        integrands = [survival, *(hazard * survival for hazard in hazards)]
        integrals = [cumulative_trapezoid(own, t, initial=0) for own in integrands]
        found.append([weights[is_kept] @ own[:, at] for own in (survival, *integrals)])
    survival, rmst, *incidences = np.mean(found, axis=0)
    return {"survival": survival, "rmst": rmst, "incidence": incidences}
