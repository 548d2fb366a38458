"""The market of `jaxcos price`: a saved fit's, with whatever the flags override."""

import argparse
import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcos.calibration.storage import Json, market_to_json
from jaxcos.cli import arguments as parse
from jaxcos.cli import two_assets
from jaxcos.cli.terminal import show_warning
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure import Curve, Market, calendar
from jaxcos.term_structure.market import DIVIDEND_MODELS

_NUMBERS = {
    "spot": "the underlying's price, or two as 100,96; 100 if no strikes are given",
    "rate": "continuous, as 0.03 or 3%%, or a curve of zero rates, as 0.5:3%%,2:3.5%%",
    "dividend": "continuous yield of each asset, or one asset's curve",
    "forward": "in place of --spot",
    "discount": "a factor; goes with --forward",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("market (by default that of --fit)").add_argument
    for name, meaning in _NUMBERS.items():
        add(f"--{name}", help=meaning)
    add("--cash-dividends", metavar="WHEN:AMOUNT,...", help="as 0.25:1.2,2025-06-20:1.3")
    add("--dividend-model", choices=DIVIDEND_MODELS, help="of cash dividends (default: escrowed)")
    add("--quote-date", metavar="DATE", help="today, from which calendar dates count")
    # Scripts may use these prefixes of a flag, which argparse would refuse as ambiguous.
    add("--r", dest="rate", help=argparse.SUPPRESS)
    prefixes = ("--div", "--divi", "--divid", "--divide", "--dividen")
    add(*prefixes, dest="dividend", help=argparse.SUPPRESS)


class DayCount(NamedTuple):
    """Actual/365 from `today`, which turns the calendar dates of the flags into years."""

    today: datetime.date | None

    @classmethod
    def of(cls, arguments: argparse.Namespace, fitted: Market | None) -> Self:
        if arguments.quote_date:
            return cls(calendar.as_days("--quote-date", arguments.quote_date).item())
        return cls(fitted.date if fitted else None)

    def years(self, flag: str, times: Sequence[datetime.date | float]) -> list[float]:
        def of_one(time: datetime.date | float) -> float:
            if not isinstance(time, datetime.date):
                return time
            if self.today is None:
                raise ValueError(
                    f"{flag} has the date {time}, but the market has none to count from: give "
                    "--quote-date, or times in years"
                )
            return float(calendar.years_between(self.today, flag, time))

        return list(map(of_one, times))


def keywords_of(
    arguments: argparse.Namespace, fitted: Market | None, day_count: DayCount, paired: bool
) -> dict[str, Any]:
    """The keywords for `price`: numbers, or `market` for a fit, a curve or cash dividends.

    `paired` says whether the contract is on two assets.
    """
    flags = {name: getattr(arguments, name) for name in _NUMBERS}
    changes: dict[str, Any] = {}
    for name in ("rate", "dividend"):
        if ":" in (flags[name] or ""):
            times, texts = _times_and_values(f"--{name}", flags[name], day_count)
            changes[name] = Curve(times, [_numbers({name: text})[name] for text in texts])
            flags[name] = None
    if arguments.cash_dividends:
        times, texts = _times_and_values("--cash-dividends", arguments.cash_dividends, day_count)
        changes["cash_dividends"] = list(zip(times, map(parse.number, texts), strict=True))
    if arguments.dividend_model:
        changes["dividend_model"] = arguments.dividend_model
    numbers = _numbers(flags, paired)

    if "forward" in numbers or "discount" in numbers:
        if changes:
            raise ValueError(
                "curves and cash dividends go with --spot, not --forward or --discount"
            )
        if fitted is not None and "forward" not in numbers:
            raise ValueError("--discount goes with --forward; in the fit's market, give --rate")
        fitted = None
    if fitted is not None:
        if "cash_dividends" in changes and arguments.dividend is None:
            show_warning(
                "the fit's yield stays beside --cash-dividends: to replace it, add --dividend 0"
            )
        return {"market": fitted.replace(**numbers, **changes, date=day_count.today)}

    if "spot" not in numbers and "forward" not in numbers:
        if arguments.strike and (arguments.fit or arguments.parameters):
            raise ValueError("strikes need a market: give --spot or --forward")
        numbers = {"spot": (100.0, 100.0) if paired else 100.0} | numbers
    if not changes:
        return numbers
    if not paired:
        return {"market": Market(**numbers, **changes, date=day_count.today)}
    if set(changes) != {"rate"}:
        raise ValueError(
            "for two assets, only --rate can be a curve, and there is no cash dividend"
        )
    each = zip(numbers["spot"], numbers.get("dividend", (0, 0)), strict=True)
    return {"market": tuple(Market(spot, changes["rate"], dividend) for spot, dividend in each)}


def as_record(keywords: dict[str, Any]) -> dict[str, Json]:
    """The market as `--json` prints it: numbers, or for a curve its times and rates."""
    market = keywords.get("market")
    if market is None:
        return keywords
    if isinstance(market, Market):
        return market_to_json(market)
    first, second = map(market_to_json, market)
    return first | {name: (first[name], second[name]) for name in ("spot", "dividend")}


def in_words(name: str, value: Json) -> str:
    """One entry of `as_record`, for the heading of the table."""
    name = name.replace("_", "-")
    if isinstance(value, dict):
        low, high = min(value["rates"]), max(value["rates"])
        return f"{name} curve from {low:z.2%} to {high:z.2%}"
    if name == "cash-dividends":
        return f"{name} {','.join(f'{time:.4g}:{amount:.10g}' for time, amount in value)}"
    return f"{name} {value if isinstance(value, str) else parse.listed(value, 10)}"


def _numbers(flags: dict[str, str | None], paired: bool = False) -> dict[str, FloatArray]:
    from jaxcos.market.arguments import checked_market  # It loads pandas, which --help can skip.

    flags = dict.fromkeys(_NUMBERS) | flags
    given = two_assets.market_of(flags) if paired else checked_market(**flags)._asdict()
    return {name: value for name, value in given.items() if value is not None}


def _times_and_values(flag: str, text: str, day_count: DayCount) -> tuple[np.ndarray, list[str]]:
    """The times in years and the values, still as text, of WHEN:VALUE,WHEN:VALUE."""
    entries = [entry.split(":") for entry in text.removesuffix(",").split(",")]
    if any(len(entry) != 2 for entry in entries):
        raise ValueError(f"{flag} {text} is not of the form WHEN:VALUE,WHEN:VALUE")
    times = [time for when, _ in entries for time in parse.dates_or_years(when)]
    return np.array(day_count.years(flag, times)), [value for _, value in entries]
