"""S(θ) = Σ αₖ cos kθ + βₖ sin kθ over k < N, for a row of angles at each maturity.

Each function here takes `coefficients(k) -> (α, β)` and a column of N, and returns the function
θ -> (S(θ), S(0)). `plain` is the definition. The others use Horner's rule, which needs one sine and
cosine per strike, and no array of strikes × terms.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.numerics import elementary as el
from jaxcos.numerics.loops import fold

# As many as the search for the range takes at once, so that φ is traced for one shape.
BLOCK = 24
_GROUP = 8
_LANES = 4

Coefficients = Callable[[Array], tuple[Any, Any]]
Series = Callable[[Array], tuple[Array, Array]]


class Summation(Protocol):
    def __call__(self, coefficients: Coefficients, terms: Array, midpoints: bool = False) -> Series:
        """With `midpoints`, the frequencies are k + 1/2."""


def plain(coefficients: Coefficients, terms: Array, midpoints: bool = False) -> Series:
    """Term by term, for concrete `terms`."""
    k = jnp.arange(terms.max(), dtype=float)
    alpha, beta = (jnp.where(k < terms, part, 0)[..., None, :] for part in coefficients(k))

    def series(theta: Array) -> tuple[Array, Array]:
        angle = theta[..., None] * (k + 0.5 * midpoints)
        return (alpha * jnp.cos(angle) + beta * jnp.sin(angle)).sum(axis=-1), alpha.sum(axis=-1)

    return series


def streamed(coefficients: Coefficients, terms: Array, midpoints: bool = False) -> Series:
    """Coefficients are made a block at a time as they are summed, so memory stays small."""
    block, blank = _blocks(coefficients, terms)
    return lambda theta: _sum(block, blank, terms, theta, midpoints)


def tabulated(
    coefficients: Coefficients, terms: Array, midpoints: bool = False, *, longest: int
) -> Series:
    """Up to `longest` coefficients are made now, to serve any number of rows of angles."""
    block, blank = _blocks(coefficients, terms)

    # Each block is written one trip late. Fused with its write, its kernel would not vectorise.
    def add_block(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.dynamic_update_index_in_dim(*state, i, 0, allow_negative_indices=False), block(i)

    count, zeros = _block_count(terms), jnp.zeros(blank.shape, blank.dtype)
    table = jnp.zeros((1 - (-longest // BLOCK), *blank.shape), blank.dtype)
    table = lax.dynamic_update_index_in_dim(*fold(add_block, count, (table, zeros)), count, 0)

    def stored_block(i: Array) -> Array:
        return lax.dynamic_index_in_dim(table, i + 1, keepdims=False, allow_negative_indices=False)

    return lambda theta: _sum(stored_block, blank, terms, theta, midpoints)


def _blocks(coefficients: Coefficients, terms: Array) -> tuple[Callable[[Array], Array], Any]:
    """The function from i to the i-th block of α − iβ, and the type of its result."""

    @jax.jit
    def block(i: Array) -> Array:
        k = (BLOCK * i + jnp.arange(BLOCK, dtype=i.dtype)).astype(float)
        alpha, beta = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in coefficients(k)))
        return jnp.where(k < terms, lax.complex(alpha, -beta), 0)

    return block, jax.eval_shape(block, _block_count(terms))


def _block_count(terms: Array) -> Array:
    return jnp.ceil(jnp.max(terms) / BLOCK).astype("int32")


def _sum(
    block: Callable[[Array], Array], blank: Any, terms: Array, theta: Array, midpoints: bool
) -> tuple[Array, Array]:
    # Padding to whole vectors leaves a column at angle 0.
    width, count = theta.shape[1], _block_count(terms)
    half_turn = el.cis(0.5 * jnp.pad(theta, ((0, 0), (0, _LANES - width % _LANES))))
    zeros = jnp.zeros_like(half_turn, shape=(*blank.shape[:-1], half_turn.shape[1]))
    total = fold(lambda i, total: _horner(total, half_turn, block(count - 1 - i)), count, zeros)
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
                lax.slice_in_dim(block, k, k + 1, axis=-1) for k in (centre + j, centre - 1 - j)
            )
            even, odd, cos, sin = above + below, above - below, power.real, power.imag
            real = real + even.real * cos - odd.imag * sin
            imag = imag + even.imag * cos + odd.real * sin
        total = total * stride + lax.complex(real, imag)
    return total
