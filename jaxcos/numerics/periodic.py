"""Real functions of period 1, held as Fourier series: f(t) = c₀ + 2 Re Σ cₖ e^(2πikt) over k ≥ 1.

`c` holds the coefficients along its last axis. Each function takes NumPy's arrays or JAX's.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.hints import fusion_barrier
from jaxcos.numerics.linear import dot
from jaxcos.numerics.types import ComplexArray, FloatArray

# A mode is split as k = _BLOCK·m + j, so that e^(2πikt) is the product of a factor for m and one
# for j. Then n modes take _BLOCK + n/_BLOCK exponentials, which is least for _BLOCK = √n: this size
# is the best for about a thousand modes. The number of modes must be a multiple of it.
_BLOCK = 32


@jax.custom_jvp
def _cis(angle: Array) -> Array:
    """Return e^(i·angle), computed once however many products read it."""
    return fusion_barrier(el.cis(angle))


# Without this rule, reverse mode would make a kernel of each term of the polynomials in `el.cis`.
_cis.defjvps(lambda tangent, value, _angle: 1j * value * tangent.astype(value.dtype))


def fourier_basis(t: FloatArray, count: int) -> ComplexArray:
    """Return e^(2πikt) for 0 ≤ k < `count`, a multiple of 32, along a new last axis."""
    k = np.concatenate([np.arange(_BLOCK), _BLOCK * np.arange(count // _BLOCK)])
    angle = t[..., None] * (2 * math.pi * k)
    factors = np.exp(1j * angle) if namespace(t) is np else _cis(angle)
    of_block = factors[..., _BLOCK:, None]
    within_block = factors[..., None, :_BLOCK]
    return (of_block * within_block).reshape(*t.shape, count)


def values(c: ComplexArray, t: FloatArray) -> FloatArray:
    """Return f at the points along the last axis of `t`. The other axes broadcast with those of c.

    One matrix product sums within each block of modes, so no array of points × modes is formed.
    """
    xp = namespace(c, t)
    blocks = c.shape[-1] // _BLOCK
    within_block = fourier_basis(t, _BLOCK)
    c_by_block = c.reshape(*c.shape[:-1], blocks, _BLOCK)
    block_sums = dot(within_block, xp.swapaxes(c_by_block, -1, -2))
    padded_blocks = _BLOCK * math.ceil(blocks / _BLOCK)
    of_block = fourier_basis(_BLOCK * t, padded_blocks)[..., :blocks]
    # Doubling the sum counts c₀ twice.
    return 2 * (block_sums * of_block).real.sum(-1) - c[..., :1].real


def value_and_slope(c: ComplexArray, t: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return f and f′ at the points `t`. For a few points this is quicker than `values`."""
    k = np.arange(c.shape[-1])
    value_weights = np.where(k > 0, 2, 1)
    slope_weights = 4j * math.pi * k
    terms = c[..., None, :] * fourier_basis(t, len(k))
    both = dot(terms, np.stack([value_weights, slope_weights], axis=-1)).real
    return both[..., 0], both[..., 1]


def derivative(c: ComplexArray) -> ComplexArray:
    """Return the coefficients of f′."""
    return c * (2j * math.pi * np.arange(c.shape[-1]))


def samples(c: ComplexArray, count: int) -> FloatArray:
    """Return f(j/count) for 0 ≤ j < `count`."""
    return namespace(c).fft.irfft(c, count, norm="forward")


def coefficients(values: FloatArray, count: int) -> ComplexArray:
    """Return the first `count` coefficients, from equally spaced `values` that start at t = 0."""
    return namespace(values).fft.rfft(values, norm="forward")[..., :count]


def indicator_coefficients(
    low: FloatArray, high: FloatArray, at_low: ComplexArray, at_high: ComplexArray
) -> ComplexArray:
    """Return the coefficients of the indicator function of [low, high].

    `at_low` and `at_high` are `fourier_basis` at −low and at −high, which the caller reuses.
    """
    k = np.arange(at_low.shape[-1])
    oscillating = (at_high - at_low) * (1j / (2 * math.pi * np.maximum(k, 1)))
    return namespace(oscillating).where(k == 0, (high - low)[..., None], oscillating)
