"""Trigonometric polynomials by Horner's rule: one sine and cosine per strike, not per term."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el

BLOCK = 32


def trigonometric_sum(
    coefficients: Callable[[Array], Array], terms: Array, angle: Array, columns: int
) -> tuple[Array, Array]:
    """Re Σ c_k exp(ik·angle) over k < `terms`, and the same sum at angle 0.

    `terms` has an entry per row and `angle` a row of strikes. `coefficients(k)` gives
    (columns, rows, len(k)) and is called for one block of k at a time, from the last down.
    """
    turn = el.cis(angle)[None]

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, total, at_zero = state
        k = start + jnp.arange(BLOCK, dtype=angle.dtype)
        block = jnp.where(k[None, None] < terms[None, :, None], coefficients(k), 0)
        block = lax.optimization_barrier(block)
        for j in reversed(range(BLOCK)):
            total = lax.add(lax.mul(total, turn), lax.slice_in_dim(block, j, j + 1, axis=2))
        return start - BLOCK, total, at_zero + block.real

    last = (jnp.ceil(jnp.max(terms) / BLOCK) - 1).astype(angle.dtype) * BLOCK
    zeros = jnp.zeros_like(turn, shape=(columns, *angle.shape))
    at_zero = jnp.zeros_like(angle, shape=(columns, len(angle), BLOCK))
    _, total, at_zero = lax.while_loop(lambda s: s[0] >= 0, add_block, (last, zeros, at_zero))
    return total.real, at_zero.sum(axis=2, keepdims=True)
