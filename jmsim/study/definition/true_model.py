"""The keys of the method that predicts from the design's own true values."""

from typing import Literal

from jmsim.specs.base import ModelSpec


class TrueModelSpec(ModelSpec):
    """It fits nothing, and predicts as well as any method can."""

    home = "jmsim.study.scoring.true_risks.true_risks"
    predicts = True

    model: Literal["truth"] = "truth"
