"""Arrange options in rows of one maturity, so that φ is computed per row and not per option."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.base import Estimate
from jaxcos.methods.tuning import Tuning

RowFunction = Callable[[Array, Array], Estimate]
_USUAL_WIDTH = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Runs:
    """Rows of a flat table: row i is `order[starts[i]:starts[i + 1]]`, at most `width` long.

    `starts` is padded with the table's length, so the number of rows is a value and not a
    shape, and a table with other maturities reuses the compiled program.
    """

    order: Any
    starts: Any
    width: int = dataclasses.field(metadata={"static": True})


def group_concrete(maturity: np.ndarray, width: int | None = None) -> Runs:
    """Rows for maturities in any order, by default wide enough to hold one maturity each."""
    maturity = maturity.ravel()
    size = maturity.size
    order = np.argsort(maturity, kind="stable").astype(np.int32)
    ordered = maturity[order]
    first = np.concatenate([[0], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, [size]])
    counts = first[1:] - first[:-1]
    width = width or _width_class(size, counts)
    if counts.max() > width:
        pieces = -(-counts // width)
        within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        first = np.repeat(first[:-1], pieces) + width * within
    starts = np.full(size + 1, size, np.int32)
    starts[: len(first)] = first
    return Runs(order, starts, width)


def group_traced(maturity: Array, width: int, order: Array | None = None) -> Runs:
    """Rows of equal neighbours, once in `order`. Sorting is left to callers who can afford it."""
    size = maturity.size
    index = jnp.arange(size, dtype=np.int32)
    order = index if order is None else order.astype(np.int32)
    ordered = maturity.ravel()[order]
    first = lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), index, 0))
    opens = (index - first) % width == 0
    row = jnp.where(opens, jnp.cumsum(opens, dtype=np.int32) - 1, size + 1)
    starts = jnp.full(size + 1, size, np.int32).at[row].set(index, mode="drop")
    return Runs(order, starts, width)


def _width_class(size: int, counts: np.ndarray) -> int:
    """A power of two that holds the longest maturity, unless padding would outweigh the rest."""
    wanted = min(int(counts.max()), 4 * size // len(counts), 4096)
    least = min(size, _USUAL_WIDTH) if size <= 4096 else 1
    return 1 << (max(wanted, least) - 1).bit_length()


def by_maturity(
    function: RowFunction, maturity: Array, z: Array, runs: Runs | None, tuning: Tuning
) -> Estimate:
    """Apply `function(maturities, rows of z)`, a bounded number of options at a time."""
    if z.size == 0:
        return _zeros(function, z, z.shape)
    if maturity.size == z.size > 1:
        runs = runs or group_traced(maturity, min(z.size, _USUAL_WIDTH // 2))
        flat = _over_runs(function, maturity.ravel(), z.ravel(), runs, tuning)
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + z.shape), flat)

    axes = sorted(range(z.ndim), key=lambda axis: maturity.shape[axis] == 1)
    moved = z.transpose(axes)
    rows = _over_grid(function, maturity.ravel(), moved.reshape(maturity.size, -1), tuning)

    def restore(x: Array) -> Array:
        lead = x.ndim - 2
        x = x.reshape(x.shape[:lead] + moved.shape)
        return x.transpose([*range(lead), *(lead + axes.index(axis) for axis in range(z.ndim))])

    return jax.tree.map(restore, rows)


def _split(size: int, most: int) -> tuple[int, int]:
    """The number and length of the fewest equal pieces of at most `most` that cover `size`."""
    count = math.ceil(size / most)
    return count, math.ceil(size / count)


def _rows_at_once(width: int, tuning: Tuning) -> int:
    return max(1, min(tuning.rows, tuning.options // width))


def _zeros(function: RowFunction, like: Array, shape: tuple[int, ...], tile: Any = (1, 1)) -> Any:
    rows = jnp.zeros_like(like, shape=tile)
    result = jax.eval_shape(function, rows[:, 0], rows)
    return jax.tree.map(lambda x: jnp.zeros_like(like, x.dtype, x.shape[:-2] + shape), result)


def _over_grid(function: RowFunction, maturity: Array, z: Array, tuning: Tuning) -> Estimate:
    across, width = _split(z.shape[1], tuning.width)
    down, height = _split(z.shape[0], _rows_at_once(width, tuning))
    if across * down == 1:
        return function(maturity, z)
    function = jax.jit(function)

    # The last tile of each direction overlaps the one before, as slices are clamped to fit.
    def fill(tile: Array, result: Estimate) -> Estimate:
        corner = (tile // across * height, tile % across * width)
        piece = function(
            lax.dynamic_slice(maturity, corner[:1], (height,)),
            lax.dynamic_slice(z, corner, (height, width)),
        )
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice(x, y, (0 * tile,) * (x.ndim - 2) + corner),
            result,
            piece,
        )

    return lax.fori_loop(0, across * down, fill, _zeros(function, z, z.shape, (height, width)))


def _over_runs(
    function: RowFunction, maturity: Array, z: Array, runs: Runs, tuning: Tuning
) -> Estimate:
    size = z.size
    height = min(size, _rows_at_once(runs.width, tuning), tuning.costly_rows)
    function = jax.jit(function)

    def fill(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        row, result = state
        edges = jnp.take(runs.starts, row + jnp.arange(height + 1), mode="clip")
        place = edges[:-1, None] + jnp.arange(runs.width)[None]
        index = jnp.where(place < edges[1:, None], jnp.take(runs.order, place, mode="clip"), size)
        # Rows past the end repeat the first maturity, so that they add no terms.
        leader = jnp.where(index[:, 0] < size, index[:, 0], index[0, 0])
        piece = function(jnp.take(maturity, leader, mode="clip"), jnp.take(z, index))
        result = jax.tree.map(lambda x, y: x.at[..., index].set(y, mode="drop"), result, piece)
        return row + height, result

    def unfinished(state: tuple[Array, Estimate]) -> Array:
        return jnp.take(runs.starts, state[0], mode="clip") < size

    empty = _zeros(function, z, z.shape, (height, runs.width))
    return lax.while_loop(unfinished, fill, (jnp.zeros_like(z, np.int32, ()), empty))[1]
