"""Separating a sheet's rows of data from its titles, headings, totals and repeated headers."""

import re
from typing import NamedTuple

import numpy as np

from jaxcos.market.cells.column import Cell, Cells, text_of
from jaxcos.market.tables.vendors import BLOCK_FIELDS, BLOCK_HEADING

# The header is looked for in this many lines, and as many are read below the data. Titles and
# footers are short, and the limit keeps the search from growing with the file.
MAX_TITLE_LINES = 50
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean)\b", re.I)
_DIGIT = re.compile(r"\d")


class Body(NamedTuple):
    """The rows of data in a sheet, and what the lines around them say."""

    cells: np.ndarray
    lines: np.ndarray  # Each row's line in the file, counted from 1.
    title: str  # The lines above the header and below the last row.
    # Some files group each expiry's rows under a heading. This is what the headings say, by field.
    heading_fields: dict[str, Cells]


def body_below(cells: np.ndarray, header_row: int, header: list[str]) -> Body:
    """The rows of data under a header, without blanks, footers, totals and repeated headers."""
    rows, headings = _data_rows(cells, header_row, header)
    if not rows:
        raise ValueError("the table has a header but no rows of quotes")
    width = sum(cell is not None for cell in cells[header_row])
    if width < cells.shape[1]:
        for row in rows:
            if any(map(text_of, cells[row, width:])):
                raise ValueError(
                    f"line {row + 1} has more cells than the header's {width}: put quotation marks "
                    "around any value that contains the separator"
                )
    above = cells[:header_row]
    below = cells[rows[-1] + 1 :][:MAX_TITLE_LINES]
    title = "\n".join(" ".join(filter(None, map(text_of, line))) for line in [*above, *below])
    lines = np.array(rows) + 1
    return Body(cells[rows], lines, title, _heading_fields(headings, lines))


def _data_rows(
    cells: np.ndarray, header_row: int, header: list[str]
) -> tuple[list[int], list[str]]:
    """The positions of the rows of data, and for each the heading that it stands under, or ""."""
    rows, headings = [], []
    heading = ""
    for row in range(header_row + 1, len(cells)):
        filled = [cell for cell in cells[row].tolist() if cell is not None and cell != ""]
        if not filled:
            continue
        first = text_of(filled[0])
        if BLOCK_HEADING.match(first) and not any(map(_is_value, filled[1:])):
            heading = "; ".join(map(text_of, filled))
        elif len(filled) == 1:
            # A lone cell may be a heading in an unknown format. The rows below it must not be
            # given the expiry of the heading before.
            heading = ""
        elif not _SUMMARY.match(first):
            is_header = first in header and all(cell in header for cell in map(str, filled))
            if not is_header and any(map(_DIGIT.search, map(str, filled))):
                rows.append(row)
                headings.append(heading)
    return rows, headings


def _is_value(cell: Cell) -> bool:
    text = text_of(cell)
    return text[:1].isdigit() and not BLOCK_HEADING.match(text)


def _heading_fields(headings: list[str], lines: np.ndarray) -> dict[str, Cells]:
    """A column for each field that some heading states, given each row's heading."""
    fields = {}
    distinct = set(headings)
    for field, pattern in BLOCK_FIELDS.items():
        found = {text: match[1] for text in distinct if (match := pattern.search(text))}
        if found:
            values = np.array([found.get(text, "") for text in headings], dtype=object)
            fields[field] = Cells("rate (%)" if field == "rate" else field, values, lines)
    return fields
