"""Assembling a DataFrame with a row of numbers for each option of one underlying on one day."""

import datetime

import pandas as pd

from jaxcos.market.arguments import Arguments, GivenMarket
from jaxcos.market.options import contracts
from jaxcos.market.options.maturities import choose_expiry, read_maturities
from jaxcos.market.options.times import days_before_latest
from jaxcos.market.options.values import read_values
from jaxcos.market.tables.names import COLUMNS_OPTION
from jaxcos.market.tables.table import Table


def read_options(
    table: Table, arguments: Arguments, quote_time: datetime.datetime | None
) -> pd.DataFrame:
    """The parsed options, indexed by their rows in `table`.

    Rows of other expiries than one asked for are removed from `table`. If the table lacks
    something, one error lists all that it lacks.

    The result has "strike", "maturity", and "price" or "implied_vol" or both. As far as the table
    tells them, it also has "call", "bid", "ask", "weight", the columns of `read_series`,
    "days_since_trade" (before the table's latest trade), "quote_age" (in days before the table's
    latest quote) and "later_files".
    """
    dayfirst, market = arguments.dayfirst, arguments.market
    maturity = None
    if table.has_expiries:
        if arguments.expiry:
            choose_expiry(table, arguments.expiry, dayfirst)
        maturity = read_maturities(table, quote_time, dayfirst)

    strike = contracts.read_strikes(table)
    call = contracts.read_types(table)
    has_codes = call is None and contracts.has_type_codes(table)
    columns = {
        "strike": strike,
        "call": call,
        **read_values(table, has_types=has_codes or call is not None),
        "maturity": maturity,
        **contracts.read_series(table),
    }
    options = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    if has_codes and {"strike", "maturity", "price"} <= set(options):
        options["call"] = contracts.decode_types(table, options)
    elif has_codes:
        table.notes.append("No prices show which type is the call: each strike has its first vol.")
    if missing := _what_is_missing(options, table, market, has_codes):
        message = "the table lacks " + "; and ".join(missing)
        if COLUMNS_OPTION in message:
            message += f". Its columns are {[name for name in table.header if name]}"
        raise ValueError(message)

    for field in ("weight", "later_files"):
        if field in table:
            options[field] = table.numbers(field)
    if "last_trade" in table:
        options["days_since_trade"] = days_before_latest(table, "last_trade", dayfirst)
    has_several_times = "quote_date" in table and len(table.fields["quote_date"].distinct()) > 1
    if has_several_times or "hour" in table:
        options["quote_age"] = days_before_latest(table, "quote_date", dayfirst)
    return options


def _what_is_missing(
    options: pd.DataFrame, table: Table, market: GivenMarket, has_codes: bool
) -> list[str]:
    """Each thing that the table lacks, with what the user can do about it."""
    missing = []
    has_both_types = has_codes or {0, 1} <= set(options.get("call", ()))
    can_use_parity = "price" in options and has_both_types
    if "strike" not in options:
        missing.append(f"strikes: give their column as 'strike' in {COLUMNS_OPTION}")
    if not table.has_expiries:
        missing.append(
            "expiries: pass expiry= (--expiry) if it has only one, or give their column as "
            f"'expiry', 'maturity' or 'days' in {COLUMNS_OPTION}"
        )
    elif "maturity" not in options:
        missing.append("a quote date: pass quote_date= (--quote-date)")
    if "implied_vol" not in options and "price" not in options:
        missing.append(
            f"prices: give 'bid' and 'ask', 'price' or 'implied_vol' in {COLUMNS_OPTION}"
        )
    elif "implied_vol" not in options and "call" not in options and not has_codes:
        missing.append(
            f"option types: give the column that says call or put as 'type' in {COLUMNS_OPTION}, "
            "or columns that hold vols as 'implied_vol', or as 'bid_vol' and 'ask_vol'"
        )
    elif not can_use_parity and (remedy := _remedy_for_forwards(table, market)):
        missing.append(f"forwards, as put–call parity needs prices of calls and puts: {remedy}")
    return missing


def _remedy_for_forwards(table: Table, market: GivenMarket) -> str | None:
    """What the user must pass to get forwards without parity, or None if enough is known."""
    if market.forward or market.spot or "forward" in table:
        return None
    needs = []
    if "spot" not in table:
        needs.append("spot= (--spot)")
    if not has_stated_rate(table, market):
        needs.append("rate= (--rate)")
    if not needs:
        return None
    return (
        f"pass {' and '.join(needs)}, with any dividend= (--dividend), or forward= (--forward) "
        "for a single expiry"
    )


def has_stated_rate(table: Table, market: GivenMarket) -> bool:
    """Whether the user or the table gives an interest rate or a discount factor."""
    is_given = market.rate is not None or market.discount is not None
    return is_given or "rate" in table or "discount" in table
