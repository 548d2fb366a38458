"""Which of a table's prices or vols are its quotes, and the others, which can bear them out."""

import contextlib

import numpy as np

from jaxcos.market.tables.names import COLUMNS
from jaxcos.market.tables.table import Table


def read_values(table: Table, has_sides: bool) -> dict[str, np.ndarray]:
    """Bids and asks, or else vols, or else prices, unless the user chose. Parity needs prices."""
    chosen = {field.removeprefix("call_").removeprefix("put_") for field in table.chosen}
    values = {}
    if "bid" in table and "ask" in table and ("price" not in chosen or "bid" in chosen):
        values = {"bid": table.numbers("bid"), "ask": table.numbers("ask")}
        values["price"] = (values["bid"] + values["ask"]) / 2
    elif "price" in table:
        values = {"price": table.numbers("price")}
    prices = values if has_sides else {}
    has_two_vols = "bid_vol" in table and "ask_vol" in table
    prices_win = "bid" in chosen or ("implied_vol" not in chosen and "price" in chosen)
    prices_win |= "implied_vol" not in chosen and "bid" in values and has_sides
    if not (has_two_vols and "bid_vol" in chosen):
        if not prices_win and _has_vols(table, has_prices=bool(values)):
            return prices | {"implied_vol": _vols(table, "implied_vol")}
        if values and "bid" not in values:
            table.notes.append(f"Prices come from the column {table.names('price')}.")
        if values or not has_two_vols:
            return values
    bid, ask = _vols(table, "bid_vol"), _vols(table, "ask_vol")
    return prices | {"implied_vol": (bid + ask) / 2 * (np.minimum(bid, ask) > 0)}


def unused_vols(table: Table) -> np.ndarray | None:
    """The vols beside the prices, in whatever unit. A flaw in them is no reason to stop."""
    with contextlib.suppress(ValueError):
        if _has_vols(table, has_prices=True):
            return table.numbers("implied_vol")
        if "bid_vol" in table and "ask_vol" in table:
            bid, ask = table.numbers("bid_vol"), table.numbers("ask_vol")
            return np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)
    return None


def _has_vols(table: Table, has_prices: bool) -> bool:
    """Beside prices, whole numbers under "Vol" are volumes."""
    if "implied_vol" not in table:
        return False
    may_be_volume = has_prices and table.fields["implied_vol"].name.lower() == "vol"
    return not may_be_volume or bool(np.any(table.numbers("implied_vol") % 1 > 0))


def _vols(table: Table, field: str) -> np.ndarray:
    """Vols as decimals: NaN where there is none, and 0 for a stand-in such as 1e-5."""
    written = table.numbers(field)
    vols = written if "delta" in table else _as_decimals(table, field, written)
    return np.where(np.isnan(vols), written * 0, vols)


def _as_decimals(table: Table, field: str, vols: np.ndarray) -> np.ndarray:
    column = table.fields[field]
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
