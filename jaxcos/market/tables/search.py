"""Finding the one table of quotes among a file's sheets, and recognising its layout."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxcos.market.cells.column import text_of
from jaxcos.market.files.sheet import Sheet
from jaxcos.market.tables.body import MAX_TITLE_LINES
from jaxcos.market.tables.deltas import table_from_deltas
from jaxcos.market.tables.grid import table_from_grid
from jaxcos.market.tables.names import COLUMNS_OPTION, VALUE_FIELDS, identify, key_of
from jaxcos.market.tables.rows import table_from_rows
from jaxcos.market.tables.table import Table


class _Header(NamedTuple):
    """The row of a sheet that names the most fields."""

    sheet: Sheet
    row: int
    fields: set[str]


def find_table(sheets: Iterable[Sheet], columns: Mapping[str, str], wanted: str | None) -> Table:
    """The one table of quotes in the sheet named `wanted`, or in any sheet if that is None.

    If no sheet has a known layout, the one with the most known columns is returned, so that the
    next stage can tell the user which columns it lacks.
    """
    tables: dict[str | None, Table] = {}
    incomplete: list[_Header] = []
    sheet_names = []
    first_line = ""
    for sheet in sheets:
        sheet_names.append(sheet.name)
        if sheet.name in tables or (wanted is not None and key_of(sheet.name) != key_of(wanted)):
            continue
        rows = [[text_of(cell) for cell in row] for row in sheet.cells[:MAX_TITLE_LINES]]
        first_line = first_line or next((" ".join(row).strip() for row in rows if any(row)), "")
        headers = (_Header(sheet, i, _fields_named(row, columns)) for i, row in enumerate(rows))
        header = max(headers, key=_field_count, default=_Header(sheet, 0, set()))
        table = _table_in_any_layout(header, columns)
        if table is not None:
            tables[sheet.name] = _with_source(table, sheet)
        elif header.fields:
            incomplete.append(header)
        if None in tables:
            break  # Sheets without a name are one text, split at different separators.
    if wanted is not None and key_of(wanted) not in map(key_of, sheet_names):
        listed = list(dict.fromkeys(sheet_names))
        has = f"the sheets are {listed}" if any(sheet_names) else "only a workbook has sheets"
        raise ValueError(f"sheet= (--sheet) is {wanted!r}, but {has}")
    if len(tables) > 1:
        raise ValueError(f"the sheets {[*tables]} all hold quotes: pick one with sheet= (--sheet)")
    if tables:
        return next(iter(tables.values()))
    if incomplete:
        header = max(incomplete, key=_field_count)
        return _with_source(table_from_rows(header.sheet.cells, header.row, columns), header.sheet)
    if not first_line:
        raise ValueError("the table is empty")
    raise ValueError(
        f"found neither known column names nor a grid of vols; the table starts {first_line!r:.200}"
        f". Name its columns with {COLUMNS_OPTION}, as in {{'strike': 'K', 'bid': 'Geld'}}"
    )


def _table_in_any_layout(header: _Header, columns: Mapping[str, str]) -> Table | None:
    """The header's sheet as vols by delta, as an option in each row, or as a grid of vols."""
    cells, fields = header.sheet.cells, header.fields
    has_strikes = bool(fields & {"strike", "symbol"})
    has_values = bool(fields & set(VALUE_FIELDS))
    if has_strikes and has_values:
        return table_from_rows(cells, header.row, columns)
    # Vols by delta may have a row of "Bid" and "Ask" too, so they are tried before that counts.
    table = table_from_deltas(cells, columns)
    if table is not None:
        return table
    if {"bid", "ask"} <= fields:
        return table_from_rows(cells, header.row, columns)
    return table_from_grid(cells, columns)


def _fields_named(row: list[str], columns: Mapping[str, str]) -> set[str]:
    """The fields that the row would name if it were the header."""
    # No usual name is a number, so numbers are skipped for speed unless the user gave names.
    names = [name for name in row if columns or not name.lstrip("-").replace(".", "").isdecimal()]
    fields = (identify(name, columns).field for name in names)
    return {field for field in fields if field is not None}


def _field_count(header: _Header) -> int:
    return len(header.fields)


def _with_source(table: Table, sheet: Sheet) -> Table:
    return dataclasses.replace(
        table, file_name=sheet.file_name, counts_from_1904=sheet.counts_from_1904
    )
