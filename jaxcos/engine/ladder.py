"""Running a `Ladder` on tasks that are stacked along a first axis, and differentiating it.

Concrete tasks run in NumPy, so no number of dates and no level compiles anything. Traced ones
branch between the ladder's sizes. A derivative is that of the value at the level that was reached.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxcos.engine.devices import belongs_on_host, to_host
from jaxcos.engine.programs import Program, elementwise
from jaxcos.methods.ladder import Ladder, Reached, refine
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, constant, on_host, standard_promotion
from jaxcos.numerics.rules import with_rule
from jaxcos.numerics.sequential import sequential_jvp, sequential_vmap


def climb(ladder: Ladder, model: Model, tasks: Any) -> Reached:
    """Values to the errors that the tasks allow. Inputs are taken as valid."""
    if not on_host((model, tasks)):
        return _traced(ladder, jax.tree.map(as_float, model), tasks)
    return stacked([_concrete(ladder, model, task) for task in unstacked(tasks)])


def unstacked(tree: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def over_tasks(function: Callable[..., Any], *trees: Any) -> Any:
    """`function` of each slice of the stacked trees, traced once."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return lax.map(lambda slices: function(*slices), trees)
    return jax.tree.map(
        lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], trees))
    )


def at_its_size(
    ladder: Ladder, function: Callable[[Any], Any], found: Any, final: bool = False
) -> Any:
    """`function(size)`, for the size that holds a task, its plan and its level."""
    first = ladder.passing_sizes if final else 0
    branches = [partial(function, size) for size in ladder.sizes[first:]]
    return lax.switch(ladder.size_of(*found) - first, branches)


def traced_log_cf(model: Model, u: Array, time: Any) -> Array:
    return model.log_cf(u, jnp.asarray(time, float))


@jax.custom_jvp
def _log_cf_by_columns(model: Model, u: Array, time: Any) -> Array:
    """With a derivative that is a plain sum. Transposing φ itself makes hundreds of kernels."""
    return traced_log_cf(model, u, time)


@partial(_log_cf_by_columns.defjvp, symbolic_zeros=True)
@standard_promotion
def _by_columns(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (model, u, time), (by_model, by_u, by_time) = primals, tangents
    (leaves, tree), changes = jax.tree.flatten((model, time)), jax.tree.leaves((by_model, by_time))
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}
    point, unravel = ravel_pytree({i: leaves[i] for i in moving})

    def log_cf(point: Array, u: Array) -> Array:
        changed = unravel(point)
        model, time = jax.tree.unflatten(tree, [changed.get(*leaf) for leaf in enumerate(leaves)])
        return traced_log_cf(model, u, time)

    value = _log_cf_by_columns(model, u, time)
    change = jnp.zeros_like(value)
    if moving:
        change += (jax.jacfwd(log_cf)(point, u) * ravel_pytree(moving)[0]).sum(axis=-1)
    if not isinstance(by_u, SymbolicZero):
        change += jax.jvp(partial(log_cf, point), (u,), (jnp.ones_like(u),))[1] * by_u
    return value, change


def concrete_plan(ladder: Ladder, model: Model, task: Any) -> Any:
    return jax.tree.map(_widened, _plan(ladder, (model, ladder.survey(task))))


def _concrete(ladder: Ladder, model: Model, task: Any) -> Reached:
    # NumPy has double precision whatever JAX has.
    model, task = jax.tree.map(_widened, (model, task))
    plan = concrete_plan(ladder, model, task)
    with np.errstate(all="ignore"):
        return refine(ladder, partial(ladder.value, model, _host_log_cf, task, plan), task, plan)


def _widened(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return (array.astype(float) if array.dtype.kind == "f" else array)[()]


def _host_log_cf(model: Model, u: np.ndarray, time: Any) -> np.ndarray:
    return elementwise(_log_cf, None, (model, time), (u.real, u.imag), (1024,)).astype(complex)


@Program
def _plan(ladder: Ladder, numbers: Any) -> Any:
    return ladder.plan(*numbers)


@Program
def _log_cf(_: None, numbers: Any, tile: Array) -> Array:
    return numbers[0].log_cf(lax.complex(*tile), numbers[1])


def _search(ladder: Ladder, model: Model, tasks: Any) -> Reached:
    def one(model: Model, task: Any) -> Reached:
        plan = ladder.plan(model, ladder.survey(task))

        def value_at(level: Array) -> Array:
            value = partial(ladder.value, model, traced_log_cf, task, plan, level)
            return at_its_size(ladder, value, (task, plan, level))

        return refine(ladder, value_at, task, plan)

    return sequential_vmap(
        lambda model, tasks: over_tasks(partial(one, model), tasks), model, tasks
    )


def _search_jvp(ladder: Ladder, primals: Any, tangents: Any) -> tuple[Reached, Reached]:
    size = None
    if belongs_on_host(primals):
        # Outside `jit` the level is known, and only its size need be compiled.
        model, tasks = to_host(primals)
        reached = jax.tree.map(_narrowed, climb(ladder, model, tasks))
        found = unstacked((tasks, reached.plan, reached.level))
        size = ladder.sizes[max(int(ladder.size_of(*each)) for each in found)]
    else:
        reached = _traced(ladder, *primals)
    leaves = enumerate(jax.tree.leaves(tangents))
    moving = {i: t for i, t in leaves if not isinstance(t, SymbolicZero)}
    change = _change(ladder, size, (*primals, *constant((reached.plan, reached.level))), moving)
    return reached, zero_from_primal(reached, symbolic_zeros=True)._replace(value=change)


def _narrowed(leaf: np.ndarray) -> np.ndarray:
    return as_float(leaf) if leaf.dtype.kind == "f" else leaf.astype("int32")


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _change(ladder: Ladder, size: Any, arguments: Any, tangents: dict[int, Array]) -> Array:
    def value(size: Any, model: Model, task: Any, plan: Any, level: Array) -> Array:
        return ladder.value(model, _log_cf_by_columns, task, plan, level, size, reversible=True)

    def one(model: Model, *found: Any) -> Array:
        if size is not None:
            return value(size, model, *found)
        # Sealed, or every branch would hand back blanks for all that the others store.
        return at_its_size(
            ladder,
            lambda size: sequential_vmap(partial(value, size), model, *found),
            found,
            final=True,
        )

    def values(model: Model, *found: Any) -> Array:
        return over_tasks(partial(one, model), *found)

    return sequential_jvp(values, arguments, tangents)[0]


_traced = with_rule(_search, _search_jvp, static=1, symbolic_zeros=True)
