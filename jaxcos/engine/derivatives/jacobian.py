"""Derivatives for JAX's transforms, from a Jacobian that the solver gives as further columns.

Reverse mode cannot pass through a loop whose length depends on values. So the rule here solves
again, with a column for each input that moves. The tangent is then a linear map of those columns,
which JAX can transpose. The rule calls the function that it belongs to, which gives every order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcos.engine import concrete, vmapped
from jaxcos.engine.derivatives.partials import Partials, parameter_counts
from jaxcos.engine.devices import belongs_on_host, to_host
from jaxcos.engine.groups import MaturityGroups
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Task
from jaxcos.models.base import Model
from jaxcos.numerics.rules import moving_leaves, with_custom_jvp
from jaxcos.numerics.types import PyTree

# A concrete model of up to this many numbers is differentiated by all of them or by none. For a
# larger one, the columns that nobody asked for would cost more than another program.
_MAX_SHARED_DIRECTIONS = 16


def solve_concrete(
    request: Request, partials: Partials, model: Model | None, task: Task
) -> Solution:
    """The concrete solution with one more round of derivatives.

    If only some parameters move, all are differentiated and the others' columns are dropped. One
    program then serves every choice of parameters, as a fit with some of them fixed needs.
    """
    counts = parameter_counts(model)
    parameters = set(range(len(counts)))
    moving = parameters & {*partials.first}
    if (
        moving
        and moving != parameters
        and not partials.second
        and sum(counts) <= _MAX_SHARED_DIRECTIONS
    ):
        others = [i for i in partials.first if i not in parameters]
        widened = Partials((*sorted(parameters), *others))
        found = concrete.solve(request.differentiated(widened), model, task)
        is_wanted = np.array([True, *np.isin(widened.inputs(counts), partials.first)])
        columns = found.columns[np.repeat(is_wanted, len(found.columns) // len(is_wanted))]
        # A parameter that was not asked for may have no derivative, and spoil those of the others.
        if np.isfinite(columns).all() or not np.isfinite(columns[0]).all():
            return found._replace(columns=columns)
    return concrete.solve(request.differentiated(partials), model, task)


def _solve_jvp(
    request: Request, primals: tuple[Model, Task, MaturityGroups | None], tangents: PyTree
) -> tuple[Solution, Solution]:
    model, task, groups = primals
    moving = moving_leaves(tangents[:2])
    if not moving:
        solution = solve(request, *primals)
        return solution, zero_from_primal(solution, symbolic_zeros=True)

    partials = Partials(tuple(moving))
    if belongs_on_host((model, task)):
        # Outside `jit`, `grad` has concrete values, and so can use the programs for any shape.
        found = solve_concrete(request, partials, *to_host((model, task)))
    else:
        found = solve(request.differentiated(partials), model, task, groups)

    count = request.column_count(model)
    blocks = found.columns.reshape(len(found.columns) // count, count, *found.converged.shape)
    model_leaves = len(parameter_counts(model))
    of_parameters = [tangent for i, tangent in moving.items() if i < model_leaves]
    of_options = [tangent for i, tangent in moving.items() if i >= model_leaves]
    solution = found._replace(columns=blocks[0])
    change = _change(blocks[1:], of_parameters, of_options)
    return solution, zero_from_primal(solution, symbolic_zeros=True)._replace(columns=change)


@jax.jit
def _change(slopes: Array, of_parameters: list[Array], of_options: list[Array]) -> Array:
    """The sum over the directions of each one's slopes times its tangent."""
    parameters = len(slopes) - len(of_options)
    terms = [slopes[parameters + i] * tangent for i, tangent in enumerate(of_options)]
    if parameters:
        weights = jnp.concatenate([tangent.ravel() for tangent in of_parameters])
        weights = weights.reshape(-1, *[1] * (slopes.ndim - 1))
        terms.append(jnp.sum(slopes[:parameters] * weights, axis=0))
    return sum(terms[1:], terms[0])


#: `vmapped.solve`, with derivatives.
solve = with_custom_jvp(vmapped.solve, _solve_jvp, static=1, symbolic_zeros=True)
