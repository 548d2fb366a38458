"""`--maturity` and `--moneyness`, which limit the quotes that are fitted."""

import argparse
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxcos.cli.arguments import number
from jaxcos.market.cells.tenors import YEARS_PER
from jaxcos.market.quotes import Quotes, with_report

Range: TypeAlias = tuple[float, float]

# Each range is widened by this share, so that a limit typed as a quote's own value keeps that quote
# in spite of rounding.
_ROUNDING = 1e-9


def maturity_range(text: str) -> Range:
    """LOW:HIGH in years. Either end may have a unit: d, w, m or y."""
    return _range(text, YEARS_PER, "14d:2")


def moneyness_range(text: str) -> Range:
    """LOW:HIGH in strike over forward. Either end may be a percentage."""
    return _range(text, {"%": 0.01}, "0.8:1.2")


def within(quotes: Quotes, maturity: Range | None, moneyness: Range | None) -> Quotes:
    """The quotes inside both ranges. The others are counted in `dropped`."""
    if maturity is not None:
        unit = "years; days are written as 14d"
        quotes = _select(quotes, quotes.maturity, maturity, "--maturity", unit)
    if moneyness is not None:
        ratios = quotes.strike / quotes.forward
        quotes = _select(quotes, ratios, moneyness, "--moneyness", "times the forward")
    return quotes


def _select(quotes: Quotes, values: np.ndarray, limits: Range, flag: str, unit: str) -> Quotes:
    """The quotes whose `values` lie within the `limits` that `flag` gave."""
    low, high = limits
    inside = (low * (1 - _ROUNDING) <= values) & (values <= high * (1 + _ROUNDING))
    if not inside.any():
        span = f"{values.min():.4g} to {values.max():.4g}"
        raise ValueError(f"{flag} leaves no quotes: they run from {span} {unit}")
    if inside.all():
        return quotes
    dropped = {**quotes.dropped, f"outside {flag}": int(np.count_nonzero(~inside))}
    return with_report(quotes.select(inside), dropped, quotes.notes)


def _range(text: str, units: Mapping[str, float], example: str) -> Range:
    """LOW:HIGH as numbers, where `units` gives the factor of each suffix. An end may be empty."""

    def value(end: str, default: float) -> float:
        if unit := units.get(end[-1:].lower()):
            return unit * number(end[:-1])
        return number(end) if end else default

    ends = text.split(":")
    if len(ends) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form LOW:HIGH, such as {example}")
    low, high = value(ends[0], 0), value(ends[1], math.inf)
    if not 0 <= low <= high:
        raise argparse.ArgumentTypeError(f"{text!r} needs 0 <= LOW <= HIGH, as in {example}")
    return low, high
