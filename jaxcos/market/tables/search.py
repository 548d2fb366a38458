"""Finding the tables of quotes among a file's sheets, and recognising their layouts."""

import dataclasses
from collections.abc import Iterable, Mapping

from jaxcos.market.cells.column import text_of
from jaxcos.market.files.sheet import Sheet
from jaxcos.market.tables.body import MAX_TITLE_LINES
from jaxcos.market.tables.deltas import table_from_deltas
from jaxcos.market.tables.grid import table_from_grid
from jaxcos.market.tables.header import Header, field_count, find_header
from jaxcos.market.tables.names import COLUMNS_OPTION, key_of
from jaxcos.market.tables.rows import table_from_rows
from jaxcos.market.tables.table import Table


def find_tables(
    sheets: Iterable[Sheet], columns: Mapping[str, str], wanted: str | None
) -> tuple[list[Table], dict[str, str]]:
    """The table of the sheet named `wanted`, or those of all sheets; and why any is unreadable.

    If no sheet has a known layout, the one with the most known columns is returned, so that the
    next stage can tell the user which columns it lacks.
    """
    tables: dict[str | None, Table] = {}
    incomplete: list[Header] = []
    errors: dict[str, ValueError] = {}
    sheet_names = []
    first_line = ""
    for sheet in sheets:
        sheet_names.append(sheet.name)
        if sheet.name in tables or (wanted is not None and key_of(sheet.name) != key_of(wanted)):
            continue
        lines = (" ".join(map(text_of, row)).strip() for row in sheet.cells[:MAX_TITLE_LINES])
        first_line = first_line or next(filter(None, lines), "")
        header = find_header(sheet, columns)
        try:
            table = _table_in_any_layout(header, columns)
        except ValueError as error:
            if sheet.name is None:
                raise
            errors.setdefault(sheet.name, error)
            continue
        if table is not None:
            tables[sheet.name] = _with_source(table, sheet)
        elif header.positions:
            incomplete.append(header)
        if None in tables:
            break  # Sheets without a name are one text, split at different separators.
    if wanted is not None and key_of(wanted) not in map(key_of, sheet_names):
        listed = list(dict.fromkeys(sheet_names))
        has = f"the sheets are {listed}" if any(sheet_names) else "only a workbook has sheets"
        raise ValueError(f"sheet= (--sheet) is {wanted!r}, but {has}")
    if tables:
        with_strikes = (each.sheet.name for each in incomplete if "strike" in each.positions)
        reasons = {name: "it has strikes, but no known prices" for name in with_strikes if name}
        reasons |= {name: str(error) for name, error in errors.items()}
        return [*tables.values()], {n: why for n, why in reasons.items() if n not in tables}
    if errors:
        raise next(iter(errors.values()))
    if incomplete:
        sheet, row, *_ = max(incomplete, key=field_count)
        return [_with_source(table_from_rows(sheet.cells, row, columns), sheet)], {}
    if not first_line:
        raise ValueError("the table is empty")
    raise ValueError(
        f"found neither known column names nor a grid of vols; the table starts {first_line!r:.200}"
        f". Name its columns with {COLUMNS_OPTION}, as in {{'strike': 'K', 'bid': 'Geld'}}"
    )


def _table_in_any_layout(header: Header, columns: Mapping[str, str]) -> Table | None:
    """The header's sheet as vols by delta, as an option in each row, or as a grid of vols."""
    cells = header.sheet.cells
    if header.names_options:
        return table_from_rows(cells, header.row, columns)
    # Vols by delta may have a row of "Bid" and "Ask" too, so they are tried before that counts.
    table = table_from_deltas(cells, columns)
    if table is not None:
        return table
    if {"bid", "ask"} <= header.positions.keys():
        return table_from_rows(cells, header.row, columns)
    return table_from_grid(cells, columns)


def _with_source(table: Table, sheet: Sheet) -> Table:
    return dataclasses.replace(
        table,
        warnings=[*sheet.warnings],
        file_name=sheet.file_name,
        sheet_name=sheet.name,
        counts_from_1904=sheet.counts_from_1904,
    )
