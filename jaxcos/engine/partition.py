"""Sorting options into rows that share their work, and rows into batches.

This is index arithmetic in NumPy, on the shapes and on whichever values are known. A *key* is an
array that broadcasts against the options, and options with equal keys may share a row or a batch.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcos.engine.sizes import Tile
from jaxcos.numerics.arrays import on_host
from jaxcos.numerics.types import FloatArray, Shape

# A call of up to this many options keeps its partition, which a calibration needs at every step.
# For more options the partition takes much memory, and little of the call's time.
_MAX_CACHED_OPTIONS = 1 << 15


class Part(NamedTuple):
    """The options that fill one tile, whose shape is (batches, rows, width)."""

    tile: Tile
    options: np.ndarray | slice  #: Their flat indices in the call.
    slots: np.ndarray | slice  #: Their flat indices in the tile.
    #: The first option of each row of each batch, which also fills the row's unused slots. It is
    #: None where each row has one option.
    row_firsts: np.ndarray | None
    #: Consecutive batches with the same rows form a group, and share the work on those rows. This
    #: holds the number of groups, then each group's first batch, then the end of the last group.
    schedule: np.ndarray

    def by_option(self, flat: np.ndarray) -> np.ndarray:
        """The tile's entries of an array with an entry for each option of the call."""
        rows, width, batches = self.tile
        values = flat[self.options]
        filled = np.empty((batches, rows, width), flat.dtype)
        filled[...] = values[-1] if self.row_firsts is None else flat[self.row_firsts][..., None]
        filled.reshape(-1)[self.slots] = values
        return filled

    def by_row(self, flat: np.ndarray) -> np.ndarray:
        """The same, for an array that is constant along each row."""
        return self.by_option(flat)[..., 0] if self.row_firsts is None else flat[self.row_firsts]

    def store(self, flat: np.ndarray, results: np.ndarray) -> None:
        """Copy a tile of `results` into `flat`, whose last axis runs over the call's options."""
        by_slot = results.reshape(*flat.shape[:-1], -1)
        if isinstance(self.slots, slice):
            flat[..., self.options] = by_slot[..., self.slots]
        elif isinstance(self.options, slice):
            # A slice of `flat` is a view, so `take` can write into it without a temporary array.
            by_slot.take(self.slots, axis=-1, mode="clip", out=flat[..., self.options])
        else:
            flat[..., self.options] = by_slot.take(self.slots, axis=-1, mode="clip")


class Rows(NamedTuple):
    """Options in rows. Row i is `order[edges[i]:edges[i + 1]]`."""

    order: np.ndarray | None  #: Flat indices, or None if the options are in order already.
    edges: np.ndarray


def partition(shape: Shape, tile: Tile, row_keys: Sequence[FloatArray] = ()) -> Iterable[Part]:
    """Tiles of one fixed shape that hold each option once, in rows of equal keys."""
    size = math.prod(shape)
    if tile.width == 1:
        return _consecutive(size, tile)
    key = np.asarray(row_keys[0]) if len(row_keys) == 1 else _labels(shape, row_keys)
    key_shape = (1,) * (len(shape) - key.ndim) + key.shape
    # A key that is broadcast gives the rows by its shape. Only a flat table's values matter.
    values = key.astype(float).tobytes() if key.size == size > 1 else None
    parts = _cached_parts if size <= _MAX_CACHED_OPTIONS else _parts
    return parts(shape, key_shape, values, tile)


def index_matrices(
    shape: Shape, limits: Tile, batch_keys: Sequence[FloatArray], row_keys: Sequence[FloatArray]
) -> list[np.ndarray]:
    """Batches of whatever shape suits them within `limits`, as matrices of flat option indices.

    A row that is shorter than the others repeats its first option. Keys may be traced.
    """
    batch_labels = _labels(shape, batch_keys).ravel()
    if limits.width == 1:
        row_keys = [np.arange(len(batch_labels)).reshape(shape)]
    order, edges = sorted_rows(_labels(shape, [*batch_keys, *row_keys]).ravel())
    batch_of_row = batch_labels[order[edges[:-1]]]
    every_option, matrices = np.arange(len(order)), []
    for rows in np.split(np.arange(len(batch_of_row)), np.flatnonzero(np.diff(batch_of_row)) + 1):
        own_edges = edges[rows[0] : rows[-1] + 2]
        width = even_pieces(int(np.diff(own_edges).max()), limits.width)[1]
        own_edges = cut_rows(own_edges, width)
        height = even_pieces(len(own_edges) - 1, limits.rows)[1]
        for part in _packed(Rows(order, own_edges), Tile(height, width)):
            rows_in_use = np.asarray(part.slots)[-1] // width + 1
            matrices.append(part.by_option(every_option)[0, :rows_in_use])
    return matrices


