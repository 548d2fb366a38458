"""Reading FX vols by delta: ATM vols with risk reversals and butterflies, or with each wing's vol.

A pillar is one quoted point of the smile, such as the 25-delta risk reversal.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcos.market.arguments import MAX_DECIMAL_RATE
from jaxcos.market.cells.column import Cell, Cells, text_of
from jaxcos.market.cells.numbers import decimal_mark, to_number
from jaxcos.market.tables.body import MAX_TITLE_LINES, body_below
from jaxcos.market.tables.names import TIME_FIELDS, identify, key_of
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import vendor_of

_KINDS = {"rr": "rr", "riskreversal": "rr", "bf": "bf", "fly": "bf", "butterfly": "bf"}
_KINDS |= {"c": "call", "call": "call", "p": "put", "put": "put"}
_KIND = f"(?P<kind>{'|'.join(_KINDS)})"
_DELTA = r"(?P<delta>[1-4]?[05])(?:d|δ|delta)?"
_FILLER = re.compile(r"^(vol|iv|sigma)|(vol|iv|mid|pct)$")  # Words that do not change the pillar.
# An ATM vol above this is a percentage, since 2% is plausible for a currency and 200% is not.
_MAX_DECIMAL_FX_VOL = 2


class _Pillar(NamedTuple):
    kind: str  # "atm", "rr" (risk reversal), "bf" (butterfly), "call" or "put".
    delta: int  # In percent, without a sign.


_ATM = _Pillar("atm", 0)


def table_from_deltas(cells: np.ndarray, columns: Mapping[str, str]) -> Table | None:
    """A table with a row for each expiry and delta, or None if no header has ATM and a wing.

    In its field "delta", puts are negative and 0 stands for ATM.
    """
    for header_row, row in enumerate(cells[:MAX_TITLE_LINES]):
        pillars = [_pillar(cell) for cell in row]
        if _ATM in pillars and set(pillars) - {None, _ATM}:
            return _table(cells, header_row, pillars, columns)
    return None


def _pillar(cell: Cell) -> _Pillar | None:
    """The pillar that a name such as "rr_25" or "10D Call" stands for."""
    key = _FILLER.sub("", key_of(cell))
    if key in ("atm", "atmf", "atmdns"):
        return _ATM
    match = re.fullmatch(_KIND + _DELTA, key) or re.fullmatch(_DELTA + _KIND, key)
    return _Pillar(_KINDS[match["kind"]], int(match["delta"])) if match else None


def _table(
    cells: np.ndarray, header_row: int, pillars: list[_Pillar | None], columns: Mapping[str, str]
) -> Table:
    header = [text_of(cell) for cell in cells[header_row]]
    body = body_below(cells, header_row, header)
    vendor = vendor_of(header, body.title)
    all_columns = [Cells(name, body.cells[:, i], body.lines) for i, name in enumerate(header)]

    # A pillar has one column, or two if the line under the header says "Bid" and "Ask".
    keys_below = [key_of(cell) for cell in cells[header_row + 1]]
    quoted: dict[_Pillar, list[Cells]] = {}
    fields: dict[str, Cells] = {}
    for i, (column, pillar) in enumerate(zip(all_columns, pillars, strict=True)):
        is_bid = keys_below[i : i + 2] == ["bid", "ask"]
        is_ask = keys_below[i - 1 : i + 1] == ["bid", "ask"]
        if pillar and not is_ask:
            if pillar in quoted:
                raise ValueError(f"two columns hold {column.name!r}: keep one, such as the mid")
            quoted[pillar] = [column, all_columns[i + 1]] if is_bid else [column]
        elif field := identify(column.name, {**vendor.names, **columns}).field:
            fields.setdefault(field, column)
    if fields.keys().isdisjoint(TIME_FIELDS) and pillars[0] is None:
        fields["maturity"] = all_columns[0]

    decimal = decimal_mark([*(sides[0] for sides in quoted.values()), *fields.values()])

    def numbers(column: Cells) -> np.ndarray:
        return column.parse(lambda cell: to_number(cell, decimal), "a number")

    # Risk reversals and butterflies are too small to show their own unit, so they take ATM's.
    atm = quoted[_ATM][0]
    in_percent = atm.has_percent_signs() or np.any(numbers(atm) > _MAX_DECIMAL_FX_VOL)
    notes = ["Vols were read as percentages."] if in_percent else []

    def mid(sides: list[Cells]) -> np.ndarray:
        unit = 100 if in_percent and not sides[0].has_percent_signs() else 1
        return np.mean([numbers(side) for side in sides], axis=0) / unit

    vols = _vols_by_delta({pillar: mid(sides) for pillar, sides in quoted.items()})

    # A low rate does not show its unit either, so both currencies' rates are judged together.
    rates = [fields[field] for field in ("rate", "dividend") if field in fields]
    unmarked_rates = [numbers(column) for column in rates if not column.is_marked_percent()]
    if in_percent and unmarked_rates:
        rates_in_percent = bool(np.any(np.abs(unmarked_rates) > MAX_DECIMAL_RATE))
        vendor = vendor._replace(rates_in_percent=rates_in_percent)
        notes.append(f"Rates were read as {'percentages' if rates_in_percent else 'decimals'}.")
    if any(pillar.kind == "bf" for pillar in quoted):
        notes.append("Each wing's vol is ATM + butterfly ± risk reversal / 2: the smile strangle.")

    # The file's rows are repeated once for each delta.
    rows = np.tile(np.arange(len(body.lines)), len(vols))
    fields = {field: column[rows] for field, column in fields.items()}
    deltas = np.repeat(list(vols), len(body.lines))
    fields["delta"] = Cells("delta", deltas.astype(object), body.lines[rows])
    values = np.concatenate(list(vols.values()))
    fields["implied_vol"] = Cells("vols", values.astype(object), body.lines[rows])
    return Table(fields, header, body.title, vendor, columns, notes)


def _vols_by_delta(quoted: Mapping[_Pillar, np.ndarray]) -> dict[float, np.ndarray]:
    """Each expiry's vol by signed delta, as a decimal, with the key 0 for ATM."""
    vols = {0.0: quoted[_ATM]}
    for (kind, delta), values in quoted.items():
        if kind == "call":
            vols[delta / 100] = values
        elif kind == "put":
            vols[-delta / 100] = values
        elif kind in ("rr", "bf"):
            risk_reversal = quoted.get(_Pillar("rr", delta))
            butterfly = quoted.get(_Pillar("bf", delta))
            if risk_reversal is None or butterfly is None:
                raise ValueError(
                    f"the {delta}-delta vols need both a risk reversal and a butterfly, in columns "
                    f"such as 'rr_{delta}' and 'bf_{delta}'"
                )
            strangle = quoted[_ATM] + butterfly
            vols[delta / 100] = strangle + risk_reversal / 2
            vols[-delta / 100] = strangle - risk_reversal / 2
    return vols
