"""Each option's forward and discount: from the user, the table, or put–call parity."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.cells import tidy, to_number
from jaxcos.market.parity import Pairs, parity_forwards
from jaxcos.market.table import Table

_LARGEST_BARE_RATE = 0.25
_LARGEST_DISCOUNT = 1.5


class Market(NamedTuple):
    """What the user gave."""

    spot: float | None
    rate: float | None
    dividend: float | None
    forward: float | None
    discount: float | None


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
            if abs(number) > _LARGEST_BARE_RATE and "%" not in str(value):
                raise ValueError(
                    f"{option} is {number:g}, which looks like a percentage: pass {number / 100:g} "
                    f"for {number:g}%. A true {number:.0%} is written '{number:.0%}'"
                )
        elif number <= 0 or (name == "discount" and number > _LARGEST_DISCOUNT):
            kind = "a factor such as 0.98" if name == "discount" else "positive"
            raise ValueError(f"{option} must be {kind}, not {number:g}")
    for one, other in (("forward", "spot"), ("forward", "dividend"), ("discount", "rate")):
        if numbers[one] is not None and numbers[other] is not None:
            raise ValueError(f"give {one}= (--{one}) or {other}= (--{other}), not both")
    return Market(**numbers)


def missing_forward(table: Table, market: Market) -> str | None:
    """What must be given for there to be forwards without parity, if anything."""
    if market.forward or market.spot or "forward" in table:
        return None
    has_rate = market.rate is not None or market.discount or "rate" in table or "discount" in table
    if "spot" in table and has_rate:
        return None
    needs = [] if "spot" in table else ["spot= (--spot)"]
    needs += [] if has_rate else ["rate= (--rate)"]
    return f"pass {' and '.join(needs)}, with any dividend= (--dividend), or forward= (--forward)"


def add_forwards(options: pd.DataFrame, table: Table, market: Market) -> pd.DataFrame:
    """`options`, indexed by the table's rows, with `forward` and `discount`: NaN where unknown."""
    notes, maturity = table.notes, options["maturity"]

    def given(name: str) -> Any:
        if (value := getattr(market, name)) is not None:
            return pd.Series(value, index=options.index)
        return _column(table, name, options) if name in table else None

    if market.discount is None and (market.rate is not None or "discount" not in table):
        discount = None if (rate := given("rate")) is None else np.exp(-rate * maturity)
    else:
        discount = given("discount")

    forward = pd.Series(np.nan, index=options.index)
    can_carry = bool(market.spot) or ("spot" in table and discount is not None)
    carry_first = can_carry and market.dividend is not None
    has_pairs = {"price", "call"} <= {*options} and options["call"].nunique() == 2
    if market.forward or ("forward" in table and not carry_first):
        forward = given("forward")
        notes += ["Forwards come from the table, not from the spot given."] * bool(market.spot)
    if has_pairs and (discount is None or (forward.isna().any() and not carry_first)):
        known = None if discount is None else discount.groupby(maturity).median().to_dict()
        forwards, discounts = parity_forwards(_pairs(options), known)
        if forwards and forward.isna().any() and not carry_first:
            forward = forward.fillna(maturity.map(forwards))
            unused = ", not from the spot given" if market.spot else ""
            notes.append(f"Forwards come from put–call parity{unused}.")
        if discount is None and discounts:
            rates = [-np.log(factor) / years for years, factor in discounts.items()]
            discount = np.exp(-maturity * np.interp(maturity, [*discounts], rates))
            notes.append("Discount factors come from put–call parity.")
    if discount is None:
        discount = pd.Series(1.0, index=options.index)
        notes.append("Nothing gives the interest rate, so it was taken as 0: see rate= (--rate).")
    if can_carry and forward.isna().any():
        dividend = given("dividend")
        growth = np.exp(-maturity * (0.0 if dividend is None else dividend)) / discount
        which = "Forwards" if forward.isna().all() else "The other forwards"
        forward = forward.fillna(given("spot") * growth)
        paying = "no dividend: see dividend= (--dividend)" if dividend is None else "the dividend"
        notes.append(f"{which} come from the spot, the rate and {paying}.")
    elif market.dividend is not None:
        notes.append("The dividend given was not used: it needs a spot and a rate.")
    if (market.forward or market.discount) and maturity.nunique() > 1:
        notes.append("The one forward or discount given was used for every expiry.")
    return options.assign(forward=forward, discount=discount)


def _column(table: Table, field: str, options: pd.DataFrame) -> pd.Series:
    cells = table.fields[field]
    values = pd.Series(table.numbers(field)[options.index], index=options.index)
    if field in ("rate", "dividend"):
        if not cells.has_percent_signs() and cells.is_named_percent():
            values = values / 100
        elif not cells.has_percent_signs() and values.abs().max() > _LARGEST_BARE_RATE:
            raise ValueError(
                f"column {cells.name!r} reaches {values.abs().max():g}, which looks like a "
                f"percentage or an amount: put % in its name, or pass {field}= (--{field})"
            )
    else:
        values = values.where(values > 0)
        by_expiry = values.groupby(options["maturity"])
        if field == "discount" and values.max() > _LARGEST_DISCOUNT:
            raise ValueError(
                f"column {cells.name!r} reaches {values.max():g}, which is no discount factor: "
                "correct it, or pass rate= (--rate)"
            )
        if (by_expiry.max() > 1.1 * by_expiry.min()).any():
            raise ValueError(
                f"column {cells.name!r} varies by over 10% within one expiry. If the table has "
                "several underlyings or days, name that column in columns= (--columns)"
            )
    # Spreadsheets often state an expiry's figure on its first row only.
    values = values.fillna(values.groupby(options["maturity"]).transform("median"))
    return values.fillna(values.median()) if field == "spot" else values


def _pairs(options: pd.DataFrame) -> dict[float, Pairs]:
    priced = options[options["price"] > 0]
    priced = priced.assign(width=priced["ask"] - priced["bid"] if "bid" in priced else 0.0)
    both = priced[priced["call"]].merge(priced[~priced["call"]], on=["maturity", "strike"])
    difference, width = both["price_x"] - both["price_y"], both["width_x"] + both["width_y"]
    columns = np.array([both["strike"], difference, width])
    maturity = both["maturity"].to_numpy()
    return {float(years): Pairs(*columns[:, maturity == years]) for years in np.unique(maturity)}
