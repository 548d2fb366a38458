"""A method on traced options: one program for their shape, with the contour always in it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine.grouping import USUAL_WIDTH, MaturityGroups, group_traced
from jaxcos.engine.request import Request
from jaxcos.engine.sizes import Sizes
from jaxcos.methods.base import Settings
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.models.base import Model
from jaxcos.numerics.loops import while_positive
from jaxcos.numerics.trigonometric import streamed

RowFunction = Callable[[Array, Array], Solution]


def estimate(
    request: Request,
    settings: Settings,
    model: Model,
    maturity: Array,
    z: Array,
    runs: MaturityGroups | None,
) -> Solution:
    # Under `shard_map` a loop must start with the type it ends with, so all inputs vary together.
    zero = sum(jnp.zeros_like(x, shape=()) for x in jax.tree.leaves((model, maturity, z)))
    model, maturity, z = jax.tree.map(lambda x: x + zero, (model, maturity, z))
    sizes = request.sizes
    sizes = sizes._replace(rows=sizes.costly_rows) if request.has_derivatives else sizes
    return _by_maturity(partial(_rows, request, settings, model), maturity, z, runs, sizes)


def _rows(
    request: Request, settings: Settings, model: Model, maturity: Array, z: Array
) -> Solution:
    """Value a row of log-strikes for each maturity."""
    method, phi = request.method, request.phi(model, maturity)
    strip = request.strip(phi)
    if method.has_series:
        summed = request.series(phi, strip, settings, streamed)(z)
    else:
        summed = Solution.unpacked(jnp.zeros_like(z, shape=(phi.count + 5, *z.shape)))
    if not method.has_contour:
        return summed

    def integrate(index: Array) -> Solution:
        fields = jax.tree.leaves(strip)
        by_row = jnp.hstack([maturity[:, None], *fields])
        facts = _take(by_row, lax.div(index, np.int32(z.shape[1])))
        lanes, column = request.phi(model, facts[:, 0]), _take(z.ravel(), index)[:, None]
        their_strip = Strip(*jnp.split(facts[:, 1:], len(fields), axis=1))
        return request.contour(lanes, their_strip, settings, column)

    pending = ~summed.converged & ~jnp.isnan(z)
    integrated = _each_pending(integrate, pending, z, phi.count, request.sizes.contours)
    return jax.tree.map(partial(jnp.where, pending), integrated, summed)


def _each_pending(
    function: Callable[[Array], Solution], pending: Array, like: Array, columns: int, lanes: int
) -> Solution:
    """`function(flat indices)` for the `pending` options, a few at a time.

    With none pending the loop makes no trip, which costs nothing even under `vmap`, where a
    `cond` would run both branches.
    """
    size, lanes = pending.size, min(pending.size, lanes)

    def next_batch(table: Array) -> Array:
        # Options are dealt to the lanes in turn. A lane with none left repeats another's.
        ticket = table[-1].reshape(-1, lanes).max(axis=0)
        index = jnp.where(ticket > 0, ticket, ticket.max()).astype("int32") - 1
        results = jnp.pad(function(index).packed()[..., 0], ((0, 1), (0, 0)))
        return table.at[:, index].set(results, mode="clip", wrap_negative_indices=False)

    # The table's last row numbers the options still to do from 1.
    tickets = jnp.where(pending.ravel(), jnp.arange(1, size + 1, dtype=like.dtype), 0)
    table = jnp.pad(tickets[None], ((columns + 5, 0), (0, -size % lanes)))
    table = while_positive(lambda table: table[-1].max(), next_batch, table)
    return Solution.unpacked(table[:-1, :size].reshape(-1, *pending.shape))


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def _by_maturity(
    function: RowFunction, maturity: Array, z: Array, runs: MaturityGroups | None, sizes: Sizes
) -> Solution:
    """Apply `function(maturities, rows of z)`, a bounded number of options at a time."""
    if z.size == 0:
        return _zeros(function, z, z.shape)
    if maturity.size == z.size > 1:
        runs = runs or group_traced(maturity, min(z.size, USUAL_WIDTH // 2))
        flat = _over_runs(function, maturity.ravel(), z.ravel(), runs, sizes)
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + z.shape), flat)

    axes = sorted(range(z.ndim), key=lambda axis: maturity.shape[axis] == 1)
    moved = z.transpose(axes)
    rows = _over_grid(function, maturity.ravel(), moved.reshape(maturity.size, -1), sizes)

    def restore(x: Array) -> Array:
        lead = x.ndim - 2
        x = x.reshape(x.shape[:lead] + moved.shape)
        return x.transpose([*range(lead), *(lead + axes.index(axis) for axis in range(z.ndim))])

    return jax.tree.map(restore, rows)


def _split(size: int, most: int) -> tuple[int, int]:
    """The number and length of the fewest equal pieces of at most `most` that cover `size`."""
    count = math.ceil(size / most)
    return count, math.ceil(size / count)


def _rows_at_once(width: int, sizes: Sizes) -> int:
    return max(1, min(sizes.rows, sizes.options // width))


def _zeros(function: RowFunction, like: Array, shape: tuple[int, ...], tile: Any = (1, 1)) -> Any:
    rows = jnp.zeros_like(like, shape=tile)
    result = jax.eval_shape(function, rows[:, 0], rows)
    return jax.tree.map(lambda x: jnp.zeros_like(like, x.dtype, x.shape[:-2] + shape), result)


def _over_grid(function: RowFunction, maturity: Array, z: Array, sizes: Sizes) -> Solution:
    across, width = _split(z.shape[1], sizes.width)
    down, height = _split(z.shape[0], _rows_at_once(width, sizes))
    if across * down == 1:
        return function(maturity, z)
    function = jax.jit(function)

    # The last tile of each direction overlaps the one before, as slices are clamped to fit.
    def fill(tile: Array, result: Solution) -> Solution:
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
    function: RowFunction, maturity: Array, z: Array, runs: MaturityGroups, sizes: Sizes
) -> Solution:
    size = z.size
    height = min(size, _rows_at_once(runs.width, sizes), sizes.costly_rows)
    function = jax.jit(function)

    def fill(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        row, result = state
        edges = jnp.take(runs.starts, row + jnp.arange(height + 1), mode="clip")
        place = edges[:-1, None] + jnp.arange(runs.width)[None]
        index = jnp.where(place < edges[1:, None], jnp.take(runs.order, place, mode="clip"), size)
        # Rows past the end repeat the first maturity, so that they add no terms.
        leader = jnp.where(index[:, 0] < size, index[:, 0], index[0, 0])
        piece = function(jnp.take(maturity, leader, mode="clip"), jnp.take(z, index))
        result = jax.tree.map(lambda x, y: x.at[..., index].set(y, mode="drop"), result, piece)
        return row + height, result

    def unfinished(state: tuple[Array, Solution]) -> Array:
        return jnp.take(runs.starts, state[0], mode="clip") < size

    empty = _zeros(function, z, z.shape, (height, runs.width))
    return lax.while_loop(unfinished, fill, (jnp.zeros_like(z, np.int32, ()), empty))[1]
