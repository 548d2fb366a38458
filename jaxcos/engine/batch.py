"""Solving one batch under tracing, with the derivatives that its request asks for.

The concrete route compiles this for a fixed tile, and the traced route for the user's shapes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine import tasks
from jaxcos.engine.derivatives import frozen, linear
from jaxcos.engine.refine import Resolution, add_derivatives, refine, switch_on_size
from jaxcos.engine.request import Request
from jaxcos.methods.characteristic import Parameters, Phi, with_parameters
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import (
    Execution,
    FourierSolver,
    Grid,
    GridSolver,
    Level,
    Scope,
    Size,
    Task,
    Trial,
)
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.loops import varying_like
from jaxcos.numerics.sequential import sequential_vmap
from jaxcos.numerics.types import BoolArray, FloatArray


def prepare_rows(
    request: Request,
    model: Model,
    task: Task,
    parameters: Parameters,
    *,
    grid: Grid = None,
    reused: bool = False,
) -> tuple[Callable[[Task], Solution], Grid]:
    """Do the work that depends only on a batch's rows.

    Returns the function that solves any batch with those rows, and the rows' grid, which a fallback
    solver can be given as `grid`. `parameters` replace leaves of the model, row by row. `reused`
    says that the function may be called many times.
    """
    require_single_model(model)
    solver = request.solver
    if not isinstance(solver, FourierSolver):
        return partial(_solve_on_grid, request, model, parameters), None
    phi = Phi(model, task.maturity, parameters=parameters)
    phi = linear.with_derivatives(phi, solver.growth, request.rounds)
    grid = solver.choose_grid(phi) if grid is None else grid
    second_order = sum(partials.order for partials in request.rounds) > 1
    at_once = None if reused else request.sizes.terms_at_once(*task.z.shape)
    pricer = solver.pricer(phi, task, grid, second_order=second_order, terms_at_once=at_once)
    return lambda batch: pricer(batch.z), grid


def solve_with_resolution(
    request: Request, model: Model, task: Task
) -> tuple[Solution, Resolution]:
    """A `GridSolver`'s solution of one batch, and the resolution at which it was found."""
    solver = grid_solver(request)
    inputs = solver.grid_inputs(task)
    grid = None if inputs is None else solver.choose_grid(model, inputs)

    if solver.first_level(task, grid) is None:
        # There is nothing to refine, so one evaluation gives the values and their derivatives.
        resolution = Resolution(grid, None)
        trial = differentiate(request, model, task, resolution, Execution(traced_log_cf))
        verdict = solver.judge(task, grid, None, trial._replace(value=trial.value[0]))
        return verdict.solution._replace(columns=trial.value), resolution

    def evaluate(level: Level) -> Trial:
        def at_size(size: Size) -> Trial:
            function = partial(solver.evaluate, execution=Execution(traced_log_cf, size))
            if not (solver.reverse_mode and size == solver.sizes[-1]):
                return function(model, task, grid, level)
            width = request.sizes.members_at_largest_size
            return sequential_vmap(function, model, task, grid, level, width=width)

        return switch_on_size(solver, at_size, task, Resolution(grid, level))

    solution, resolution = refine(solver, evaluate, task, grid)
    if not request.rounds:
        return solution, resolution

    def columns(level: Level) -> Array:
        return columns_at(request, model, task, Resolution(grid, level))

    orders = request.column_orders(model)
    return add_derivatives(solver, columns, orders, task, (solution, resolution)), resolution


def columns_at(
    request: Request,
    model: Model,
    task: Task,
    resolution: Resolution,
    among: Sequence[int] | None = None,
) -> Array:
    """The request's columns at a resolution, in whichever size `among` the solver's holds it."""

    def at_size(size: Size) -> Array:
        return differentiate(request, model, task, resolution, Execution(traced_log_cf, size)).value

    return switch_on_size(grid_solver(request), at_size, task, resolution, among)


