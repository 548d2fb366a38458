"""Reading a grid of vols, whichever way round it is."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcos.market.cells.column import Cells, text_of, tidy
from jaxcos.market.cells.dates import is_date, to_tenor
from jaxcos.market.cells.numbers import is_number, to_number
from jaxcos.market.tables.body import HEADER_WITHIN, body_below
from jaxcos.market.tables.names import TIME_FIELDS, identify
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import vendor_of

_RELATIVE = re.compile(r"moneyness|k ?/ ?s|strike\W*(%|pct|percent)", re.I)
_WORDS = re.compile(r"\D+")


def table_from_grid(cells: np.ndarray, columns: Mapping[str, Any]) -> Table | None:
    """Expiries along one edge, strikes along the other, and perhaps lines of forwards or rates."""
    index, across = _find_labels(cells)
    if not across:
        return None
    header = [text_of(cell) for cell in cells[index]]
    # A corner such as "strike \ expiry" names the first column first.
    named = [identify(re.split(r"[\\/]", name)[0], columns)[0] for name in header]
    used = [any(map(text_of, column)) for column in cells[index + 1 :].T]
    others = [p for p in range(len(header)) if used[p] and p not in across]
    edges = [p for p in others if named[p] in ("strike", *TIME_FIELDS)]
    edges += [
        p for p in others if p < across[0] and named[p] in (None, "quote_date", "implied_vol")
    ]
    if not edges:
        return None
    edge, corner = edges[0], header[edges[0]]
    body, lines, title, _ = body_below(cells, index, [])
    row_fields = [identify(text_of(cell), columns)[0] for cell in body[:, edge]]
    down = [row for row, field in enumerate(row_fields) if field is None]
    spots = {
        r: _spot(cells[index, across], body[r, across]) for r in down if not tidy(body[r, edge])
    }
    down = [row for row in down if not spots.get(row)]
    kinds_down = {_label_kind(cell) for cell in body[down, edge]} - {None}
    times_across = _label_kind(cells[index, across[0]]) == "time"
    if "delta" in corner.lower() or (times_across and "time" in kinds_down):
        raise ValueError(
            "the grid seems to be by delta: give it a row per expiry and columns such as '25P', "
            "'ATM' and '25C', and name the convention with delta= (--delta)"
        )
    if not kinds_down:
        return None

    def spread(name: str, values: np.ndarray, at: Any = lines[down, None]) -> Cells:
        shape = len(down), len(across)
        return Cells(
            name, np.broadcast_to(values, shape).ravel(), np.broadcast_to(at, shape).ravel()
        )

    side = spread(corner, body[down, edge, None])
    top = spread(corner, cells[index, across], index + 1)
    times_down = "time" in kinds_down or (not times_across and _times_down(side, top, named[edge]))
    times, strikes = (side, top) if times_down else (top, side)
    notes = [f"Read as a grid of vols, with {'an expiry' if times_down else 'a strike'} per row."]
    fields = {
        field: spread(field, body[row, across]) for row, field in enumerate(row_fields) if field
    }
    if spot := next(filter(None, spots.values()), None):
        fields["spot"] = spread("spot", np.array(spot, dtype=object))
    for position in (p for p in others if p != edge):
        name = header[position]
        if field := named[position]:
            fields[field] = spread(name, body[down, position, None])
        elif across[0] < position < across[-1] or (position > edge and not _WORDS.fullmatch(name)):
            raise ValueError(
                f"line {index + 1}, column {position + 1}: the grid's label {name!r} is neither a "
                "strike nor an expiry"
            )
        elif name:
            notes.append(f"The grid's column {name!r} was ignored.")
    fields["days" if times_down and named[edge] == "days" else "maturity"] = times
    strike_name = "strike (%)" if _RELATIVE.search(corner) else "strike"
    fields["strike"] = dataclasses.replace(strikes, name=strike_name)
    fields["implied_vol"] = spread("vols", body[np.ix_(down, across)])
    return Table(fields, header, title, vendor_of(header, title), columns, notes)


def _spot(labels: np.ndarray, row: np.ndarray) -> float | None:
    """The level of 100%, if the row spells out the strikes that the labels give in percent."""
    shares, levels = (
        np.array([to_number(tidy(c)) for c in cells], float) for cells in (labels, row)
    )
    if not (all(text_of(label).endswith("%") for label in labels) and np.all(shares > 0)):
        return None
    spots = levels / shares
    return float(np.median(spots)) if np.ptp(spots) < 0.002 * np.min(spots) else None


def _find_labels(cells: np.ndarray) -> tuple[int, list[int]]:
    """The row of labels along the top, and their positions in it: none if there is no grid."""
    for index, row in enumerate(cells[:HEADER_WITHIN]):
        kinds = [_label_kind(cell) for cell in row]
        across = [position for position, kind in enumerate(kinds) if kind]
        # A title such as "Spot, 100, Rate, 0.05" has no two labels side by side.
        if 1 in np.diff(across) and len({kinds[position] for position in across}) == 1:
            names = {text_of(cell) for cell in cells[index - 1, across] if not _label_kind(cell)}
            is_data = index > 0 and len(names - {""}) == len(across)
            return index, [] if is_data else across
    return 0, []


def _label_kind(cell: Any) -> str | None:
    """Whether a label is surely a "time", or a "number" that may be a strike or a time."""
    if (cell := tidy(cell)) is None:
        return None
    if is_number(cell) and (to_number(cell) or 0) < 1e7:
        return "number"
    return "time" if to_tenor(cell) or is_date(cell) else None


def _times_down(side: Cells, top: Cells, corner: str | None) -> bool:
    """The orientation of a grid whose labels are all numbers."""
    if side.has_percent_signs() or top.has_percent_signs():
        return top.has_percent_signs()
    if corner in ("strike", *TIME_FIELDS):
        return corner != "strike"
    down, across = (
        [to_number(cell) or to_number(cell, ",") or 0.0 for cell in edge.distinct()]
        for edge in (side, top)
    )
    for times, strikes in ((down, across), (across, down)):
        if max(times) <= 10 < min(strikes):
            return times is down
    raise ValueError(
        "cannot tell the grid's expiries from its strikes: write 'strike', 'years' or 'days' in "
        "the corner for what the first column holds, or label the expiries like 30D and 1Y"
    )
