"""The likelihood of whole event histories, integrated over every random effect.

Given the markers' effects and the frailty v, each cause has the hazard

    h_c(t) = h0_cs(t - origin) exp(w(t)'gamma_c + the sum of alpha g(L[m](t)) + loading_c v)

while the subject is in the state that it leaves. m is any of the marker's linear predictors. A
history contributes the product of the hazards at its events, times exp(-H) over its stays. An event
in the interval (L, R] gives S(L) - S(R). An illness there, beside an exact death at T, gives

    seen ill     int_L^R S0(s) h01(s) S12(T | s) h12(T)^d ds
    otherwise    S0(T) h02(T)^d  +  the same integral from L to T

Under truncation, that is divided by the chance of staying in the first state until entry.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit, logsumexp, softmax

from tests.twins import calculus, families
from tests.twins.calculus import points_for
from tests.twins.general import Path, gauss, without_tt
from tests.twins.markers import columns, terms_of, values_of

GRADES = 0.5 * 5.0 ** -np.arange(8)  # Towards the start of a clock, where Weibull's is singular.
DELAYS = [0, 0.5, 1.5, 2]  # Of the lags and windows.
BREAK = 1.75  # Of the effects that change with time.


PREDICTORS = ["longitudinal", *families.DISPERSIONS, "zero"]
TRANSFORMS = {"exp": np.exp, "expit": expit}


def parts_of(association):
    """From its name: the transform if any, the predictor, and what is read of that."""
    association = re.sub(r"^sd\b(\(.*\))?", r"exp(log_sd\1)", association)
    outside, _, inside = association.partition("(")
    transform = TRANSFORMS.get(outside)
    reading = inside[:-1] if transform else association
    predictor = reading.partition("(")[0]
    if predictor in PREDICTORS:
        return transform, predictor, reading.replace(predictor, "value")
    return transform, "longitudinal", reading


class History(NamedTuple):
    """A subject's likelihood is the weighted sum of its histories'. Their times are all exact."""

    subject: int
    weight: float
    rows: list[dict]


class Moments(NamedTuple):
    """Times at which one cause's hazard is needed."""

    history: np.ndarray
    stratum: np.ndarray
    clock: np.ndarray
    exposure: np.ndarray
    is_event: np.ndarray
    covariates: np.ndarray
    of_beta: np.ndarray  # (moments, associations, fixed effects)
    of_b: np.ndarray  # (moments, associations, random effects)
    multiplier: np.ndarray  # (moments, associations)


def with_event(rows, time, event):
    """The rows, with one more event, unless another comes at that time."""
    cut = []
    for row in rows:
        if row["start"] < time < row["stop"]:
            cut += [row | {"stop": time, "event": event}, row | {"start": time}]
        else:
            is_free = time == row["stop"] and row["event"] == "none"
            cut.append(row | {"event": event} if is_free else row)
    return cut