def differentiate(
    request: Request, model: Model, task: Task, resolution: Resolution, execution: Execution
) -> Trial:
    """The trial at a frozen resolution, with the request's columns in place of its value."""
    solver = grid_solver(request)

    def evaluate(model: Model, task: Task) -> Trial:
        return solver.evaluate(model, task, resolution.grid, resolution.level, execution)

    return frozen.columns(
        evaluate,
        request.rounds,
        model,
        task,
        sequential=request.sizes.sequential_directions,
        nested=solver.second_order_is_cheap,
    )


def grid_solver(request: Request) -> GridSolver:
    assert isinstance(request.solver, GridSolver)
    return request.solver


def traced_log_cf(model: Model, u: Array, time: FloatArray) -> Array:
    return model.log_cf(u, jnp.asarray(time, float))


def _solve_on_grid(request: Request, model: Model, parameters: Parameters, task: Task) -> Solution:
    """A `GridSolver`'s solution. Rows that share no model or no grid are solved under `vmap`."""
    solver = grid_solver(request)
    if not (parameters or solver.takes_one_option or solver.takes_one_row):
        return solve_with_resolution(request, model, task)[0]

    def solve_row(row: tuple[Parameters, dict[str, Array]]) -> Solution:
        parameters, fields = row
        own_model = with_parameters(model, parameters)
        if solver.takes_one_option:
            option = task._replace(**jax.tree.map(jnp.squeeze, fields))
            solution, _ = solve_with_resolution(request, own_model, option)
            return jax.tree.map(lambda field: field[..., None], solution)
        batch = task._replace(**jax.tree.map(lambda field: field[None], fields))
        if solver.takes_one_row:
            solution = _solve_on_shared_grids(request, own_model, batch)
        else:
            solution, _ = solve_with_resolution(request, own_model, batch)
        return jax.tree.map(lambda field: field.squeeze(-2), solution)

    rows = parameters, tasks.fields(solver, task, Scope.ROW, Scope.OPTION)
    if len(jax.tree.leaves(rows)[0]) == 1:
        # `vmap` would turn the solver's slices into gathers, which are slower.
        solution = solve_row(jax.tree.map(lambda array: array[0], rows))
        return jax.tree.map(lambda field: field[..., None, :], solution)
    return jax.vmap(solve_row, out_axes=-2)(rows)


class _RowProgress(NamedTuple):
    """The state of the loop over the grids of a row."""

    solution: Solution
    is_pending: Array  # For each option.
    may_share: BoolArray  # Whether unequal options may still share a grid.


def _solve_on_shared_grids(request: Request, model: Model, row: Task) -> Solution:
    """The solution of one row, from as many grids as it takes to serve all its options.

    A grid that serves unequal options is a compromise between them. So once one of those misses its
    tolerance, it and all that are left share a grid with their equals only.
    """
    solver = grid_solver(request)
    by_option = jnp.stack(tasks.arrays(solver, row, Scope.OPTION))

    def solve_on_next_grid(state: _RowProgress) -> _RowProgress:
        first = by_option[..., jnp.argmax(state.is_pending), None]
        equals_first = ((by_option == first) | jnp.isnan(first)).all(axis=0)
        wanted = state.is_pending & (state.may_share | equals_first)
        found, resolution = solve_with_resolution(request, model, solver.wanting_only(row, wanted))
        served = wanted & (solver.served(resolution.grid) | equals_first)
        is_done = served & (found.converged | (equals_first | ~served).all())
        return _RowProgress(
            solution=jax.tree.map(partial(jnp.where, is_done), found, state.solution),
            is_pending=state.is_pending & ~is_done,
            may_share=state.may_share & (is_done == served).all(),
        )

    nothing = Solution.zeros_like(by_option[0], request.column_count(model))
    first = varying_like(_RowProgress(nothing, solver.is_wanted(row), np.True_), (model, row))
    return lax.while_loop(lambda state: state.is_pending.any(), solve_on_next_grid, first).solution
