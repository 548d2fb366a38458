"""Cleaning a chain: one out-of-the-money quote a strike, and a count of all the others."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.forwards import Market, add_forwards
from jaxcos.market.layouts import SAME_UNDERLYING
from jaxcos.market.options import COLUMNS
from jaxcos.market.quotes import FIELDS, Quotes, black_vol, with_report
from jaxcos.market.table import Table

# Yahoo stops updating the bid and ask of some options that no longer trade.
STALE_AFTER_DAYS = 30


def clean_quotes(options: pd.DataFrame, table: Table, market: Market) -> Quotes:
    dropped: Counter[str] = Counter()

    def drop(reason: str, unwanted: Any) -> None:
        nonlocal options
        if unwanted.any():
            dropped[reason] += int(unwanted.sum())
            options = options[~unwanted]
        if options.empty:
            counts = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
            message = f"no usable quotes: dropped {counts}{_hint(reason, table)}."
            raise ValueError(" ".join([message, *table.notes]))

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
    if "root" in options:
        drop("duplicate", _other_series(options, table.notes))
    # Of several quotes of one option, the latest is kept, and then the tightest.
    options = options.assign(spread=options["ask"] - options["bid"] if "bid" in options else 0.0)
    options = options.sort_values([n for n in ("age", "spread") if n in options], kind="stable")
    drop("duplicate", _repeats(options, table))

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
        options = options.assign(implied_vol=black_vol(options.to_records()))
        drop("no implied vol", ~np.isfinite(options["implied_vol"]) | (options["implied_vol"] <= 0))
    drop("duplicate", options.duplicated(["maturity", "strike"]))

    options = options.sort_values(["maturity", "strike"])
    quotes = Quotes(**{name: options[name] for name in FIELDS if name in options})
    return with_report(quotes, dropped, tuple(dict.fromkeys(table.notes)))


def _other_series(options: pd.DataFrame, notes: list[str]) -> pd.Series:
    """Where a morning- and an afternoon-settled series share a date, the one to leave out.

    Together they would make the smile zigzag. Whole days suit the afternoon's, so it stays unless
    it is much the smaller.
    """
    morning = options["root"].isin(SAME_UNDERLYING.values())
    other = morning != (morning.groupby(options["maturity"]).transform("mean") > 2 / 3)
    other &= morning.groupby(options["maturity"]).transform("nunique") == 2
    if other.any():
        notes.append("Where two series share an expiry, as SPX and SPXW do, only one was kept.")
    return other


def _repeats(options: pd.DataFrame, table: Table) -> pd.Series:
    """All but the first quote of each option."""
    same = [name for name in ("maturity", "strike", "call") if name in options]
    values = options.groupby(same)["implied_vol" if "implied_vol" in options else "price"]
    if (values.transform("max") > 1.25 * values.transform("min")).mean() > 0.25:
        raise ValueError(
            "many options appear more than once at quite different values. If one of the columns "
            f"{table.header} tells underlyings, days or types apart, name it in {COLUMNS}"
        )
    return options.duplicated(same)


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
            f"near the forward of {options['forward'].median():g}: check spot= (--spot) or "
            "forward= (--forward) and the strikes' unit. Relative strikes need % signs"
        )
    return options


def _hint(reason: str, table: Table) -> str:
    if reason == "no bid" and "price" in table:
        return f". To use {table.fields['price'].name!r}, give it as 'price' in {COLUMNS}"
    return {
        "expired": ". Check quote_date= (--quote-date)",
        "no forward": ". Put–call parity gives none: pass spot= (--spot) and rate= (--rate), or "
        "forward= (--forward)",
        "no implied vol": ". Check that prices, strikes and forwards are in the same unit",
    }.get(reason, "")
