"""The sum of the double Fourier series, at one resolution.

By Parseval's identity, a component's value is the sum over the frequencies (u, v) of φ times the
payoff's Fourier coefficient. The coordinates t and z are those of `coordinates`, in which the
payoff is (1 − exp(z + h(t)))⁺. Its coefficients are in closed form in z, and by quadrature in t.
The translations of `translation` give the values of other components from the same terms.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.boundary import ExerciseBoundary
from jaxcos.methods.two_assets.component import ComponentTask
from jaxcos.methods.two_assets.coordinates import T_AXIS, Z_AXIS, cf_arguments, exercise_boundary
from jaxcos.methods.two_assets.faults import guarded_log_cf
from jaxcos.methods.two_assets.quadrature import Panel, Segments, integrate
from jaxcos.methods.two_assets.spectral_filter import (
    BLOCK_SIZE,
    ERROR_BANDS,
    FILTER,
    SpectralFilter,
)
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.fusion import computed_once
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import varying_like


class Discretisation(NamedTuple):
    """The rectangle and the length of one series. `low`, `period` and `blocks` hold t, then z."""

    beta: Array  #: The slope in the definition of z.
    low: Array  #: The rectangle's lower corner.
    period: Array  #: The lengths of the rectangle's sides.
    blocks: Array  #: The numbers of blocks of harmonics.
    segments: Segments  #: The intervals of t for the quadrature.


def sum_series(
    model: TwoAssetModel, task: ComponentTask, discretisation: Discretisation, translations: Array
) -> tuple[Array, Array]:
    """The values per unit of A, and estimates of the errors from ending the series in t and in z.

    There is a value for each column of `translations`, which has a row for t and a row for z. The
    errors have the same shape as it.
    """
    beta, low, blocks = discretisation.beta, discretisation.low, discretisation.blocks
    boundary = exercise_boundary(task, beta)
    spectral_filter = SpectralFilter.for_blocks(blocks)
    blocks_in_z = blocks[Z_AXIS].astype("int32")
    # The terms at (u, v) and (−u, v) are computed. Those at −v are their complex conjugates.
    signs = jnp.array([1.0, -1.0])[:, None, None]

    def add_block(block: Array, totals: Array) -> Array:
        first_harmonic = BLOCK_SIZE * jnp.stack([block // blocks_in_z, block % blocks_in_z])
        harmonic = (first_harmonic[:, None] + jnp.arange(BLOCK_SIZE)).astype(float_type())
        u, v = harmonic * (2 * math.pi / discretisation.period)[:, None]
        signed_u = signs * u[:, None]
        log_cf = guarded_log_cf(model, cf_arguments(task, beta, signed_u, v), task.maturity)
        phi = computed_once(el.exp(log_cf - 1j * (signed_u * low[T_AXIS] + v * low[Z_AXIS])))
        cosine, sine = _payoff_coefficients(boundary, discretisation, u, v)
        at_plus_u, at_minus_u = phi * (cosine - 1j * signs * sine)
        even, odd = at_plus_u + at_minus_u, at_plus_u - at_minus_u
        angles = translations[..., None] * jnp.stack([u, v])[:, None]
        phases = computed_once(el.cis(angles))
        return totals + _weighted_sums(even, odd, spectral_filter.weights(harmonic), phases)

    zero = jnp.zeros((2, 3, translations.shape[1]), complex)
    zero = varying_like(zero, (model, task, discretisation, translations))
    totals = lax.fori_loop(0, blocks.prod().astype("int32"), add_block, zero)
    # The value is a real part. An imaginary part is its counterpart a quarter of a cycle out of
    # phase, with which an error is the amplitude of an oscillation and does not vanish by chance.
    return totals[T_AXIS, FILTER].real, jnp.abs(totals[:, ERROR_BANDS]).max(axis=1)


def _weighted_sums(even: Array, odd: Array, weights: Array, phases: Array) -> Array:
    """The sums of one block of terms, with the filter in one coordinate and `weights` in the other.

    `even` and `odd` are the sum and the difference of the terms at ±u. The result's axes are the
    coordinate that has the weights, the sets of weights, and the translations.
    """
    in_t, in_z = phases * weights[FILTER, :, None]
    # The terms at ±u are multiplied by a phase and its conjugate, which gives even·cos + i·odd·sin.
    by_v = _real_product(in_t, even, el.times_i(odd)) * phases[Z_AXIS]
    # Summed over v first, the real part is that of even and the imaginary part that of odd.
    paired = lax.complex(even.real, odd.imag).T
    rotated = lax.complex(-even.imag, odd.real).T
    by_u = _real_product(in_z, paired, rotated) * phases[T_AXIS]
    terms = jnp.stack([by_u, by_v])
    return el.scale(terms[:, None], weights.swapaxes(0, 1)[:, :, None]).sum(axis=-1)


def _real_product(left: Array, by_real: Array, by_imaginary: Array) -> Array:
    """Re(left) @ by_real + Im(left) @ by_imaginary, as one product of real matrices."""
    right = jnp.vstack([by_real, by_imaginary])
    product = dot(jnp.hstack([left.real, left.imag]), jnp.hstack([right.real, right.imag]))
    return lax.complex(*jnp.split(product, 2, axis=1))


def _payoff_coefficients(
    boundary: ExerciseBoundary, discretisation: Discretisation, u: Array, v: Array
) -> tuple[Array, Array]:
    """The means over the rectangle of payoff × exp(−ivz) × cos(ut), and of the same with sin(ut).

    Each is a matrix with a row for each u and a column for each v. Here t and z are measured from
    the rectangle's lower corner, so that the payoff at a given t is (1 − exp(z − k))⁺ for some
    log-strike k. The payoff is positive up to z = m, which is k or else the rectangle's side, and

        ∫₀ᵐ (1 − exp(z − k)) exp(−ivz) dz = [(exp(−ivm) − 1)·i/v + exp(−k) − exp(m − k)] / (1 − iv).

    At v = 0 the first term in the bracket is m.
    """
    low, period = discretisation.low, discretisation.period
    # Real arrays vectorise better than complex ones. So each frequency is listed twice, the second
    # time with a phase lag of π/2, which turns a cosine into a sine and a real part into an
    # imaginary.
    u, v = jnp.tile(u, 2), jnp.tile(v, 2)
    lag = np.repeat([0, math.pi / 2], BLOCK_SIZE)
    factor = el.reciprocal(1 - 1j * v) * el.cis(jnp.asarray(-lag, float))
    # This is factor × i/v, or 0 at v = 0.
    wave_factor = el.scale(el.times_i(factor), (v > 0) / jnp.where(v > 0, v, 1))

    def panel_sum(panel: Panel) -> Array:
        k = -panel.log_moneyness - low[Z_AXIS]
        m = jnp.where(panel.is_exercised, period[Z_AXIS], k)
        exponentials = jnp.exp(m - k) * jnp.expm1(-m)  # exp(−k) − exp(m − k)
        wave = el.cis(v * m[:, None])
        wave_term = wave_factor.real * (wave.real - 1) + wave_factor.imag * wave.imag
        integral_in_z = wave_term + factor.real * exponentials[:, None]
        integral_in_z += jnp.where((v == 0) & (lag == 0), m[:, None], 0)
        basis_in_t = el.cis(u[:, None] * (panel.x - low[T_AXIS]) - lag[:, None]).real
        return dot(basis_in_t * panel.weights, integral_in_z)

    zero = jnp.zeros((2 * BLOCK_SIZE, 2 * BLOCK_SIZE))
    integrals = integrate(
        panel_sum, zero, boundary, discretisation.segments, frequency_x=u[-1], frequency_h=v[-1]
    )
    means = integrals / period.prod()
    coefficients = lax.complex(means[:, :BLOCK_SIZE], means[:, BLOCK_SIZE:])
    return coefficients[:BLOCK_SIZE], coefficients[BLOCK_SIZE:]
