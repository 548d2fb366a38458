"""Reading a table that has an option in each row, or a call and a put side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcos.market.cells.column import Cells, text_of, tidy
from jaxcos.market.cells.numbers import is_number
from jaxcos.market.cells.symbols import to_contract
from jaxcos.market.tables.body import body_below
from jaxcos.market.tables.names import COLUMNS, LAST_RANK, SIDES, identify, key_of
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import vendor_of

_FLAGS = ("true", "false", "yes", "no", "0", "1", "00", "10", "c", "p", "call", "put")
_UNNAMED_SIDES = ["1", "2"]  # Codes, for the symbols or the prices to settle.


def table_from_rows(cells: np.ndarray, index: int, columns: Mapping[str, Any]) -> Table:
    header = [text_of(cell) for cell in cells[index]]
    body, lines, title, blocks = body_below(cells, index, header)
    keys = [key_of(name) for name in header]
    for wanted, name in columns.items():
        if key_of(name) not in keys:
            raise ValueError(f"{COLUMNS} gives {name!r} for {wanted}, but the columns are {header}")
    vendor = vendor_of(header, title)
    order = _order_of_sides(keys, [key_of(cell) for cell in cells[index - 1]] if index else [])
    has_units = lines[0] > index + 2 and not blocks
    units = [text_of(cell) if has_units else "" for cell in cells[index + 1]]

    best: dict[tuple[str, str | None], tuple[int, Cells]] = {}
    for position, (name, key) in enumerate(zip(header, keys, strict=True)):
        field, rank, side = identify(name, {**vendor.names, **columns})
        column = Cells(f"{name} {units[position]}".strip(), body[:, position], lines)
        if rank >= 0 and (field or not name):
            named, field = field, _by_content(column, field, side, len(order) == 2)
            if field != named:
                rank, side = LAST_RANK, side if field == "symbol" else None
        if field is None or (rank >= 0 and key in vendor.ignored.split()):
            continue
        if keys.count(key) == 2 and len(order) == 2 and key:
            side, rank = order[keys[:position].count(key)], max(rank, -1)
        held_rank, held = best.get((field, side), (rank + 1, column))
        if rank < held_rank:
            best[field, side] = rank, column
        elif rank == held_rank and key == key_of(held.name) and any(held.values != column.values):
            raise ValueError(
                f"two columns are called {name!r}: rename one, or both as in 'call {name}' and "
                f"'put {name}'"
            )
    chosen: dict[tuple[str, str | None], Cells] = {(f, None): cells for f, cells in blocks.items()}
    chosen |= {place: column for place, (_, column) in best.items()}
    notes = [vendor.note] if vendor.note else []
    return Table(_stack_sides(chosen), header, title, vendor, columns, notes)


def _order_of_sides(keys: list[str], above: list[str]) -> list[str]:
    """The sides to which the first and the second column of one name belong."""
    order = [*dict.fromkeys(SIDES[k] for k in keys + above if k in SIDES and len(k) > 1)]
    fields = [identify(key, {})[0] for key in keys]
    twice = {field for field, key in zip(fields, keys, strict=True) if keys.count(key) == 2}
    if len(order) < 2 and twice & {"bid", "ask", "price"} and fields.count("type") != 1:
        return _UNNAMED_SIDES
    return order


def _stack_sides(chosen: Mapping[tuple[str, str | None], Cells]) -> dict[str, Cells]:
    """The calls' rows, then the puts'. A column of neither side serves both."""
    sides = sorted({side for _, side in chosen if side})
    if not sides:
        return {field: column for (field, _), column in chosen.items()}
    lines = next(iter(chosen.values())).lines
    fields = {}
    for field in dict.fromkeys(field for field, _ in chosen):
        parts = [chosen.get((field, side), chosen.get((field, None))) for side in sides]
        values = [part.values if part else np.full(len(lines), "", dtype=object) for part in parts]
        name = " / ".join(dict.fromkeys(part.name for part in parts if part))
        fields[field] = Cells(name, np.concatenate(values), np.tile(lines, len(sides)))
    if sides == _UNNAMED_SIDES and "type" in fields:
        return fields
    types = np.repeat(np.array(sides, dtype=object), len(lines))
    return fields | {"type": Cells("type", types, np.tile(lines, len(sides)))}


def _by_content(cells: Cells, field: str | None, side: str | None, paired: bool) -> str | None:
    """The field of a column whose name alone does not settle it."""
    sample = cells[np.arange(min(len(cells.values), 200))].distinct()
    key = key_of(cells.name)
    unsure = field in ("symbol", "underlying", "root") or key in ("", "option", *SIDES)
    if unsure and any(map(to_contract, sample)):
        return "symbol"
    if key in ("symbol", "ticker"):  # With nearly a value a row, they are unknown contract codes.
        return "underlying" if 0 < len(sample) <= max(3, min(len(cells.values), 200) / 4) else None
    if key == "underlying" and sample and all(map(is_number, sample)):
        return "spot"
    if key == "call" and not paired and {key_of(cell) for cell in sample} <= {*_FLAGS}:
        return "type"
    if field == "symbol" or not any(tidy(cell) is not None for cell in cells.values):
        return None
    return field
