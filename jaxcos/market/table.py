"""The shape that every layout is brought to: a column per field, a row per option."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxcos.market.cells import Cells, decimal_mark, tidy, to_number
from jaxcos.market.layouts import NAMES, Layout

TIME_FIELDS = ("expiry", "maturity", "days")
VALUE_FIELDS = ("bid", "ask", "price", "implied_vol")
_NUMERIC_FIELDS = ("strike", *VALUE_FIELDS, "forward", "discount", "spot", "rate", "maturity")
_KNOWN = {
    name: (field, rank) for field, names in NAMES.items() for rank, name in enumerate(names.split())
}
SIDES = {"calls": "call", "call": "call", "c": "call", "puts": "put", "put": "put", "p": "put"}
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean)\b", re.I)
HEADER_WITHIN = 50  # Lines.
LAST_RANK = 1000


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


def text_of(cell: Any) -> str:
    return "" if (cell := tidy(cell)) is None else str(cell)


def key_of(name: Any) -> str:
    # pandas tells repeated names apart as Bid and Bid.1.
    return re.sub(r"(?<=[a-z])\.\d$|[\W_]", "", text_of(name).lower())


def identify(name: str, columns: Mapping[str, Any]) -> tuple[str | None, int, str | None]:
    """A column's field, the rank of its name (lowest wins), and "call" or "put" if it is of one."""
    key = key_of(name)
    for field, chosen in columns.items():
        if name and (name == chosen or (key and key == key_of(chosen))):
            side, _, rest = field.partition("_")
            rank = -2 if name == chosen else -1
            return (rest, rank, side) if side in SIDES else (field, rank, None)
    if key in ("call", "calls", "put", "puts"):
        return "price", LAST_RANK, SIDES[key]
    for stem in (key, key_of(re.sub(r"[(\[].*[)\]]|(pct|percent|usd|eur)$", "", name.lower()))):
        if stem in _KNOWN:
            return *_KNOWN[stem], None
        for word, side in SIDES.items():
            for rest in (stem.removeprefix(word), stem.removesuffix(word)):
                if rest in _KNOWN and _KNOWN[rest][0] in (*VALUE_FIELDS, "symbol"):
                    return *_KNOWN[rest], side
    return None, 0, None


def data_rows(cells: np.ndarray, start: int, header: list[str]) -> tuple[np.ndarray, np.ndarray]:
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
        if any(map(text_of, cells[index, width:])):
            raise ValueError(
                f"line {index + 1} has more cells than the header's {width}: put quotation marks "
                "around any value that contains the separator"
            )
    return cells[rows], np.array(rows) + 1


def title_of(cells: np.ndarray, index: int) -> str:
    return "\n".join(" ".join(filter(None, map(text_of, row))) for row in cells[:index])
