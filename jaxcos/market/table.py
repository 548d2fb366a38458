"""Finding the table in a sheet and giving it one shape: a column per field, a row per option."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxcos.market.cells import Cells, decimal_mark, is_number, tidy, to_date, to_number, to_tenor
from jaxcos.market.layouts import LAYOUTS, NAMES, Layout, to_contract
from jaxcos.market.sheets import Sheet

TIME_FIELDS = ("expiry", "maturity", "days")
VALUE_FIELDS = ("bid", "ask", "price", "implied_vol")
_NUMERIC_FIELDS = ("strike", *VALUE_FIELDS, "forward", "discount", "spot", "rate", "maturity")
_KNOWN = {
    name: (field, rank) for field, names in NAMES.items() for rank, name in enumerate(names.split())
}
_SIDES = {"calls": "call", "call": "call", "c": "call", "puts": "put", "put": "put", "p": "put"}
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean)\b", re.I)
_HEADER_WITHIN = 50


@dataclasses.dataclass
class Table:
    fields: dict[str, Cells]
    header: list[str]
    title: str  # The lines above the header.
    layout: Layout
    notes: list[str]
    chosen: Collection[str]  # The fields whose columns the user named.

    def __contains__(self, field: str) -> bool:
        return field in self.fields

    def __len__(self) -> int:
        return len(next(iter(self.fields.values())).values)

    def keep(self, rows: np.ndarray) -> None:
        self.fields = {field: cells[rows] for field, cells in self.fields.items()}

    @cached_property
    def decimal(self) -> str:
        return decimal_mark(self.fields[field] for field in _NUMERIC_FIELDS if field in self)

    def numbers(self, field: str) -> np.ndarray:
        decimal = self.decimal
        return self.fields[field].parse(lambda cell: to_number(cell, decimal), "a number")


def find_table(sheets: Iterable[Sheet], columns: Mapping[str, Any], wanted: str | None) -> Table:
    """The one table of quotes, or else the nearest thing to it, for the reader to say what lacks."""
    complete, partial, names, first_line = {}, [], [], ""
    for sheet in sheets:
        names.append(sheet.name)
        if wanted is not None and _key(sheet.name) != _key(wanted):
            continue
        rows = [[_text(cell) for cell in row] for row in sheet.cells[:_HEADER_WITHIN]]
        first_line = first_line or next((" ".join(row).strip() for row in rows if any(row)), "")
        found = [{_identify(name, columns)[0] for name in row} - {None} for row in rows]
        ranked = sorted(range(len(rows)), key=lambda index: -len(found[index]))
        fields = found[ranked[0]] if ranked else set()
        if fields & {*VALUE_FIELDS} and (fields & {"strike", "symbol"} or {"bid", "ask"} <= fields):
            complete[sheet.name] = _from_rows(sheet.cells, ranked[0], columns)
        elif grid := _from_grid(sheet.cells, columns):
            complete[sheet.name] = grid
        elif fields:
            partial.append((len(fields), sheet.cells, ranked[0]))
        if None in complete:
            break  # The other sheets are the same text, split at other separators.
    if wanted is not None and _key(wanted) not in map(_key, names):
        has = f"the sheets are {names}" if any(names) else "only a workbook has sheets"
        raise ValueError(f"sheet= (--sheet) is {wanted!r}, but {has}")
    if len(complete) > 1:
        raise ValueError(
            f"the sheets {[*complete]} all hold quotes: pick one with sheet= (--sheet)"
        )
    if complete:
        return next(iter(complete.values()))
    if partial:
        _, cells, index = max(partial, key=lambda candidate: candidate[0])
        return _from_rows(cells, index, columns)
    if not first_line:
        raise ValueError("the table is empty")
    raise ValueError(
        f"found neither known column names nor a grid of vols; the table starts {first_line!r:.200}."
        " Name the columns with columns= (--columns), as in {'strike': 'K', 'implied_vol': 'Vola'}"
    )


def _text(cell: Any) -> str:
    return "" if (cell := tidy(cell)) is None else str(cell)


def _key(name: Any) -> str:
    # pandas tells repeated names apart as Bid and Bid.1.
    return re.sub(r"(?<=[a-z])\.\d$|[\W_]", "", _text(name).lower())


def _identify(name: str, columns: Mapping[str, Any]) -> tuple[str | None, int, str | None]:
    """A column's field, the rank of its name (lowest wins), and "call" or "put" if it is of one."""
    key = _key(name)
    for field, chosen in columns.items():
        if name and (name == chosen or (key and key == _key(chosen))):
            side, _, rest = field.partition("_")
            rank = -2 if name == chosen else -1
            return (rest, rank, side) if side in _SIDES else (field, rank, None)
    if key in ("call", "calls", "put", "puts"):
        return "price", len(_KNOWN), _SIDES[key]
    for stem in (key, _key(re.sub(r"[(\[].*[)\]]|(pct|percent|usd|eur)$", "", name.lower()))):
        if stem in _KNOWN:
            return *_KNOWN[stem], None
        for word, side in _SIDES.items():
            for rest in (stem.removeprefix(word), stem.removesuffix(word)):
                if rest in _KNOWN and _KNOWN[rest][0] in (*VALUE_FIELDS, "symbol"):
                    return *_KNOWN[rest], side
    return None, 0, None


