"""The sheets of an xlsx workbook, with their cells as Excel shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxcos.market.files.sheet import Sheet, TooLarge, Usage, rectangle

if TYPE_CHECKING:
    from openpyxl.cell import Cell, MergedCell

# The literal text in a number format: what is in quotes, and the character after a backslash, an
# underscore or an asterisk. A percent sign there is displayed, but does not scale the number.
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].')


def from_workbook(members: Mapping[str, bytes], usage: Usage) -> Iterator[Sheet]:
    """The sheets of a workbook, given as the unpacked members of its zip archive."""
    import openpyxl

    # openpyxl gets the parts as they were unpacked within the limit, not the original archive.
    repacked = io.BytesIO()
    with zipfile.ZipFile(repacked, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    tables = {}
    try:
        # openpyxl's warnings concern styles and not values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(repacked, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state a size that cuts the table off.
                rows = ([*map(_displayed_value, row)] for row in sheet.iter_rows())
                tables[sheet.title] = rectangle(rows, usage)
    except TooLarge:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the file is not a readable xlsx workbook ({error!r})") from None
    for name, cells in tables.items():
        filled = np.where(pd.isna(cells), "", cells)
        yield Sheet(filled, name, counts_from_1904=book.epoch.year == 1904)


def _displayed_value(cell: "Cell | MergedCell") -> object:
    """The cell's value. A number formatted as a percentage becomes text, so as to keep its unit."""
    value = cell.value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and "%" in _LITERAL_TEXT.sub("", cell.number_format):
        # Excel keeps 15 digits, and more would show the rounding error of the product.
        return f"{cast(float, value) * 100:.15g}%"
    return value
