"""The engine's entry: choose the route of a task, and the rule for its derivatives."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxcos.engine import concrete, sizes, traced
from jaxcos.engine.derivatives import jacobian, reverse
from jaxcos.engine.derivatives.partials import Partials
from jaxcos.engine.groups import MaturityGroups, group_concrete
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Solver, Task, Workload
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, is_traced, on_host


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
            still outside their tolerance. They share one kind of task, and one kind of grid.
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
        return reverse.solve(request, model, task)
    if groups is None:
        key = traced.flat_table_key(request, task)
        if key is not None and not is_traced(key):
            groups = group_concrete(np.asarray(key))
    return jacobian.solve(request, model, task, groups)


def _request(solvers: Sequence[Solver], by_workload: Mapping[Workload, sizes.Sizes]) -> Request:
    solver, *fallbacks = solvers
    fallback = _request(fallbacks, by_workload) if fallbacks else None
    return Request(solver, by_workload[solver.workload], fallback=fallback)
