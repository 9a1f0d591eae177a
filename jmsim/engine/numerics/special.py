"""Exponential, logarithm and gamma functions that vectorise, and the normal's far tails."""

import math

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import inlined, kernel

LOG_2PI = math.log(2 * math.pi)
_LN2 = math.log(2)
_BITS_OF_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
_BIAS_IN_LAST_BITS = 2.0**52 + 1023  # Doubles of this size are one apart.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12))


@inlined
def exp(x: float) -> float:
    """e^x as 2^k e^r. The C library's is a call, which keeps a loop from using vector registers.

    The relative error is below 1e-13. Arguments are held within +-700, and NaN stays NaN.
    """
    held = -700.0 if x < -700.0 else x
    held = 700.0 if held > 700.0 else held
    k = np.rint(held * (1 / _LN2))
    r = held - k * _LN2
    c = _TAYLOR
    # Estrin's scheme: the CPU can work on these pairs at once, where Horner's makes each wait.
    r2 = r * r
    r4 = r2 * r2
    low = (c[0] + r * c[1]) + r2 * (c[2] + r * c[3])
    middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7])
    high = (c[8] + r * c[9]) + r2 * (c[10] + r * c[11])
    series = low + r4 * (middle + r4 * high)
    exponent = np.float64(k + _BIAS_IN_LAST_BITS).view(np.int64)
    return series * np.int64(exponent << 52).view(np.float64)  # 2^k, from its bits


@kernel
def log_normal_density(z: float) -> float:
    return -0.5 * (z * z + LOG_2PI)


@kernel
def log_normal_cdf(z: float) -> float:
    """log Phi(z). Below -30, Abramowitz and Stegun's series 26.2.12 takes over from erfc."""
    if z > 0.0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2.0)))
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    w = 1.0 / (z * z)
    series = 1.0 - w * (1.0 - 3.0 * w * (1.0 - 5.0 * w * (1.0 - 7.0 * w)))
    return log_normal_density(z) + math.log(-series / z)


@kernel
def normal_score(cumulative_hazard: float) -> float:
    """Phi^-1(1 - exp(-H)), found in whichever tail is the smaller so that no digit is lost."""
    late = cumulative_hazard > _LN2
    log_tail = -cumulative_hazard if late else math.log(-math.expm1(-cumulative_hazard))
    # Abramowitz and Stegun's 26.2.23 is within 5e-4, and a step of Halley's method cubes that.
    t = math.sqrt(-2.0 * log_tail)
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    log_cdf = log_normal_cdf(z)
    slope = math.exp(log_normal_density(z) - log_cdf)
    error = log_cdf - log_tail
    z -= error / (slope + 0.5 * error * (z + slope))
    return -z if late else z


@inlined
def log(x: float) -> float:
    """log x as k log 2 + 2 atanh(s), which vectorises as `exp` does. x must be above 0."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(bits - (k << 52)).view(np.float64)  # Between the roots of 1/2 and of 2.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    low = (1.0 + s2 * (1 / 3)) + s4 * (1 / 5 + s2 * (1 / 7))
    high = (1 / 9 + s2 * (1 / 11)) + s4 * (1 / 13 + s2 * (1 / 15)) + s4 * s4 * (1 / 17)
    result = np.float64(np.int32(k)) * _LN2 + 2.0 * s * (low + s4 * s4 * high)
    return result if x > 0.0 else math.nan


@inlined
def logistic(x: float) -> tuple[float, float]:
    """p = 1 / (1 + e^-x), and its log."""
    small = exp(-abs(x))
    return (1.0 if x > 0.0 else small) / (1.0 + small), min(x, 0.0) - log(1.0 + small)


@inlined
def gamma_functions(x: float) -> tuple[float, float, float]:
    """log Gamma(x) and its first two derivatives: Stirling's series at x + 8, and then back."""
    # The product of x to x + 7, with its own derivatives, so that one division serves them all.
    product = 1.0
    slope = 0.0
    bend = 0.0
    for k in range(8):
        bend = bend * (x + k) + 2.0 * slope
        slope = slope * (x + k) + product
        product *= x + k
    reciprocals = slope / product
    squares = reciprocals * reciprocals - bend / product
    z = x + 8.0
    log_z = log(z)
    u = 1.0 / z
    w = u * u
    series = u * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188))))
    value = (z - 0.5) * log_z - z + 0.5 * LOG_2PI + series - log(product)
    first = log_z - 0.5 * u - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w / 240))) - reciprocals
    second = u + 0.5 * w + u * w * (1 / 6 - w * (1 / 30 - w / 42)) + squares
    return value, first, second


@inlined
def at(values: Floats | float, node: int, measurement: int) -> float:
    """A family's value in (D43) or (D64). Numba compiles only the branch that the type takes."""
    if isinstance(values, float):
        return values
    return values[node, measurement]
