"""Joint models of longitudinal and time-to-event data, and simulation studies of them.

The names listed in `__all__` are the whole public interface. They are imported on first use, so
that `jmsim --help` and the Snakefile do not wait for numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jmsim.api.copula import CopulaModel as CopulaModel
    from jmsim.api.joint import JointModel as JointModel
    from jmsim.api.mixed import MixedModel as MixedModel
    from jmsim.api.mixture import MixtureModel as MixtureModel
    from jmsim.data.datasets import load_dataset as load_dataset
    from jmsim.data.reading.files import read_table as read_table
    from jmsim.designs.copula import CopulaDesign as CopulaDesign
    from jmsim.designs.joint import JointDesign as JointDesign
    from jmsim.designs.mixture import MixtureDesign as MixtureDesign
    from jmsim.errors import FitError as FitError
    from jmsim.errors import FitWarning as FitWarning
    from jmsim.errors import InputError as InputError
    from jmsim.postfit.comparison import compare as compare
    from jmsim.postfit.results import Results as Results
    from jmsim.postfit.results import load_fit as load_fit
    from jmsim.prediction.accuracy.score import Score as Score
    from jmsim.prediction.accuracy.score import score as score
    from jmsim.study.paths import snakefile as snakefile

__version__ = "0.3.0"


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
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jmsim' has no attribute {name!r}")
    return getattr(import_module(f"jmsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
