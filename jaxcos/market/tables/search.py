"""Finding the one table of quotes among a file's sheets, and its layout."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcos.market.cells.column import text_of
from jaxcos.market.files.sheet import Sheet
from jaxcos.market.tables.body import HEADER_WITHIN
from jaxcos.market.tables.deltas import table_from_deltas
from jaxcos.market.tables.grid import table_from_grid
from jaxcos.market.tables.names import COLUMNS, VALUE_FIELDS, identify, key_of
from jaxcos.market.tables.rows import table_from_rows
from jaxcos.market.tables.table import Table


def find_table(sheets: Iterable[Sheet], columns: Mapping[str, Any], wanted: str | None) -> Table:
    """The one table of quotes, or else the nearest thing, for the reader to say what it lacks."""
    complete: dict[str | None, Table] = {}
    partial, names, first_line = [], [], ""
    for sheet in sheets:
        names.append(sheet.name)
        if sheet.name in complete or (wanted is not None and key_of(sheet.name) != key_of(wanted)):
            continue
        rows = [[text_of(cell) for cell in row] for row in sheet.cells[:HEADER_WITHIN]]
        first_line = first_line or next((" ".join(row).strip() for row in rows if any(row)), "")
        found = [_fields(row, columns) for row in rows]
        index = max(range(len(rows)), key=lambda index: len(found[index]), default=0)
        fields = found[index] if rows else set()
        has_strikes = bool(fields & {"strike", "symbol"})
        has_rows = fields & {*VALUE_FIELDS} and (has_strikes or {"bid", "ask"} <= fields)
        table = None if has_strikes and has_rows else table_from_deltas(sheet.cells, columns)
        if table is None and has_rows:
            table = table_from_rows(sheet.cells, index, columns)
        if table is None:
            table = table_from_grid(sheet.cells, columns)
        if table is not None:
            complete[sheet.name] = _of_sheet(table, sheet)
        elif fields:
            partial.append((len(fields), sheet, index))
        if None in complete:
            break  # The other sheets are the same text, split at other separators.
    if wanted is not None and key_of(wanted) not in map(key_of, names):
        listed = [*dict.fromkeys(names)]
        has = f"the sheets are {listed}" if any(names) else "only a workbook has sheets"
        raise ValueError(f"sheet= (--sheet) is {wanted!r}, but {has}")
    if len(complete) > 1:
        raise ValueError(
            f"the sheets {[*complete]} all hold quotes: pick one with sheet= (--sheet)"
        )
    if complete:
        return next(iter(complete.values()))
    if partial:
        _, sheet, index = max(partial, key=lambda candidate: candidate[0])
        return _of_sheet(table_from_rows(sheet.cells, index, columns), sheet)
    if not first_line:
        raise ValueError("the table is empty")
    raise ValueError(
        f"found neither known column names nor a grid of vols; the table starts {first_line!r:.200}"
        f". Name its columns with {COLUMNS}, as in {{'strike': 'K', 'bid': 'Geld'}}"
    )


def _fields(row: list[str], columns: Mapping[str, Any]) -> set[str | None]:
    names = [name for name in row if columns or not name.lstrip("-").replace(".", "").isdecimal()]
    return {identify(name, columns)[0] for name in names} - {None}


def _of_sheet(table: Table, sheet: Sheet) -> Table:
    return dataclasses.replace(
        table, file_name=sheet.file_name, counts_from_1904=sheet.counts_from_1904
    )
