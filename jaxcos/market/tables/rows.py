"""Reading a table that has an option in each row, or a call and a put side by side."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxcos.market.cells.column import Cells, clean_cell, text_of
from jaxcos.market.cells.numbers import is_number, number_or_zero
from jaxcos.market.cells.symbols import to_contract
from jaxcos.market.tables.body import body_below
from jaxcos.market.tables.names import (
    COLUMNS_OPTION,
    GIVEN_RANK,
    GUESSED_RANK,
    SIDES,
    TIME_FIELDS,
    identify,
    key_of,
)
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import Vendor, vendor_of

# Columns by field and side. The side is None for a column that serves both calls and puts.
_ColumnsBySide: TypeAlias = dict[tuple[str, str | None], Cells]

# The keys of the cells in a column that says call or put. The key of 1.0 is "10".
_TYPE_KEYS = {"true", "false", "yes", "no", "0", "1", "00", "10", "c", "p", "call", "put"}
# Where the header does not say which side is the calls', the sides get these codes as their types.
# The next stage decodes them from the symbols or the prices.
_UNNAMED_SIDES = ["1", "2"]
# A column's content is judged by this many rows, which bounds the time taken.
_SAMPLE_ROWS = 200
_SIDE = f"({'|'.join(SIDES)})?"
_VOL_OR_VOLUME = re.compile(f"{_SIDE}(bid|ask)?vol{_SIDE}")
# Volumes of coins have fractions. They differ by more than this factor, which vols never do.
_MAX_VOL_RANGE = 20


def table_from_rows(cells: np.ndarray, header_row: int, columns: Mapping[str, str]) -> Table:
    """The table under that header. `columns` is the user's {field: column name}."""
    header = [text_of(cell) for cell in cells[header_row]]
    body = body_below(cells, header_row, header)
    keys = [key_of(name) for name in header]
    for field, name in columns.items():
        if key_of(name) not in keys:
            raise ValueError(
                f"{COLUMNS_OPTION} gives {name!r} for {field}, but the columns are {header}"
            )
    vendor = vendor_of(header, body.title)
    keys_above = [key_of(cell) for cell in cells[header_row - 1]] if header_row else []
    sides = _order_of_sides(keys, keys_above)

    # A line between the header and the data may give units, such as "%", which join the names.
    first_data_row = body.lines[0] - 1
    has_units = first_data_row > header_row + 1 and not body.heading_fields
    units = [text_of(cell) if has_units else "" for cell in cells[header_row + 1]]
    # A view of one column would keep all the file's cells in memory, for every file of a history.
    candidates = [
        Cells(f"{name} {units[position]}".strip(), body.cells[:, position].copy(), body.lines)
        for position, name in enumerate(header)
    ]

    chosen = _choose_columns(header, candidates, sides, vendor, columns)
    headed = dict(body.heading_fields)
    if "days" not in headed and any(field in (*TIME_FIELDS, "symbol") for field, _ in chosen):
        headed.pop("expiry", None)  # A bare date over rows that have their own may be any date.
    chosen = {(field, None): column for field, column in headed.items()} | chosen
    notes = [vendor.note] if vendor.note else []
    return Table(_stack_sides(chosen), header, body.title, vendor, columns, notes)


def _choose_columns(
    header: list[str],
    candidates: list[Cells],
    sides: list[str],
    vendor: Vendor,
    columns: Mapping[str, str],
) -> _ColumnsBySide:
    """For each field and side, the candidate whose name has the lowest rank."""
    keys = [key_of(name) for name in header]
    is_side_by_side = len(sides) == 2
    has_prices = any(identify(name, columns).field in ("bid", "price") for name in header)
    chosen: _ColumnsBySide = {}
    ranks: dict[tuple[str, str | None], int] = {}
    for position, (name, key, column) in enumerate(zip(header, keys, candidates, strict=True)):
        field, rank, side = identify(name, {**vendor.names, **columns})
        is_given = rank <= GIVEN_RANK
        if not is_given and (field or not name):
            by_content = _field_by_content(column, field, is_side_by_side)
            if by_content != field:
                field, rank = by_content, GUESSED_RANK
                side = side if field == "symbol" else None
        if field is None or (not is_given and key in vendor.ignored.split()):
            continue
        if not is_given and has_prices and _holds_volumes(column):
            continue
        if is_side_by_side and key and keys.count(key) == 2:
            occurrence = keys[:position].count(key)
            side = sides[occurrence]
            rank = max(rank, GIVEN_RANK)  # Giving "Bid" gives its repeat "Bid.1" the same rank.
        slot = field, side
        if slot not in chosen or rank < ranks[slot]:
            chosen[slot], ranks[slot] = column, rank
            continue
        is_same_name = rank == ranks[slot] and key == key_of(chosen[slot].name)
        if is_same_name and any(chosen[slot].values != column.values):
            raise ValueError(
                f"two columns are called {name!r}: rename one, or both as in 'call {name}' and "
                f"'put {name}'"
            )
    return chosen


