"""The engine's entry: choose the route of a task, and the rule for its derivatives."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxcos.engine import concrete, sizes, tasks
from jaxcos.engine.derivatives import jacobian, reverse
from jaxcos.engine.derivatives.partials import Partials
from jaxcos.engine.groups import MaturityGroups, group_concrete, group_traced
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Scope, Solver, Task, Workload
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, is_traced, on_host, stop_gradient
from jaxcos.numerics.types import FloatArray


def solve(
    solvers: Sequence[Solver],
    model: Model | None,
    task: Task,
    partials: Partials | None = None,
    *,
    groups: MaturityGroups | None = None,
) -> Solution:
    """Value the options of a task, whose inputs are taken as valid.

    Args:
        solvers: The first takes every option, and each of the others takes the options that are
            still outside their tolerance. They share one kind of task, and under tracing one kind
            of grid. In reverse mode the others are left out, since they would be slow to compile.
        model: None if the task says all that the solvers need.
        task: Its fields broadcast against one another, except those that the whole call shares.
        partials: The derivatives that are wanted as further columns.
        groups: For a traced flat table, its rows, if the caller has sorted it already.

    Returns:
        The solution in the shape of the options. It is in NumPy if all the inputs are. JAX can
        differentiate it by the model and the task, to any order.
    """
    request = _request(solvers, sizes.for_default_device())
    if on_host((model, task)):
        if partials is None:
            return concrete.solve(request, model, task)
        return jacobian.solve_concrete(request, partials, model, task)

    request = request if partials is None else request.differentiated(partials)
    model, task = jax.tree.map(as_float, (model, task))
    if request.reverse_mode:
        return reverse.solve(request._replace(fallback=None), model, task)
    if groups is None and (key := _flat_table_key(request, task)) is not None:
        groups = (
            group_traced(stop_gradient(key)) if is_traced(key) else group_concrete(np.asarray(key))
        )
    return jacobian.solve(request, model, task, groups)


def _flat_table_key(request: Request, task: Task) -> FloatArray | None:
    """The maturity, if each option has its own and the solver gains from grouping equal ones."""
    keys = tasks.arrays(request.solver, task, Scope.ROW)
    if request.tile.width == 1 or len(keys) != 1:
        return None
    size = math.prod(tasks.options_shape(request.solver, task))
    return keys[0] if np.size(keys[0]) == size > 1 else None


def _request(solvers: Sequence[Solver], by_workload: Mapping[Workload, sizes.Sizes]) -> Request:
    solver, *fallbacks = solvers
    fallback = _request(fallbacks, by_workload) if fallbacks else None
    return Request(solver, by_workload[solver.workload], fallback=fallback)
