"""Concrete options of any shape, dealt into tiles of one shape."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcos.engine.grouping import count_within, cut_rows, sort_by_maturity
from jaxcos.engine.sizes import Tile

# Calls of up to this many options keep their arrangement for the next call.
_REMEMBERED = 1 << 15


class Dealt(NamedTuple):
    """One tile: groups of maturities, each with the trips that hold its strikes."""

    maturity: np.ndarray  # (trips, rows): for each group, its maturities' flat indices.
    schedule: np.ndarray  # The number of groups, then 0, then the trip at which each group ends.
    options: np.ndarray | slice  # The flat indices of the options in this tile.
    slots: np.ndarray  # Their flat places in an array of (trips, rows, width).


def deal(maturity: np.ndarray, shape: tuple[int, ...], tile: Tile) -> Iterable[Dealt]:
    """Tiles for options of this `shape`, to which `maturity` broadcasts axis by axis."""
    size = math.prod(shape)
    # Only a flat table's arrangement depends on its values.
    table = maturity.astype(float).tobytes() if maturity.size == size > 1 else None
    return (_remembered if size <= _REMEMBERED else _tiles)(table, maturity.shape, shape, tile)


@functools.lru_cache(maxsize=32)
def _remembered(*arguments: object) -> list[Dealt]:
    return list(_tiles(*arguments))  # type: ignore[arg-type]


def _tiles(
    table: bytes | None, maturities: tuple[int, ...], shape: tuple[int, ...], tile: Tile
) -> Iterator[Dealt]:
    size = math.prod(shape)
    if table is None:
        axes = sorted(range(len(shape)), key=lambda axis: maturities[axis] == 1)
        moved = [axis for axis in axes if shape[axis] > 1]
        order = None
        if moved != sorted(moved):
            order = np.arange(size).reshape(shape).transpose(axes).ravel()
        edges = np.arange(math.prod(maturities) + 1) * (size // math.prod(maturities))
    else:
        order, edges = sort_by_maturity(np.frombuffer(table))
    # A group's rows all take as many trips as its longest, so long rows are cut to a fair share.
    share = -(-size // (tile.width * max(tile.rows, len(edges) - 1))) if tile.rows > 1 else size
    pieces = cut_rows(edges, tile.width * min(share, tile.trips))
    leaders = np.searchsorted(edges, pieces[:-1], "right") - 1
    if table is not None and order is not None:
        leaders = order[edges[leaders]]

    # Rows past the end are empty, and repeat the last maturity so that they add no terms.
    spare = -len(leaders) % tile.rows
    leaders = np.pad(leaders, (0, spare), "edge").reshape(-1, tile.rows)
    counts = np.pad(np.diff(pieces), (0, spare)).reshape(-1, tile.rows)
    ends = np.append(0, np.cumsum(-(-counts.max(axis=1) // tile.width)))
    first = 0
    while first < len(leaders):
        last = int(np.searchsorted(ends, ends[first] + tile.trips, "right")) - 1
        trips, lengths = ends[first : last + 1] - ends[first], counts[first:last].ravel()
        trip, place = np.divmod(count_within(lengths), tile.width)
        rows = (trips[:-1, None] * tile.rows + np.arange(tile.rows)).ravel()
        slots = (np.repeat(rows, lengths) + trip * tile.rows) * tile.width + place
        span = slice(pieces[first * tile.rows], pieces[first * tile.rows] + len(slots))
        yield Dealt(
            np.pad(leaders[first:last], ((0, tile.trips - (last - first)), (0, 0))),
            np.pad([last - first, *trips], (0, tile.trips - (last - first))).astype(np.int32),
            span if order is None else order[span],
            slots,
        )
        first = last
