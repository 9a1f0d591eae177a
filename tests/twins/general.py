"""The general joint model's likelihood, integrated over every random effect.

    marker k   m_k(t) = x_k(t)'beta_k + z_k(t)'b_k
    cause c    h_c(t) = h0_cs(t) exp(w(t)'gamma_c + the sum of alpha L[m_k](t))

    truncated    int p(y | b) h(T | b)^d S(T | b) p(b) db / int S(entry | b) p(b) db
    conditional  int p(y | b) h(T | b)^d S(T | b) / S(entry | b) p(b) db

It reads the model from the names of a fit's parameters.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import logsumexp, softmax

from tests.twins.calculus import points_for
from tests.twins.families import FamilyMarkers
from tests.twins.markers import Markers, columns, terms_of, values_of

NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)


def gauss(cuts):
    half = np.diff(cuts)[:, None] / 2
    return (np.array(cuts)[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()


def without_tt(name, times):
    """A term, and the function of time that multiplies it."""
    term, _, function = name.partition(":tt")
    function = function.replace("[TRUE]", "").replace("[FALSE]", " == 0")
    return term, eval(function or "1 + 0 * time", {"time": times, "log": np.log})[:, None]


class Path:
    """One subject's design matrix for some terms, with covariates carried forward from visits."""

    def __init__(self, terms, visits):
        self.terms = terms
        self.visits = visits

    def value(self, t, held_at=None):
        row = np.searchsorted(self.visits["time"], t if held_at is None else held_at) - 1
        known = {name: values[np.maximum(row, 0)] for name, values in self.visits.items()}
        return columns(self.terms, known | {"time": t})

    def area(self, t):
        """From 0 to each time."""
        cuts = np.unique([0, *self.visits["time"], *t])
        times, weights = gauss(cuts)
        running = np.cumsum(weights[:, None] * self.value(times), axis=0)[
            len(NODES) - 1 :: len(NODES)
        ]
        return np.vstack([np.zeros(len(self.terms)), running])[np.searchsorted(cuts, t)]

    def read(self, association, times):
        settings = dict(re.findall(r"(\w+)=([\d.]+)", association))
        t = np.maximum(times - float(settings.get("lag", 0)), 0)
        if association.startswith("value"):
            return self.value(t)
        if association.startswith("slope"):
            return self.value(t + 0.5, t) - self.value(t - 0.5, t)  # Exact up to squares.
        t = np.maximum(t, 1e-12)
        since = np.maximum(t - float(settings.get("window", np.inf)), 0)
        area = self.area(t) - self.area(since)
        return area / (t - since)[:, None] if association.startswith("average") else area


class Moments(NamedTuple):
    """Times at which one baseline's hazard is needed, for all subjects."""

    subject: np.ndarray
    time: np.ndarray
    exposure: np.ndarray
    is_event: np.ndarray
    before_entry: np.ndarray
    covariates: np.ndarray
    of_beta: np.ndarray  # (moments, associations, fixed effects)
    of_b: np.ndarray  # (moments, associations, random effects)


class Hazard(NamedTuple):
    cause: str
    stratum: str
    span: tuple[float, float]
    first_jump: int
    jump_times: np.ndarray
    moments: Moments


