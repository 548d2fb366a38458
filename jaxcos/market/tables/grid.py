"""Reading a grid of vols, with expiries along one edge and strikes along the other.

The top labels are in the header. The side labels are in a column, whose header is the corner.
"""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from jaxcos.market.cells.column import Cell, Cells, clean_cell, text_of
from jaxcos.market.cells.dates import is_date
from jaxcos.market.cells.numbers import is_number, number_or_zero, to_number
from jaxcos.market.cells.tenors import to_tenor
from jaxcos.market.tables.body import MAX_TITLE_LINES, body_below
from jaxcos.market.tables.names import TIME_FIELDS, identify
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import vendor_of

_RELATIVE_STRIKES = re.compile(r"moneyness|k ?/ ?s|strike\W*(%|pct|percent)", re.I)
_NO_DIGITS = re.compile(r"\D+")
# A label of eight digits or more is a date such as 20250321 or a Unix time, and not a strike.
_MAX_NUMERIC_LABEL = 1e7
# If all labels are plain numbers, an edge that stays within this holds years, provided that the
# other edge lies wholly above it.
_MAX_YEARS = 10
# Strikes and their percentages must imply one spot to within this share, which allows for rounding.
_SPOT_TOLERANCE = 0.002


def table_from_grid(cells: np.ndarray, columns: Mapping[str, str]) -> Table | None:
    """A table with a row for each vol in the grid, or None if the sheet holds no grid.

    Further rows or columns of the grid may give forwards, discounts or rates.
    """
    header_row, vol_columns = _find_top_labels(cells)
    if not vol_columns:
        return None
    header = [text_of(cell) for cell in cells[header_row]]
    top_labels = cells[header_row, vol_columns]
    # In a corner such as "strike \ expiry", the first word is what the column itself holds.
    column_fields = [identify(re.split(r"[\\/]", name)[0], columns).field for name in header]
    other_columns = [
        position
        for position, column in enumerate(cells[header_row + 1 :].T)
        if any(map(text_of, column)) and position not in vol_columns
    ]
    side_column = _find_side_column(other_columns, column_fields, vol_columns[0])
    if side_column is None:
        return None
    corner, corner_field = header[side_column], column_fields[side_column]

    body = body_below(cells, header_row, [])
    side_labels = body.cells[:, side_column]
    row_fields = [identify(text_of(label), columns).field for label in side_labels]
    vol_rows, spots = [], []
    for row, field in enumerate(row_fields):
        if field is not None:
            continue
        is_unlabelled = not clean_cell(side_labels[row])
        if is_unlabelled and (spot := _implied_spot(top_labels, body.cells[row, vol_columns])):
            spots.append(spot)
        else:
            vol_rows.append(row)

    side_kinds = {_label_kind(label) for label in side_labels[vol_rows]} - {None}
    top_is_time = _label_kind(top_labels[0]) == "time"
    # A delta such as 25D reads as 25 days, so a grid by delta seems to have times on both edges.
    if "delta" in corner.lower() or (top_is_time and "time" in side_kinds):
        raise ValueError(
            "the grid seems to be by delta: give it a row per expiry and columns such as '25P', "
            "'ATM' and '25C', and name the convention with delta= (--delta)"
        )
    if not side_kinds:
        return None

    shape = len(vol_rows), len(vol_columns)
    row_lines = body.lines[vol_rows, None]

    def flatten(name: str, values: np.ndarray, lines: np.ndarray | int = row_lines) -> Cells:
        """A column with an entry for each vol, from values that broadcast to the grid."""
        return Cells(
            name, np.broadcast_to(values, shape).ravel(), np.broadcast_to(lines, shape).ravel()
        )

    side = flatten(corner, side_labels[vol_rows, None])
    top = flatten(corner, top_labels, lines=header_row + 1)
    side_is_time = "time" in side_kinds
    if not side_is_time and not top_is_time:
        side_is_time = _side_numbers_are_times(side, top, corner_field)
    times, strikes = (side, top) if side_is_time else (top, side)
    each_row = "an expiry" if side_is_time else "a strike"
    notes = [f"Read as a grid of vols, with {each_row} per row."]

    fields = {
        field: flatten(field, body.cells[row, vol_columns])
        for row, field in enumerate(row_fields)
        if field
    }
    if spots:
        fields["spot"] = flatten("spot", np.array(spots[0], dtype=object))
    for position in other_columns:
        if position == side_column:
            continue
        name = header[position]
        is_among_vols = vol_columns[0] < position < vol_columns[-1]
        if field := column_fields[position]:
            fields[field] = flatten(name, body.cells[vol_rows, position, None])
        elif is_among_vols or (position > side_column and not _NO_DIGITS.fullmatch(name)):
            raise ValueError(
                f"line {header_row + 1}, column {position + 1}: the grid's label {name!r} is "
                "neither a strike nor an expiry"
            )
        elif name:
            notes.append(f"The grid's column {name!r} was ignored.")
    time_field = "days" if side_is_time and corner_field == "days" else "maturity"
    fields[time_field] = times
    strike_name = "strike (%)" if _RELATIVE_STRIKES.search(corner) else "strike"
    fields["strike"] = dataclasses.replace(strikes, name=strike_name)
    fields["implied_vol"] = flatten("vols", body.cells[np.ix_(vol_rows, vol_columns)])
    return Table(fields, header, body.title, vendor_of(header, body.title), columns, notes)


