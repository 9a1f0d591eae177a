"""Names for the kinds of array in signatures."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
Column = NDArray[Any]
"""A column of a table: numbers, booleans or text."""
