"""The loop that refines a `GridSolver` until its error control stops it, in NumPy or traced."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxcos.engine import tasks
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import (
    Control,
    Grid,
    GridSolver,
    Level,
    Scope,
    Size,
    Task,
    Trial,
    Verdict,
)
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.batch_maximum import largest_in_batch
from jaxcos.numerics.loops import varying_like, while_loop
from jaxcos.numerics.types import FloatArray, PyTree


class Resolution(NamedTuple):
    """Where refinement ended. Derivatives are taken with both parts frozen."""

    grid: Grid
    level: Level


class _Progress(NamedTuple):
    best: Solution
    level: Level  # That of `best`.
    control: Control


def refine(
    solver: GridSolver, evaluate: Callable[[Level], Trial], task: Task, grid: Grid
) -> tuple[Solution, Resolution]:
    """The best solution of one batch, and the resolution that gave it."""
    control = solver.first_level(task, grid)
    if control is None:
        return solver.judge(task, grid, None, evaluate(None)).solution, Resolution(grid, None)

    first_level = control.level

    def try_level(control: Control) -> Verdict:
        # Under `vmap` a member that has finished runs on with the others, at its cheapest level.
        level = tree_where(control.unfinished, control.level, first_level)
        return solver.judge(task, grid, control, evaluate(level))

    like = tasks.arrays(solver, task, Scope.OPTION)[0]
    unsolved = Solution.of(namespace(like).zeros_like(like), 0.0, np.inf, terms=0, allowed=0.0)
    end = _until_finished(try_level, control, unsolved, (task, grid))
    return end.best, Resolution(grid, end.level)


def add_derivatives(
    solver: GridSolver,
    columns_at: Callable[[Level], FloatArray],
    orders: np.ndarray,
    task: Task,
    solved: tuple[Solution, Resolution],
) -> Solution:
    """A solution from `refine`, with columns of these `orders`, refined as the solver sees fit."""
    solution, (grid, final) = solved
    xp = namespace(solution.columns)
    control = solver.first_derivative_level(task, grid, final, solution, orders)
    if control is None:
        return solution._replace(columns=xp.concatenate([solution.columns, columns_at(final)[1:]]))

    def try_level(control: Control) -> Verdict:
        trial = Trial(columns_at(control.level))
        return solver.judge_derivatives(task, grid, control, trial, orders)

    unsolved = solution._replace(columns=xp.repeat(solution.columns, len(orders), axis=0))
    end = _until_finished(try_level, control, unsolved, (task, grid))
    return solution.with_derivatives(end.best)


def _until_finished(
    try_level: Callable[[Control], Verdict], control: Control, unsolved: Solution, inputs: PyTree
) -> _Progress:
    def try_next_level(progress: _Progress) -> _Progress:
        verdict = try_level(progress.control)
        assert verdict.control is not None
        tried, kept = (verdict.solution, progress.control.level), (progress.best, progress.level)
        best, best_level = tree_where(verdict.accepted, tried, kept)
        return _Progress(best, best_level, verdict.control)

    start = varying_like(_Progress(unsolved, control.level, control), inputs)
    return while_loop(lambda progress: progress.control.unfinished, try_next_level, start)


def switch_on_size(
    solver: GridSolver,
    function: Callable[[Size], PyTree],
    task: Task,
    resolution: Resolution,
    among: Sequence[int] | None = None,
) -> PyTree:
    """`function(size)` under tracing, for the smallest of the solver's sizes that holds a level.

    Every size is compiled, as a branch, or only those whose indices are `among` these. Members of a
    `vmap` that run side by side all take the largest size that any of them needs.
    """
    indices = range(len(solver.sizes)) if among is None else among
    branches = [partial(function, solver.sizes[index]) for index in indices]
    if len(branches) == 1:
        return branches[0]()
    needed = solver.size_index(task, *resolution)
    if solver.reverse_mode:
        needed = largest_in_batch(needed)
    return lax.switch((needed > np.array(indices[:-1], "int32")).sum(dtype="int32"), branches)