def _find_top_labels(cells: np.ndarray) -> tuple[int, list[int]]:
    """The row of the top labels and their positions in it. A sheet without a grid has none."""
    for row, line in enumerate(cells[:MAX_TITLE_LINES]):
        kinds = [_label_kind(cell) for cell in line]
        positions = [position for position, kind in enumerate(kinds) if kind]
        # A title such as "Spot, 100, Rate, 0.05" has no two labels side by side.
        has_adjacent_labels = 1 in np.diff(positions)
        if has_adjacent_labels and len({kinds[position] for position in positions}) == 1:
            # Numbers that each stand under a name of their own are the data of an ordinary table.
            names = {text_of(cell) for cell in cells[row - 1, positions] if not _label_kind(cell)}
            is_data = row > 0 and len(names - {""}) == len(positions)
            return row, [] if is_data else positions
    return 0, []


def _find_side_column(
    candidates: list[int], fields: list[str | None], first_vol_column: int
) -> int | None:
    """The position of the side labels, given the field that each column's header names."""
    for position in candidates:
        if fields[position] in ("strike", *TIME_FIELDS):
            return position
    # The corner may also be blank, or say "Date" for the expiries, or "IV" for the whole grid.
    for position in candidates:
        if position < first_vol_column and fields[position] in (None, "quote_date", "implied_vol"):
            return position
    return None


def _implied_spot(labels: np.ndarray, row: np.ndarray) -> float | None:
    """The spot, if the labels are percentages of it and the row holds them as strikes."""
    shares = np.array([to_number(clean_cell(cell)) for cell in labels], float)
    strikes = np.array([to_number(clean_cell(cell)) for cell in row], float)
    if not (all(text_of(label).endswith("%") for label in labels) and np.all(shares > 0)):
        return None
    spots = strikes / shares
    return float(np.median(spots)) if np.ptp(spots) < _SPOT_TOLERANCE * np.min(spots) else None


def _label_kind(cell: Cell) -> str | None:
    """The kind "time" for a date or tenor, "number" for a strike or a time, or None for neither."""
    cell = clean_cell(cell)
    if cell is None:
        return None
    if is_number(cell) and (to_number(cell) or 0) < _MAX_NUMERIC_LABEL:
        return "number"
    return "time" if to_tenor(cell) or is_date(cell) else None


def _side_numbers_are_times(side: Cells, top: Cells, corner_field: str | None) -> bool:
    """Whether the side labels are the times, in a grid whose labels are all numbers."""
    if side.has_percent_signs() or top.has_percent_signs():
        return top.has_percent_signs()
    if corner_field in ("strike", *TIME_FIELDS):
        return corner_field != "strike"
    side_numbers = [number_or_zero(cell) for cell in side.distinct()]
    top_numbers = [number_or_zero(cell) for cell in top.distinct()]
    if max(side_numbers) <= _MAX_YEARS < min(top_numbers):
        return True
    if max(top_numbers) <= _MAX_YEARS < min(side_numbers):
        return False
    raise ValueError(
        "cannot tell the grid's expiries from its strikes: write 'strike', 'years' or 'days' in "
        "the corner for what the first column holds, or label the expiries like 30D and 1Y"
    )
