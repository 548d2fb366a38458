"""Which option each row is: its underlying, series, strike and type.

A root is the part of an option's symbol that names the underlying. One underlying can have several
series of options, such as SPX (settled in the morning) and SPXW (settled in the afternoon).
"""

from itertools import chain

import numpy as np
import pandas as pd

from jaxcos.market.cells.column import Cell, Cells, clean_cell
from jaxcos.market.cells.symbols import (
    STANDARD_ROOT_OF,
    Contract,
    to_contract,
    to_is_call,
    to_root,
)
from jaxcos.market.tables.names import COLUMNS_OPTION, key_of, side_in_name
from jaxcos.market.tables.table import Table

_MAX_LISTED = 10  # Underlyings in a message.
# A strike may differ from its symbol's by this share, since either may be rounded.
_STRIKE_TOLERANCE = 0.002
# The mean sign of the price steps between neighbouring strikes is -1 for calls and 1 for puts,
# and near 0 for a code that mixes them. This threshold lets about a third of the steps be noise.
_MIN_TREND = 0.3


def add_type(table: Table, uses_file_name: bool) -> None:
    """Gives a table without types the one in its sheet's name, or else in its file's if it may."""
    if "type" in table or "symbol" in table or "strike" not in table:
        return
    for name in (table.sheet_name, table.file_name if uses_file_name else None):
        if name and (side := side_in_name(name)):
            table.add_field("type", side)
            table.notes.append(f"The options in {name!r} were taken to be {side}s.")
            return


def split_symbols(table: Table) -> None:
    """Adds the fields symbol_root, symbol_expiry, symbol_call and symbol_strike to the table.

    They are None in the row of a symbol that cannot be parsed.
    """
    symbols = table.fields["symbol"]
    width = len(Contract._fields)
    unparsed = (None,) * width
    contracts = (
        to_contract(cell) or to_contract(clean_cell(cell)) or unparsed for cell in symbols.values
    )
    parts = np.fromiter(chain.from_iterable(contracts), object).reshape(-1, width)
    for name, values in zip(Contract._fields, parts.T, strict=True):
        table.fields[f"symbol_{name}"] = Cells(symbols.name, values, symbols.lines)


def choose_underlying(table: Table, wanted: str | None) -> None:
    """Keeps the rows of the `wanted` underlying, or checks that the table has only one.

    `wanted` may also be the root of an adjusted series, such as XYZ1.
    """
    fields = [field for field in ("underlying", "root", "symbol_root") if field in table]
    if not fields:
        if wanted is None:
            return
        raise ValueError(
            f"underlying= (--underlying) is {wanted!r}, but no column names the underlying: give "
            f"it as 'underlying' in {COLUMNS_OPTION}"
        )
    if wanted is not None:
        for field in fields:
            rows = table.fields[field].parse(_underlying, "a name", object) == _underlying(wanted)
            if rows.any():
                table.keep_rows(rows)
                return
    names = {_underlying(cell) for cell in table.fields[fields[0]].distinct()}
    if fields[0] != "underlying":
        names -= _adjusted_roots(names)
    if wanted is not None or len(names) > 1:
        listed = repr(", ".join(sorted(names)[:_MAX_LISTED]))
        if len(names) > _MAX_LISTED:
            listed += " and others"
        if wanted is not None:
            listed += f", not {wanted!r}"
        raise ValueError(f"the underlyings are {listed}: pick one with underlying= (--underlying)")


def read_series(table: Table) -> dict[str, np.ndarray]:
    """The columns that tell series apart, as far as the table has them.

    "root" and "style" (of exercise) are text. "morning" says whether an option settles in the
    morning, and "adjusted" whether its terms were adjusted after a corporate action.
    """
    series = {}
    root_field = "symbol_root" if "symbol_root" in table else "root"
    if root_field in table:
        roots = table.fields[root_field].parse(to_root, "a name", object)
        index = pd.Index(roots, dtype=object)
        series["root"] = roots
        series["morning"] = index.isin(STANDARD_ROOT_OF.values())
        series["adjusted"] = index.isin(_adjusted_roots(set(roots) - {None}))
    if "settlement" in table:
        morning = _read_flags(table, "settlement", "am", "a")
        if morning.any():
            series["morning"] = morning
    if "adjusted" in table:
        series["adjusted"] = _read_flags(table, "adjusted") | series.get("adjusted", False)
    if "style" in table:
        series["style"] = table.fields["style"].parse(str, "a style", object)
    return series


