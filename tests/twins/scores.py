"""The scores over a window, from their definitions. `frequency` is how often each subject counts.

Cause 1 makes a case. Where an event and a censoring tie, the event comes first.
"""

import numpy as np


def uncensored(time, status, frequency):
    """Kaplan and Meier's G(t), and G(t-)."""
    times = np.unique(time[status == 0])
    lost = np.array([frequency @ ((time == s) & (status == 0)) for s in times])
    beyond = np.array([frequency @ (time > s) for s in times])
    staying = beyond / (beyond + lost)
    return (lambda t: staying[times <= t].prod()), (lambda t: staying[times < t].prod())


def weights(time, status, t, frequency):
    at, before = uncensored(time, status, frequency)
    pairs = zip(time, status, strict=True)
    return frequency * [1 / at(t) if own > t else (code > 0) / before(own) for own, code in pairs]


def integrated_brier(time, status, risks, times, frequency):
    """Graf, Schmoor, Sauerbrei and Schumacher (1999), over the window's length."""
    brier = []
    for t, risk in zip(times, risks.T, strict=True):
        is_case = (status == 1) & (time <= t)
        brier.append(weights(time, status, t, frequency) @ (is_case - risk) ** 2 / frequency.sum())
    return np.trapezoid(brier, times) / (times[-1] - times[0])


def concordance(time, status, risk, horizon, frequency):
    """Wolbers, Blanche, Koller, Witteman and Gerds (2014). With one cause it is Uno's."""
    _, before = uncensored(time, status, frequency)
    g = [before(own) for own in time]
    concordant = comparable = 0.0
    for i in range(len(time)):
        if status[i] != 1 or time[i] > horizon:
            continue
        for j in range(len(time)):
            if time[j] > time[i] or (time[j] == time[i] and status[j] == 0):
                weight = frequency[i] * frequency[j] / (g[i] * g[i])
            elif status[j] > 1:
                weight = frequency[i] * frequency[j] / (g[i] * g[j])
            else:
                continue
            comparable += weight
            concordant += weight * ((risk[i] > risk[j]) + (risk[i] == risk[j]) / 2)
    return concordant / comparable


def calibration_slope(time, status, risk, horizon, frequency):
    """Solves the sum of w x (case - expit(x' beta)) = 0, where x = (1, logit risk)."""
    w = weights(time, status, horizon, frequency)
    is_case = (status == 1) & (time <= horizon)
    x = np.column_stack([np.ones(len(risk)), np.log(risk / (1 - risk))])
    beta = np.zeros(2)
    for _ in range(20):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve(x.T * (w * p * (1 - p)) @ x, x.T @ (w * (is_case - p)))
    return beta[1]
