"""Equations (5) and (6) of Elashoff, Li and Li (2007), and the ECM of their appendix."""

import numpy as np
from scipy.special import logsumexp, softmax

from tests.twins.markers import Markers, columns, terms_of, values_of


class MixtureTwin:
    """`rows` are start-stop rows. Parameters are the fit's, then the baselines' log jumps."""

    def __init__(self, data, rows, fit, nodes=12):
        self.names, theta = list(fit.params.index), fit.params.to_dict()
        first, last = (rows.drop_duplicates("id", keep=keep) for keep in ("first", "last"))
        self.markers, self.cause = (
            Markers(data, first["id"].to_numpy(), theta, nodes),
            last["cause"].to_numpy(),
        )
        self.owner = rows["id"].to_numpy() == first["id"].to_numpy()[:, None]
        fixed = [term for term in terms_of(theta, "cause:1:") if term not in self.markers.effects]
        self.w = columns(fixed, dict(first) | {"time": first["stop"]})
        self.z, self.z_at_exit = (
            columns(terms_of(theta, "survival:1:"), dict(f) | {"time": f["stop"]})
            for f in (rows, last)
        )
        baseline = fit.baseline_hazard()
        times, self.jump_cause = baseline["time"].to_numpy(), baseline["cause"].to_numpy()
        self.at_risk = (rows[["start"]].to_numpy() < times) & (times <= rows[["stop"]].to_numpy())
        self.own_jump = (last[["stop"]].to_numpy() == times) & (
            self.cause[:, None] == self.jump_cause
        )
        self.x = np.append(fit.params, np.log(baseline["hazard"]))

    def loglik(self, x):
        theta, log_jumps = dict(zip(self.names, x, strict=False)), x[len(self.names) :]
        u, causes, s = self.markers.b, range(1, self.jump_cause.max() + 1), self.w.shape[1]
        logits = [values_of(theta, f"cause:{k}:") for k in causes[:-1]]
        pi = softmax(
            [*((self.w @ a[:s])[:, None] + u @ a[s:] for a in logits), 0 * u[..., 0]], axis=0
        )
        density = 0
        for k in causes:
            gamma, frailty = (
                values_of(theta, f"survival:{k}:"),
                u @ values_of(theta, f"association:{k}:"),
            )
            cumulative = self.owner @ (
                np.exp(self.z @ gamma)
                * (self.at_risk @ (np.exp(log_jumps) * (self.jump_cause == k)))
            )
            survival = np.exp(-cumulative[:, None] * np.exp(frailty))
            hazard = np.exp((self.own_jump @ log_jumps + self.z_at_exit @ gamma)[:, None] + frailty)
            density += (
                pi[k - 1]
                * survival
                * ((self.cause == 0)[:, None] + (self.cause == k)[:, None] * hazard)
            )
        with np.errstate(divide="ignore"):
            return logsumexp(self.markers.log_density(theta) + np.log(density), axis=1).sum()


def frailty_ecm(time, cause, x, alpha, gamma, nu, variance, iterations):
    """(A1) to (A24) for the model (21) to (23), on ten nodes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    w, failed = np.column_stack([np.ones(len(x)), x]), [cause == 1, cause == 2]
    at_risk = [time[:, None] >= time[own] for own in failed]
    jumps = [
        np.exp(-1) / ((own + (cause == 0) / 2) @ risk)
        for own, risk in zip(failed, at_risk, strict=True)
    ]
    for _ in range(iterations):
        u = np.sqrt(variance) * nodes
        first = 1 / (1 + np.exp(-(w @ alpha)[:, None] - u))
        joint = []
        for k, pi in enumerate([first, 1 - first]):
            relative = np.exp((x @ gamma[k])[:, None] + nu[k] * u)
            outcome = failed[k][:, None] * relative + (cause == 0)[:, None]
            joint.append(
                weights * pi * outcome * np.exp(-(at_risk[k] @ jumps[k])[:, None] * relative)
            )
        tau = joint / np.sum(joint, axis=(0, 2))[:, None]
        posterior = tau.sum(axis=0)
        variance = np.mean(posterior @ u**2)
        information = (w.T * (posterior * first * (1 - first)).sum(axis=1)) @ w
        alpha = alpha + np.linalg.solve(information, w.T @ (tau[0] - posterior * first).sum(axis=1))
        for k in range(2):
            tilted = tau[k] * np.exp(nu[k] * u)
            jumps[k] = 1 / ((np.exp(x @ gamma[k]) * tilted.sum(axis=1)) @ at_risk[k])
            expected = (at_risk[k] @ jumps[k]) * np.exp(x @ gamma[k]) * tilted.sum(axis=1)
            gamma[k] = gamma[k] + np.linalg.solve(
                (x.T * expected) @ x, x.T @ (failed[k] - expected)
            )
            exposure = (at_risk[k] @ jumps[k]) * np.exp(x @ gamma[k])
            nu[k] += (failed[k] @ posterior @ u - exposure @ tilted @ u) / (
                exposure @ tilted @ u**2
            )
    return np.concatenate([alpha, *gamma, nu, [variance]])