class GeneralTwin:
    """Its parameters are the fit's, and then the log jumps of any unspecified baselines."""

    def __init__(self, data, rows, fit, model, nodes):
        self.model = model
        self.nodes = nodes
        self.names = list(fit.params.index)
        theta = fit.params.to_dict()
        ids = np.unique(rows["id"])
        if "family" in model:
            self.markers = FamilyMarkers(data, ids, theta, nodes, model)
        else:
            self.markers = Markers(data, ids, theta, nodes)
        self.visits = {i: {k: own[k].to_numpy() for k in own} for i, own in data.groupby("id")}
        self.entry = rows.groupby("id")["start"].min().to_dict()
        self.is_truncated = model["entry"] == "truncated"
        self.hazards = []
        self.x = fit.params.to_numpy()
        table = fit.baseline_hazard(centred=False)
        for code, (cause, formula) in enumerate(model["survival"].items(), start=1):
            for centre, own in rows.groupby("centre") if "strata" in formula else [(None, rows)]:
                stratum = "" if centre is None else f"centre={centre}"
                steps = table[(table["cause"] == cause) & (table.get("stratum", "") == stratum)]
                times = steps["time"].to_numpy()
                moments = self._moments(theta, cause, code, own, times)
                span = (own["start"].min(), own["time"].max())
                self.hazards.append(Hazard(cause, stratum, span, len(self.x), times, moments))
                if model["baseline"][cause] == "unspecified":
                    self.x = np.append(self.x, np.log(steps["hazard"]))
        covariance = np.tile(self.markers.covariance(theta), (self.markers.n, 1, 1))
        self.prior_b, self.prior_weights = points_for(0 * covariance[:, 0], covariance, nodes)
        if "family" in model:  # Only a start: a large count's posterior is far from its prior.
            means = fit.random_effects().pivot(index="id", columns="term", values="estimate")
            start = means.loc[ids, self.markers.effects].to_numpy()
            self.markers.b, self.markers.log_weights = points_for(start, covariance / 10, nodes)
        for _ in range(6 if "family" in model else 2):
            self._adapt()

    def _adapt(self):
        """Move each subject's points to where its integrand is."""

        def moved(b, log_integrand):
            weights = softmax(log_integrand, axis=1)[..., None]
            mean = (weights * b).sum(axis=1)
            gaps = b - mean[:, None]
            return points_for(mean, (weights * gaps).transpose(0, 2, 1) @ gaps, self.nodes)

        above, below = self._integrands(self.x)
        self.markers.b, self.markers.log_weights = moved(self.markers.b, above)
        self.prior_b, self.prior_weights = moved(self.prior_b, below)

    def _moments(self, theta, cause, code, rows, jump_times):
        kind = self.model["baseline"][cause]
        found = []
        for row in rows.to_dict("records"):
            visits = self.visits[row["id"]]
            start = row["start"]
            low = 0.0 if start == self.entry[row["id"]] and self.is_truncated else start
            if kind == "unspecified":
                times = jump_times[(jump_times > low) & (jump_times <= row["time"])]
                exposure = np.ones(len(times))
            else:
                changes = visits["time"][1:][np.diff(visits["on"]) != 0]
                kinks = np.add.outer([0, *changes], [0, 0.5, 1.5, 2]).ravel()  # Lags and windows.
                near_zero = 0.5 * 5.0 ** -np.arange(1, 8) * (kind == "weibull")
                cuts = [low, start, row["time"], 3, 1.75, *kinks, *near_zero]
                times, exposure = gauss(np.unique(np.clip(cuts, low, row["time"])))
            times = np.append(times, row["time"])
            of_beta, of_b = self._associations(theta, cause, row, visits, times)
            moments = Moments(
                subject=np.full(len(times), row["id"] - 1),
                time=times,
                exposure=np.append(exposure, 0),
                is_event=(np.arange(len(times)) == len(exposure)) & (row["event"] == code),
                before_entry=times <= start,
                covariates=np.hstack(
                    [
                        columns([term], row | {"time": times}) * in_time
                        for term, in_time in (
                            without_tt(name, times)
                            for name in terms_of(theta, f"survival:{cause}:")
                        )
                    ]
                ),
                of_beta=of_beta,
                of_b=of_b,
            )
            found.append(moments)
        return Moments(*map(np.concatenate, zip(*found, strict=True)))

    def _associations(self, theta, cause, row, visits, times):
        fixed = [name.split(":", 1) for name in terms_of(theta, "longitudinal:")]
        random = [effect.split(".", 1) for effect in self.markers.effects]
        names = terms_of(theta, f"association:{cause}:")
        seen = [np.zeros((len(times), len(names), len(effects))) for effects in (fixed, random)]
        for a, name in enumerate(names):
            marker, association = name.split(".", 1)
            association, in_time = without_tt(association, times)
            association, _, covariate = association.partition(":")
            for effects, into in zip((fixed, random), seen, strict=True):
                owners, terms = map(np.array, zip(*effects, strict=True))
                if association.startswith("shared"):
                    values = (terms == association.removeprefix("shared.")) * (effects is random)
                else:
                    values = Path(terms, visits).read(association, times)
                    values = values * (effects is random or self.model["trajectory"] == "whole")
                into[:, a] = values * (owners == marker) * row.get(covariate, 1) * in_time
        return seen

    def _log_baseline(self, x, theta, hazard):
        times = hazard.moments.time
        kind = self.model["baseline"][hazard.cause]
        if kind == "unspecified":
            return x[hazard.first_jump + np.searchsorted(hazard.jump_times[:-1], times)]
        prefix = f"baseline:{hazard.cause}:"
        own = [name for name in terms_of(theta, prefix) if hazard.stratum in name]
        values = np.array([theta[prefix + name] for name in own])
        if kind == "weibull":
            return values[0] + np.log(values[1]) + (values[1] - 1) * np.log(times)
        if kind == "gompertz":
            return values[0] + values[1] * times
        if kind == "spline":
            knots = [hazard.span[0]] * 4 + self.model["knots"] + [hazard.span[1]] * 4
            return BSpline(knots, values, 3)(np.clip(times, *hazard.span))
        return values[np.searchsorted(self.model["knots"] if kind == "piecewise" else [], times)]

    def _integrands(self, x):
        """The logs of the numerator's and the denominator's, at each subject's points."""
        theta = dict(zip(self.names, x, strict=False))
        above = self.markers.log_density(theta)
        below = self.prior_weights + self.markers.log_prior(theta, self.prior_b)
        for hazard in self.hazards:
            at = hazard.moments
            alpha = values_of(theta, f"association:{hazard.cause}:")
            known = self._log_baseline(x, theta, hazard)
            known = known + at.covariates @ values_of(theta, f"survival:{hazard.cause}:")
            known += alpha @ at.of_beta @ values_of(theta, "longitudinal:")
            loading = alpha @ at.of_b
            starts = np.flatnonzero(np.diff(at.subject, prepend=-1))
            for first, last in pairwise([*starts, len(known)]):
                i = at.subject[first]
                now = slice(first, last)
                log_hazard = known[now, None] + loading[now] @ self.markers.b[i].T
                above[i] += at.is_event[now] @ log_hazard - at.exposure[now] @ np.exp(log_hazard)
                if self.is_truncated and at.before_entry[first]:
                    early = slice(first, first + at.before_entry[now].sum())
                    log_hazard = known[early, None] + loading[early] @ self.prior_b[i].T
                    below[i] -= at.exposure[early] @ np.exp(log_hazard)
        return above, below

    def by_subject(self, x):
        above, below = self._integrands(x)
        return logsumexp(above, axis=1) - self.is_truncated * logsumexp(below, axis=1)

    def loglik(self, x):
        return self.by_subject(x).sum()
