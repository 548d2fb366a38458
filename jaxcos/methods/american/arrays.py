"""What NumPy and JAX spell differently, so that one text of each formula serves both.

The pricer runs them under JAX. The file reader runs them on the host, with nothing to compile.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcos.numerics.arrays import namespace

# A NumPy or a JAX array. Its last axis runs over the options.
Array: TypeAlias = Any
State = TypeVar("State")


def normal_pdf(x: Array) -> Array:
    return namespace(x).exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def normal_cdf(x: Array) -> Array:
    if isinstance(x, jax.Array):
        return 0.5 * lax.erfc(x * -math.sqrt(0.5))
    from scipy.special import ndtr  # type: ignore[import-untyped]

    return ndtr(x)


def inverse(matrix: Array) -> Array:
    """The inverse of each option's matrix, by Gauss–Jordan elimination in place.

    The matrices are nearly triangular, since a boundary depends only on its past, so they need no
    pivoting. A singular one spoils only its own option, whose error then shows it.
    """
    xp = namespace(matrix)

    def eliminate(k: Any, matrix: Array) -> Array:
        here = xp.arange(len(matrix))[:, None] == k
        row = xp.where(here, 1, matrix[k]) / matrix[k, k][None]
        rest = xp.where(here[None], 0, matrix) - matrix[:, k][:, None] * row[None]
        return xp.where(here[:, None], row[None], rest)

    if xp is jnp:
        return lax.fori_loop(0, len(matrix), eliminate, matrix)
    return functools.reduce(lambda matrix, k: eliminate(k, matrix), range(len(matrix)), matrix)


def constant(values: State) -> State:
    """`values`, with derivatives of zero."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, values)


def fold(step: Callable[[State, Array], State], rows: Array, state: State) -> State:
    """`step` on each row in turn. A few run faster unrolled, and many compile sooner as a loop."""
    if isinstance(rows, jax.Array) and len(rows) > 16:
        return lax.scan(lambda state, row: (step(state, row), None), state, rows)[0]
    return functools.reduce(step, rows, state)


def iterate(step: Callable[[State], tuple[State, Array]], state: State, limit: int) -> State:
    """Repeat `step`, which also tells which options are still moving, until none is."""
    first = jax.tree.leaves(state)[0]
    if not isinstance(first, jax.Array):
        for _ in range(limit):
            state, moving = step(state)
            if not moving.any():
                break
        return state

    def trip(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, moving = step(carry[0])
        return state, moving.any(), carry[2] + 1

    # Taken from the state, so that it varies over the same devices.
    unfinished = (first == first).any()
    return lax.while_loop(lambda c: c[1] & (c[2] < limit), trip, (state, unfinished, 0))[0]


def with_derivatives(step: Callable[[Array], Array], root: Array) -> Array:
    """A constant `root`, given the first and second derivatives of the equation that it solves.

    `step` is Newton's, with the slope frozen at the root. Each such step makes one more order of
    derivatives exact, and needs no custom rule that a transformation could drop.
    """
    if not isinstance(root, jax.Array):
        return root
    return lax.scan(lambda x, _: (step(x), None), root, length=2)[0]
