"""Which option each row is: its underlying, series, strike and type."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.cells.column import Cells, tidy
from jaxcos.market.cells.symbols import SAME_UNDERLYING, Contract, to_contract, to_is_call
from jaxcos.market.tables.names import COLUMNS, key_of
from jaxcos.market.tables.table import Table


def split_symbols(table: Table) -> None:
    """Adds what the symbols say as further columns, with None in the row of an unreadable one."""
    symbols = table.fields["symbol"]
    contracts = (to_contract(cell) or to_contract(tidy(cell)) for cell in symbols.values)
    parts = np.fromiter(chain.from_iterable(c or (None,) * 4 for c in contracts), object)
    for name, values in zip(Contract._fields, parts.reshape(-1, 4).T, strict=True):
        table.fields[f"symbol_{name}"] = Cells(symbols.name, values, symbols.lines)


def choose_underlying(table: Table, wanted: str | None) -> None:
    """Rows of other underlyings leave the table. A root such as XYZ1 picks an adjusted series."""
    fields = [field for field in ("underlying", "root", "symbol_root") if field in table]
    if not fields:
        if wanted is None:
            return
        raise ValueError(
            f"underlying= (--underlying) is {wanted!r}, but no column names the underlying: give "
            f"it as 'underlying' in {COLUMNS}"
        )
    for field in fields if wanted is not None else ():
        if (rows := table.fields[field].parse(_name, "a name", object) == _name(wanted)).any():
            return table.keep(rows)
    names = {*map(_name, table.fields[fields[0]].distinct())}
    found = sorted(names - _adjusted_roots(names) if fields[0] != "underlying" else names)
    if wanted is not None or len(found) > 1:
        has = repr(", ".join(found[:10])) + (" and others" if len(found) > 10 else "")
        has += "" if wanted is None else f", not {wanted!r}"
        raise ValueError(f"the underlyings are {has}: pick one with underlying= (--underlying)")


def read_series(table: Table) -> dict[str, np.ndarray]:
    """`root` and `style` as text, and whether each option is `adjusted` or of the `morning`."""
    series = {}
    if field := next((field for field in ("symbol_root", "root") if field in table), None):
        series["root"] = roots = table.fields[field].parse(_root, "a name", object)
        series["morning"] = pd.Index(roots, dtype=object).isin(SAME_UNDERLYING.values())
        series["adjusted"] = pd.Index(roots, dtype=object).isin(_adjusted_roots({*roots} - {None}))
    if "settlement" in table and (morning := _marked(table, "settlement", "am", "a")).any():
        series["morning"] = morning
    if "adjusted" in table:
        series["adjusted"] = _marked(table, "adjusted") | series.get("adjusted", False)
    if "style" in table:
        series["style"] = table.fields["style"].parse(str, "a style", object)
    return series


def read_strikes(table: Table) -> np.ndarray | None:
    if "delta" in table:  # Until the forward is known, any number that tells the quotes apart.
        return 1 + table.numbers("delta")
    in_symbols = table.fields["symbol_strike"].values.astype(float) if "symbol" in table else None
    if "strike" not in table:
        return in_symbols
    strikes = table.numbers("strike") * table.vendor.strike_unit
    if in_symbols is None or table.vendor.clipped_symbols or "strike" in table.chosen:
        return strikes
    ratios = (pd.Series(strikes) / in_symbols).dropna()
    for unit in (1e3, 1e-3):
        if np.isclose(ratios, unit).sum() > 0.9 * len(ratios):
            table.notes.append(f"Strikes were multiplied by {1 / unit:g}, as their symbols show.")
            return strikes / unit
    if (wrong := (~np.isclose(ratios, 1, rtol=0.002)).sum()) > 0.1 * len(ratios):
        table.doubts.append(
            f"{wrong} strikes in {table.names('strike')} differ from their symbols'. The column "
            f"was used: if it is right, give it as 'strike' in {COLUMNS}."
        )
    return strikes


def read_types(table: Table) -> np.ndarray | None:
    """1 for a call and 0 for a put. None if the table has no types, or only codes for them."""
    in_symbols = table.fields["symbol_call"].values.astype(float) if "symbol" in table else None
    if "type" not in table or has_type_codes(table):
        return in_symbols
    calls = table.fields["type"].parse(lambda c: to_is_call(c, _is_flag(table)), "a call or a put")
    unchecked = in_symbols is None or "type" in table.chosen
    if not unchecked and (wrong := np.sum(calls + in_symbols == 1)):
        table.doubts.append(
            f"{wrong} types in {table.names('type')} differ from their symbols'. The column "
            f"was used: if it is right, give it as 'type' in {COLUMNS}."
        )
    return calls


def has_type_codes(table: Table) -> bool:
    if "type" not in table or _is_flag(table):
        return False
    codes = {str(cell).removesuffix(".0") for cell in table.fields["type"].distinct()}
    return codes in ({"1", "2"}, {"0", "1"})


def decode_types(table: Table, options: pd.DataFrame) -> np.ndarray:
    """Calls are the code whose prices fall as the strike rises, while the other's rise."""
    codes = table.fields["type"].parse(float, "a code")
    coded = options.assign(code=codes)[options["price"] > 0].sort_values("strike")
    steps = coded.groupby(["code", "maturity"])["price"].diff()
    trend = steps.apply(np.sign).groupby(coded["code"]).mean()
    if not (trend.min() < -0.3 and trend.max() > 0.3):
        raise ValueError(
            "the prices do not show which options are calls and which puts: write C and P in a "
            "column of types, or name the columns as in 'call bid' and 'put bid'"
        )
    table.notes.append(f"Calls are type {trend.idxmin():g}: their prices fall with strike.")
    return np.where(np.isnan(codes), np.nan, codes == trend.idxmin())


def _is_flag(table: Table) -> bool:
    return key_of(table.fields["type"].name) in ("call", "iscall")


def _marked(table: Table, field: str, *words: str) -> np.ndarray:
    marks = ("1", "10", "true", "yes", "y", *words)  # `key_of` makes 10 of 1.0.
    return table.fields[field].parse(lambda cell: key_of(cell) in marks, "a flag") == 1


def _root(cell: Any) -> str:
    return str(cell).upper().strip("^$_. ").removesuffix(".0")


def _name(cell: Any) -> str:
    return SAME_UNDERLYING.get(_root(cell), _root(cell))


def _adjusted_roots(roots: set[str]) -> set[str]:
    """After a corporate action, the old options trade as XYZ1 beside the new XYZ."""
    return {root for root in roots if root[-1:].isdigit() and root[:-1] in roots}
