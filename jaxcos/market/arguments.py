"""Validating the keyword arguments of `read_quotes`.

Each message names both the keyword and the command-line flag, since either may have been used.
"""

import datetime
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcos.market.cells.column import Cell, clean_cell
from jaxcos.market.cells.dates import day_comes_first, to_date
from jaxcos.market.cells.numbers import to_number
from jaxcos.market.tables.names import COLUMNS_OPTION, NAMES, VALUE_FIELDS

# A larger rate without a % sign is more likely a percentage (0.5 for 0.5%) than a true decimal.
MAX_DECIMAL_RATE = 0.25
# Negative rates lift a discount factor above 1, but not this far: -1% would take 40 years.
MAX_DISCOUNT = 1.5
DELTA_HELP = (
    "'spot' or 'forward', followed by '-pa' if deltas are premium-adjusted, and by '-atmf' or "
    "'-atms' if ATM is the forward or the spot and not the delta-neutral straddle"
)
_FIELD_SYNONYMS = {"call": "type", "iv": "implied_vol", "vol": "implied_vol", "mid": "price"}


class GivenMarket(NamedTuple):
    """The market data that the user passed as arguments, with None for each that was left out."""

    spot: float | None
    rate: float | None
    dividend: float | None
    forward: float | None
    discount: float | None


class DeltaConvention(NamedTuple):
    """How an FX smile's deltas are defined, and which strike its ATM vol belongs to."""

    is_spot_delta: bool  # False for forward deltas.
    premium_adjusted: bool
    atm: str  # "dns" for the delta-neutral straddle, "atmf" for the forward, "atms" for the spot.


class Arguments(NamedTuple):
    """The keywords of `read_quotes`, checked and parsed."""

    market: GivenMarket
    delta: DeltaConvention | None
    exercise: str | None
    weights: str
    columns: dict[str, str]
    quote_date: datetime.datetime | None
    expiry: datetime.datetime | None
    dayfirst: bool | None
    underlying: str | None
    sheet: str | None


def checked_arguments(**given: Cell) -> Arguments:
    """All the keywords of `read_quotes`, once each is valid."""
    dayfirst = given["dayfirst"]
    return Arguments(
        market=checked_market(**{name: given[name] for name in GivenMarket._fields}),
        delta=checked_delta(given["delta"]),
        exercise=checked_exercise(given["exercise"]),
        weights=checked_weights(given["weights"]),
        columns=checked_columns(given["columns"]),
        quote_date=_checked_date("quote_date", given["quote_date"], dayfirst),
        expiry=_checked_date("expiry", given["expiry"], dayfirst),
        dayfirst=dayfirst,
        underlying=given["underlying"],
        sheet=given["sheet"],
    )


def _checked_date(name: str, value: Cell, dayfirst: bool | None) -> datetime.datetime | None:
    if value is None:
        return None
    if moment := to_date(value, day_comes_first([value], dayfirst)):
        return moment
    raise ValueError(f"{name}= (--{name.replace('_', '-')}) must be a date, not {value!r}")


def checked_market(**given: float | str | None) -> GivenMarket:
    """The five fields of `GivenMarket` as numbers, once each is plausible and no two conflict."""
    numbers = {
        name: None if value is None else _checked_number(name, value)
        for name, value in given.items()
    }
    for one, other in (("forward", "spot"), ("forward", "dividend"), ("discount", "rate")):
        if numbers[one] is not None and numbers[other] is not None:
            raise ValueError(f"give {one}= (--{one}) or {other}= (--{other}), not both")
    return GivenMarket(**numbers)


def _checked_number(name: str, value: Cell) -> float:
    option = f"{name}= (--{name})"
    number = to_number(clean_cell(value)) if np.ndim(value) == 0 else None
    if number is None or not np.isfinite(number):
        raise ValueError(f"{option} must be one finite number, not {value!r:.60}")
    if name in ("rate", "dividend"):
        if abs(number) > MAX_DECIMAL_RATE and "%" not in str(value):
            raise ValueError(
                f"{option} is {number:g}, which looks like a percentage: pass {number / 100:g} "
                f"for {number:g}%. A true {number:.0%} is written '{number:.0%}'"
            )
    elif number <= 0 or (name == "discount" and number > MAX_DISCOUNT):
        kind = "a factor such as 0.98" if name == "discount" else "positive"
        raise ValueError(f"{option} must be {kind}, not {number:g}")
    return number


def checked_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    """The mapping as {field: column name}.

    {column name: field} is accepted too, because that is the order of `DataFrame.rename`.
    """
    columns = columns or {}
    if not isinstance(columns, Mapping):
        raise ValueError(
            f"{COLUMNS_OPTION} must be a dict such as {{'strike': 'K'}}, not {columns!r}"
        )
    fields = [*NAMES, *(f"{side}_{field}" for side in ("call", "put") for field in VALUE_FIELDS)]
    accepted = {*fields, *_FIELD_SYNONYMS}
    as_given = [(str(field), str(name)) for field, name in columns.items()]
    swapped = [(field, name) for name, field in as_given]
    for items in (as_given, swapped):
        if all(field in accepted for field, _ in items):
            return {_FIELD_SYNONYMS.get(field, field): name for field, name in items}
    unknown = next(field for field, _ in as_given if field not in accepted)
    raise ValueError(f"{COLUMNS_OPTION} has the unknown field {unknown!r}; the fields are {fields}")


def checked_delta(delta: str | None) -> DeltaConvention | None:
    """The convention that a text such as "spot-pa" names."""
    if delta is None:
        return None
    match = re.fullmatch("(spot|forward)(-pa)?(?:-(dns|atmf|atms))?", str(delta).lower())
    if not match:
        raise ValueError(f"delta= (--delta) is {delta!r:.60}, but must be {DELTA_HELP}")
    kind, premium_adjusted, atm = match.groups()
    return DeltaConvention(kind == "spot", bool(premium_adjusted), atm or "dns")


def checked_weights(weights: str) -> str:
    """Either "liquidity" or "equal"."""
    if not isinstance(weights, str) or weights.lower() not in ("liquidity", "equal"):
        raise ValueError(
            f"weights= (--weights) must be 'liquidity' or 'equal', not {weights!r:.60}; weights of "
            "your own go in a weight column or in quotes.replace(weight=...)"
        )
    return weights.lower()


def checked_exercise(exercise: str | None) -> str | None:
    """Either "american" or "european", or None if the reader is to find the style."""
    if exercise is None:
        return None
    style = str(exercise).lower()
    if style not in ("american", "european"):
        raise ValueError(
            f"exercise= (--exercise) must be 'american' or 'european', not {exercise!r:.60}"
        )
    return style
