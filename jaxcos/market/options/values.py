"""Choosing which of a table's prices or vols are the quotes, and finding the unit of its vols."""

import contextlib

import numpy as np

from jaxcos.market.tables.names import COLUMNS_OPTION
from jaxcos.market.tables.table import Table

# Vendors write a tiny number, such as 1e-5, where they could compute no vol.
MAX_PLACEHOLDER_VOL = 1e-3
# Vols without a % sign are decimals if their median is under the first of these, and percentages
# from the second on. In between, neither 300% to 500% nor 3% to 5% can be ruled out.
MAX_DECIMAL_VOL = 3
_MIN_PERCENT_VOL = 5
# Above this median, unmarked numbers are more likely prices than percentages.
_MAX_PERCENT_VOL = 200
# A vol that is this many times above or below the median is a faulty entry, and is dropped.
_OUTLIER_FACTOR = 30


def read_values(table: Table, has_types: bool) -> dict[str, np.ndarray]:
    """The quotes, as some of the columns "bid", "ask", "price" and "implied_vol".

    Unless the user named a column, bids and asks are preferred to vols, and vols to single prices.
    If the result has "implied_vol", the vols are the quotes, and any prices beside them serve only
    for put–call parity and for checks. `has_types` says whether calls can be told from puts.
    """
    named = {field.removeprefix("call_").removeprefix("put_") for field in table.user_fields}
    prices = _read_prices(table, named)
    # Without types, neither a vol nor parity can be computed from a price.
    usable_prices = prices if has_types else {}
    has_bid_and_ask_vols = "bid_vol" in table and "ask_vol" in table
    if has_bid_and_ask_vols and "bid_vol" in named:
        return usable_prices | {"implied_vol": _mid_vols(table)}

    if "bid" in named:
        prefers_prices = True
    elif "implied_vol" in named:
        prefers_prices = False
    else:
        prefers_prices = "price" in named or "bid" in usable_prices
    if not prefers_prices and "implied_vol" in table:
        return usable_prices | {"implied_vol": _read_vols(table, "implied_vol")}
    if not prices and has_bid_and_ask_vols:
        return {"implied_vol": _mid_vols(table)}
    if prices and "bid" not in prices:
        table.notes.append(f"Prices come from the column {table.column_names('price')}.")
    return prices


def vendor_vols(table: Table) -> np.ndarray | None:
    """The vols that the table has beside its prices, in whatever unit they are written.

    They serve only as a check on the prices, so an unreadable column gives None and no error.
    """
    with contextlib.suppress(ValueError):
        if "implied_vol" in table:
            return table.numbers("implied_vol")
        if "bid_vol" in table and "ask_vol" in table:
            bid, ask = table.numbers("bid_vol"), table.numbers("ask_vol")
            return np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)
    return None


def _read_prices(table: Table, named: set[str]) -> dict[str, np.ndarray]:
    """Bids, asks and their mids; or single prices if the user named them or there is no other."""
    if "bid" in table and "ask" in table and ("price" not in named or "bid" in named):
        bid, ask = table.numbers("bid"), table.numbers("ask")
        return {"bid": bid, "ask": ask, "price": (bid + ask) / 2}
    if "price" in table:
        return {"price": table.numbers("price")}
    return {}


def _mid_vols(table: Table) -> np.ndarray:
    """The mean of the bid and ask vols: NaN if either is missing, and 0 if either is unusable."""
    bid, ask = _read_vols(table, "bid_vol"), _read_vols(table, "ask_vol")
    return np.where(np.minimum(bid, ask) <= 0, 0.0, (bid + ask) / 2)


def _read_vols(table: Table, field: str) -> np.ndarray:
    """The field's vols as decimals: NaN for an empty cell, and 0 for a placeholder or outlier."""
    written = table.numbers(field)
    # Vols by delta were made decimals when their layout was read.
    vols = written if "delta" in table else _as_decimals(table, field, written)
    is_unusable = np.isnan(vols) & np.isfinite(written)
    return np.where(is_unusable, 0.0, vols)


def _as_decimals(table: Table, field: str, vols: np.ndarray) -> np.ndarray:
    """The vols as decimals, with NaN for placeholders and outliers."""
    column = table.fields[field]
    vols = np.where(vols > MAX_PLACEHOLDER_VOL, vols, np.nan)
    if np.isnan(vols).all():
        return vols
    median = np.nanmedian(vols)
    log_distance = np.abs(np.log(vols / median))

    def share_beyond(factor: float) -> float:
        """The share of the rows that are more than `factor` times above or below the median."""
        return float(np.mean(log_distance > np.log(factor)))

    # Vols vary far less across a chain than prices do, or than a mix of two units does. These
    # empirical limits trade off refusing a very steep smile against misreading such a column.
    varies_too_much = share_beyond(6) > 0.1
    varies_like_prices = median > MAX_DECIMAL_VOL and share_beyond(2.5) > 0.2
    looks_like_prices = median > _MAX_PERCENT_VOL or varies_like_prices
    if varies_too_much or (looks_like_prices and not column.is_marked_percent()):
        raise ValueError(
            f"{column.name!r} runs from {np.nanmin(vols):g} to {np.nanmax(vols):g}: it mixes "
            f"decimals with percentages, or holds no vols. Write % signs, or see {COLUMNS_OPTION}"
        )
    vols[log_distance > np.log(_OUTLIER_FACTOR)] = np.nan
    # Even under a name such as "IV (%)", numbers below 1 are more likely decimals than vols of <1%.
    max_decimal = 1 if column.is_named_percent() else MAX_DECIMAL_VOL
    if column.has_percent_signs() or median < max_decimal:
        return vols
    if median < _MIN_PERCENT_VOL and not column.is_named_percent():
        raise ValueError(
            f"the vols in {column.name!r} are around {median:.3g}, which could mean "
            f"{median:.3g}% or {median:.0%}: write them with % signs"
        )
    table.notes.append("Vols were read as percentages.")
    return vols / 100
