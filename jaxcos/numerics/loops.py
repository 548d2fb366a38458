"""Loops and branches.

`fused_for_loop` and `fused_while_loop` are JAX's loops, in a form that compiles to fewer kernels on
CPU. The others run as plain Python on NumPy values and as JAX's control flow on JAX's, so that an
algorithm is written once for both. A loop's state is any pytree whose shapes and types stay fixed.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import on_host, tree_where
from jaxcos.numerics.batch_maximum import largest_in_batch
from jaxcos.numerics.hints import kept_in_loop, multithreaded
from jaxcos.numerics.types import AnyArray, BoolArray, IntArray, PyTree

State = TypeVar("State")

# An empirical limit: a few rows run faster unrolled, and many compile sooner as a loop.
_MAX_UNROLLED_ROWS = 16
# From this many values of a characteristic function on, a second thread saves more time than it
# takes to start.
_WIDE = 400


def fused_for_loop(
    body: Callable[[Array, State], State], count: IntArray, state: State, width: int = 1
) -> State:
    """Return the state after `state = body(i, state)` for 0 ≤ i < `count`, which may be traced.

    This is `lax.fori_loop`, except that XLA hoists nothing out of the body. `width` is the number
    of values of a costly function that each iteration computes. A wide loop gets several threads.
    """

    def iteration(i: Array, state: State) -> State:
        return kept_in_loop(body, i, multithreaded(i) if width >= _WIDE else i, state)

    return lax.fori_loop(0, count, iteration, state)


def fused_while_loop(
    remaining: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """Return the state after `state = body(state)` for as long as `remaining(state)` is above 0.

    This is `lax.while_loop`, except that XLA hoists nothing out of the body.
    """

    def iteration(state: State) -> State:
        return kept_in_loop(body, remaining(state), state)

    return lax.while_loop(lambda state: remaining(state) > 0, iteration, state)


def while_loop(
    unfinished: Callable[[State], BoolArray],
    body: Callable[[State], State],
    state: State,
    limit: int | None = None,
) -> State:
    """Return the state after `state = body(state)` for as long as `unfinished(state)` holds.

    The loop stops after `limit` iterations, if a limit is given. It runs in Python if the first
    state holds no JAX array.
    """
    if limit is not None:

        def unfinished_within_limit(counted: tuple[IntArray, State]) -> BoolArray:
            count, state = counted
            return unfinished(state) & (count < limit)

        def counting_body(counted: tuple[IntArray, State]) -> tuple[IntArray, State]:
            count, state = counted
            return count + 1, body(state)

        _, state = while_loop(unfinished_within_limit, counting_body, (np.int32(0), state))
        return state

    if not on_host(state):
        return lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def for_loop(
    body: Callable[[IntArray, State], State],
    count: IntArray,
    state: State,
    limit: int | None = None,
) -> State:
    """Return the state after `state = body(i, state)` for 0 ≤ i < `count`.

    The loop runs in Python if the first state holds no JAX array. In JAX, reverse mode needs a
    static length: either `count` is a Python int, or `limit` is an upper bound on it and the spare
    iterations are skipped. Reverse mode then stores only the states, and recomputes each body.
    """
    if on_host(state):
        for i in range(int(count)):
            state = body(i, state)
        return state
    if isinstance(count, int):
        return lax.fori_loop(0, int(count), jax.checkpoint(body, prevent_cse=False), state)
    if limit is None:
        return lax.fori_loop(0, count, body, state)

    def body_or_skip(i: IntArray, state: State) -> State:
        return apply_if_any(i < count, lambda state: body(i, state), state)

    return for_loop(body_or_skip, limit, state)


def apply_if(condition: BoolArray, update: Callable[[State], State], state: State) -> State:
    """Return `update(state)` if the scalar `condition` holds, and else `state`.

    Under `vmap`, where the condition is batched, the update is always computed.
    """
    if on_host(condition):
        return update(state) if condition else state
    return lax.cond(condition, update, lambda unchanged: unchanged, state)


def apply_if_any(condition: BoolArray, update: Callable[[State], State], state: State) -> State:
    """Like `apply_if`, but a `vmap` still skips the update if none of its members needs it."""
    if on_host(condition):
        return apply_if(condition, update, state)
    any_member = largest_in_batch(condition.astype("int32")) > 0
    return apply_if(any_member, lambda state: tree_where(condition, update(state), state), state)


def map_rows(function: Callable[[AnyArray], AnyArray], rows: AnyArray) -> AnyArray:
    """Return `function(row)` for one row after another, stacked along the first axis.

    Reverse mode recomputes each row's intermediate values, to save memory.
    """
    if on_host(rows):
        return np.stack([function(row) for row in rows])
    if len(rows) == 1:
        return function(rows[0])[None]
    return lax.map(jax.checkpoint(function, prevent_cse=False), rows)


def reduce_rows(body: Callable[[State, AnyArray], State], rows: AnyArray, state: State) -> State:
    """Return the state after `state = body(state, row)` for one row after another."""
    if on_host(rows) or len(rows) <= _MAX_UNROLLED_ROWS:
        return functools.reduce(body, rows, state)
    state, _ = lax.scan(lambda state, row: (body(state, row), None), state, rows)
    return state


def varying_like(state: State, inputs: PyTree) -> State:
    """Return `state`, typed as varying between devices wherever any of `inputs` does.

    Under `shard_map`, an array's type says over which devices it varies, and a loop's state must
    keep its type. A first state of constants would change type on meeting the inputs in the body.
    """
    if on_host(inputs):
        return state
    # `ones_like` copies from its argument the devices over which that varies.
    trues = [jnp.ones_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(inputs)]
    varying_true = jnp.stack(trues).all()
    return jax.tree.map(lambda x: jnp.where(varying_true, x, x), state)
