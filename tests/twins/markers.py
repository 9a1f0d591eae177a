"""Equations (1) to (3) of Hickey et al. (2018): the density of the markers and of b."""

import numpy as np
from scipy.stats import multivariate_normal

from tests.twins.calculus import points_for


def columns(terms, values):
    """A design matrix from term names. Each is a product of columns, or I(time^2)."""
    known = {"Intercept": 1.0, "I(time^2)": values["time"] ** 2} | dict(values)
    shape = np.shape(values["time"])
    built = [
        np.prod([np.broadcast_to(known[f], shape) for f in t.split(":")], axis=0) for t in terms
    ]
    return np.stack(built, axis=-1) if built else np.zeros((*shape, 0))


def terms_of(theta, prefix):
    return [name.removeprefix(prefix) for name in theta if name.startswith(prefix)]


def values_of(theta, prefix):
    return np.array([theta[prefix + term] for term in terms_of(theta, prefix)])


class Markers:
    """theta is a dictionary of parameters under a fit's own names."""

    def __init__(self, data, ids, theta, nodes):
        pairs = [term.split(",") for term in terms_of(theta, "covariance:")]
        self.effects = [a for a, b in pairs if a == b]
        self.n, self.markers = len(ids), {}
        for name in dict.fromkeys(effect.split(".")[0] for effect in self.effects):
            rows = data.dropna(subset=name)
            values = {column: rows[column].to_numpy() for column in rows}
            x = columns(terms_of(theta, f"longitudinal:{name}:"), values)
            subject = np.searchsorted(ids, values["id"])
            self.markers[name] = subject, values[name], x, self.z(name, values)
        self.b, self.log_weights = points_for(*self.given_markers(theta), nodes)

    def z(self, name, values):
        """z_k, with zeros for the other markers' effects."""
        own = [effect.startswith(f"{name}.") for effect in self.effects]
        return columns([effect.split(".")[1] for effect in self.effects], values) * own

    def covariance(self, theta):
        name = "covariance:{},{}".format
        return np.array(
            [
                [theta.get(name(a, b), theta.get(name(b, a), 0.0)) for b in self.effects]
                for a in self.effects
            ]
        )

    def given_markers(self, theta):
        """Equation (6). It only places the points."""
        precision = np.tile(np.linalg.inv(self.covariance(theta)), (self.n, 1, 1))
        pull = np.zeros(precision.shape[:2])
        for name, (subject, y, x, z) in self.markers.items():
            sigma2, residual = (
                theta[f"residual:{name}:sigma2"],
                y - x @ values_of(theta, f"longitudinal:{name}:"),
            )
            np.add.at(precision, subject, z[:, :, None] * z[:, None] / sigma2)
            np.add.at(pull, subject, z * residual[:, None] / sigma2)
        return np.linalg.solve(precision, pull[..., None])[..., 0], np.linalg.inv(precision)

    def log_prior(self, theta, b):
        return multivariate_normal(cov=self.covariance(theta)).logpdf(b).reshape(b.shape[:2])

    def log_density(self, theta):
        """log f(y | b) f(b) at each point, with its weight."""
        total = self.log_weights + self.log_prior(theta, self.b)
        for name, (subject, y, x, z) in self.markers.items():
            sigma2, mean = (
                theta[f"residual:{name}:sigma2"],
                x @ values_of(theta, f"longitudinal:{name}:"),
            )
            errors = (y - mean)[:, None] - (self.b[subject] @ z[..., None])[..., 0]
            total = (
                total
                - np.eye(self.n)[subject].T @ (errors**2 / sigma2 + np.log(2 * np.pi * sigma2)) / 2
            )
        return total
