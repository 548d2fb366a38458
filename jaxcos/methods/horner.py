"""Trigonometric polynomials by Horner's rule: one sine and cosine per strike, not per term."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el

BLOCK = 32
_LANES = 4


def trigonometric_sum(
    coefficients: Callable[[Array], Array], terms: Array, angle: Array, columns: int
) -> tuple[Array, Array]:
    """Re Σ c_k exp(ik·angle) over k < `terms`, and the same sum at angle 0.

    `terms` has an entry per row and `angle` a row of strikes. `coefficients(k)` gives
    (columns, rows, len(k)) and is called for one block of k at a time, from the last down.
    """
    # Padding to whole vectors leaves a column at angle 0.
    rows, width = angle.shape
    turn = el.cis(jnp.pad(angle, ((0, 0), (0, _LANES - width % _LANES))))[None]

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        k = start + jnp.arange(BLOCK, dtype=angle.dtype)
        block = jnp.where(k[None, None] < terms[None, :, None], coefficients(k), 0)
        for j in reversed(range(BLOCK)):
            total = lax.add(lax.mul(total, turn), lax.slice_in_dim(block, j, j + 1, axis=2))
        return start - BLOCK, total

    last = (jnp.ceil(jnp.max(terms) / BLOCK) - 1).astype(angle.dtype) * BLOCK
    zeros = jnp.zeros_like(turn, shape=(columns, rows, turn.shape[2]))
    total = lax.while_loop(lambda state: state[0] >= 0, add_block, (last, zeros))[1].real
    return total[..., :width], total[..., -1:]
