"""Separating a sheet's rows of data from its titles, headings, totals and repeated headers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.cells.column import Cell, Cells, text_of
from jaxcos.market.cells.dates import DATE_IN_TEXT, date_in_text
from jaxcos.market.cells.numbers import is_number
from jaxcos.market.cells.symbols import to_contract
from jaxcos.market.tables.vendors import BLOCK_FIELDS, TITLE_DATES

# The header is looked for in this many lines, and as many are read below the data. Titles and
# footers are short, and the limit keeps the search from growing with the file.
MAX_TITLE_LINES = 50
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean)\b", re.I)
_NUMBER_WITH_UNIT = re.compile(r"[\d.,]+ ?[CPs]")  # As in the strike 80.00C.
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
    if any(headings) and not headings[0]:
        # Where each block has its own header, the first heading stands above the first header.
        first = next(filter(None, map(_heading, reversed(above.tolist()))), "")
        unheaded = next(i for i, heading in enumerate(headings) if heading)
        headings[:unheaded] = [first] * unheaded
    return Body(cells[rows], lines, title, _heading_fields(headings, lines))


def _data_rows(
    cells: np.ndarray, header_row: int, header: list[str]
) -> tuple[list[int], list[str]]:
    """The positions of the rows of data, and for each the heading that it stands under, or ""."""
    rows, headings = [], []
    heading = ""
    is_plain = _are_plainly_data(cells[header_row + 1 :], header).tolist()
    for row, is_data in enumerate(is_plain, start=header_row + 1):
        if is_data:
            rows.append(row)
            headings.append(heading)
            continue
        filled = [cell for cell in cells[row].tolist() if cell is not None and cell != ""]
        if not filled:
            continue
        first = text_of(filled[0])
        if text := _heading(filled):
            heading = text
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


def _are_plainly_data(cells: np.ndarray, header: list[str]) -> np.ndarray:
    """A quick test that most rows of a long file pass, by looking at each distinct cell once.

    Such a row starts with neither a header's nor a total's word, and has a number further on.
    """
    middle = cells[len(cells) // 2].tolist() if len(cells) else []
    numeric = next((i for i, cell in enumerate(middle) if i and cell and is_number(cell)), None)
    if numeric is None:
        return np.zeros(len(cells), bool)

    def starts_data(cell: Cell) -> bool:
        text = text_of(cell)
        return bool(text) and text not in header and not _SUMMARY.match(text)

    def is_figure(cell: Cell) -> bool:
        return bool(cell and is_number(cell) and _DIGIT.search(str(cell)))

    def holds(test: Callable[[Cell], bool], column: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(column)
        # A missing cell has the code −1.
        return np.array([*map(test, distinct), False])[codes]

    return holds(starts_data, cells[:, 0]) & holds(is_figure, cells[:, numeric])


def _heading(line: list[Cell]) -> str:
    """The text of a line that has a date but no number or option, or else ""."""
    for cell in reversed(line):  # Most rows of data end in a number.
        if cell and is_number(cell):
            return ""
    texts = [*filter(None, map(text_of, line))]
    text = "; ".join(texts)
    is_heading = DATE_IN_TEXT.search(text) and not any(map(to_contract, texts))
    return text if is_heading and not any(map(_NUMBER_WITH_UNIT.fullmatch, texts)) else ""


def _heading_fields(headings: list[str], lines: np.ndarray) -> dict[str, Cells]:
    """A column for each field that the headings state, given each row's heading."""
    stated = {text: _stated_by_heading(text) for text in dict.fromkeys(headings)}
    fields = {}
    distinct = dict.fromkeys(field for each in stated.values() for field in each)
    # Lines with dates are mere remarks if the first rows have none, unless they count days too.
    for field in distinct if "days" in distinct else stated[headings[0]]:
        values = np.array([stated[text].get(field, "") for text in headings], dtype=object)
        fields[field] = Cells("rate (%)" if field == "rate" else field, values, lines)
    return fields


def _stated_by_heading(text: str) -> dict[str, str]:
    """The fields in a heading. Its date is an expiry, unless it is labelled as a quote date."""
    found = {f: match[1] for f, pattern in BLOCK_FIELDS.items() if (match := pattern.search(text))}
    for pattern in TITLE_DATES:
        if match := pattern.search(text.replace(";", "")):
            found["quote_date"] = match[1]
            text = text.replace(match[1], "", 1)
    if expiry := date_in_text(text):
        found["expiry"] = expiry
    return found
