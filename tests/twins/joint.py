"""Equation (4) of Hickey et al. (2018), integrated over every random effect."""

import numpy as np
from scipy.special import logsumexp

from tests.twins.markers import Markers, columns, terms_of, values_of


class JointTwin:
    """Its parameters are the fit's, then the baseline's log jumps at the mean covariates."""

    def __init__(self, data, subjects, fit, nodes=7):
        self.names, theta = list(fit.params.index), fit.params.to_dict()
        self.markers = Markers(data, subjects["id"].to_numpy(), theta, nodes)
        self.time, self.event = subjects["time"].to_numpy(), subjects["event"].to_numpy()
        self.constant_covariates = {name: subjects[name].to_numpy()[:, None] for name in subjects}
        self.v = columns(
            terms_of(theta, "survival:"), {k: v[:, 0] for k, v in self.constant_covariates.items()}
        )
        baseline = fit.baseline_hazard(centred=True)
        self.steps, self.piecewise = baseline["time"].to_numpy(), bool(terms_of(theta, "baseline:"))
        if self.piecewise:  # Gauss-Legendre on each piece, as far as the subject gets.
            x, w = np.polynomial.legendre.leggauss(5)
            ends = np.minimum(np.append(0, self.steps), self.time[:, None])[..., None]
            half = np.diff(ends, axis=1) / 2
            self.t = (ends[:, :-1] + half * (1 + x)).reshape(len(ends), -1)
            self.exposure, self.step = (
                (half * w).reshape(len(ends), -1),
                np.repeat(np.arange(len(self.steps)), 5),
            )
            self.x = fit.params.to_numpy()
        else:
            self.t, self.step = np.tile(self.steps, (len(self.time), 1)), np.arange(len(self.steps))
            self.exposure, self.v = self.t <= self.time[:, None], self.v - self.v.mean(axis=0)
            self.x = np.append(fit.params, np.log(baseline["hazard"]))

    def _w2(self, theta, t):
        """W_2(t, b), as (subjects, points, times)."""
        loading = 0
        for term in terms_of(theta, "association:"):
            marker, kind = term.split(":", 1)
            later, now, earlier = (
                self.markers.z(marker, self.constant_covariates | {"time": t + h})
                for h in (0.5, 0, -0.5)
            )
            shared = np.equal(self.markers.effects, kind.replace("shared", marker)) + 0 * now
            loading = loading + theta[f"association:{term}"] * {
                "value": now,
                "slope": later - earlier,
            }.get(kind, shared)
        return self.markers.b @ loading.transpose(0, 2, 1)

    def log_joint(self, x):
        theta = dict(zip(self.names, x, strict=False))
        log_rates = values_of(theta, "baseline:") if self.piecewise else x[len(self.names) :]
        linear = (self.v @ values_of(theta, "survival:"))[:, None]
        own_step = np.minimum(np.searchsorted(self.steps, self.time), len(self.steps) - 1)
        log_hazard = (
            log_rates[own_step, None] + linear + self._w2(theta, self.time[:, None])[..., 0]
        )
        masses = self.exposure * np.exp(log_rates[self.step] + linear)
        cumulative = (np.exp(self._w2(theta, self.t)) @ masses[..., None])[..., 0]
        return self.markers.log_density(theta) + self.event[:, None] * log_hazard - cumulative

    def by_subject(self, x):
        return logsumexp(self.log_joint(x), axis=1)

    def loglik(self, x):
        return self.by_subject(x).sum()
