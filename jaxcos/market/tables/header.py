"""Finding the header of a sheet, which may be spread over two or three rows."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxcos.market.cells.column import text_of
from jaxcos.market.files.sheet import Sheet
from jaxcos.market.tables.body import MAX_TITLE_LINES
from jaxcos.market.tables.names import SIDES, TIME_FIELDS, VALUE_FIELDS, identify, key_of

# The most rows of one header, as in "Calls" over "Bid" over "Price".
_MAX_HEADER_ROWS = 3
_NUMBER = re.compile(r"\b\d")


class Header(NamedTuple):
    """The row of a sheet that names the most fields."""

    sheet: Sheet
    row: int
    names: list[str]
    positions: dict[str, int]  # The first column of each field.

    @property
    def has_sides(self) -> bool:
        """Whether some name says that its column is the calls' or the puts'."""
        return any(identify(name, {}).side for name in self.names)

    @property
    def names_options(self) -> bool:
        """Whether it has both strikes and prices or vols."""
        fields = self.positions.keys()
        return bool(fields & {"strike", "symbol"} and fields & VALUE_FIELDS)


def find_header(sheet: Sheet, columns: Mapping[str, str]) -> Header:
    """The header. If it has several rows, its sheet is a copy with their names in the last."""
    rows = [[text_of(cell) for cell in row] for row in sheet.cells[:MAX_TITLE_LINES]]
    headers = (Header(sheet, i, row, _positions(row, columns)) for i, row in enumerate(rows))
    best = max(headers, key=field_count, default=Header(sheet, 0, [], {}))
    if not best.positions:
        return best
    for height in range(2, _MAX_HEADER_ROWS + 1):
        for top in range(max(best.row + 1 - height, 0), min(best.row, len(rows) - height) + 1):
            block = rows[top : top + height]
            if not all(map(_holds_names, block)):
                continue
            names = _joined_names(block, columns)
            joined = Header(sheet, top + height - 1, names, _positions(names, columns))
            if _is_better(joined, best):
                cells = sheet.cells.copy()
                cells[joined.row] = names
                # The sides of repeated names are looked for in the row above the header.
                cells[joined.row - 1] = [_side_word(column) for column in zip(*block, strict=True)]
                best = joined._replace(sheet=sheet._replace(cells=cells))
    return best


def _is_better(joined: Header, best: Header) -> bool:
    """Whether the names of several rows say more than the `best` header so far."""
    if not joined.names_options or field_count(joined) < field_count(best):
        return False
    if joined.has_sides and not best.has_sides:
        return True
    if best.names_options and best.positions.keys() & {*TIME_FIELDS, "symbol"}:
        # A complete header must not take a word of the title for a column that has no name.
        return not best.positions.items() <= joined.positions.items()
    return joined.positions != best.positions


def field_count(header: Header) -> int:
    return len(header.positions)


def _positions(row: list[str], columns: Mapping[str, str]) -> dict[str, int]:
    """The first column of each field that the row would name if it were the header."""
    positions: dict[str, int] = {}
    for position, name in enumerate(row):
        # No usual name is a number, so numbers are skipped for speed unless the user gave names.
        if columns or not name.lstrip("-").replace(".", "").isdecimal():
            field = identify(name, columns).field
            if field:
                positions.setdefault(field, position)
    return positions


def _holds_names(row: list[str]) -> bool:
    """Whether the row could be part of a header. Titles and data have one cell or numbers."""
    return sum(map(bool, row)) > 1 and not any(map(_NUMBER.search, row))


def _joined_names(block: list[list[str]], columns: Mapping[str, str]) -> list[str]:
    """One name for each column. An upper name spans the empty cells to its right."""
    names = block[-1]
    for row in reversed(block[:-1]):
        joined, spanning = [], ""
        for upper, lower in zip(row, names, strict=True):
            # "Calls" and "Puts" are often centred over their columns, so they show only the order.
            is_side = key_of(upper) in SIDES
            if upper or not lower:
                spanning = upper if lower and not is_side else ""
            both = f"{spanning} {lower}".strip()
            # "Bid" over "Size" is no bid, while "Greeks" over "IV" is still a vol.
            is_known = identify(both, columns).field is not None
            qualifies = identify(spanning, columns).field in (*VALUE_FIELDS, "underlying")
            joined.append((both if is_known or qualifies else lower) or upper)
        names = joined
    return names


def _side_word(column: tuple[str, ...]) -> str:
    """The word for calls or puts above a column's name, if any."""
    return next((name for name in column[:-1] if key_of(name) in SIDES), "")
