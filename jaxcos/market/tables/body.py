"""Which lines of a sheet are data, and what the others say."""

import re
from typing import NamedTuple

import numpy as np

from jaxcos.market.cells.column import Cells, text_of
from jaxcos.market.tables.vendors import BLOCK_FIELDS, BLOCK_HEADING

HEADER_WITHIN = 50  # Lines.
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean)\b", re.I)
_DIGIT = re.compile(r"\d")


class Body(NamedTuple):
    cells: np.ndarray
    lines: np.ndarray
    title: str  # The lines above the header and below the last row.
    blocks: dict[str, Cells]  # What the heading above each row says, by field.


def body_below(cells: np.ndarray, index: int, header: list[str]) -> Body:
    """The rows of data under a header, without blanks, footers, totals and repeated headers."""
    rows, headings, heading = [], [], ""
    for row in range(index + 1, len(cells)):
        filled = [cell for cell in cells[row].tolist() if cell is not None and cell != ""]
        first = text_of(filled[0]) if filled else ""
        if BLOCK_HEADING.match(first) and not any(map(_is_value, filled[1:])):
            heading = "; ".join(map(text_of, filled))
        elif len(filled) == 1:  # Perhaps a heading that cannot be read, so the block ends.
            heading = ""
        elif filled and not _SUMMARY.match(first):
            is_header = first in header and all(cell in header for cell in map(str, filled))
            if not is_header and any(map(_DIGIT.search, map(str, filled))):
                rows.append(row)
                headings.append(heading)
    if not rows:
        raise ValueError("the table has a header but no rows of quotes")
    width = sum(cell is not None for cell in cells[index])
    for row in rows if width < cells.shape[1] else ():
        if any(map(text_of, cells[row, width:])):
            raise ValueError(
                f"line {row + 1} has more cells than the header's {width}: put quotation marks "
                "around any value that contains the separator"
            )
    around = [*cells[:index], *cells[rows[-1] + 1 :][:HEADER_WITHIN]]
    title = "\n".join(" ".join(filter(None, map(text_of, line))) for line in around)
    lines = np.array(rows) + 1
    return Body(cells[rows], lines, title, _blocks(headings, lines) if any(headings) else {})


def _is_value(cell: object) -> bool:
    return text_of(cell)[:1].isdigit() and not BLOCK_HEADING.match(text_of(cell))


def _blocks(headings: list[str], lines: np.ndarray) -> dict[str, Cells]:
    blocks = {}
    for field, pattern in BLOCK_FIELDS.items():
        found = {text: match[1] for text in set(headings) if (match := pattern.search(text))}
        if found:
            values = np.array([found.get(text, "") for text in headings], dtype=object)
            blocks[field] = Cells("rate (%)" if field == "rate" else field, values, lines)
    return blocks
