"""Equations (1) to (3) of Zhang, Charalambous and Foster (2022), on scipy's distributions."""

import numpy as np
from scipy.stats import multivariate_normal, norm, weibull_min

from tests.twins.markers import columns, terms_of, values_of


def covariance(theta, times, schedule, within, cross):
    """Of (z_t, y)."""
    matrix = np.eye(len(times) + 1)
    for j, t in enumerate(times):
        matrix[0, 1 + j] = matrix[1 + j, 0] = {
            "constant": lambda: theta["copula:rho_ty"],
            "arma": lambda t=t: (
                theta["copula:gamma"] * theta["copula:rho_ty"] ** (schedule[-1] - t)
            ),
            "unstructured": lambda t=t: theta[f"copula:rho_ty[{t:g}]"],
            "none": lambda: 0,
        }[cross]()
        for k, s in enumerate(times[:j]):
            power = {"ar1": t - s, "ar1-index": schedule.index(t) - schedule.index(s)}.get(
                within, 1
            )
            name = f"copula:rho_y[{s:g},{t:g}]" if within == "unstructured" else "copula:rho_y"
            matrix[1 + j, 1 + k] = matrix[1 + k, 1 + j] = theta[name] ** power
    sds = [
        1,
        *(theta.get(f"residual:y:sigma[{t:g}]", theta.get("residual:y:sigma")) for t in times),
    ]
    return matrix * np.outer(sds, sds)


def loglik(theta, data, subjects, within, cross):
    r, schedule = theta["baseline:shape"], sorted(set(data["time"]))
    linear = columns(terms_of(theta, "survival:"), dict(subjects)) @ values_of(theta, "survival:")
    weibull, time = weibull_min(r, scale=np.exp(-linear / r)), subjects["time"].to_numpy()
    z_t, log_f = norm.isf(weibull.sf(time)), weibull.logpdf(time)
    x = columns(terms_of(theta, "longitudinal:y:"), dict(data))
    residuals, total = data["y"].to_numpy() - x @ values_of(theta, "longitudinal:y:"), 0
    for i, (subject, event) in enumerate(zip(subjects["id"], subjects["event"], strict=True)):
        own = data["id"].to_numpy() == subject
        z_y, sigma = (
            residuals[own],
            covariance(theta, data["time"].to_numpy()[own], schedule, within, cross),
        )
        if event:  # Equation (1)
            total += (
                multivariate_normal.logpdf([z_t[i], *z_y], cov=sigma)
                + log_f[i]
                - norm.logpdf(z_t[i])
            )
        else:  # Equation (2), with the sign of mu corrected
            slope = np.linalg.solve(sigma[1:, 1:], sigma[0, 1:])
            total += multivariate_normal.logpdf(z_y, cov=sigma[1:, 1:]) if own.any() else 0
            total += norm.logcdf((-z_t[i] + slope @ z_y) / np.sqrt(1 - slope @ sigma[0, 1:]))
    return total