class HistoryTwin:
    """Its parameters are the fit's, and then the log jumps of any unspecified baselines."""

    def __init__(self, data, rows, fit, model, nodes):
        self.model = model
        self.names = list(fit.params.index)
        self.theta = fit.params.to_dict()
        pairs = [term.split(",") for term in terms_of(self.theta, "covariance:")]
        self.effects = [a for a, b in pairs if a == b]
        self.fixed = [name for name in self.names if name.split(":")[0] in PREDICTORS]
        self.ids = np.unique(rows["id"])
        self.data = {name: data[name].to_numpy() for name in data}
        self.visits = [
            {name: values[self.data["id"] == i] for name, values in self.data.items()}
            for i in self.ids
        ]
        self._read_baselines(fit)

        histories, before_entry = [], []
        for i, (_, own) in enumerate(rows.sort_values("start").groupby("id")):
            own = own.to_dict("records")
            waiting = []
            if model["entry"] == "truncated" and own[0]["start"] > 0:
                unseen = {"start": 0.0, "stop": own[0]["start"], "event": "none", "is_unseen": True}
                waiting = [own[0] | unseen]
            histories += [History(i, w, waiting + exact) for w, exact in self._exact(i, own)]
            before_entry.append(History(i, 1.0, waiting))
        self.parts = [(own, self._moments_of(own)) for own in (histories, before_entry)]
        self._place_points(fit, nodes)

    def _read_baselines(self, fit):
        self.x = fit.params.to_numpy()
        self.jumps = {}
        self.spans = {}
        table = fit.baseline_hazard()
        for cause, stratum, kind in (
            (b.cause, b.stratum, b.kind) for b in fit.raw_estimate.baselines
        ):
            self.spans[cause, stratum] = getattr(kind, "start", 0), kind.end
            if self.model["baseline"][cause] == "unspecified":
                own = table[(table["cause"] == cause) & (table.get("stratum", "") == stratum)]
                self.jumps[cause, stratum] = len(self.x), own["time"].to_numpy()
                self.x = np.append(self.x, np.log(own["hazard"]))

    def _exact(self, i, rows):
        """Each way in which the subject's events can have come, with its weight."""
        formulas = self.model["survival"]
        if formulas.get("flare", "").startswith("visits()"):
            for time in self.visits[i]["time"]:
                rows = with_event(rows, time, "flare")
        if "left" not in rows[0]:
            return [(1.0, rows)]
        left, right, exit = rows[0]["left"], rows[0]["right"], rows[-1]["stop"]
        if left == right:
            return [(1.0, with_event(rows, right, "illness"))]
        if len(formulas) == 1:
            survivals = [(1.0, left), (-1.0, right)]
            return [(sign, [rows[0] | {"stop": end}]) for sign, end in survivals if end >= 0]
        knots = np.array(self.model.get("knots", []))
        cuts = [*self._kinks(i), *knots, *(exit - knots), *(row["start"] for row in rows)]
        cuts += [*GRADES[:4], *(exit - GRADES), *(exit - np.arange(1, 4))]
        latest = exit if np.isnan(right) else right
        onsets, weights = gauss(np.unique(np.clip([left, latest, *cuts], left, latest)))
        ill = [(w, with_event(rows, s, "illness")) for s, w in zip(onsets, weights, strict=True)]
        return [*ill, (1.0, rows)] if np.isnan(right) else ill

    def _kinks(self, i):
        visits = self.visits[i]
        changes = visits["time"][1:][np.diff(visits["on"]) != 0]
        return [BREAK, *np.add.outer([0, *changes], DELAYS).ravel()]

    def _stays(self, cause, rows):
        """The rows at risk of this cause, with the origin of its clock and the earlier flares."""
        transitions = self.model.get("transitions", {})
        source = transitions[cause].split(" -> ")[0] if cause in transitions else None
        scale = self.model.get("recurrent", {}).get(cause)
        resets = scale == "gap" or self.model.get("clock", {}).get(cause) == "reset"
        state = rows[0].get("istate", "healthy") if rows else None
        origin, flares = 0.0, 0
        for row in rows:
            if source in (None, state) and not (scale and "is_unseen" in row):
                yield row | {"origin": origin * resets, "previous_flare": flares}
            flares += row["event"] == "flare"
            entered = {"illness": "ill", "recovery": "healthy"}.get(row["event"])
            if row["event"] == cause or (entered and source):
                origin = row["stop"]
            state = entered or state

    def _moments_of(self, histories):
        found = {}
        for cause in self.model["survival"]:
            moments = [
                self._moments(cause, place, history.subject, stay)
                for place, history in enumerate(histories)
                for stay in self._stays(cause, history.rows)
            ]
            if moments:
                found[cause] = Moments(*map(np.concatenate, zip(*moments, strict=True)))
        return found

    def _moments(self, cause, history, i, row):
        stratum = f"centre={row['centre']}" if "strata" in self.model["survival"][cause] else ""
        start, stop, origin = row["start"], row["stop"], row["origin"]
        if (cause, stratum) in self.jumps:
            times = origin + self.jumps[cause, stratum][1]
            times = times[(times > start) & (times <= stop)]
            exposure = np.ones(len(times))
        else:
            on_clock = [*self.model.get("knots", []), *self.spans[cause, stratum], 0.25, 1.5, 3]
            on_clock += [*GRADES] * (self.model["baseline"][cause] == "weibull")
            cuts = [start, stop, *self._kinks(i), *(origin + np.array(on_clock))]
            times, exposure = gauss(np.unique(np.clip(cuts, start, stop)))
        has_event = row["event"] == cause.removeprefix("later_")
        times = np.append(times, [stop] * has_event)
        named = [without_tt(name, times) for name in terms_of(self.theta, f"survival:{cause}:")]
        return Moments(
            np.full(len(times), history),
            np.full(len(times), stratum),
            times - origin,
            np.append(exposure, [0] * has_event),
            np.arange(len(times)) == len(exposure),
            np.hstack([columns([term], row | {"time": times}) * tt for term, tt in named]),
            *self._associations(cause, row, self.visits[i], times),
        )

    def _terms(self, predictor):
        """Its fixed terms and its random ones, each by its place."""
        fixed = {
            place: name.split(":", 2)[2]
            for place, name in enumerate(self.fixed)
            if name.startswith(f"{predictor}:")
        }
        middle = [] if predictor == "longitudinal" else [predictor]
        random = {
            place: parts[-1]
            for place, parts in enumerate(effect.split(".") for effect in self.effects)
            if len(parts) > 1 and parts[1:-1] == middle
        }
        return fixed, random

    def _associations(self, cause, row, visits, times):
        """What each reads of the fixed and the random effects. The frailty's loading is one."""
        names = terms_of(self.theta, f"association:{cause}:")
        of_beta = np.zeros((len(times), len(names), len(self.fixed)))
        of_b = np.zeros((len(times), len(names), len(self.effects)))
        multiplier = np.ones((len(times), len(names)))
        for a, name in enumerate(names if len(times) else []):
            name, in_time = without_tt(name, times)
            association, _, covariate = name.partition(".")[2].partition(":")
            _, predictor, reading = parts_of(association)
            fixed, random = self._terms(predictor)
            multiplier[:, a] = (row.get(covariate, 1) * in_time).ravel()
            if name == "frailty":
                of_b[:, a, -1] = 1
            elif association.startswith("shared"):
                of_b[:, a, list(random.values()).index(association.removeprefix("shared."))] = 1
            else:
                of_b[:, a, list(random)] = Path([*random.values()], visits).read(reading, times)
                if self.model["trajectory"] == "whole":
                    of_beta[:, a, list(fixed)] = Path([*fixed.values()], visits).read(
                        reading, times
                    )
        return of_beta, of_b, multiplier

    def _log_baseline(self, x, theta, cause, stratum, times):
        kind = self.model["baseline"][cause]
        if kind == "unspecified":
            first, jump_times = self.jumps[cause, stratum]
            return x[first + np.searchsorted(jump_times, times)]
        pattern = re.compile(rf"baseline:{cause}:.*{stratum}")
        values = np.array([value for name, value in theta.items() if pattern.match(name)])
        if kind == "weibull":
            return values[0] + np.log(values[1]) + (values[1] - 1) * np.log(times)
        if kind == "gompertz":
            return values[0] + values[1] * times
        if kind == "spline":
            start, end = self.spans[cause, stratum]
            knots = [start] * 4 + self.model["knots"] + [end] * 4
            return BSpline(knots, values, 3)(np.clip(times, start, end))
        return values[np.searchsorted(self.model["knots"] if kind == "piecewise" else [], times)]

    def _log_events(self, x, theta, histories, moments, b):
        """(subjects, points): the log density of the events, given the random effects."""
        subject = np.array([history.subject for history in histories])
        total = np.zeros((len(histories), b.shape[1]))
        for cause, at in moments.items():
            alpha = values_of(theta, f"association:{cause}:")
            known = at.covariates @ values_of(theta, f"survival:{cause}:")
            of_fixed = at.of_beta @ np.array([theta[name] for name in self.fixed])
            names = terms_of(theta, f"association:{cause}:")
            transforms = [parts_of(name.partition(".")[2].partition(":")[0])[0] for name in names]
            for stratum in (own for of_cause, own in self.spans if of_cause == cause):
                own = at.stratum == stratum
                known[own] += self._log_baseline(x, theta, cause, stratum, at.clock[own])
            bounds = np.searchsorted(at.history, np.arange(len(histories) + 1))
            for j in np.unique(at.history):
                own = slice(*bounds[j : j + 2])
                log_hazard = known[own, None] + np.zeros(b.shape[1])
                if self.model["frailty"][:1] == [cause]:
                    log_hazard += b[subject[j], :, -1]
                for a, transform in enumerate(transforms):
                    read = of_fixed[own, a, None] + at.of_b[own, a] @ b[subject[j]].T
                    read = transform(read) if transform else read
                    log_hazard += alpha[a] * at.multiplier[own, a, None] * read
                log_hazard = np.minimum(log_hazard, 200)
                total[j] += at.is_event[own] @ log_hazard - at.exposure[own] @ np.exp(log_hazard)
        weights = np.array([history.weight for history in histories])[:, None]
        firsts = np.flatnonzero(np.diff(subject, prepend=-1))
        peak = np.maximum.reduceat(total, firsts)
        summed = np.add.reduceat(weights * np.exp(total - peak[subject]), firsts)
        return peak + np.log(np.maximum(summed, 1e-300))

    def _log_markers(self, theta, b):
        total = np.zeros(b.shape[:2])
        subject = np.searchsorted(self.ids, self.data["id"])
        for name, family in self.model.get("family", {}).items():
            predictors = {}
            for predictor in PREDICTORS:
                fixed, random = self._terms(predictor)
                if fixed:
                    x, z = (columns([*own.values()], self.data) for own in (fixed, random))
                    of_b = (b[subject][..., list(random)] @ z[..., None])[..., 0]
                    predictors[predictor] = of_b + (x @ values_of(theta, f"{predictor}:"))[:, None]
            eta = predictors.pop("longitudinal")
            own = [
                link(predictors[k]) for k, link in families.DISPERSIONS.items() if k in predictors
            ]
            own += list(values_of(theta, f"residual:{name}:"))
            own += [predictors["zero"]] if "zero" in predictors else []
            own += [self.data["trials"][:, None]] if family == "binomial" else []
            densities = families.log_density(family, self.data[name][:, None], eta, own)
            total += np.eye(len(b))[subject].T @ np.maximum(densities, -1e4)
        return total

    def _covariance(self, theta):
        def entry(a, b):
            return theta.get(f"covariance:{a},{b}", theta.get(f"covariance:{b},{a}", 0.0))

        size = len(self.effects)
        return np.reshape([entry(a, b) for a in self.effects for b in self.effects], (size, size))

    def _integrands(self, x):
        """The logs of the numerator's and the denominator's, at each subject's points."""
        theta = dict(zip(self.names, x, strict=False))
        covariance = self._covariance(theta)
        found = []
        for (histories, moments), (b, log_weights) in zip(self.parts, self.points, strict=True):
            squares = (b @ np.linalg.inv(covariance) * b).sum(axis=2)
            log_prior = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
            events = self._log_events(x, theta, histories, moments, b)
            found.append(log_weights + log_prior + events)
        return found[0] + self._log_markers(theta, self.points[0][0]), found[1]

    def _place_points(self, fit, nodes):
        """The fit's posteriors are only a start, from which they move to the integrand."""
        n = len(self.ids)
        if not self.effects:
            self.points = [(np.zeros((n, 1, 0)), np.zeros((n, 1)))] * 2
            return
        covariance = np.tile(self._covariance(self.theta), (n, 1, 1))
        table = fit.random_effects().pivot(index="id", columns="term")
        mean, sd = (
            table[k].loc[self.ids, self.effects].to_numpy() for k in ("estimate", "std_error")
        )
        spread = sd[..., None] ** 2 * np.eye(len(self.effects))
        self.points = [points_for(mean, spread, 7), points_for(0 * mean, covariance, 7)]
        for count in (7, 7, nodes):
            integrands = self._integrands(self.x)
            for k, ((b, _), integrand) in enumerate(zip(self.points, integrands, strict=True)):
                weights = softmax(integrand, axis=1)[..., None]
                mean = (weights * b).sum(axis=1)
                gaps = b - mean[:, None]
                spread = (weights * gaps).transpose(0, 2, 1) @ gaps
                self.points[k] = points_for(mean, spread, count)
                if k == 0:
                    self.posterior = mean, spread

    def by_subject(self, x):
        above, below = self._integrands(x)
        return logsumexp(above, axis=1) - logsumexp(below, axis=1)

    def loglik(self, x):
        return self.by_subject(x).sum()


def _axes(fit, twin):
    """Along these the fit's information is the identity, once any jumps are profiled out."""
    p = len(fit.params)
    axes = np.eye(len(twin.x)) / 5
    axes[:p, :p] = np.linalg.cholesky(fit.cov_params())
    return axes


def scores_along_axes(fit, twin):
    """Those axes as columns, and each subject's score along them."""
    axes = _axes(fit, twin)
    steps = np.full(len(axes), 0.002)
    return axes, calculus.jacobian(lambda u: twin.by_subject(twin.x + axes @ u), 0 * steps, steps)


def covariance_along_axes(fit, twin, seed):
    """The twin's, in three random directions. It is the identity if the fit's is right."""
    axes = _axes(fit, twin)
    p = len(fit.params)
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(p, p))).Q[:, :3]
    some = np.hstack([axes[:, :p] @ rotation, axes[:, p:]])
    steps = np.full(some.shape[1], 0.002)
    curvature = -calculus.hessian(lambda u: twin.loglik(twin.x + some @ u), 0 * steps, steps)
    return np.linalg.inv(curvature)[:3, :3]
