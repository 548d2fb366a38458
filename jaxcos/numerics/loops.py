"""Loops that compile to few kernels, and that run in Python on NumPy values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import on_host
from jaxcos.numerics.hints import kept_in_loop

State = TypeVar("State")


def fold(body: Callable[[Array, State], State], count: Any, state: State) -> State:
    """`state = body(i, state)` for i from 0 up to `count`, which may be traced."""

    def trip(i: Array, state: State) -> State:
        return kept_in_loop(body, i, i, state)

    return lax.fori_loop(0, count, trip, state)


def while_positive(
    left: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """`state = body(state)` for as long as `left(state)` is above 0."""
    return lax.while_loop(
        lambda state: left(state) > 0, lambda state: kept_in_loop(body, left(state), state), state
    )


def repeat(
    unfinished: Callable[[State], Any], body: Callable[[State], State], state: State
) -> State:
    """`state = body(state)` while it is `unfinished`: in Python if it is all NumPy."""
    if not on_host(state):
        return lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def steps(
    body: Callable[[Any, State], State], count: Any, state: State, limit: int | None = None
) -> State:
    """`state = body(i, state)` for i from 0 up to `count`: in Python if it is all NumPy.

    Reverse mode can pass through it if `count` is an int or has a `limit`, and stores only states.
    """
    if on_host(state):
        for i in range(int(count)):
            state = body(i, state)
        return state
    if isinstance(count, int):
        return lax.fori_loop(0, int(count), jax.checkpoint(body, prevent_cse=False), state)
    if limit is None:
        return lax.fori_loop(0, count, body, state)
    return steps(lambda i, state: when(i < count, lambda x: body(i, x), state), limit, state)


def when(condition: Any, change: Callable[[State], State], state: State) -> State:
    """`change(state)` if the scalar `condition` holds, and `state` at no cost if not."""
    if on_host(condition):
        return change(state) if condition else state
    return lax.cond(condition, change, lambda same: same, state)


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row in turn, stacked. Reverse mode computes each again, to save memory."""
    if on_host(rows):
        return np.stack([function(row) for row in rows])
    if len(rows) == 1:
        return function(rows[0])[None]
    return lax.map(jax.checkpoint(function, prevent_cse=False), rows)


def varying_like(state: State, inputs: Any) -> State:
    """Inside `shard_map`, a loop's state must vary between devices from the first trip on."""
    if on_host(inputs):
        return state
    always = jnp.stack([jnp.ones_like(leaf, bool, ()) for leaf in jax.tree.leaves(inputs)]).all()
    return jax.tree.map(lambda x: jnp.where(always, x, x), state)
