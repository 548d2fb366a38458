"""From a table's cells to a row of numbers for each option of one underlying on one day."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.cells import Cells, to_is_call
from jaxcos.market.forwards import Market, missing_forward
from jaxcos.market.layouts import NAMES, SAME_UNDERLYING, Contract, to_contract
from jaxcos.market.maturities import ages, choose_day, read_maturities
from jaxcos.market.table import TIME_FIELDS, VALUE_FIELDS, Table

COLUMNS = "columns= (--columns)"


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


def read_options(
    table: Table, market: Market, quote_date: Any, dayfirst: bool | None, underlying: str | None
) -> pd.DataFrame:
    """A row of numbers for each row of the table, or one message with all that the table lacks."""
    if "symbol" in table:
        table.fields |= _contracts(table.fields["symbol"])
    now = None
    if any(field in table for field in (*TIME_FIELDS, "symbol")):
        _choose_underlying(table, underlying)
        now = choose_day(table, quote_date, dayfirst)
    options: dict[str, Any] = {}
    expiries = None
    if "symbol" in table:
        roots, expiries, calls, strikes = (
            table.fields[f"symbol_{n}"].values for n in Contract._fields
        )
        options |= {"strike": strikes.astype(float), "call": calls.astype(float), "root": roots}
    if "strike" in table:
        options["strike"] = table.numbers("strike") * table.layout.strike_unit
    if "type" in table:
        column = table.fields["type"]
        flag = column.name.lower().strip("is_ ") == "call"
        options["call"] = column.parse(lambda cell: to_is_call(cell, flag), "a call or a put")
    options |= _read_values(table, has_sides="call" in options)
    if table.layout.prices_in_coin and "root" in options and "forward" in table:
        # Roots such as BTC_USDC are quoted in dollars.
        in_coin = ["_" not in (root or "") for root in options["root"]]
        unit = np.where(in_coin, table.numbers("forward"), 1.0)
        options |= {
            name: options[name] * unit for name in ("bid", "ask", "price") if name in options
        }
        table.notes += ["Prices in coin were converted at each row's forward."] * any(in_coin)

    lacks = []
    has_both_sides = "price" in options and {0.0, 1.0} <= {*options.get("call", ())}
    if "strike" not in options:
        lacks.append(f"strikes: give their column as 'strike' in {COLUMNS}")
    if expiries is None and not any(field in table for field in TIME_FIELDS):
        lacks.append(f"expiries: give their column as 'expiry', 'maturity' or 'days' in {COLUMNS}")
    elif (maturity := read_maturities(table, now, dayfirst, expiries)) is None:
        lacks.append("a quote date: pass quote_date= (--quote-date)")
    else:
        options["maturity"] = maturity
    if "implied_vol" not in options and "price" not in options:
        lacks.append(f"prices: give 'bid' and 'ask', 'price' or 'implied_vol' in {COLUMNS}")
    elif "implied_vol" not in options and "call" not in options:
        lacks.append(f"option types: give the column that says call or put as 'type' in {COLUMNS}")
    elif not has_both_sides and (remedy := missing_forward(table, market)):
        lacks.append(f"forwards, as put–call parity needs prices of calls and puts: {remedy}")
    if lacks:
        seen = f". Its columns are {[*filter(None, table.header)]}" * (COLUMNS in "".join(lacks))
        raise ValueError("the table lacks " + "; and ".join(lacks) + seen)

    if "weight" in table:
        options["weight"] = table.numbers("weight")
    if "last_trade" in table:
        options["idle_days"] = ages(table, "last_trade", dayfirst)
    if "quote_date" in table and len(table.fields["quote_date"].distinct()) > 1:
        options["age"] = ages(table, "quote_date", dayfirst)
    if "style" in table and any(str(s)[0] in "Aa" for s in table.fields["style"].distinct()):
        table.notes.append("American options were treated as European, which overstates vols.")
    return pd.DataFrame(options)


def _contracts(symbols: Cells) -> dict[str, Cells]:
    """What the symbols say, as further columns: None in the row of an unreadable one."""
    contracts = symbols.parse(lambda symbol: to_contract(symbol) or (), "a symbol", object)
    parts = zip(*(contract or (None,) * 4 for contract in contracts), strict=True)
    return {
        f"symbol_{name}": Cells(symbols.name, np.fromiter(part, object), symbols.lines)
        for name, part in zip(Contract._fields, parts, strict=True)
    }


def _choose_underlying(table: Table, wanted: str | None) -> None:
    def name(cell: Any) -> str:
        root = str(cell).upper().strip("^$_. ").removesuffix(".0")
        return SAME_UNDERLYING.get(root, root)

    if "underlying" in table:
        names = table.fields["underlying"].parse(name, "a name", object)
    elif "symbol" in table:
        names = table.fields["symbol_root"].parse(name, "a name", object)
    elif wanted is None:
        return
    else:
        raise ValueError(
            f"underlying= (--underlying) is {wanted!r}, but no column names the underlying: give "
            f"it as 'underlying' in {COLUMNS}"
        )
    found = sorted(set(names) - {None})
    if wanted is not None and name(wanted) in found:
        table.keep(names == name(wanted))
    elif wanted is not None or len(found) > 1:
        has = ", ".join(found[:10]) + (" and others" if len(found) > 10 else "")
        has += "" if wanted is None else f", not {wanted}"
        raise ValueError(f"the underlyings are {has}: pick one with underlying= (--underlying)")


def _read_values(table: Table, has_sides: bool) -> dict[str, np.ndarray]:
    """Bids and asks, or else vols, or else prices, unless the user chose. Parity needs prices."""
    chosen = {field.removeprefix("call_").removeprefix("put_") for field in table.chosen}
    values = {}
    if "bid" in table and "ask" in table and ("price" not in chosen or "bid" in chosen):
        values = {"bid": table.numbers("bid"), "ask": table.numbers("ask")}
        values["price"] = (values["bid"] + values["ask"]) / 2
    elif "price" in table:
        values = {"price": table.numbers("price")}
    prices_win = "bid" in chosen or ("implied_vol" not in chosen and "price" in chosen)
    prices_win |= "implied_vol" not in chosen and "bid" in values and has_sides
    if "implied_vol" in table and not prices_win:
        is_volume = table.fields["implied_vol"].name.lower() == "vol" and bool(values)
        if not (is_volume and not np.any(table.numbers("implied_vol") % 1 > 0)):
            return (values if has_sides else {}) | {"implied_vol": _read_vols(table, "implied_vol")}
    if not values and "bid_vol" in table and "ask_vol" in table:
        return {"implied_vol": (_read_vols(table, "bid_vol") + _read_vols(table, "ask_vol")) / 2}
    if values and "bid" not in values:
        table.notes.append(f"Prices come from the column {table.fields['price'].name!r}.")
    return values


def _read_vols(table: Table, field: str) -> np.ndarray:
    """Vols as decimals. Vendors write 0 or 1e-5 for none, and those become NaN."""
    column, vols = table.fields[field], table.numbers(field)
    vols = np.where(vols > 1e-3, vols, np.nan)
    if np.isnan(vols).all():
        return vols
    typical = np.nanmedian(vols)
    distance = np.abs(np.log(vols / typical))
    marked = column.has_percent_signs() or column.is_named_percent()
    like_prices = typical > 200 or (typical > 3 and np.mean(distance > np.log(2.5)) > 0.2)
    if np.mean(distance > np.log(6)) > 0.1 or (like_prices and not marked):
        raise ValueError(
            f"{column.name!r} runs from {np.nanmin(vols):g} to {np.nanmax(vols):g}: it mixes "
            f"decimals with percentages, or holds no vols. Write % signs, or see {COLUMNS}"
        )
    vols[distance > np.log(30)] = np.nan
    if column.has_percent_signs() or typical < (1 if column.is_named_percent() else 3):
        return vols
    if typical < 5 and not column.is_named_percent():
        raise ValueError(
            f"the vols in {column.name!r} are around {typical:.3g}, which could mean "
            f"{typical:.3g}% or {typical:.0%}: write them with % signs"
        )
    table.notes.append("Vols were read as percentages.")
    return vols / 100
