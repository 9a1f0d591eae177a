"""Joint models of longitudinal and time-to-event data, and simulation studies of them.

The names listed in `__all__` are the whole public interface. They are imported on first use, so
that `jmsim --help` and the Snakefile do not wait for numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jmsim.api.copula import CopulaModel
    from jmsim.api.joint import JointModel
    from jmsim.api.mixed import MixedModel
    from jmsim.api.mixture import MixtureModel
    from jmsim.data.datasets import load_dataset
    from jmsim.data.reading.files import read_table
    from jmsim.designs.copula import CopulaDesign
    from jmsim.designs.joint import JointDesign
    from jmsim.designs.mixture import MixtureDesign
    from jmsim.errors import FitError, FitWarning, InputError
    from jmsim.postfit.comparison import compare
    from jmsim.postfit.results import Results, load_fit
    from jmsim.prediction.accuracy.score import Score, score
    from jmsim.study.paths import snakefile

__version__ = "0.2.0"

__all__ = [
    "CopulaDesign",
    "CopulaModel",
    "FitError",
    "FitWarning",
    "InputError",
    "JointDesign",
    "JointModel",
    "MixedModel",
    "MixtureDesign",
    "MixtureModel",
    "Results",
    "Score",
    "compare",
    "load_dataset",
    "load_fit",
    "read_table",
    "score",
    "snakefile",
]

_HOMES = {
    "CopulaDesign": "designs.copula",
    "CopulaModel": "api.copula",
    "FitError": "errors",
    "FitWarning": "errors",
    "InputError": "errors",
    "JointDesign": "designs.joint",
    "JointModel": "api.joint",
    "MixedModel": "api.mixed",
    "MixtureDesign": "designs.mixture",
    "MixtureModel": "api.mixture",
    "Results": "postfit.results",
    "Score": "prediction.accuracy.score",
    "compare": "postfit.comparison",
    "load_dataset": "data.datasets",
    "load_fit": "postfit.results",
    "score": "prediction.accuracy.score",
    "read_table": "data.reading.files",
    "snakefile": "study.paths",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jmsim' has no attribute {name!r}")
    return getattr(import_module(f"jmsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