def _holds_volumes(column: Cells) -> bool:
    """Whether a column called "Vol", "Call Vol" or "Bid Vol" counts trades or contracts."""
    if not _VOL_OR_VOLUME.fullmatch(key_of(column.name)) or column.is_marked_percent():
        return False
    numbers = np.array([number_or_zero(cell) for cell in column.distinct()])
    # Whole numbers are counts, and so is text such as 1.2K, which is 0 here.
    if not np.any(numbers % 1):
        return True
    low, high = np.quantile(np.abs(numbers[numbers != 0]), [0.1, 0.9])
    return bool(high > _MAX_VOL_RANGE * low)


def _order_of_sides(keys: list[str], keys_above: list[str]) -> list[str]:
    """The sides to which the first and the second column of a repeated name belong.

    Words such as "Calls" and "Puts" in the header or the line above it show the order. The result
    has fewer than two entries if calls and puts are not side by side.
    """
    words = [key for key in keys + keys_above if key in SIDES and len(key) > 1]
    sides = list(dict.fromkeys(SIDES[word] for word in words))
    fields = [identify(key, {}).field for key in keys]
    repeated = {field for field, key in zip(fields, keys, strict=True) if keys.count(key) == 2}
    if len(sides) < 2 and repeated & {"bid", "ask", "price"} and fields.count("type") != 1:
        return _UNNAMED_SIDES
    return sides


def _stack_sides(chosen: _ColumnsBySide) -> dict[str, Cells]:
    """One column for each field, with the calls' rows above the puts', and a column of types."""
    sides = sorted({side for _, side in chosen if side})
    if not sides:
        return {field: column for (field, _), column in chosen.items()}
    lines = next(iter(chosen.values())).lines
    stacked_lines = np.tile(lines, len(sides))
    blank = np.full(len(lines), "", dtype=object)
    fields = {}
    for field in dict.fromkeys(field for field, _ in chosen):
        shared = chosen.get((field, None))
        parts = [chosen.get((field, side), shared) for side in sides]
        values = np.concatenate([part.values if part else blank for part in parts])
        name = " / ".join(dict.fromkeys(part.name for part in parts if part))
        fields[field] = Cells(name, values, stacked_lines)
    if sides == _UNNAMED_SIDES and "type" in fields:
        return fields
    types = np.repeat(np.array(sides, dtype=object), len(lines))
    return fields | {"type": Cells("type", types, stacked_lines)}


def _field_by_content(column: Cells, field: str | None, is_side_by_side: bool) -> str | None:
    """The field that the cells show, given the `field` that the name suggests. None if unusable.

    Vendors use names such as "symbol", "underlying" and "call" for several different things.
    """
    sample_size = min(len(column.values), _SAMPLE_ROWS)
    sample = column[np.arange(sample_size)].distinct()
    key = key_of(column.name)
    may_hold_symbols = field in ("symbol", "underlying", "root") or key in ("", "option", *SIDES)
    if may_hold_symbols and any(map(to_contract, sample)):
        return "symbol"
    if key in ("symbol", "ticker"):
        # An underlying's name fills many rows. Values that seldom repeat are option symbols in an
        # unknown format. Up to three values count as names, so that short tables work too.
        most_underlyings = max(3, sample_size / 4)
        return "underlying" if 0 < len(sample) <= most_underlyings else None
    if key == "underlying" and sample and all(map(is_number, sample)):
        return "spot"
    if key == "call" and not is_side_by_side and {key_of(cell) for cell in sample} <= _TYPE_KEYS:
        return "type"
    if field == "symbol" or all(clean_cell(cell) is None for cell in column.values):
        return None
    return field
