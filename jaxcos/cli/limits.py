"""`--maturity` and `--moneyness`, which limit the quotes that are fitted."""

import argparse
import math
from collections.abc import Mapping

import numpy as np

from jaxcos.cli.arguments import number
from jaxcos.market.quotes import Quotes, with_report

Range = tuple[float, float]

# A limit that is typed as a quote's own value must keep that quote.
_ROUNDING = 1e-9


def years(text: str) -> Range:
    return _range(text, {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1}, "14d:2")


def ratios(text: str) -> Range:
    return _range(text, {"%": 0.01}, "0.8:1.2")


def within(quotes: Quotes, maturity: Range | None, moneyness: Range | None) -> Quotes:
    """The quotes inside both ranges. The others are counted in `dropped`."""
    for flag, limits in (("--maturity", maturity), ("--moneyness", moneyness)):
        if limits is None:
            continue
        by_years = flag == "--maturity"
        values = quotes.maturity if by_years else quotes.strike / quotes.forward
        inside = (limits[0] * (1 - _ROUNDING) <= values) & (values <= limits[1] * (1 + _ROUNDING))
        if not inside.any():
            raise ValueError(
                f"{flag} leaves no quotes: they run from {values.min():.4g} to {values.max():.4g} "
                + ("years; days are written as 14d" if by_years else "times the forward")
            )
        if count := np.count_nonzero(~inside):
            dropped = {**quotes.dropped, f"outside {flag}": int(count)}
            quotes = with_report(quotes.select(inside), dropped, quotes.notes)
    return quotes


def _range(text: str, units: Mapping[str, float], example: str) -> Range:
    def value(end: str, default: float) -> float:
        if unit := units.get(end[-1:].lower()):
            return unit * number(end[:-1])
        return number(end) if end else default

    if len(ends := text.split(":")) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form LOW:HIGH, such as {example}")
    low, high = value(ends[0], 0), value(ends[1], math.inf)
    if not 0 <= low <= high:
        raise argparse.ArgumentTypeError(f"{text!r} needs 0 <= LOW <= HIGH, as in {example}")
    return low, high
