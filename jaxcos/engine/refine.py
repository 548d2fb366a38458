"""The loop that refines a `GridSolver` until its error control is content, in NumPy or traced."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxcos.engine import tasks
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Grid, GridSolver, Level, Scope, Size, Task, Trial
from jaxcos.numerics.arrays import namespace, tree_where
from jaxcos.numerics.loops import varying_like, while_loop
from jaxcos.numerics.types import PyTree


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

    def try_next_level(progress: _Progress) -> _Progress:
        level = progress.control.level
        verdict = solver.judge(task, grid, progress.control, evaluate(level))
        assert verdict.control is not None
        tried, kept = (verdict.solution, level), (progress.best, progress.level)
        best, best_level = tree_where(verdict.accepted, tried, kept)
        return _Progress(best, best_level, verdict.control)

    like = tasks.arrays(solver, task, Scope.OPTION)[0]
    unsolved = Solution.of(namespace(like).zeros_like(like), 0.0, np.inf, terms=0, allowed=0.0)
    start = varying_like(_Progress(unsolved, control.level, control), (task, grid))
    end = while_loop(lambda progress: progress.control.unfinished, try_next_level, start)
    return end.best, Resolution(grid, end.level)


def at_its_size(
    solver: GridSolver,
    function: Callable[[Size], PyTree],
    task: Task,
    resolution: Resolution,
    *,
    final: bool = False,
) -> PyTree:
    """`function(size)` under tracing, for the smallest of the solver's sizes that holds a level.

    Every size is compiled, as a branch. For a `final` level, the sizes at which refinement cannot
    end are left out.
    """
    first = solver.first_final_size if final else 0
    branches = [partial(function, size) for size in solver.sizes[first:]]
    if len(branches) == 1:
        return branches[0]()
    return lax.switch(solver.size_index(task, *resolution) - first, branches)
