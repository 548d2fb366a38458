"""Finding the table in a file, and reading one that has an option or a strike in each row."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxcos.market.cells import Cells, is_number, tidy
from jaxcos.market.grid import table_from_grid
from jaxcos.market.layouts import LAYOUTS, to_contract
from jaxcos.market.sheets import Sheet
from jaxcos.market.table import (
    HEADER_WITHIN,
    LAST_RANK,
    SIDES,
    VALUE_FIELDS,
    Table,
    data_rows,
    identify,
    key_of,
    text_of,
    title_of,
)

_FLAGS = ("true", "false", "yes", "no", "0", "1", "00", "10", "c", "p", "call", "put")


def find_table(sheets: Iterable[Sheet], columns: Mapping[str, Any], wanted: str | None) -> Table:
    """The one table of quotes, or else the nearest thing, for the reader to say what it lacks."""
    complete, partial, names, first_line = {}, [], [], ""
    for sheet in sheets:
        names.append(sheet.name)
        if wanted is not None and key_of(sheet.name) != key_of(wanted):
            continue
        rows = [[text_of(cell) for cell in row] for row in sheet.cells[:HEADER_WITHIN]]
        first_line = first_line or next((" ".join(row).strip() for row in rows if any(row)), "")
        found = [{identify(name, columns)[0] for name in row} - {None} for row in rows]
        ranked = sorted(range(len(rows)), key=lambda index: -len(found[index]))
        fields = found[ranked[0]] if ranked else set()
        if fields & {*VALUE_FIELDS} and (fields & {"strike", "symbol"} or {"bid", "ask"} <= fields):
            complete[sheet.name] = table_from_rows(sheet.cells, ranked[0], columns)
        elif grid := table_from_grid(sheet.cells, columns):
            complete[sheet.name] = grid
        elif fields:
            partial.append((len(fields), sheet.cells, ranked[0]))
        if None in complete:
            break  # The other sheets are the same text, split at other separators.
    if wanted is not None and key_of(wanted) not in map(key_of, names):
        has = f"the sheets are {names}" if any(names) else "only a workbook has sheets"
        raise ValueError(f"sheet= (--sheet) is {wanted!r}, but {has}")
    if len(complete) > 1:
        raise ValueError(
            f"the sheets {[*complete]} all hold quotes: pick one with sheet= (--sheet)"
        )
    if complete:
        return next(iter(complete.values()))
    if partial:
        _, cells, index = max(partial, key=lambda candidate: candidate[0])
        return table_from_rows(cells, index, columns)
    if not first_line:
        raise ValueError("the table is empty")
    raise ValueError(
        f"found neither known column names nor a grid of vols; the table starts {first_line!r:.200}"
        ". Name its columns with columns= (--columns), as in {'strike': 'K', 'bid': 'Geld'}"
    )


def table_from_rows(cells: np.ndarray, index: int, columns: Mapping[str, Any]) -> Table:
    """A table with an option in each row, or a call and a put side by side."""
    header = [text_of(cell) for cell in cells[index]]
    body, lines = data_rows(cells, index + 1, header)
    keys = [key_of(name) for name in header]
    for wanted, name in columns.items():
        if key_of(name) not in keys:
            raise ValueError(
                f"columns= (--columns) gives {name!r} for {wanted}, but the columns are {header}"
            )
    layout = next(layout for layout in LAYOUTS if {*layout.marks.split()} <= {*keys})
    # Names that occur twice belong to the sides in the order that the header or its title has them.
    above = [key_of(cell) for cell in cells[index - 1]] if index else []
    order = [*dict.fromkeys(SIDES[k] for k in keys + above if k in SIDES and len(k) > 1)]
    units = [text_of(cell) if lines[0] > index + 2 else "" for cell in cells[index + 1]]

    best: dict[tuple[str, str | None], tuple[int, Cells]] = {}
    for position, (name, key) in enumerate(zip(header, keys, strict=True)):
        field, rank, side = identify(name, {**layout.names, **columns})
        column = Cells(f"{name} {units[position]}".strip(), body[:, position], lines)
        if rank >= 0 and (field or not name):
            named, field = field, _by_content(column, field, side, len(order) == 2)
            if field != named:
                rank, side = LAST_RANK, side if field == "symbol" else None
        if field is None:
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
    chosen = {place: column for place, (_, column) in best.items()}
    notes = [layout.note] if layout.note else []
    return Table(_stack_sides(chosen), header, title_of(cells, index), layout, notes, columns)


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
    types = np.repeat(np.array(sides, dtype=object), len(lines))
    return fields | {"type": Cells("type", types, np.tile(lines, len(sides)))}


def _by_content(cells: Cells, field: str | None, side: str | None, paired: bool) -> str | None:
    """The field of a column whose name alone does not settle it."""
    sample = cells[np.arange(min(len(cells.values), 200))].distinct()
    key = key_of(cells.name)
    unsure = field in ("symbol", "underlying") or key in ("", "option", *SIDES)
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
