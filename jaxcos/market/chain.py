"""From a table to clean quotes: one underlying, one day, one out-of-the-money quote a strike."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.cells import to_is_call
from jaxcos.market.forwards import Market, add_forwards, missing_forward
from jaxcos.market.layouts import NAMES, SAME_UNDERLYING, to_contract
from jaxcos.market.maturities import choose_day, days_since_trade, read_maturities
from jaxcos.market.quotes import FIELDS, Quotes, black_vol, with_report
from jaxcos.market.table import TIME_FIELDS, VALUE_FIELDS, Table

STALE_AFTER_DAYS = 7
_COLUMNS = "columns= (--columns)"


def checked_columns(columns: Mapping[str, Any] | None) -> dict[str, str]:
    """{field: column name}. The order of `DataFrame.rename` is understood too."""
    fields = [*NAMES, *(f"{side}_{field}" for side in ("call", "put") for field in VALUE_FIELDS)]
    if not isinstance(columns := columns or {}, Mapping):
        raise ValueError(f"{_COLUMNS} must be a dict such as {{'strike': 'K'}}, not {columns!r}")
    synonyms = {"call": "type", "iv": "implied_vol", "vol": "implied_vol", "mid": "price"}
    pairs = [(str(field), str(name)) for field, name in columns.items()]
    for attempt in (pairs, [(field, name) for name, field in pairs]):
        if all(field in fields or field in synonyms for field, _ in attempt):
            return {synonyms.get(field, field): name for field, name in attempt}
    unknown = next(field for field, _ in pairs if field not in fields and field not in synonyms)
    raise ValueError(f"{_COLUMNS} has the unknown field {unknown!r}; the fields are {fields}")


def clean_quotes(
    table: Table, market: Market, quote_date: Any, dayfirst: bool | None, underlying: str | None
) -> Quotes:
    options = _read_options(table, market, quote_date, dayfirst, underlying)
    dropped: Counter[str] = Counter()

    def drop(reason: str, unwanted: Any) -> None:
        nonlocal options
        if unwanted.any():
            dropped[reason] += int(unwanted.sum())
            options = options[~unwanted]
        if options.empty:
            counts = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
            raise ValueError(f"no usable quotes: dropped {counts}{_hint(reason, table)}")

    needed = [name for name in ("strike", "maturity", "call", "weight") if name in options]
    drop("incomplete", options[needed].isna().any(axis=1) | (options["strike"] <= 0))
    options = options.astype({"call": bool}) if "call" in options else options
    drop("expired", options["maturity"] <= 0)
    quoted_in_vols = "implied_vol" in options
    if quoted_in_vols:
        drop("no implied vol", options["implied_vol"].isna())
    elif "bid" in options:
        drop("no bid", ~(options["bid"] > 0))
        drop("no ask", ~(options["ask"] > 0))
        drop("crossed", options["bid"] > options["ask"])
    else:
        drop("no price", ~(options["price"] > 0))
    if "idle_days" in options:
        drop("stale", options["idle_days"] > STALE_AFTER_DAYS)
    options = _best_first(options, table)
    drop(
        "duplicate", options.duplicated([n for n in ("maturity", "strike", "call") if n in options])
    )

    options = add_forwards(options, table, market)
    drop("no forward", ~(options["forward"] > 0) | options["discount"].isna())
    options = _absolute_strikes(options, table, market)
    if "call" in options:
        in_the_money = options["call"] != (options["strike"] >= options["forward"])
        if quoted_in_vols:  # Either side's vol will do where there is no other.
            in_the_money &= options.duplicated(["maturity", "strike"], keep=False)
        else:  # At the forward itself a put is no more in the money than a call.
            in_the_money &= options["strike"] != options["forward"]
        drop("in the money", in_the_money)
    if quoted_in_vols:
        options = options.drop(columns=["price", "bid", "ask", "call"], errors="ignore")
    else:
        options = options.assign(implied_vol=black_vol({n: options[n].to_numpy() for n in options}))
        drop("no implied vol", ~np.isfinite(options["implied_vol"]) | (options["implied_vol"] <= 0))
    drop("duplicate", options.duplicated(["maturity", "strike"]))

    options = options.sort_values(["maturity", "strike"])
    quotes = Quotes(**{name: options[name] for name in FIELDS if name in options})
    return with_report(quotes, dropped, tuple(table.notes))


def _read_options(
    table: Table, market: Market, quote_date: Any, dayfirst: bool | None, underlying: str | None
) -> pd.DataFrame:
    """A row of numbers for each row of the table, or one message with all that the table lacks."""
    now = None
    if table.fields:
        _choose_underlying(table, underlying)
        now = choose_day(table, quote_date, dayfirst)
    options: dict[str, Any] = {}
    expiries = None
    if "symbol" in table:
        roots, expiries, calls, strikes = _contracts(table)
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
    if "strike" not in options:
        lacks.append(f"strikes: give their column as 'strike' in {_COLUMNS}")
    if expiries is None and not any(field in table for field in TIME_FIELDS):
        lacks.append(f"expiries: give their column as 'expiry', 'maturity' or 'days' in {_COLUMNS}")
    elif (maturity := read_maturities(table, now, dayfirst, expiries)) is None:
        lacks.append("a quote date: pass quote_date= (--quote-date)")
    else:
        options["maturity"] = maturity
    if "implied_vol" not in options and "price" not in options:
        lacks.append(f"prices: give 'bid' and 'ask', 'price' or 'implied_vol' in {_COLUMNS}")
    elif "implied_vol" not in options and "call" not in options:
        lacks.append(f"option types: give the column that says call or put as 'type' in {_COLUMNS}")
    elif remedy := missing_forward(table, market):
        if "price" not in options or not {0.0, 1.0} <= {*options["call"]}:
            lacks.append(f"forwards, as put–call parity needs prices of calls and puts: {remedy}")
    if lacks:
        seen = f". Its columns are {[*filter(None, table.header)]}" * (_COLUMNS in "".join(lacks))
        raise ValueError("the table lacks " + "; and ".join(lacks) + seen)

    if "weight" in table:
        options["weight"] = table.numbers("weight")
    if "last_trade" in table:
        options["idle_days"] = days_since_trade(table, dayfirst)
    if "style" in table and any(str(s)[0] in "Aa" for s in table.fields["style"].distinct()):
        table.notes.append("American options were treated as European, which overstates vols.")
    return pd.DataFrame(options)


def _contracts(table: Table) -> np.ndarray:
    """The roots, expiries, sides and strikes in the symbols: None for an unreadable one."""
    contracts = table.fields["symbol"].parse(lambda s: to_contract(s) or (), "a symbol", object)
    return np.array([contract or (None,) * 4 for contract in contracts], dtype=object).T


def _choose_underlying(table: Table, wanted: str | None) -> None:
    def name(cell: Any) -> str:
        root = str(cell).upper().strip("^$_. ").removesuffix(".0")
        return SAME_UNDERLYING.get(root, root)

    if "underlying" in table and ("symbol" not in table or table.fields["underlying"].distinct()):
        names = table.fields["underlying"].parse(name, "a name", object)
    elif "symbol" in table:
        names = np.array([root and name(root) for root in _contracts(table)[0]], dtype=object)
    elif wanted is None:
        return
    else:
        raise ValueError(
            f"underlying= (--underlying) is {wanted!r}, but no column names the underlying: give "
            f"it as 'underlying' in {_COLUMNS}"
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
            return (values if has_sides else {}) | {"implied_vol": _read_vols(table)}
    if values and "bid" not in values:
        table.notes.append(f"Prices come from the column {table.fields['price'].name!r}.")
    return values


def _read_vols(table: Table) -> np.ndarray:
    """Vols as decimals. Vendors write 0 or 1e-5 for none, and those become NaN."""
    column, vols = table.fields["implied_vol"], table.numbers("implied_vol")
    vols = np.where(vols > 1e-3, vols, np.nan)
    if np.isnan(vols).all():
        return vols
    typical = np.nanmedian(vols)
    distance = np.abs(np.log(vols / typical))
    if np.mean(distance > np.log(6)) > 0.1:
        raise ValueError(
            f"{column.name!r} runs from {np.nanmin(vols):g} to {np.nanmax(vols):g}: it mixes "
            f"decimals with percentages, or does not hold implied vols (see {_COLUMNS})"
        )
    vols[distance > np.log(30)] = np.nan
    if column.has_percent_signs() or typical < (1 if column.is_named_percent() else 3):
        return vols
    if typical < 5 and not column.is_named_percent():
        raise ValueError(
            f"the vols in {column.name!r} are around {typical:.3g}, which could mean {typical:.3g}% "
            f"or {typical:.0%}: write them with % signs"
        )
    table.notes.append("Vols were read as percentages.")
    return vols / 100


def _best_first(options: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Among quotes of one option: afternoon settlement, which whole days fit, then tight spreads."""
    same = [name for name in ("maturity", "strike", "call") if name in options]
    value = options["implied_vol" if "implied_vol" in options else "price"]
    grouped = value.groupby([options[name] for name in same])
    if (grouped.transform("max") > 1.25 * grouped.transform("min")).mean() > 0.25:
        raise ValueError(
            "many options appear more than once at quite different values. If a column tells "
            f"underlyings, days or types apart, name it in {_COLUMNS}; the columns are {table.header}"
        )
    morning = np.zeros(len(options), dtype=bool)
    if "root" in options:
        morning = options["root"].isin(SAME_UNDERLYING.values()).to_numpy()
        if options.groupby(same)["root"].nunique().max() > 1:
            table.notes.append("Where two series share an expiry, the afternoon-settled was kept.")
    spread = options["ask"] - options["bid"] if "bid" in options else np.zeros(len(options))
    return options.iloc[np.lexsort((spread, morning))]


