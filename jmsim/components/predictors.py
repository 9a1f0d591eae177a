"""The linear predictors that a marker may have. Its family says which of them it has.

Each name but the mean's is a key of a model and of a design's marker, the first part of its
coefficients' names, and an association.
"""

from jmsim.data.outcomes import ZERO

__all__ = ["LOG_SD", "MEAN", "OTHER_PREDICTORS", "ZERO"]

MEAN = "mean"
LOG_SD = "log_sd"

OTHER_PREDICTORS = {
    LOG_SD: "log SD",
    "log_scale": "log scale",
    "log_size": "log size",
    "log_shape": "log shape",
    "log_precision": "log precision",
    "log_dispersion": "log(1 + dispersion)",
    ZERO: "log odds of a zero",
}
"""With each one in words."""
