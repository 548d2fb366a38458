"""The route of concrete options, which compiles nothing for a new shape.

The host arranges the options in tiles of one fixed shape, and a program solves each tile. The host
then looks at the result, so a fallback solver is compiled only once an option needs it.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from jax import Array, lax

from jaxcos.engine import host_loop, tasks
from jaxcos.engine.batch import prepare_rows
from jaxcos.engine.partition import Part, partition
from jaxcos.engine.programs import Program, pipelined
from jaxcos.engine.request import Request
from jaxcos.methods.solution import CONVERGED, FIELDS_AFTER_COLUMNS, Solution
from jaxcos.methods.solver import Scope, Task, TaskModel
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.hints import SMALL_LOOP_OPTIONS
from jaxcos.numerics.types import Shape


def solve(request: Request, model: TaskModel, task: Task) -> Solution:
    """The solution of a task in NumPy, as NumPy arrays."""
    shape = tasks.options_shape(request.solver, task)
    wanted = request.solver.is_wanted(task)
    size, remaining = math.prod(shape), request.fallback
    if size and np.count_nonzero(wanted) == np.size(wanted):
        table = _solve_all(request, model, task, shape)
    else:
        # The options that are wanted start as misses, which the first solver takes too.
        is_wanted = np.broadcast_to(wanted, shape).ravel()
        table, remaining = _unsolved(request.column_count(model), is_wanted), request

    while remaining is not None and not table[CONVERGED].all():
        _solve_misses(remaining, model, task, shape, table)
        remaining = remaining.fallback
    return Solution.unpacked(table.reshape(len(table), *shape))


def _unsolved(columns: int, is_wanted: np.ndarray) -> np.ndarray:
    """A packed solution of zeros, whose error is infinite where a value is wanted."""
    zero = np.zeros(len(is_wanted), float_type())
    solution = Solution.of(zero, 0.0, np.where(is_wanted, np.inf, 0), terms=0, allowed=0.0)
    return solution._replace(columns=np.tile(zero, (columns, 1))).packed()


def _solve_misses(
    request: Request, model: Model, task: Task, shape: Shape, table: np.ndarray
) -> None:
    """Solve the options that have not converged in the packed `table`, and keep any improvement."""
    index = np.flatnonzero(table[CONVERGED] == 0)
    of_misses = partial(tasks.entries, shape=shape, index=index)
    misses = tasks.rewritten(request.solver, task, dict.fromkeys(tasks.VARYING, of_misses))
    found = _solve_all(request, model, misses, index.shape)
    with np.errstate(all="ignore"):
        better = Solution.unpacked(found).improves_on(Solution.unpacked(table[:, index]))
    table[:, index[better]] = found[:, better]


def _solve_all(request: Request, model: Model, task: Task, shape: Shape) -> np.ndarray:
    """The packed solution of all options, in flat order, leaving the fallback aside."""
    request, size = request._replace(fallback=None), math.prod(shape)
    table = np.empty((request.column_count(model) + FIELDS_AFTER_COLUMNS, size), float_type())
    if host_loop.is_preferred(request, size):
        for index, solution in host_loop.solve_batches(request, model, task, shape):
            table[:, index] = solution.packed()
    else:
        for part, tile in _solve_tiles(request, model, task, shape):
            part.store(table, tile)
    return table


def _solve_tiles(
    request: Request, model: Model, task: Task, shape: Shape
) -> Iterator[tuple[Part, np.ndarray]]:
    solver = request.solver
    row_keys = tasks.arrays(solver, task, Scope.ROW)
    by_row = [tasks.flattened(key, shape) for key in row_keys]
    by_option = [
        tasks.flattened(array, shape) for array in tasks.arrays(solver, task, Scope.OPTION)
    ]
    # The program gets the task with its structure and its shared numbers, and the rest as tiles.
    template = tasks.rewritten(solver, task, dict.fromkeys(tasks.VARYING, lambda _: 0.0))

    def launch(part: Part) -> Array:
        rows = np.array([part.by_row(array) for array in by_row], float_type())
        options = np.array([part.by_option(array) for array in by_option], float_type())
        return _solve_tile(request, (model, template), part.schedule, rows, options)

    return pipelined(launch, partition(shape, request.tile, row_keys))


@partial(Program, options=SMALL_LOOP_OPTIONS)
def _solve_tile(
    request: Request, numbers: tuple[Model, Task], schedule: Array, rows: Array, options: Array
) -> Array:
    """The packed solution of a tile, whose `Part` explains the `schedule`.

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

    def solve_group(group: Array, tile: Array) -> Array:
        first, end = _entry(schedule, group + 1), _entry(schedule, group + 2)
        solve_batch, _ = prepare_rows(
            request, model, task_of(first), {}, reused=request.tile.batches > 1
        )

        def add_batch(batch: Array, tile: Array) -> Array:
            found = solve_batch(task_of(batch)).packed()
            return lax.dynamic_update_index_in_dim(
                tile, found, batch, axis=1, allow_negative_indices=False
            )

        if request.tile.width == 1:
            return add_batch(first, tile)
        return lax.fori_loop(first, end, add_batch, tile)

    blank = Solution.zeros_like(options[0], request.column_count(model)).packed()
    return lax.fori_loop(0, schedule[0], solve_group, blank)


def _entry(values: Array, index: Array) -> Array:
    # Allowing negative indices would add a kernel to compile for every lookup.
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