def _absolute_strikes(options: pd.DataFrame, table: Table, market: Market) -> pd.DataFrame:
    """Strikes in the forward's currency, checked against it."""
    strikes = table.fields.get("strike")
    if strikes and (strikes.has_percent_signs() or strikes.is_named_percent()):
        spot = market.spot or (table.numbers("spot")[options.index] if "spot" in table else None)
        level = options["forward"] if spot is None else spot
        unit = 1 if strikes.has_percent_signs() or options["strike"].median() < 5 else 100
        options = options.assign(strike=options["strike"] / unit * level)
        table.notes.append(
            f"Strikes are percentages of the {'forward' if spot is None else 'spot'}."
        )
    moneyness = options["strike"] / options["forward"]
    if moneyness.min() > 3 or moneyness.max() < 1 / 3:
        raise ValueError(
            f"the strikes, {options['strike'].min():g} to {options['strike'].max():g}, are nowhere "
            f"near the forward of {options['forward'].median():g}: check spot= (--spot) or forward= "
            "(--forward) and the strikes' unit. Relative strikes need % signs"
        )
    return options


def _hint(reason: str, table: Table) -> str:
    if reason == "no bid" and "price" in table:
        return f". To use {table.fields['price'].name!r}, give it as 'price' in {_COLUMNS}"
    return {
        "expired": ". Check quote_date= (--quote-date)",
        "no forward": ". Put–call parity gives none: pass spot= (--spot) and rate= (--rate), or "
        "forward= (--forward)",
        "no implied vol": ". Check that prices, strikes and forwards are in the same unit",
    }.get(reason, "")
