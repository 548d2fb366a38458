"""Running a `GridSolver` in NumPy, for concrete options whose values are not worth compiling.

Only the solver's grid and the model's φ are compiled, each once. Derivatives need JAX, so they come
from a program that evaluates at the resolution which NumPy found.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array, lax

from jaxcos.engine import tasks
from jaxcos.engine.batch import differentiate, grid_solver, traced_log_cf
from jaxcos.engine.formulas import Formula
from jaxcos.engine.partition import index_matrices
from jaxcos.engine.programs import Program
from jaxcos.engine.refine import Resolution, refine
from jaxcos.engine.request import Request
from jaxcos.engine.sizes import Tile
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Execution, Grid, GridSolver, Level, Scope, Size, Task, Trial
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.types import AnyArray, FloatArray, PyTree, Shape

# The derivatives have a program for one row and another for a full tile. A batch of fewer rows than
# this is quicker row by row.
_ROWS_FOR_FULL_TILE = 3


def takes(request: Request, count: int) -> bool:
    """Whether this many concrete options are solved in NumPy.

    A program with derivatives would give the values too, unless it had every size to compile.
    """
    has_one_size = request.rounds and not request.reverse_mode
    return count <= request.sizes.numpy_up_to and not has_one_size


def solve_batches(
    request: Request, model: Model, task: Task, shape: Shape
) -> Iterator[tuple[np.ndarray, Solution]]:
    """The flat indices of each batch's options, with its solution."""
    solver = grid_solver(request)
    limits = request.tile if request.rounds else Tile(request.sizes.rows, request.sizes.width)
    batch_keys, row_keys = (tasks.arrays(solver, task, scope) for scope in (Scope.BATCH, Scope.ROW))

    def posed(index: np.ndarray) -> tuple[np.ndarray, Task, Grid]:
        batch = in_double_precision(tasks.gathered(solver, task, shape, index))
        return index, batch, choose_grid(solver, model, batch)

    batches = [posed(index) for index in index_matrices(shape, limits, batch_keys, row_keys)]
    labels = np.zeros(shape)
    for index, batch, grid in batches:
        labels.flat[index] = np.broadcast_to(solver.split(batch, grid), index.shape)
    if labels.any():
        matrices = index_matrices(shape, limits, [*batch_keys, labels], row_keys)
        batches = [posed(index) for index in matrices]

    for index, batch, grid in batches:
        solution, resolution = solve_batch(solver, model, batch, grid)
        if request.rounds:
            derivatives = _derivatives(request, model, batch, resolution)
            solution = solution._replace(columns=np.concatenate([solution.columns, derivatives]))
        yield index, solution


def choose_grid(solver: GridSolver, model: Model, task: Task) -> Grid:
    inputs = solver.grid_inputs(task)
    return None if inputs is None else in_double_precision(_grid(solver, (model, inputs)))


def solve_batch(
    solver: GridSolver, model: Model, task: Task, grid: Grid
) -> tuple[Solution, Resolution]:
    model = in_double_precision(model)

    def evaluate(level: Level) -> Trial:
        return solver.evaluate(model, task, grid, level, Execution(_log_cf))

    with np.errstate(all="ignore"):
        return refine(solver, evaluate, task, grid)


def in_double_precision(tree: PyTree) -> PyTree:
    """`tree` in NumPy, which has float64 even where JAX has not. Scalars lose their array."""

    def widened(leaf: AnyArray) -> AnyArray:
        array = np.asarray(leaf)
        return (array.astype(float) if array.dtype.kind == "f" else array)[()]

    return jax.tree.map(widened, tree)


def _derivatives(request: Request, model: Model, task: Task, resolution: Resolution) -> np.ndarray:
    """All columns but the first, for one batch. It is padded to the shape of a program."""
    solver, tile = grid_solver(request), request.tile
    rows, width = tasks.common_shape(tasks.arrays(solver, task, Scope.OPTION))
    task, level, size = solver.for_shared_program(task, *resolution)
    height = tile.rows if rows >= _ROWS_FOR_FULL_TILE else 1
    columns = np.minimum(np.arange(tile.width), width - 1)

    def from_row(first: int) -> np.ndarray:
        chosen = np.minimum(first + np.arange(height), rows - 1)
        changes = {
            Scope.ROW: lambda array: array[chosen],
            Scope.OPTION: lambda array: array[chosen[:, None], columns],
        }
        padded = tasks.rewritten(solver, task, changes)
        numbers = model, padded, Resolution(resolution.grid, level)
        return np.asarray(_frozen_columns((request, size), numbers))

    return np.concatenate([from_row(i) for i in range(0, rows, height)], axis=1)[1:, :rows, :width]


@Program
def _frozen_columns(key: tuple[Request, Size], numbers: tuple[Model, Task, Resolution]) -> Array:
    request, size = key
    return differentiate(request, *numbers, Execution(traced_log_cf, size)).value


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
