"""Users' text, kept as text in a spreadsheet."""

from typing import Any


def inert(text: Any) -> str:
    """With a leading ' if a spreadsheet would take it for a formula."""
    text = str(text)
    starts_as_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    is_number = text.lstrip("+-").replace(".", "", 1).isdecimal()
    return f"'{text}" if starts_as_formula and not is_number else text
