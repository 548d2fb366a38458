"""The Greeks of a `Ladder`'s tasks, by forward mode at the level that their values reached."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcos.engine.ladder import at_its_size, climb, over_tasks, traced_log_cf, unstacked
from jaxcos.engine.programs import Program
from jaxcos.methods.ladder import Ladder, Reached
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, constant, on_host, standard_promotion
from jaxcos.numerics.sequential import sequential_vmap

#: The first columns. Those by each number of the model follow.
COLUMNS = ("price", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga")


def climb_for_greeks(ladder: Ladder, model: Model, tasks: Any) -> Reached:
    """`climb`, with the columns on the second axis of `value`. Each shape of task is a program."""
    if not on_host((model, tasks)):
        model = jax.tree.map(as_float, model)
        reached = climb(ladder, model, tasks)
        columns = _traced(ladder, model, tasks, *constant((reached.plan, reached.level)))
    else:
        reached = climb(ladder, model, tasks)
        found = unstacked((tasks, reached.plan, reached.level))
        columns = np.stack([_concrete(ladder, model, *each) for each in found])
    xp = np if on_host(columns) else jnp
    return reached._replace(value=xp.concatenate([reached.value[:, None], columns], axis=1))


def _concrete(ladder: Ladder, model: Model, task: Any, plan: Any, level: Any) -> np.ndarray:
    place, usual = int(ladder.size_of(task, plan, level)), ladder.usual_size
    # The level that the last one agreed with is good enough too, and may need no other program.
    climbed = level >= ladder.course(task, plan).first + 2
    if place > usual and climbed and ladder.size_of(task, plan, level - 1) <= usual:
        place, level = usual, level - 1
    size = ladder.sizes[max(place, usual)]
    numbers = (model, ladder.padded(task), plan, level)
    kinds = tuple(np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(numbers))
    return np.asarray(_program((ladder, size, kinds), numbers))


@Program
def _program(key: Any, numbers: Any) -> Array:
    ladder, size, kinds = key
    # A program's numbers all travel as floats.
    leaves, tree = jax.tree.flatten(numbers)
    types = ({"b": "bool", "i": "int32"}.get(kind, leaves[0].dtype) for kind in kinds)
    model, task, plan, level = jax.tree.unflatten(tree, map(jnp.astype, leaves, types))
    return _columns(ladder, False, jax.tree.map(as_float, model), task, plan, level, size)


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _traced(ladder: Ladder, model: Model, *found: Any) -> Array:
    def one(model: Model, *found: Any) -> Array:
        return at_its_size(
            ladder, partial(_columns, ladder, True, model, *found), found, final=True
        )

    return sequential_vmap(
        lambda model, *found: over_tasks(partial(one, model), *found), model, *found
    )


def _columns(
    ladder: Ladder, reversible: bool, model: Model, task: Any, plan: Any, level: Any, size: Any
) -> Array:
    """All but the price. The spot enters last, so its derivatives cost no further recursion."""
    zero, one = jnp.zeros_like(task.rate), jnp.ones_like(task.rate)
    point, unravel = ravel_pytree((zero, task.rate, zero, model))

    def with_spot(point: Array, shift: Array) -> Array:
        elapsed, rate, further, model = unravel(point)
        shifted = model.shift_vol(shift + further)
        model = model if shifted is None else shifted

        def value(spot: Array) -> Array:
            moved = task._replace(spot=spot, rate=rate, elapsed=elapsed)
            return ladder.value(model, traced_log_cf, moved, plan, level, size, reversible)

        ones = jnp.ones_like(task.spot)
        both = jax.jvp(lambda x: jax.jvp(value, (x,), (ones,)), (task.spot,), (ones,))
        return jnp.stack([*both[0], both[1][1]])

    def with_vol(point: Array) -> Any:
        return jax.jvp(partial(with_spot, point), (zero,), (one,))

    # One direction at a time keeps memory at that of a few prices.
    eye = jnp.eye(len(point), dtype=point.dtype)
    (by_spot, by_vol), (first, second) = lax.map(lambda e: jax.jvp(with_vol, (point,), (e,)), eye)
    named = *by_spot[0, 1:], *first[:2, 0], *by_vol[0, :2], second[2, 0]
    return jnp.concatenate([jnp.stack(named), first[3:, 0]])
