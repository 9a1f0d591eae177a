"""Each family's density as scipy or its definition has it, and markers that have those."""

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, log_expit

from tests.twins.markers import Markers, values_of


def distribution(family, eta, own):
    mean = np.exp(eta)
    match family:
        case "normal":
            return stats.norm(eta, np.sqrt(own[0]))
        case "binary":
            return stats.bernoulli(expit(eta))
        case "binomial":
            return stats.binom(own[0], expit(eta))
        case "t":
            return stats.t(own[1], eta, own[0])
        case "poisson":
            return stats.poisson(mean)
        case "negative-binomial":
            return stats.nbinom(own[0], own[0] / (own[0] + mean))
        case "gamma":
            return stats.gamma(own[0], scale=mean / own[0])
        case "beta":
            return stats.beta(own[0] * expit(eta), own[0] * expit(-eta))


DISPERSIONS = {
    "log_sd": lambda eta: np.exp(2 * eta),
    "log_scale": np.exp,
    "log_size": np.exp,
    "log_shape": np.exp,
    "log_precision": np.exp,
    "log_dispersion": np.expm1,
}
"""The family's first parameter, from a predictor of that name."""


def log_density(family, y, eta, own, limits=None):
    """A hurdle's last value is its log odds of a zero, and a binomial marker's is its trials."""
    if family.startswith("hurdle-"):
        *own, log_odds = own
        above_zero = np.where(y > 0, y, 1)
        if family == "hurdle-lognormal":
            positive = stats.lognorm(np.sqrt(own[0]), scale=np.exp(eta)).logpdf(above_zero)
        else:
            law = distribution(family.removeprefix("hurdle-"), eta, own)
            positive = law.logpmf(above_zero) - np.log(-np.expm1(law.logpmf(0)))
        return np.where(y > 0, log_expit(-log_odds) + positive, log_expit(log_odds))
    if family == "ordinal":
        cuts = np.array([-np.inf, 0, *own, np.inf])
        grade = y.astype(int)
        return np.log(expit(cuts[grade] - eta) - expit(cuts[grade - 1] - eta) + 1e-300)
    if family == "generalised-poisson":  # Consul's theta (theta + lambda y)^(y - 1) ... / y!
        theta = np.exp(eta) / (1 + own[0])
        reach = np.maximum(theta + own[0] / (1 + own[0]) * y, 1e-300)
        return np.log(theta) + (y - 1) * np.log(reach) - reach - gammaln(y + 1)
    law = distribution(family, eta, own)
    if limits:
        lower, upper = limits
        return np.select([y <= lower, y >= upper], [law.logcdf(y), law.logsf(y)], law.logpdf(y))
    return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)


class FamilyMarkers(Markers):
    def __init__(self, data, ids, theta, nodes, model):
        self.families = model["family"]
        given = model.get("detection_limits", {})
        self.limits = {name: (own["lower"], own["upper"]) for name, own in given.items()}
        self.offsets = {
            name: np.log(data.dropna(subset=name)["days"].to_numpy()) if "offset" in formula else 0
            for name, formula in model["longitudinal"].items()
        }
        super().__init__(data, ids, theta, nodes)

    def given_markers(self, theta):
        """The prior. The twin then moves the points to the posterior."""
        covariance = np.tile(self.covariance(theta), (self.n, 1, 1))
        return 0 * covariance[:, 0], covariance

    def log_density(self, theta):
        total = self.log_weights + self.log_prior(theta, self.b)
        for name, (subject, y, x, z) in self.markers.items():
            fixed = x @ values_of(theta, f"longitudinal:{name}:") + self.offsets[name]
            eta = fixed[:, None] + (self.b[subject] @ z[..., None])[..., 0]
            own = values_of(theta, f"residual:{name}:")
            family = self.families.get(name, "normal")
            terms = log_density(family, y[:, None], eta, own, self.limits.get(name))
            total = total + np.eye(self.n)[subject].T @ np.maximum(terms, -1e4)
        return total
