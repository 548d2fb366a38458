"""Checking what the user passed to the reader."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcos.market.cells.column import tidy
from jaxcos.market.cells.numbers import to_number
from jaxcos.market.tables.names import COLUMNS, NAMES, VALUE_FIELDS

LARGEST_BARE_RATE = 0.25
LARGEST_DISCOUNT = 1.5
DELTA_HELP = (
    "'spot' or 'forward', followed by '-pa' if deltas are premium-adjusted, and by '-atmf' or "
    "'-atms' if ATM is the forward or the spot and not the delta-neutral straddle"
)


class Market(NamedTuple):
    """What the user gave."""

    spot: float | None
    rate: float | None
    dividend: float | None
    forward: float | None
    discount: float | None


class DeltaConvention(NamedTuple):
    of_spot: bool  # Or else of the forward.
    premium_adjusted: bool
    atm: str  # "dns" for the delta-neutral straddle, "atmf" for the forward, "atms" for the spot.


def checked_market(**given: Any) -> Market:
    numbers: dict[str, Any] = dict.fromkeys(given)
    for name, value in given.items():
        if value is None:
            continue
        option = f"{name}= (--{name})"
        numbers[name] = number = to_number(tidy(value)) if np.ndim(value) == 0 else None
        if number is None or not np.isfinite(number):
            raise ValueError(f"{option} must be one finite number, not {value!r:.60}")
        if name in ("rate", "dividend"):
            if abs(number) > LARGEST_BARE_RATE and "%" not in str(value):
                raise ValueError(
                    f"{option} is {number:g}, which looks like a percentage: pass {number / 100:g} "
                    f"for {number:g}%. A true {number:.0%} is written '{number:.0%}'"
                )
        elif number <= 0 or (name == "discount" and number > LARGEST_DISCOUNT):
            kind = "a factor such as 0.98" if name == "discount" else "positive"
            raise ValueError(f"{option} must be {kind}, not {number:g}")
    for one, other in (("forward", "spot"), ("forward", "dividend"), ("discount", "rate")):
        if numbers[one] is not None and numbers[other] is not None:
            raise ValueError(f"give {one}= (--{one}) or {other}= (--{other}), not both")
    return Market(**numbers)


def checked_columns(columns: Mapping[str, Any] | None) -> dict[str, str]:
    """{field: column name}. The order of `DataFrame.rename` is understood too."""
    fields = [*NAMES, *(f"{side}_{field}" for side in ("call", "put") for field in VALUE_FIELDS)]
    if not isinstance(columns := columns or {}, Mapping):
        raise ValueError(f"{COLUMNS} must be a dict such as {{'strike': 'K'}}, not {columns!r}")
    synonyms = {"call": "type", "iv": "implied_vol", "vol": "implied_vol", "mid": "price"}
    pairs = [(str(field), str(name)) for field, name in columns.items()]
    for attempt in (pairs, [(field, name) for name, field in pairs]):
        if all(field in fields or field in synonyms for field, _ in attempt):
            return {synonyms.get(field, field): name for field, name in attempt}
    unknown = next(field for field, _ in pairs if field not in fields and field not in synonyms)
    raise ValueError(f"{COLUMNS} has the unknown field {unknown!r}; the fields are {fields}")


def checked_delta(delta: str | None) -> DeltaConvention | None:
    if delta is None:
        return None
    match = re.fullmatch("(spot|forward)(-pa)?(?:-(dns|atmf|atms))?", str(delta).lower())
    if not match:
        raise ValueError(f"delta= (--delta) is {delta!r:.60}, but must be {DELTA_HELP}")
    return DeltaConvention(match[1] == "spot", bool(match[2]), match[3] or "dns")


def checked_weights(weights: str) -> str:
    if not isinstance(weights, str) or weights.lower() not in ("liquidity", "equal"):
        raise ValueError(
            f"weights= (--weights) must be 'liquidity' or 'equal', not {weights!r:.60}; weights of "
            "your own go in a weight column or in quotes.replace(weight=...)"
        )
    return weights.lower()


def checked_exercise(exercise: str | None) -> str | None:
    if exercise is None:
        return None
    if (style := str(exercise).lower()) not in ("american", "european"):
        raise ValueError(
            f"exercise= (--exercise) must be 'american' or 'european', not {exercise!r:.60}"
        )
    return style
