"""Joining the tables of one day: a sheet for each expiry, say, or a file each of calls and puts."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcos.market.cells.column import Cells
from jaxcos.market.tables.names import QUOTE_FIELDS, TIME_FIELDS
from jaxcos.market.tables.table import Table

# The sheets of one chain differ in these fields. Sheets that share them are alternatives.
_DIVIDING_FIELDS = (*TIME_FIELDS, "symbol", "type", "quote_date")


def join_sheets(tables: Sequence[Table]) -> Table:
    """The sheets of one file as one table, if they are parts of one chain."""
    if len(tables) > 1:
        parts = [_expiries_and_types(table) for table in tables]
        are_disjoint = all(parts) and len(set().union(*parts)) == sum(map(len, parts))
        if not are_disjoint or any(_layout(table) != _layout(tables[0]) for table in tables):
            names = [table.sheet_name for table in tables]
            raise ValueError(f"the sheets {names} all hold quotes: pick one with sheet= (--sheet)")
    return _stacked(tables, "sheets")


def join_files(tables: Sequence[Table]) -> Table:
    """Several files' quotes of one day as one table, with the field "later_files".

    That counts the files after each row's own, so that a repeated option keeps its last quote.
    """
    if len(tables) == 1:
        return tables[0]
    layout = _layout(max(tables, key=len))
    alike = [table for table in tables if _layout(table) == layout]
    joined = _stacked(alike, "files")
    later_files = np.repeat(np.arange(len(alike))[::-1], [len(table) for table in alike])
    joined.add_field("later_files", later_files)
    if others := [table.name for table in tables if _layout(table) != layout]:
        joined.warnings.append(f"{others} were left out: {alike[0].name!r} has other columns.")
    return joined


def _expiries_and_types(table: Table) -> set[tuple[object, ...]]:
    columns = [table.fields[field].values for field in _DIVIDING_FIELDS if field in table]
    return {row for row in zip(*columns, strict=True) if any(row)}


def _layout(table: Table) -> tuple[object, ...]:
    """What tables must share for their columns to be read as one."""
    has_spreads = "bid" in table and "ask" in table
    needed = {"strike", "delta", *_DIVIDING_FIELDS, *(("bid",) if has_spreads else QUOTE_FIELDS)}
    in_percent = {field for field, cells in table.fields.items() if cells.is_named_percent()}
    return needed & table.fields.keys(), in_percent, table.vendor, table.counts_from_1904


def _stacked(tables: Sequence[Table], kind: str) -> Table:
    """A new table with the rows of all, and with empty cells where one lacks a field."""
    if len(tables) == 1:
        return tables[0].copy()
    lines = np.concatenate([np.char.add(t.lines.astype(str), f" of {t.name!r}") for t in tables])
    names = {field: cells.name for table in tables for field, cells in table.fields.items()}

    def values(table: Table, field: str) -> np.ndarray:
        return table.fields[field].values if field in table else np.full(len(table), "", object)

    fields = {
        field: Cells(name, np.concatenate([values(table, field) for table in tables]), lines)
        for field, name in names.items()
    }
    notes = [note for table in tables for note in table.notes]
    return dataclasses.replace(
        tables[-1],
        fields=fields,
        notes=[f"{len(tables)} {kind} were read as one table.", *notes],
        warnings=[warning for table in tables for warning in table.warnings],
    )
