"""Loops that compile to few kernels, and that run in Python on NumPy values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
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


def varying_like(state: State, inputs: Any) -> State:
    """Inside `shard_map`, a loop's state must vary between devices from the first trip on."""
    if on_host(inputs):
        return state
    always = jnp.stack([jnp.ones_like(leaf, bool, ()) for leaf in jax.tree.leaves(inputs)]).all()
    return jax.tree.map(lambda x: jnp.where(always, x, x), state)
