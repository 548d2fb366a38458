"""Sums of trigonometric series, S(θ) = Σ αₖ cos kθ + βₖ sin kθ over 0 ≤ k < N.

There is one series for each row (a maturity), with its own N, and each is summed at a row of angles
(one for each strike). A `Summation` takes the function `coefficients(k) -> (α, β)` and `terms`, the
column of each row's N. α and β have the shape (..., rows, len(k)), where the leading axes stack
several series that share their angles. It returns the function θ -> (S(θ), S(0)), for θ of the
shape (rows, angles).

What the coefficients know of each row, such as φ and the range, is best passed as `by_row`, for
`coefficients(k, *by_row)`. `streamed` can then choose the rows itself, and spends nothing on the
terms that only a longer series has. k is then a matrix, with a row for each row that was chosen.
The costly part of the coefficients belongs in `computed_once`, or XLA spreads it over many kernels.

`plain` is the definition. `streamed` and `tabulated` write S(θ) = Re Σ (αₖ − iβₖ) e^(ikθ) and use
Horner's rule in e^(iθ), which needs no array of angles × terms. At each angle, `tabulated` takes
one sine and cosine, and `streamed` one more for each block of terms.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.numerics import elementary as el
from jaxcos.numerics.loops import fused_for_loop
from jaxcos.numerics.ragged import Rows, ragged_sum
from jaxcos.numerics.types import FloatArray, PyTree

#: The number of a row's coefficients that are computed at a time. The search for the truncation
#: range evaluates the characteristic function at as many points (3 searches of 8), so that the
#: function is traced for one shape only.
BLOCK = 24
#: At each angle, a block has a fixed cost of about 30 terms. For many angles, `streamed` halves
#: that with blocks of this length, and accepts more unused terms in a row's last block.
LONG_BLOCK = 2 * BLOCK
# From about this many angles on, that fixed cost outweighs the cost of the unused terms.
_ANGLES_FOR_LONG_BLOCKS = 128
# The number of terms for each step of Horner's rule. It must be even and divide BLOCK.
_GROUP = 8
# Rows of angles are padded to a multiple of this: the float64 numbers in a 256-bit vector register.
_VECTOR_WIDTH = 4
# Summing a block at this many angles takes about as long as computing one coefficient.
_SUMS_PER_COEFFICIENT = 8

Coefficients = Callable[..., tuple[FloatArray, FloatArray]]
Series = Callable[[Array], tuple[Array, Array]]


class Summation(Protocol):
    """A way to sum the series."""

    def __call__(
        self, coefficients: Coefficients, terms: Array, midpoints: bool = False, by_row: PyTree = ()
    ) -> Series:
        """Return θ -> (S(θ), S(0)). With `midpoints`, term k has the angle (k + 1/2)θ."""


def plain(
    coefficients: Coefficients, terms: Array, midpoints: bool = False, by_row: PyTree = ()
) -> Series:
    """Sum term by term. `terms` must be concrete."""
    k = jnp.arange(terms.max(), dtype=float)
    alpha, beta = (jnp.where(k < terms, x, 0)[..., None, :] for x in coefficients(k, *by_row))
    offset = 0.5 if midpoints else 0.0

    def series(theta: Array) -> tuple[Array, Array]:
        angle = theta[..., None] * (k + offset)
        return (alpha * jnp.cos(angle) + beta * jnp.sin(angle)).sum(axis=-1), alpha.sum(axis=-1)

    return series


def streamed(
    coefficients: Coefficients,
    terms: Array,
    midpoints: bool = False,
    by_row: PyTree = (),
    *,
    terms_at_once: int = BLOCK,
) -> Series:
    """Compute the coefficients as they are summed, so that memory stays small.

    Each iteration takes about `terms_at_once` terms, from whichever rows have any left. A row
    whose angles are all NaN needs none.
    """
    terms = jnp.asarray(terms)
    # Horner's rule counts the frequencies from the centre of a block's first group.
    first_centre = (_GROUP - 1) / 2 + (0.5 if midpoints else 0.0)

    def series(theta: Array) -> tuple[Array, Array]:
        angles = _padded(theta)
        half_phase = el.cis(0.5 * angles)  # e^(iθ/2).
        length = LONG_BLOCK if theta.shape[1] >= _ANGLES_FOR_LONG_BLOCKS else BLOCK

        def block_sum(rows: Rows, i: Array) -> Array:
            block = _block(coefficients, terms[rows], [x[rows] for x in by_row], i, length)
            total = _horner(jnp.zeros_like(half_phase[rows]), half_phase[rows], block)
            centre = (length * i).astype(angles.dtype) + first_centre
            return (total * el.cis(centre * angles[rows])).real

        counts = jnp.where(jnp.isnan(theta).all(axis=1), 0, _block_counts(terms, length)[:, 0])
        blocks_at_once = max(1, terms_at_once // length) if by_row else None
        total = ragged_sum(block_sum, counts, blocks_at_once, length)
        return total[..., : theta.shape[1]], total[..., -1:]

    return series


def tabulated(
    coefficients: Coefficients,
    terms: Array,
    midpoints: bool = False,
    by_row: PyTree = (),
    *,
    longest: int,
) -> Series:
    """Compute and store the coefficients once, to serve many angles or many calls.

    `longest` is a static upper bound on `terms`, and sets the size of the table.
    """
    block = jax.jit(lambda i: _block(coefficients, terms, by_row, i, BLOCK))
    count = _block_counts(terms, BLOCK).max()
    block_type = jax.eval_shape(block, count)

    def store_block(i: Array, table: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, block(i), i, 0, allow_negative_indices=False)

    max_count = (longest + BLOCK - 1) // BLOCK
    empty = jnp.zeros_like(terms, block_type.dtype, (max_count, *block_type.shape))
    table = fused_for_loop(store_block, count, empty, width=len(terms) * BLOCK)

    def series(theta: Array) -> tuple[Array, Array]:
        half_phase = el.cis(0.5 * _padded(theta))  # e^(iθ/2).

        def add_block(i: Array, total: Array) -> Array:
            """One step of Horner's rule, which runs from the last block to the first."""
            stored = lax.dynamic_index_in_dim(
                table, count - 1 - i, keepdims=False, allow_negative_indices=False
            )
            return _horner(total, half_phase, stored)

        zeros = jnp.zeros_like(half_phase, shape=(*block_type.shape[1:-1], half_phase.shape[1]))
        total = fused_for_loop(add_block, count, zeros, width=zeros.size // _SUMS_PER_COEFFICIENT)
        # So far the frequencies are counted from the centre of the first group, k = (_GROUP − 1)/2.
        total *= _odd_powers(half_phase)[-1]
        if midpoints:
            total *= half_phase
        total = total.real
        return total[..., : theta.shape[1]], total[..., -1:]

    return series


def _block(
    coefficients: Coefficients, terms: Array, by_row: PyTree, i: Array, length: int
) -> Array:
    """Return α stacked on β, for length·i ≤ k < length·(i + 1) and with zeros from N on."""
    k = (length * i + jnp.arange(length, dtype=i.dtype)).astype(float)
    alpha, beta = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in coefficients(k, *by_row)))
    return jnp.stack([jnp.where(k < terms, part, 0) for part in (alpha, beta)])


