"""Reading vols by delta: at-the-money vols with risk reversals and butterflies, or each wing's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcos.market.cells.column import Cells, text_of
from jaxcos.market.cells.numbers import decimal_mark, to_number
from jaxcos.market.tables.body import HEADER_WITHIN, body_below
from jaxcos.market.tables.names import TIME_FIELDS, identify, key_of
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import vendor_of

_KINDS = {"rr": "rr", "riskreversal": "rr", "bf": "bf", "fly": "bf", "butterfly": "bf"}
_KINDS |= {"c": "call", "call": "call", "p": "put", "put": "put"}
_KIND, _DELTA = f"({'|'.join(_KINDS)})", r"([1-4]?[05])(?:d|δ|delta)?"
_FILLER = re.compile(r"^(vol|iv|sigma)|(vol|iv|mid|pct)$")

Pillar = tuple[str, int]  # Such as ("rr", 25).
_ATM: Pillar = ("atm", 0)


def table_from_deltas(cells: np.ndarray, columns: Mapping[str, Any]) -> Table | None:
    """A row for each expiry and delta. Puts' deltas are negative, and 0 stands for the money."""
    for index, row in enumerate(cells[:HEADER_WITHIN]):
        pillars = [*map(_pillar, row)]
        if _ATM in pillars and len({*pillars} - {None}) > 1:
            return _table(cells, index, pillars, columns)
    return None


def _pillar(cell: Any) -> Pillar | None:
    key = _FILLER.sub("", key_of(cell))
    if key in ("atm", "atmf", "atmdns"):
        return _ATM
    if match := re.fullmatch(_KIND + _DELTA, key):
        return _KINDS[match[1]], int(match[2])
    if match := re.fullmatch(_DELTA + _KIND, key):
        return _KINDS[match[2]], int(match[1])
    return None


def _table(
    cells: np.ndarray, index: int, pillars: list[Pillar | None], columns: Mapping[str, Any]
) -> Table:
    header = [text_of(cell) for cell in cells[index]]
    body = body_below(cells, index, header)
    vendor = vendor_of(header, body.title)
    every = [Cells(name, body.cells[:, at], body.lines) for at, name in enumerate(header)]
    below = [*map(key_of, cells[index + 1])]
    quoted: dict[Pillar, list[Cells]] = {}
    fields: dict[str, Cells] = {}
    for at, (column, pillar) in enumerate(zip(every, pillars, strict=True)):
        if pillar and below[at - 1 : at + 1] != ["bid", "ask"]:
            if pillar in quoted:
                raise ValueError(f"two columns hold {column.name!r}: keep one, such as the mid")
            quoted[pillar] = every[at : at + (2 if below[at : at + 2] == ["bid", "ask"] else 1)]
        elif field := identify(column.name, {**vendor.names, **columns})[0]:
            fields.setdefault(field, column)
    if not fields.keys() & {*TIME_FIELDS} and pillars[0] is None:
        fields["maturity"] = every[0]

    decimal = decimal_mark([*(sides[0] for sides in quoted.values()), *fields.values()])

    def numbers(column: Cells) -> np.ndarray:
        return column.parse(lambda cell: to_number(cell, decimal), "a number")

    def mid(sides: list[Cells]) -> np.ndarray:
        unit = 100 if in_percent and not sides[0].has_percent_signs() else 1
        return np.mean([*map(numbers, sides)], axis=0) / unit

    # Risk reversals are too small to show their own unit, and so are low rates.
    in_percent = quoted[_ATM][0].has_percent_signs() or np.any(numbers(quoted[_ATM][0]) > 2)
    vols = _vols({pillar: mid(sides) for pillar, sides in quoted.items()})
    notes = ["Vols were read as percentages."] * bool(in_percent)
    rates = [fields[field] for field in ("rate", "dividend") if field in fields]
    bare = [numbers(c) for c in rates if not (c.has_percent_signs() or c.is_named_percent())]
    if in_percent and bare:
        vendor = vendor._replace(rates_in_percent=bool(np.any(np.abs(bare) > 0.25)))
        notes.append(
            f"Rates were read as {'percentages' if vendor.rates_in_percent else 'decimals'}."
        )

    rows = np.tile(np.arange(len(body.lines)), len(vols))
    fields = {field: column[rows] for field, column in fields.items()}
    deltas = np.repeat([*vols], len(body.lines))
    fields["delta"] = Cells("delta", deltas.astype(object), body.lines[rows])
    values = np.concatenate([*vols.values()])
    fields["implied_vol"] = Cells("vols", values.astype(object), body.lines[rows])
    if any(kind == "bf" for kind, _ in quoted):
        notes.append("Each wing's vol is ATM + butterfly ± risk reversal / 2: the smile strangle.")
    return Table(fields, header, body.title, vendor, columns, notes)


def _vols(quoted: Mapping[Pillar, np.ndarray]) -> dict[float, np.ndarray]:
    vols = {0.0: quoted[_ATM]}
    for (kind, delta), values in quoted.items():
        if kind in ("call", "put"):
            vols[delta / (100 if kind == "call" else -100)] = values
        elif kind != "atm":
            if ("rr", delta) not in quoted or ("bf", delta) not in quoted:
                raise ValueError(
                    f"the {delta}-delta vols need both a risk reversal and a butterfly, in columns "
                    f"such as 'rr_{delta}' and 'bf_{delta}'"
                )
            middle, half = quoted[_ATM] + quoted["bf", delta], quoted["rr", delta] / 2
            vols |= {delta / 100: middle + half, -delta / 100: middle - half}
    return vols
