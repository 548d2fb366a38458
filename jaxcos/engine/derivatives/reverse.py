"""Derivatives for JAX's transforms, by reverse mode through a solver at its frozen resolution.

A recursion over many dates depends on many numbers, and a column for each would be too slow. Its
loops can have static lengths, so reverse mode can pass through one evaluation. Such a solver also
has large arrays, and runs as long as its hardest member needs. So `sequential_vmap` makes `vmap`
run its members in groups, side by side within each.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcos.engine import host_loop, tasks, traced
from jaxcos.engine.batch import differentiate, grid_solver, solve_with_resolution
from jaxcos.engine.derivatives.log_cf import log_cf_by_jacobian
from jaxcos.engine.devices import belongs_on_host, to_host
from jaxcos.engine.partition import index_matrices
from jaxcos.engine.refine import Resolution, switch_on_size
from jaxcos.engine.request import Request
from jaxcos.engine.sizes import Tile
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Execution, Grid, Level, Scope, Size, Solver, Task
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.arrays import as_float, namespace, standard_promotion, stop_gradient
from jaxcos.numerics.rules import moving_leaves, with_custom_jvp
from jaxcos.numerics.sequential import sequential_jvp, sequential_vmap
from jaxcos.numerics.types import AnyArray, PyTree

_Solved = tuple[Solution, Resolution]


def solve(request: Request, model: Model, task: Task) -> Solution:
    """The solution of a traced task, whose batches are formed from the keys that are known."""
    solver, sizes = request.solver, request.sizes
    shape = tasks.options_shape(solver, task)
    if not math.prod(shape):
        return traced.solve(request, model, task, None)
    keys = (tasks.arrays(solver, task, scope) for scope in (Scope.BATCH, Scope.ROW))
    matrices = index_matrices(shape, Tile(request.rows, sizes.width), *keys)
    # All batches are padded to one shape, so that one loop runs through them.
    rows, width = np.max([matrix.shape for matrix in matrices], axis=0)
    index = np.stack(
        [np.pad(m, [(0, rows - len(m)), (0, width - m.shape[1])], "edge") for m in matrices]
    )
    stacked, _ = _solve_stack(request, model, tasks.gathered(solver, task, shape, index))
    first_slots = np.unique(index, return_index=True)[1].reshape(shape)

    def unstack(field: AnyArray) -> AnyArray:
        by_batch = namespace(field).moveaxis(field, 0, -3)
        return by_batch.reshape(*by_batch.shape[:-3], -1)[..., first_slots]

    return jax.tree.map(unstack, stacked)


def _solve_traced_stack(request: Request, model: Model, stack: Task) -> _Solved:
    require_single_model(model)

    def solve_batches(model: Model, stack: Task) -> _Solved:
        return _map_stack(partial(solve_with_resolution, request, model), request.solver, stack)

    return sequential_vmap(solve_batches, model, stack, width=request.sizes.members)


def _map_stack(
    function: Callable[..., PyTree], solver: Solver, stack: Task, *others: PyTree
) -> PyTree:
    """`function(batch, *others)` along the first axis of a stack of batches and of `others`."""

    def of_slices(slices: tuple[dict[str, PyTree], ...]) -> PyTree:
        fields, *rest = slices
        return function(stack._replace(**fields), *rest)

    stacked = (tasks.fields(solver, stack, *tasks.VARYING), *others)
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return lax.map(of_slices, stacked)
    # A loop of one step would only be more to compile.
    result = of_slices(jax.tree.map(lambda array: array[0], stacked))
    return jax.tree.map(lambda array: jnp.asarray(array)[None], result)


def _solve_stack_jvp(
    request: Request, primals: tuple[Model, Task], tangents: PyTree
) -> tuple[_Solved, _Solved]:
    solver = grid_solver(request)
    if belongs_on_host(primals) and not request.rounds:
        # Outside `jit` the level is known, so only its own size need be compiled.
        (solution, resolution), needed = _solve_concrete_stack(request, *to_host(primals))
        among = tuple(index for index in solver.gradient_sizes if index >= needed)[:1]
    else:
        solver = solver.with_fewer_sizes()
        request, among = request._replace(solver=solver), tuple(solver.gradient_sizes)
        solution, resolution = _solve_stack(request, *primals)
    change = _change(request, among, (*primals, stop_gradient(resolution)), moving_leaves(tangents))
    no_solution, no_resolution = zero_from_primal((solution, resolution), symbolic_zeros=True)
    return (solution, resolution), (no_solution._replace(columns=change), no_resolution)


def _solve_concrete_stack(request: Request, model: Model, stack: Task) -> tuple[_Solved, int]:
    """The stacked results from the host, and the index of the largest size for a gradient."""
    solver, results, largest = grid_solver(request), [], 0
    for number in range(len(tasks.arrays(solver, stack, Scope.OPTION)[0])):
        changes = dict.fromkeys(tasks.VARYING, lambda array, number=number: array[number])
        batch = host_loop.in_double_precision(tasks.rewritten(solver, stack, changes))
        grid = host_loop.choose_grid(solver, model, batch)
        solution, resolution = host_loop.solve_batch(request, model, batch, grid)
        results.append((solution, resolution))
        level = solver.gradient_level(batch, *resolution)
        largest = max(largest, int(solver.size_index(batch, grid, level)))

    def in_jax_types(*leaves: np.ndarray) -> np.ndarray:
        array = np.stack(leaves)
        if array.dtype.kind == "f":
            return as_float(array)
        return array if array.dtype == bool else array.astype("int32")

    return jax.tree.map(in_jax_types, *results), largest


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _change(
    request: Request,
    among: tuple[int, ...],
    arguments: tuple[Model, Task, Resolution],
    tangents: dict[int, Array],
) -> Array:
    """The tangent of the stacked columns, by the sizes whose indices are `among` these.

    Reverse mode evaluates the columns again, and stores nothing.
    """
    solver, width = grid_solver(request), request.sizes.members

    def at_size(size: Size, model: Model, batch: Task, resolution: Resolution) -> Array:
        execution = Execution(log_cf_by_jacobian, size, reversible=True)
        return differentiate(request, model, batch, resolution, execution).value

    def at_level(model: Model, batch: Task, grid: Grid, level: Level) -> Array:
        resolution = Resolution(grid, level)

        # In reverse mode each branch of a switch returns zeros for all that the other branches
        # store. Inside `sequential_vmap` a branch stores nothing but its inputs.
        def branch(size: Size) -> Array:
            return sequential_vmap(partial(at_size, size), model, batch, resolution, width=width)

        return switch_on_size(solver, branch, batch, resolution, among)

    def of_batch(model: Model, batch: Task, final: Resolution) -> Array:
        level = solver.gradient_level(batch, *final)
        return solver.extrapolated(partial(at_level, model, batch, final.grid), level)

    def of_stack(model: Model, stack: Task, resolutions: Resolution) -> Array:
        return _map_stack(partial(of_batch, model), solver, stack, resolutions)

    (change,) = sequential_jvp(of_stack, arguments, tangents, width)
    return jnp.asarray(change)


_solve_stack = with_custom_jvp(_solve_traced_stack, _solve_stack_jvp, static=1, symbolic_zeros=True)
