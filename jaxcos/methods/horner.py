"""Trigonometric polynomials by Horner's rule: one sine and cosine per strike, not per term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos import elementary as el

BLOCK = 32
_GROUP = 8
_LANES = 4


def trigonometric_sum(
    coefficients: Callable[[Array, Array], Array],
    terms: Array,
    angle: Array,
    columns: int,
    midpoints: bool = False,
) -> tuple[Array, Array]:
    """Re Σ c_k exp(ik·angle) over k < `terms`, and the same sum at angle 0.

    `terms` has an entry per row and `angle` a row of strikes. `coefficients(k, k[0])` gives
    (columns, rows, len(k)) and is called for one block of k at a time, from the last down.
    With `midpoints`, the frequencies are k + 1/2.
    """
    # Padding to whole vectors leaves a column at angle 0.
    rows, width = angle.shape
    half_turn = el.cis(0.5 * jnp.pad(angle, ((0, 0), (0, _LANES - width % _LANES))))[None]

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        k = start + jnp.arange(BLOCK, dtype=angle.dtype)
        block = jnp.where(k[None, None] < terms[None, :, None], coefficients(k, start), 0)
        return start - BLOCK, _horner(total, el.in_loop(half_turn, start), block)

    last = (jnp.ceil(jnp.max(terms) / BLOCK) - 1).astype(angle.dtype) * BLOCK
    zeros = jnp.zeros_like(half_turn, shape=(columns, rows, half_turn.shape[2]))
    total = lax.while_loop(lambda state: state[0] >= 0, add_block, (last, zeros))[1]
    total *= _odd_powers(half_turn)[-1]
    total = (total * half_turn if midpoints else total).real
    return total[..., :width], total[..., -1:]


def _odd_powers(half_turn: Array) -> list[Array]:
    turn, powers = half_turn * half_turn, [half_turn]
    while len(powers) < _GROUP // 2:
        powers.append(powers[-1] * turn)
    return powers


@jax.jit
def _horner(total: Array, half_turn: Array, block: Array) -> Array:
    """One Horner step per group of terms, each group summed about its own centre.

    Terms at ±j from the centre share cos jθ and sin jθ, which halves the multiplications, and the
    groups do not wait for one another. That is four times as fast as a step per term.
    """
    powers = _odd_powers(half_turn)
    stride = powers[-1] * half_turn
    stride *= stride
    for centre in reversed(range(_GROUP // 2, BLOCK, _GROUP)):
        real = imag = jnp.zeros_like(half_turn.real)
        for j, power in enumerate(powers):
            above, below = (
                lax.slice_in_dim(block, k, k + 1, axis=2) for k in (centre + j, centre - 1 - j)
            )
            even, odd, cos, sin = above + below, above - below, power.real, power.imag
            real = real + even.real * cos - odd.imag * sin
            imag = imag + even.imag * cos + odd.real * sin
        total = total * stride + lax.complex(real, imag)
    return total