def sorted_rows(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of a flat table by its key, and the edges of its runs of equal keys."""
    order = np.argsort(key, kind="stable")
    ordered = key[order]
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return order, np.concatenate([[0], changes, [key.size]])


def cut_rows(edges: np.ndarray, longest: int) -> np.ndarray:
    """The edges of rows, with more between them wherever a row is over `longest`."""
    pieces = _ceiling(np.diff(edges), longest)
    return np.append(np.repeat(edges[:-1], pieces) + longest * _count_within(pieces), edges[-1])


def row_axes_first(key_shape: Shape) -> list[int]:
    """The axes along which a broadcast key varies, and then the others."""
    return sorted(range(len(key_shape)), key=lambda axis: key_shape[axis] == 1)


def even_pieces(size: int, longest: int) -> tuple[int, int]:
    """The number and length of the fewest equal pieces of at most `longest` that cover `size`."""
    count = _ceiling(size, longest)
    return count, _ceiling(size, count)


def _labels(shape: Shape, keys: Sequence[FloatArray]) -> np.ndarray:
    """One key for several: it sorts by the first, then by the second, and so on.

    The values of a traced key are unknown, so its entries are equal only where it is broadcast.
    """
    labels = np.zeros(shape, int)
    for key in keys:
        if (size := np.size(key)) > 1:
            own = np.unique(key, return_inverse=True)[1] if on_host(key) else np.arange(size)
            joined = labels * size + own.reshape(np.shape(key))
            labels = np.unique(joined, return_inverse=True)[1].reshape(shape)
    return labels


def _consecutive(size: int, tile: Tile) -> Iterator[Part]:
    """Tiles of options that share nothing, in the order in which they come."""
    capacity = tile.batches * tile.rows
    for start in range(0, size, capacity):
        count = min(capacity, size - start)
        schedule = np.arange(-1, tile.batches + 1, dtype=np.int32)  # Each batch is a group.
        schedule[0] = _ceiling(count, tile.rows)
        yield Part(tile, slice(start, start + count), slice(count), None, schedule)


@functools.lru_cache(maxsize=32)
def _cached_parts(shape: Shape, key_shape: Shape, values: bytes | None, tile: Tile) -> list[Part]:
    return list(_parts(shape, key_shape, values, tile))


def _parts(shape: Shape, key_shape: Shape, values: bytes | None, tile: Tile) -> Iterator[Part]:
    size = math.prod(shape)
    if values is None:
        rows = _broadcast_rows(shape, key_shape)
    else:
        rows = Rows(*sorted_rows(np.frombuffer(values)))
    batches_a_row = tile.batches
    if tile.rows > 1:
        # A group takes as many batches as its longest row, so long rows are cut to the average.
        average = _ceiling(size, tile.width * max(tile.rows, len(rows.edges) - 1))
        batches_a_row = min(average, tile.batches)
    return _packed(rows._replace(edges=cut_rows(rows.edges, tile.width * batches_a_row)), tile)


def _broadcast_rows(shape: Shape, key_shape: Shape) -> Rows:
    """A row for each entry of a key that broadcasts against the options."""
    size, row_count, axes = math.prod(shape), math.prod(key_shape), row_axes_first(key_shape)
    long_axes = [axis for axis in axes if shape[axis] > 1]
    order = None
    if long_axes != sorted(long_axes):
        order = np.arange(size).reshape(shape).transpose(axes).ravel()
    return Rows(order, np.arange(row_count + 1) * (size // row_count))


def _packed(rows: Rows, tile: Tile) -> Iterator[Part]:
    """Tiles for rows of which none is longer than `tile.width * tile.batches`."""
    order, edges = rows
    # The last group is filled up with empty rows. They repeat the last key, which adds no work.
    spare = -(len(edges) - 1) % tile.rows
    starts = np.append(edges[:-1], np.full(spare, edges[-2])).reshape(-1, tile.rows)
    lengths = np.append(np.diff(edges), np.zeros(spare, int)).reshape(-1, tile.rows)
    row_firsts = starts if order is None else order[starts]
    first_batches = np.append(0, np.cumsum(_ceiling(lengths.max(axis=1), tile.width)))

    first = 0  # The groups from `first` up to `last` go into one tile.
    while first < len(starts):
        last = int(np.searchsorted(first_batches, first_batches[first] + tile.batches, "right")) - 1
        bounds = first_batches[first : last + 1] - first_batches[first]
        own_lengths = lengths[first:last].ravel()
        batch, column = np.divmod(_count_within(own_lengths), tile.width)
        first_rows = (bounds[:-1, None] * tile.rows + np.arange(tile.rows)).ravel()
        slots = (np.repeat(first_rows, own_lengths) + batch * tile.rows) * tile.width + column
        span = slice(starts[first, 0], starts[first, 0] + len(slots))

        group_of_batch = np.searchsorted(bounds[1:-1], np.arange(tile.batches), "right")
        schedule = np.zeros(tile.batches + 2, np.int32)
        schedule[: len(bounds) + 1] = last - first, *bounds
        options = span if order is None else order[span]
        yield Part(tile, options, slots, row_firsts[first + group_of_batch], schedule)
        first = last


def _count_within(counts: np.ndarray) -> np.ndarray:
    """0 … n − 1 for each n of `counts`, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _ceiling(numerator: FloatArray, denominator: int) -> FloatArray:
    """The quotient of whole numbers, rounded up."""
    return -(-numerator // denominator)
