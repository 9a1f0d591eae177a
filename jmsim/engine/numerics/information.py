"""The observed information, as every model's engine hands it back."""

from typing import NamedTuple

from jmsim.arrays import Floats


class ObservedInformation(NamedTuple):
    profiled: Floats
    """With the jumps of any unspecified baseline profiled out."""
    given_jumps: Floats
    """With them held fixed, as the check against a finer rule holds them."""

    @classmethod
    def without_jumps(cls, information: Floats) -> "ObservedInformation":
        return cls(information, information)