def _block_counts(terms: Array, length: int) -> Array:
    return jnp.ceil(terms / length).astype("int32")


def _padded(theta: Array) -> Array:
    """Return the angles with at least one more column of zeros, which gives S(0)."""
    return jnp.pad(theta, ((0, 0), (0, _VECTOR_WIDTH - theta.shape[1] % _VECTOR_WIDTH)))


def _odd_powers(half_phase: Array) -> list[Array]:
    """Return e^(i(j + 1/2)θ) for 0 ≤ j < _GROUP/2, given e^(iθ/2)."""
    phase = half_phase * half_phase
    powers = [half_phase]
    while len(powers) < _GROUP // 2:
        powers.append(powers[-1] * phase)
    return powers


@jax.jit
def _horner(total: Array, half_phase: Array, block: Array) -> Array:
    """Return `total` after one step of Horner's rule for each group of terms in `block`.

    No group has to wait for the sum of another, so that is four times as fast as a step for each
    term.
    """
    powers = _odd_powers(half_phase)
    half_group_phase = powers[-1] * half_phase
    group_phase = half_group_phase * half_group_phase  # e^(i·_GROUP·θ).
    for first in reversed(range(0, block.shape[-1], _GROUP)):
        total = total * group_phase + _group_sum(block[..., first : first + _GROUP], powers)
    return total


@jax.jit
def _group_sum(group: Array, powers: list[Array]) -> Array:
    """Return Σ (α − iβ) e^(ikθ) over one group, with k counted from the group's centre.

    The two terms at k = ±(j + 1/2) share a cosine and a sine, which halves the multiplications.
    """

    def alpha_and_beta(index: int) -> list[Array]:
        return list(lax.slice_in_dim(group, index, index + 1, axis=-1))

    real = imag = jnp.zeros_like(powers[0].real)
    for j, power in enumerate(powers):
        alpha_above, beta_above = alpha_and_beta(_GROUP // 2 + j)
        alpha_below, beta_below = alpha_and_beta(_GROUP // 2 - 1 - j)
        cos, sin = power.real, power.imag
        real = real + (alpha_above + alpha_below) * cos + (beta_above - beta_below) * sin
        imag = imag - (beta_above + beta_below) * cos + (alpha_above - alpha_below) * sin
    return lax.complex(real, imag)
