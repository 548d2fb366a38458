"""Refining a `GridSolver` by a loop on the host, for concrete options.

The solver evaluates its levels in NumPy if it can. Only its grid and the model's φ are then
compiled, each once. Derivatives need JAX, and so do some solvers. Those come from a program that
evaluates one level, on a batch that is padded to its shape.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxcos.engine import tasks
from jaxcos.engine.batch import columns_at, grid_solver
from jaxcos.engine.formulas import Formula
from jaxcos.engine.partition import index_matrices
from jaxcos.engine.programs import Program
from jaxcos.engine.refine import Resolution, add_derivatives, refine
from jaxcos.engine.request import Request
from jaxcos.engine.sizes import Tile
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Execution, Grid, GridSolver, Level, Scope, Task, Trial
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.types import AnyArray, FloatArray, PyTree, Shape

# There is a program for one row and another for a full tile. A batch of fewer rows than this is
# quicker row by row.
_ROWS_FOR_FULL_TILE = 3


def is_preferred(request: Request, count: int) -> bool:
    """Whether this many concrete options are refined on the host.

    Derivatives need a program, and the program for a tile gives the values too, so the host has
    nothing to add. The exception is a solver with reverse mode, which has too many sizes of array
    to compile into one such program.
    """
    is_compiled_whole = request.rounds and not request.reverse_mode
    return count <= request.sizes.host_loop_up_to and not is_compiled_whole


def solve_batches(
    request: Request, model: Model, task: Task, shape: Shape
) -> Iterator[tuple[np.ndarray, Solution]]:
    """The flat indices of each batch's options, with its solution."""
    solver = grid_solver(request)
    is_compiled = request.rounds or solver.needs_jax
    limits = request.tile if is_compiled else Tile(request.sizes.rows, request.sizes.width)
    batch_keys, row_keys = (tasks.arrays(solver, task, scope) for scope in (Scope.BATCH, Scope.ROW))

    def prepared(index: np.ndarray) -> tuple[np.ndarray, Task, Grid]:
        batch = in_double_precision(tasks.gathered(solver, task, shape, index))
        return index, batch, choose_grid(solver, model, batch)

    batches = [prepared(index) for index in index_matrices(shape, limits, batch_keys, row_keys)]
    # Once it has the grids, the solver may find that parts of a batch are cheaper to solve apart.
    labels = np.zeros(shape)
    for index, batch, grid in batches:
        labels.flat[index] = np.broadcast_to(solver.split(batch, grid), index.shape)
    if labels.any():
        matrices = index_matrices(shape, limits, [*batch_keys, labels], row_keys)
        batches = [prepared(index) for index in matrices]

    for index, batch, grid in batches:
        yield index, solve_batch(request, model, batch, grid)[0]


def choose_grid(solver: GridSolver, model: Model, task: Task) -> Grid:
    inputs = solver.grid_inputs(task)
    return None if inputs is None else in_double_precision(_grid(solver, (model, inputs)))


def solve_batch(
    request: Request, model: Model, task: Task, grid: Grid
) -> tuple[Solution, Resolution]:
    solver, model = grid_solver(request), in_double_precision(model)

    def evaluate(level: Level) -> Trial:
        if solver.needs_jax:
            return Trial(_by_program(request._replace(rounds=()), model, task, grid, level)[0])
        return solver.evaluate(model, task, grid, level, Execution(_log_cf))

    with np.errstate(all="ignore"):
        solution, resolution = solved = refine(solver, evaluate, task, grid)
        if request.rounds:
            columns = partial(_by_program, request, model, task, grid)
            solution = add_derivatives(solver, columns, request.column_orders(model), task, solved)
    return solution, resolution


def in_double_precision(tree: PyTree) -> PyTree:
    """`tree` in NumPy, which has float64 even where JAX has not. Scalars lose their array."""

    def widened(leaf: AnyArray) -> AnyArray:
        array = np.asarray(leaf)
        return (array.astype(float) if array.dtype.kind == "f" else array)[()]

    return jax.tree.map(widened, tree)


def _by_program(request: Request, model: Model, task: Task, grid: Grid, level: Level) -> np.ndarray:
    """The request's columns for one batch at one level."""
    solver, tile = grid_solver(request), request.tile
    rows, width = tasks.common_shape(tasks.arrays(solver, task, Scope.OPTION))
    among = solver.shared_sizes(int(solver.size_index(task, grid, level)), bool(request.rounds))
    task = solver.for_shared_program(task)
    height = tile.rows if rows >= _ROWS_FOR_FULL_TILE else 1

    def solve_tile_at(row: int, column: int) -> np.ndarray:
        chosen_rows = np.minimum(row + np.arange(height), rows - 1)
        chosen_columns = np.minimum(column + np.arange(tile.width), width - 1)
        changes = {
            Scope.ROW: lambda array: array[chosen_rows],
            Scope.OPTION: lambda array: array[chosen_rows[:, None], chosen_columns],
        }
        numbers = model, tasks.rewritten(solver, task, changes), Resolution(grid, level)
        return np.asarray(_frozen_columns((request, tuple(among)), numbers))

    tiles = [
        [solve_tile_at(row, column) for column in range(0, width, tile.width)]
        for row in range(0, rows, height)
    ]
    return np.block(tiles)[:, :rows, :width]


@Program
def _frozen_columns(
    key: tuple[Request, Sequence[int]], numbers: tuple[Model, Task, Resolution]
) -> Array:
    request, among = key
    return columns_at(request, *numbers, among)


@Program
def _grid(solver: GridSolver, numbers: tuple[Model, PyTree]) -> Grid:
    require_single_model(numbers[0])
    return solver.choose_grid(*numbers)


def _log_cf(model: Model, u: np.ndarray, time: FloatArray) -> np.ndarray:
    return _LOG_CF((model, time), u.real, u.imag).astype(complex)


def _log_cf_of_parts(shared: tuple[Model, Array], real: Array, imaginary: Array) -> Array:
    model, time = shared
    return model.log_cf(lax.complex(real, imaginary), time)


_LOG_CF = Formula(_log_cf_of_parts)
