"""The route of traced options: one program for their shape, with the fallback always in it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine import tasks
from jaxcos.engine.batch import prepare_rows
from jaxcos.engine.groups import MaturityGroups
from jaxcos.engine.mapping import GroupQueue, MissQueue, cover_matrix, fill_batches
from jaxcos.engine.partition import even_pieces, row_axes_first
from jaxcos.engine.programs import garbage_collector_paused
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Grid, Scope, Task
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import take
from jaxcos.numerics.loops import apply_if
from jaxcos.numerics.types import BoolArray, Shape


def solve(request: Request, model: Model, task: Task, groups: MaturityGroups | None) -> Solution:
    """The solution of a traced task. A flat table is solved in the rows of `groups`, if given."""
    solver = request.solver
    shape = tasks.options_shape(solver, task)
    # Under `shard_map` a loop's state must vary over the same devices from start to end. Adding a
    # zero that depends on every input makes all inputs vary alike.
    zero = sum(jnp.zeros_like(leaf, shape=()) for leaf in jax.tree.leaves((model, task)))
    model, task = jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), (model, task))

    if not math.prod(shape):
        return Solution.zeros_like(jnp.zeros_like(zero, shape=shape), request.column_count(model))
    with garbage_collector_paused:
        if groups is not None:
            return _solve_table(request, model, task, groups)
        return _solve_broadcast(request, model, task, shape)


def _solve_batch(
    request: Request, model: Model, task: Task, grid: Grid = None, used: BoolArray | None = None
) -> Solution:
    """One batch by the request's solver, and its misses in the `used` slots by the fallback."""
    solver = request.solver
    own_task, parameters = tasks.with_row_parameters(task)
    if used is not None:
        own_task = solver.wanting_only(own_task, used)
    solve_rows, grid = prepare_rows(request, model, own_task, parameters, grid=grid)
    solution, wanted = solve_rows(own_task), solver.is_wanted(own_task)
    solution = jax.tree.map(lambda field: jnp.where(wanted, field, field.dtype.type(0)), solution)
    solution = solution._replace(converged=solution.converged | ~jnp.asarray(wanted))
    if (fallback := request.fallback) is None:
        return solution

    missed = ~solution.converged if used is None else used & ~solution.converged

    def solve_misses(index: Array) -> Solution:
        row = lax.div(index[:, 0], np.int32(solution.converged.shape[1]))
        changes = {
            Scope.ROW: lambda array: take(array, row),
            Scope.OPTION: lambda array: take(array.ravel(), index),
        }
        their_grid = jax.tree.map(changes[Scope.ROW], grid)
        misses = tasks.rewritten(solver, task, changes)
        return _solve_batch(fallback, model, misses, their_grid, used=index < missed.size)

    def with_misses_solved(solution: Solution) -> Solution:
        queue = MissQueue.of(missed, fallback.sizes.rows_for_misses(missed.size))
        found = fill_batches(solve_misses, queue, solution.log_scale, len(solution.columns))
        is_better = missed & found.improves_on(solution)
        return jax.tree.map(partial(jnp.where, is_better), found, solution)

    return apply_if(missed.any(), with_misses_solved, solution)


def _rows_at_once(request: Request, width: int) -> int:
    return max(1, min(request.rows, request.sizes.options // width))


def _solve_broadcast(request: Request, model: Model, task: Task, shape: Shape) -> Solution:
    """Options whose rows follow from broadcasting, as those of a surface do."""
    solver = request.solver
    key_shape = tasks.common_shape(tasks.arrays(solver, task, Scope.ROW))
    key_shape = (1,) * (len(shape) - len(key_shape)) + key_shape
    if request.sizes.width == 1:
        key_shape = shape
    # The options become a matrix with a row for each key.
    axes, rows = row_axes_first(key_shape), math.prod(key_shape)
    length = math.prod(shape) // rows
    to_matrix = {
        Scope.ROW: lambda x: jnp.broadcast_to(x, key_shape).ravel(),
        Scope.OPTION: lambda x: jnp.broadcast_to(x, shape).transpose(axes).reshape(rows, length),
    }

    def from_matrix(field: Array) -> Array:
        moved = field.reshape(*field.shape[:-2], *(shape[axis] for axis in axes))
        return jnp.moveaxis(moved, range(-len(shape), 0), [axis - len(shape) for axis in axes])

    _, width = even_pieces(length, request.sizes.width)
    _, height = even_pieces(rows, _rows_at_once(request, width))
    found = cover_matrix(
        partial(_solve_batch, request, model),
        solver,
        tasks.rewritten(solver, task, to_matrix),
        (height, width),
        request.column_count(model),
    )
    return jax.tree.map(from_matrix, found)


def _solve_table(request: Request, model: Model, task: Task, groups: MaturityGroups) -> Solution:
    """A flat table, in rows of equal maturities whose number is known only at run time."""
    solver = request.solver
    shape = tasks.options_shape(solver, task)
    size = math.prod(shape)

    def flat(array: Array) -> Array:
        return jnp.broadcast_to(array, shape).ravel()

    def solve_rows(index: Array) -> Solution:
        # Unused slots repeat the first option of their row, and unused rows that of the batch.
        row_firsts = jnp.where(index[:, 0] < size, index[:, 0], index[0, 0])
        options = jnp.where(index < size, index, row_firsts[:, None])
        changes = {
            Scope.ROW: lambda array: take(flat(array), row_firsts),
            Scope.OPTION: lambda array: take(flat(array), options),
        }
        return _solve_batch(
            request, model, tasks.rewritten(solver, task, changes), used=index < size
        )

    like = jnp.broadcast_to(tasks.arrays(solver, task, Scope.OPTION)[0], shape)
    # The number of rows is a value, and spare rows cost time. So a batch has as many as the table
    # is sure to fill, or else as many as a small table usually has.
    likely_rows = max(request.sizes.table_rows, size // groups.width)
    height = min(size, likely_rows, _rows_at_once(request, groups.width))
    queue = GroupQueue(groups, jnp.zeros_like(like, np.int32, ()), height)
    return fill_batches(solve_rows, queue, like, request.column_count(model))
