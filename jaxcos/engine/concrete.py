"""The route of concrete options, which compiles nothing for a new shape.

The host arranges the options in tiles of one fixed shape, and a program solves each tile. The host
then looks at the result, so a fallback solver is compiled only once an option needs it.
"""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxcos.engine import in_numpy, tasks
from jaxcos.engine.batch import prepare_rows
from jaxcos.engine.partition import Part, partition
from jaxcos.engine.programs import Program, pipelined
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Scope, Task, TaskModel
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.hints import SMALL_LOOP_OPTIONS
from jaxcos.numerics.types import Shape


def solve(request: Request, model: TaskModel, task: Task) -> Solution:
    """The solution of a task in NumPy, as NumPy arrays."""
    shape = tasks.options_shape(request.solver, task)
    flat = _zeros(request.column_count(model), math.prod(shape))
    wanted = request.solver.is_wanted(task)
    remaining: Request | None = request
    if len(flat.converged) and np.all(wanted):
        _solve_all(request, model, task, shape, flat)
        remaining = request.fallback
    else:
        flat.converged[:] = ~np.broadcast_to(wanted, shape).ravel()
        flat.series_error[~flat.converged] = np.inf

    while remaining is not None and not flat.converged.all():
        _solve_misses(remaining, model, task, shape, flat)
        remaining = remaining.fallback
    return Solution._make(field.reshape(field.shape[:-1] + shape) for field in flat)


def _zeros(columns: int, size: int) -> Solution:
    values = np.zeros((columns, size), float_type())
    log_scale, range_error, series_error = np.zeros((3, size), float_type())
    terms, converged = np.zeros(size, np.int32), np.zeros(size, bool)
    return Solution(values, log_scale, range_error, series_error, terms, converged)


def _solve_misses(request: Request, model: Model, task: Task, shape: Shape, flat: Solution) -> None:
    """Solve the options that have not converged in `flat`, and keep what improves on it."""
    index = np.flatnonzero(~flat.converged)
    of_misses = partial(tasks.entries, shape=shape, index=index)
    misses = tasks.rewritten(request.solver, task, dict.fromkeys(tasks.VARYING, of_misses))
    found = _zeros(len(flat.columns), len(index))
    _solve_all(request, model, misses, index.shape, found)
    with np.errstate(all="ignore"):
        better = found.improves_on(Solution._make(field[..., index] for field in flat))
    for field, new in zip(flat, found, strict=True):
        field[..., index[better]] = new[..., better]


def _solve_all(request: Request, model: Model, task: Task, shape: Shape, flat: Solution) -> None:
    """Write the solution of every option into `flat`, leaving the fallback aside."""
    request = request._replace(fallback=None)
    if in_numpy.takes(request, len(flat.converged)):
        for index, solution in in_numpy.solve_batches(request, model, task, shape):
            for field, new in zip(flat, solution, strict=True):
                field[..., index] = new
        return
    for part, solution in _solve_tiles(request, model, task, shape):
        for field, new in zip(flat, solution, strict=True):
            part.store(field, new)


def _solve_tiles(
    request: Request, model: Model, task: Task, shape: Shape
) -> Iterator[tuple[Part, Solution]]:
    solver = request.solver
    row_keys = tasks.arrays(solver, task, Scope.ROW)
    by_row = [tasks.flattened(key, shape) for key in row_keys]
    by_option = [
        tasks.flattened(array, shape) for array in tasks.arrays(solver, task, Scope.OPTION)
    ]
    # The program gets the task with its structure and its shared numbers, and the rest as tiles.
    template = tasks.rewritten(solver, task, dict.fromkeys(tasks.VARYING, lambda _: 0.0))

    def launch(part: Part) -> Solution:
        rows = np.array([part.by_row(array) for array in by_row], float_type())
        options = np.array([part.by_option(array) for array in by_option], float_type())
        return _solve_tile(request, (model, template), part.schedule, rows, options)

    return pipelined(launch, partition(shape, request.tile, row_keys))


@partial(Program, options=SMALL_LOOP_OPTIONS)
def _solve_tile(
    request: Request, numbers: tuple[Model, Task], schedule: Array, rows: Array, options: Array
) -> Solution:
    """The solutions of a tile, whose `Part` explains the `schedule`.

    The first two axes of `rows` and of `options` run over the task's arrays and the batches.
    """
    model, template = numbers

    def task_of(batch: Array) -> Task:
        by_row, by_option = iter(rows), iter(options)
        changes = {
            Scope.ROW: lambda _: _entry(next(by_row), batch),
            Scope.OPTION: lambda _: _entry(next(by_option), batch),
        }
        return tasks.rewritten(request.solver, template, changes)

    def solve_group(group: Array, found: Solution) -> Solution:
        first, end = _entry(schedule, group + 1), _entry(schedule, group + 2)
        solve_batch, _ = prepare_rows(
            request, model, task_of(first), {}, batches=request.tile.batches
        )

        def add_batch(batch: Array, found: Solution) -> Solution:
            return jax.tree.map(partial(_with_batch, batch), found, solve_batch(task_of(batch)))

        if request.tile.width == 1:
            return add_batch(first, found)
        return lax.fori_loop(first, end, add_batch, found)

    blank = Solution.zeros_like(options[0], request.column_count(model))
    return lax.fori_loop(0, schedule[0], solve_group, blank)


def _with_batch(batch: Array, tile: Array, values: Array) -> Array:
    axis = tile.ndim - 3
    return lax.dynamic_update_index_in_dim(tile, values, batch, axis, allow_negative_indices=False)


def _entry(values: Array, index: Array) -> Array:
    # Allowing negative indices would add a kernel to compile for every lookup.
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
