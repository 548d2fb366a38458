"""Parsing tenors. The command line shares their units, so this module does not load pandas."""

import re
from datetime import timedelta

YEARS_PER = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d(?:ay)?|w(?:k|eek)?|m(?:o|th|onth)?|y(?:r|ear)?)s? ?")


def to_tenor(cell: object) -> float | None:
    """The years in a duration or in a label such as 2W, 1Y6M or 30 days; None for other cells."""
    if isinstance(cell, timedelta):
        return cell / timedelta(days=365)
    text = str(cell).lower()
    if text in ("on", "o/n"):  # Overnight.
        return YEARS_PER["d"]
    if not text or _TENOR.sub("", text):
        return None
    parts = _TENOR.findall(text)
    return sum(float(count.replace(",", ".")) * YEARS_PER[unit[0]] for count, unit in parts)