def _by_content(cells: Cells, field: str | None, side: str | None, paired: bool) -> str | None:
    """The field of a column whose name alone does not settle it."""
    sample = cells[np.arange(min(len(cells.values), 200))].distinct()
    key = _key(cells.name)
    unsure = field in ("symbol", "underlying") or key in ("", "option", *_SIDES)
    if unsure and any(map(to_contract, sample)):
        return "symbol"
    if key == "symbol":
        return "underlying"
    if key == "underlying" and sample and all(map(is_number, sample)):
        return "spot"
    if key == "call" and not paired and {_key(cell) for cell in sample} <= {*_FLAGS}:
        return "type"
    if field == "symbol" or not any(tidy(cell) is not None for cell in cells.values):
        return None
    return field


_FLAGS = ("true", "false", "yes", "no", "0", "1", "00", "10", "c", "p", "call", "put")


def _body(cells: np.ndarray, start: int, header: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of data and their lines, without blanks, footers, totals and repeated headers."""
    rows = []
    for index in range(start, len(cells)):
        filled = [cell for cell in cells[index].tolist() if cell is not None and cell != ""]
        if len(filled) < 2 or _SUMMARY.match(str(filled[0])):
            continue
        has_digit = any(character.isdigit() for cell in filled for character in str(cell))
        if has_digit and not all(cell in header for cell in map(str, filled)):
            rows.append(index)
    if not rows:
        raise ValueError("the table has a header but no rows of quotes")
    width = sum(cell is not None for cell in cells[start - 1])
    for index in rows if width < cells.shape[1] else ():
        if any(map(_text, cells[index, width:])):
            raise ValueError(
                f"line {index + 1} has more cells than the header's {width}: put quotation marks "
                "around any value that contains the separator"
            )
    return cells[rows], np.array(rows) + 1


def _title(cells: np.ndarray, index: int) -> str:
    return "\n".join(" ".join(filter(None, map(_text, row))) for row in cells[:index])


def _from_rows(cells: np.ndarray, index: int, columns: Mapping[str, Any]) -> Table:
    """A table with an option in each row, or a call and a put side by side."""
    header = [_text(cell) for cell in cells[index]]
    body, lines = _body(cells, index + 1, header)
    keys = [_key(name) for name in header]
    for field, name in columns.items():
        if _key(name) not in keys:
            raise ValueError(
                f"columns= (--columns) gives {name!r} for {field}, but the columns are {header}"
            )
    layout = next(layout for layout in LAYOUTS if {*layout.marks.split()} <= {*keys})
    # Names that occur twice belong to the sides in the order that the header or its title has them.
    above = [_key(cell) for cell in cells[index - 1]] if index else []
    order = [*dict.fromkeys(_SIDES[k] for k in keys + above if k in _SIDES and len(k) > 1)]
    units = [_text(cell) if lines[0] > index + 2 else "" for cell in cells[index + 1]]

    best: dict[tuple[str, str | None], tuple[int, Cells]] = {}
    for position, (name, key) in enumerate(zip(header, keys, strict=True)):
        field, rank, side = _identify(name, {**layout.names, **columns})
        column = Cells(f"{name} {units[position]}".strip(), body[:, position], lines)
        if rank >= 0 and (field or not name):
            named, field = field, _by_content(column, field, side, len(order) == 2)
            if field != named:
                rank, side = len(_KNOWN), side if field == "symbol" else None
        if field is None:
            continue
        if keys.count(key) == 2 and len(order) == 2 and key:
            side, rank = order[keys[:position].count(key)], max(rank, -1)
        held_rank, held = best.get((field, side), (rank + 1, column))
        if rank < held_rank:
            best[field, side] = rank, column
        elif rank == held_rank and key == _key(held.name) and any(held.values != column.values):
            raise ValueError(
                f"two columns are called {name!r}: rename one, or both as in 'call {name}' and "
                f"'put {name}'"
            )
    chosen = {place: column for place, (_, column) in best.items()}
    notes = [layout.note] if layout.note else []
    return Table(_stack_sides(chosen), header, _title(cells, index), layout, notes, columns)


def _stack_sides(chosen: Mapping[tuple[str, str | None], Cells]) -> dict[str, Cells]:
    """The calls' rows, then the puts'. A column of neither side serves both."""
    sides = sorted({side for _, side in chosen if side})
    if not sides:
        return {field: column for (field, _), column in chosen.items()}
    lines = next(iter(chosen.values())).lines
    fields = {}
    for field in dict.fromkeys(field for field, _ in chosen):
        parts = [chosen.get((field, side), chosen.get((field, None))) for side in sides]
        values = [part.values if part else np.full(len(lines), "", dtype=object) for part in parts]
        name = " / ".join(dict.fromkeys(part.name for part in parts if part))
        fields[field] = Cells(name, np.concatenate(values), np.tile(lines, len(sides)))
    types = np.repeat(np.array(sides, dtype=object), len(lines))
    return fields | {"type": Cells("type", types, np.tile(lines, len(sides)))}


def _label_kind(cell: Any) -> str | None:
    """Whether a grid's label is surely a "time", or a "number" that may be a strike or a time."""
    if (cell := tidy(cell)) is None:
        return None
    if is_number(cell) and (to_number(cell) or 0) < 1e7:
        return "number"
    return "time" if to_tenor(cell) or to_date(cell) or to_date(cell, dayfirst=True) else None


def _from_grid(cells: np.ndarray, columns: Mapping[str, Any]) -> Table | None:
    """A table of vols with expiries along one edge and strikes along the other."""
    for index, row in enumerate(cells[:_HEADER_WITHIN]):
        kinds = [_label_kind(cell) for cell in row]
        across = [position for position, kind in enumerate(kinds) if kind]
        if len(across) >= 2 and len({kinds[position] for position in across}) == 1:
            break
        if sum(bool(_text(cell)) for cell in row) > 2 and index + 1 < len(cells):
            if sum(map(bool, map(_label_kind, cells[index + 1]))) > 2 and not across:
                if _text(row[-1]) and _text(row[-2]):
                    return None  # A header of unknown names over rows of numbers.
    else:
        return None
    header = [_text(cell) for cell in cells[index]]
    named = {
        position: field
        for position, name in enumerate(header)
        if position not in across and (field := _identify(re.split(r"[\\/]", name)[0], columns)[0])
    }
    others = [p for p in range(len(header)) if p not in across and any(cells[index + 1 :, p] != "")]
    edges = [p for p in others if named.get(p) in ("strike", *TIME_FIELDS)]
    edges += [p for p in others if p < across[0] and not (header[p] and p in named)]
    if not edges and across[0] > 0 and named.get(across[0] - 1) in ("quote_date", "implied_vol"):
        edges = [across[0] - 1]
    if not edges:
        return None
    edge = edges[0]
    body, lines = _body(cells, index + 1, [])
    row_fields = [_identify(_text(cell), columns)[0] for cell in body[:, edge]]
    down = [row for row, field in enumerate(row_fields) if field is None]
    down_kinds = {_label_kind(cell) for cell in body[down, edge]} - {None}
    if not down_kinds or ("time" in down_kinds and kinds[across[0]] == "time"):
        return None

    def spread(name: str, values: np.ndarray) -> Cells:
        shape = len(down), len(across)
        at = np.repeat(lines[down], len(across))
        return Cells(name, np.broadcast_to(values, shape).ravel(), at)

    fields = {f: spread(header[p], body[down, p, None]) for p, f in named.items() if p != edge}
    fields |= {f: spread(f, body[row, across]) for row, f in enumerate(row_fields) if f}
    side, top = spread(header[edge], body[down, edge, None]), spread("", cells[index, across])
    top = Cells("header", top.values, np.full(len(top.values), index + 1))
    if "time" in down_kinds or kinds[across[0]] == "time":
        times_down = "time" in down_kinds
    else:
        times_down = _times_run_down(side, top, named.get(edge))
    time_field = named[edge] if times_down and named.get(edge) in TIME_FIELDS else "maturity"
    fields[time_field], fields["strike"] = (side, top) if times_down else (top, side)
    fields["implied_vol"] = spread("vols", body[np.ix_(down, across)])
    notes = [f"Read as a grid of vols, with {'an expiry' if times_down else 'a strike'} per row."]
    if ignored := [header[p] for p in others if header[p] and p != edge and p not in named]:
        notes.append(f"The grid's columns {ignored} were ignored.")
    table = Table(fields, header, _title(cells, index), Layout(), notes, columns)
    table.keep(np.array([tidy(cell) is not None for cell in fields["implied_vol"].values]))
    return table


def _times_run_down(side: Cells, top: Cells, corner: str | None) -> bool:
    """The orientation of a grid whose labels are all plain numbers."""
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
