"""The sheets of an xlsx workbook, with their cells as Excel shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.files.sheet import MAX_CELLS, Sheet, TooLarge, limit, rectangle

_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # In a number format, a % among these scales nothing.


def from_workbook(members: Mapping[str, bytes]) -> Iterator[Sheet]:
    import openpyxl

    # openpyxl gets the parts as they were unpacked within the limit, not the original archive.
    with zipfile.ZipFile(stored := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    tables = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, not values.
            book = openpyxl.load_workbook(stored, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state a size that cuts the table off.
                tables[sheet.title] = rectangle([*map(_shown, row)] for row in sheet.iter_rows())
                limit(sum(cells.size for cells in tables.values()), MAX_CELLS, "cells")
    except TooLarge:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the file is not a readable xlsx workbook ({error!r})") from None
    for name, cells in tables.items():
        filled = np.where(pd.isna(cells), "", cells)
        yield Sheet(filled, name, counts_from_1904=book.epoch.year == 1904)


def _shown(cell: Any) -> Any:
    is_number = type(cell.value) in (int, float)
    if is_number and "%" in _LITERAL.sub("", cell.number_format):
        return f"{cell.value * 100:.15g}%"
    return cell.value
