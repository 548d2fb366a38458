"""A row of numbers for each option of one underlying on one day."""

from typing import Any

import pandas as pd

from jaxcos.market.arguments import Market
from jaxcos.market.options import contracts
from jaxcos.market.options.maturities import (
    add_expiry,
    choose_expiry,
    has_expiry_dates,
    read_maturities,
)
from jaxcos.market.options.quote_day import choose_day
from jaxcos.market.options.times import ages, given_date
from jaxcos.market.options.values import read_values
from jaxcos.market.tables.names import COLUMNS, TIME_FIELDS
from jaxcos.market.tables.table import Table


def read_options(
    table: Table,
    market: Market,
    quote_date: Any,
    expiry: Any,
    dayfirst: bool | None,
    underlying: str | None,
) -> pd.DataFrame:
    """A row of numbers for each row of the table, or one message with all that the table lacks."""
    now = given_date("quote_date", quote_date, dayfirst)
    expiry = given_date("expiry", expiry, dayfirst)
    add_expiry(table, expiry)
    if "symbol" in table:
        contracts.split_symbols(table)
    maturity = None
    if _has_times(table):
        contracts.choose_underlying(table, underlying)
        now = choose_day(table, now, dayfirst, needed=has_expiry_dates(table))
        if expiry:
            choose_expiry(table, expiry, dayfirst)
        maturity = read_maturities(table, now, dayfirst)
    read = {"strike": contracts.read_strikes(table), "call": contracts.read_types(table)}
    is_coded = read["call"] is None and contracts.has_type_codes(table)
    read |= read_values(table, has_sides=is_coded or read["call"] is not None)
    read |= {"maturity": maturity, **contracts.read_series(table)}
    options = pd.DataFrame({name: values for name, values in read.items() if values is not None})
    if is_coded and {"strike", "maturity", "price"} <= {*options}:
        options["call"] = contracts.decode_types(table, options)
    elif is_coded:
        table.notes.append("No prices show which type is the call: each strike has its first vol.")
    if lacks := _lacks(options, table, market, is_coded):
        seen = f". Its columns are {[*filter(None, table.header)]}" * (COLUMNS in "".join(lacks))
        raise ValueError("the table lacks " + "; and ".join(lacks) + seen)

    if "weight" in table:
        options["weight"] = table.numbers("weight")
    if "last_trade" in table:
        options["idle_days"] = ages(table, "last_trade", dayfirst)
    if "hour" in table or ("quote_date" in table and table.fields["quote_date"].distinct()[1:]):
        options["age"] = ages(table, "quote_date", dayfirst)
    return options


def _has_times(table: Table) -> bool:
    return any(field in table for field in (*TIME_FIELDS, "symbol"))


def _lacks(options: pd.DataFrame, table: Table, market: Market, is_coded: bool) -> list[str]:
    lacks = []
    has_both_sides = "price" in options and (is_coded or {0, 1} <= {*options.get("call", ())})
    if "strike" not in options:
        lacks.append(f"strikes: give their column as 'strike' in {COLUMNS}")
    if not _has_times(table):
        lacks.append(
            "expiries: pass expiry= (--expiry) if it has only one, or give their column as "
            f"'expiry', 'maturity' or 'days' in {COLUMNS}"
        )
    elif "maturity" not in options:
        lacks.append("a quote date: pass quote_date= (--quote-date)")
    if "implied_vol" not in options and "price" not in options:
        lacks.append(f"prices: give 'bid' and 'ask', 'price' or 'implied_vol' in {COLUMNS}")
    elif "implied_vol" not in options and "call" not in options and not is_coded:
        lacks.append(
            f"option types: give the column that says call or put as 'type' in {COLUMNS}, or "
            "columns that hold vols as 'implied_vol', or as 'bid_vol' and 'ask_vol'"
        )
    elif not has_both_sides and (remedy := _missing_forward(table, market)):
        lacks.append(f"forwards, as put–call parity needs prices of calls and puts: {remedy}")
    return lacks


def _missing_forward(table: Table, market: Market) -> str | None:
    """What must be given for there to be forwards without parity, if anything."""
    if market.forward or market.spot or "forward" in table:
        return None
    has_rate = market.rate is not None or market.discount or "rate" in table or "discount" in table
    if "spot" in table and has_rate:
        return None
    needs = [] if "spot" in table else ["spot= (--spot)"]
    needs += [] if has_rate else ["rate= (--rate)"]
    return f"pass {' and '.join(needs)}, with any dividend= (--dividend), or forward= (--forward)"
