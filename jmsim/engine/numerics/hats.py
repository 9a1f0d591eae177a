"""Hat functions of the events' ranks, along which an unspecified baseline's log jumps move."""

import numpy as np

from jmsim.arrays import Floats

MOST_HATS = 16


def hats(jumps: int, most: int) -> Floats:
    """(jumps, hats). They lie closer at both ends, where risk sets are small."""
    if jumps <= most:
        return np.eye(jumps)
    spacing = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    peaks = np.unique(np.round(spacing * (jumps - 1)))
    position = np.interp(np.arange(jumps), peaks, np.arange(len(peaks)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(peaks))), 0)