def read_strikes(table: Table) -> np.ndarray | None:
    """The strike column, checked against the symbols; or else the symbols' strikes, or None."""
    if "delta" in table:
        # The true strikes need the forward. Until then, any distinct positive numbers will do.
        return 1 + table.numbers("delta")
    in_symbols = table.fields["symbol_strike"].values.astype(float) if "symbol" in table else None
    if "strike" not in table:
        return in_symbols
    strikes = table.numbers("strike") * table.vendor.strike_unit
    if in_symbols is None or table.vendor.truncates_symbols or "strike" in table.user_fields:
        return strikes
    ratios = (pd.Series(strikes) / in_symbols).dropna()
    # Both tests let a tenth of the rows disagree, so that a few odd symbols decide nothing.
    for unit in (1e3, 1e-3):  # Some vendors write strikes in thousandths, as OCC symbols do.
        if np.isclose(ratios, unit).sum() > 0.9 * len(ratios):
            table.notes.append(f"Strikes were multiplied by {1 / unit:g}, as their symbols show.")
            return strikes / unit
    mismatches = (~np.isclose(ratios, 1, rtol=_STRIKE_TOLERANCE)).sum()
    if mismatches > 0.1 * len(ratios):
        _warn_of_mismatches(table, "strike", mismatches)
    return strikes


def read_types(table: Table) -> np.ndarray | None:
    """1 for a call and 0 for a put. None if the table has no types, or only codes for them."""
    in_symbols = table.fields["symbol_call"].values.astype(float) if "symbol" in table else None
    if "type" not in table or has_type_codes(table):
        return in_symbols
    is_flag = _type_is_flag(table)
    calls = table.fields["type"].parse(lambda cell: to_is_call(cell, is_flag), "a call or a put")
    if in_symbols is not None and "type" not in table.user_fields:
        mismatches = np.sum(calls + in_symbols == 1)  # Unlike !=, this does not count NaNs.
        if mismatches:
            _warn_of_mismatches(table, "type", mismatches)
    return calls


def has_type_codes(table: Table) -> bool:
    """Whether the types are 1 and 2, or 0 and 1, which do not say which of the two is the call."""
    if "type" not in table or _type_is_flag(table):
        return False
    codes = {str(cell).removesuffix(".0") for cell in table.fields["type"].distinct()}
    return codes in ({"1", "2"}, {"0", "1"})


def decode_types(table: Table, options: pd.DataFrame) -> np.ndarray:
    """1 for a call and 0 for a put, where calls are the code whose prices fall with the strike."""
    codes = table.fields["type"].parse(float, "a code")
    coded = options.assign(code=codes)[options["price"] > 0].sort_values("strike")
    steps = coded.groupby(["code", "maturity"])["price"].diff()
    trend = steps.apply(np.sign).groupby(coded["code"]).mean()
    if not (trend.min() < -_MIN_TREND and trend.max() > _MIN_TREND):
        raise ValueError(
            "the prices do not show which options are calls and which puts: write C and P in a "
            "column of types, or name the columns as in 'call bid' and 'put bid'"
        )
    call_code = trend.idxmin()
    table.notes.append(f"Calls are type {call_code:g}: their prices fall with strike.")
    return np.where(np.isnan(codes), np.nan, codes == call_code)


def _warn_of_mismatches(table: Table, field: str, count: int) -> None:
    table.warnings.append(
        f"{count} {field}s in {table.column_names(field)} differ from their symbols'. The column "
        f"was used: if it is right, give it as '{field}' in {COLUMNS_OPTION}."
    )


def _type_is_flag(table: Table) -> bool:
    """Whether the type column's name, such as "is_call", says that true and 1 mean a call."""
    return key_of(table.fields["type"].name) in ("call", "iscall")


def _read_flags(table: Table, field: str, *other_true_words: str) -> np.ndarray:
    """Whether each cell of the field says yes."""
    true_keys = ("1", "10", "true", "yes", "y", *other_true_words)  # The key of 1.0 is "10".
    return table.fields[field].parse(lambda cell: key_of(cell) in true_keys, "a flag") == 1


def _underlying(cell: Cell) -> str:
    """The underlying of a root: SPX for both SPX and SPXW."""
    root = to_root(cell)
    return STANDARD_ROOT_OF.get(root, root)


def _adjusted_roots(roots: set[str]) -> set[str]:
    """The roots of adjusted series. After a corporate action, XYZ's old options trade as XYZ1."""
    return {root for root in roots if root[-1:].isdigit() and root[:-1] in roots}
