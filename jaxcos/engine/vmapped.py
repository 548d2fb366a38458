"""What `vmap` does to the traced route: its members become more options of one task.

JAX's own rule would run every loop of every member for as long as the slowest needs, and would
hold the arrays of all members at once. As rows of one task, they cost the work that is in them, in
batches of a bounded size.

The `rank` first axes of every array are those of the `vmap`s around the call. An axis has the
length 1 in an array that does not vary along it.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.engine import tasks, traced
from jaxcos.engine.devices import may_be_split
from jaxcos.engine.groups import MaturityGroups, interleaved, joined
from jaxcos.engine.request import Request
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Scope, Task
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import broadcast_shapes
from jaxcos.numerics.rules import with_batch_axes
from jaxcos.numerics.types import FloatArray, PyTree, Shape


def _solve(
    request: Request, rank: int, model: Model, task: Task, groups: MaturityGroups | None
) -> Solution:
    """The solutions of all members, with the `rank` axes first in every field."""
    if not rank:
        return traced.solve(request, model, task, groups)
    solver, arguments = request.solver, (model, task, groups)
    members = _batch_shape(rank, arguments)

    def first_member(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda array: array[(0,) * rank], tree)

    shared = tasks.fields(solver, task, Scope.ALL, Scope.BATCH)
    # The compiler can split a plain `vmap` between devices, but not a loop over batches of rows.
    if not math.prod(members) or _varies(rank, shared) or may_be_split(arguments):
        return _side_by_side(request, rank, members, arguments)

    options = tasks.options_shape(solver, first_member(task))

    def aligned(array: FloatArray) -> FloatArray:
        """The array with all the axes of the options, so that the batch axes line up."""
        return jnp.expand_dims(array, range(rank, rank + len(options) - (array.ndim - rank)))

    changes = {
        Scope.ALL: first_member,
        Scope.BATCH: first_member,
        Scope.ROW: aligned,
        Scope.OPTION: aligned,
    }
    merged = _with_parameters(rank, model, tasks.rewritten(solver, task, changes), len(options))
    if groups is not None:
        keys = model, groups, tasks.fields(solver, task, Scope.ROW)
        if _varies(rank, keys):
            groups = joined(jax.tree.map(partial(_flattened, rank, members), groups))
        else:
            groups = interleaved(first_member(groups), math.prod(members))

    # Code that wrongly reads a differing parameter from this model gets NaN, not another member's.
    common = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan) if _varies(rank, x) else x, model)
    solution = traced.solve(request, first_member(common), merged, groups)
    return solution._replace(columns=jnp.moveaxis(solution.columns, 0, rank))


def _with_parameters(rank: int, model: Model, task: Task, option_axes: int) -> Task:
    """The task, joined by the leaves of the model in which the members differ, if there are any."""
    shape = _batch_shape(rank, model)
    leaves = enumerate(jax.tree.leaves(model))
    parameters = {i: _flattened(rank, shape, leaf) for i, leaf in leaves if _varies(rank, leaf)}
    if not parameters:
        return task
    number = jnp.arange(math.prod(shape), dtype="int32").reshape(shape + (1,) * option_axes)
    return tasks.OfManyModels(task, number, parameters)


def _side_by_side(request: Request, rank: int, members: Shape, arguments: PyTree) -> Solution:
    """The solutions by JAX's own rule for `vmap`."""
    solve = partial(traced.solve, request)
    for _ in range(rank):
        solve = jax.vmap(solve)
    return solve(*jax.tree.map(lambda x: jnp.broadcast_to(x, members + x.shape[rank:]), arguments))


def _batch_shape(rank: int, tree: PyTree) -> Shape:
    return broadcast_shapes((1,) * rank, *(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


def _varies(rank: int, tree: PyTree) -> bool:
    return math.prod(_batch_shape(rank, tree)) > 1


def _flattened(rank: int, batch_shape: Shape, array: Array) -> Array:
    """The array with one first axis, which runs over a whole batch of this shape."""
    own_shape = array.shape[rank:]
    whole = jnp.broadcast_to(array, batch_shape + own_shape)
    return whole.reshape(math.prod(batch_shape), *own_shape)


#: `traced.solve`, with this rule for `vmap`.
solve = with_batch_axes(_solve, static=1)
