"""What can be wrong with a `log_cf` that a user wrote, found from its values at one maturity.

`log_cf(u, maturity)` is ln φ(u), where φ is the characteristic function of ln(F_T/F_0) and u is the
frequency. It may lack its drift correction, overflow, or jump where a logarithm changes branch.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.loops import fused_for_loop

# φ is sampled on a geometric grid of this many frequencies. Neighbours are at most 13% apart.
_SAMPLES = 192
_LOWEST_FREQUENCY = 0.05
# A fault spoils the part of a value that comes from higher frequencies. Both the true φ and the
# faulty one count there, at 2/π each, and the sum is doubled to cover contours off the real axis.
_ERROR_FACTOR = 8 / math.pi
# Three tests each pick this many intervals to bisect. They look for an unexplained change in ln φ
# that is this multiple of its neighbours', for one over a moderate size, and for one over a large
# size. The figures are empirical. With one test alone, a φ that oscillates would hide a true jump.
_SUSPECTS_PER_TEST = 2
_ISOLATION_RATIO = 3
_MODERATE_CHANGE = 1e-2
_LARGE_CHANGE = 0.3
# The rows of an array of samples: the frequency, ln φ, and its derivative by the frequency.
_U, _LOG_CF, _SLOPE = range(3)


class HasLogCF(Protocol):
    """A model, or anything else with a model's `log_cf`."""

    def log_cf(self, u: Array, maturity: Array) -> Array: ...


class Breaks(NamedTuple):
    """Where φ stops being finite or continuous, and the errors that follow in the payoff's unit."""

    overflow: Array  #: The last frequency before ln φ is not finite; infinite if there is none.
    jump: Array  #: The last frequency before φ jumps; infinite if there is none.
    overflow_error: Array  #: An estimate of the most that the overflow can change a value by.
    jump_error: Array  #: The same for the jumps.


def mass_and_mean(model: HasLogCF, maturity: Array) -> Array:
    """ln φ(0) and ln φ(−i). Both should be 0, but for the mass that a default takes away."""
    values = model.log_cf(jnp.array([0, -1j]), maturity)
    # A correct formula may be 0/0 at exactly these points, so NaN is not taken for a fault.
    return jnp.where(jnp.isnan(values), 0, values)


def misnormalisation(log_mass: Array, log_mean: Array) -> tuple[Array, Array]:
    """How far φ(0) lies from (0, 1], and φ(−i) from 1, given their logarithms."""
    excess = jnp.abs(jnp.expm1(lax.complex(jnp.maximum(log_mass.real, 0), log_mass.imag)))
    return excess, jnp.abs(jnp.expm1(log_mean))


def find_breaks(model: HasLogCF, maturity: Array, decay: int) -> Breaks:
    """The first overflow and the first jump of φ along the real axis.

    `decay` is the power of the frequency by which the payoff's transform falls.
    """
    # Beyond these frequencies, what is left of a put is of the order of the default tolerance.
    highest_frequency = 1e6 if single_precision() else 1e9
    u = jnp.asarray(np.geomspace(_LOWEST_FREQUENCY, highest_frequency, _SAMPLES), float)
    samples = _sample(model, u, maturity)
    is_valid = jnp.cumsum(~jnp.isfinite(samples[_LOG_CF])) == 0
    last_valid = jnp.maximum(is_valid.sum() - 1, 0)
    # Beyond an overflow |φ| is unknown, so it is taken to fall no further.
    log_modulus = jnp.where(is_valid, samples[_LOG_CF].real, samples[_LOG_CF, last_valid].real)
    modulus = jnp.exp(jnp.minimum(log_modulus, 0))
    # The integral of |φ| u^−decay is taken over ln u, from each sample on.
    sizes = jnp.where(is_valid[0], modulus, 1) * u ** (1 - decay) * jnp.log(u[1] / u[0])
    error_beyond = _ERROR_FACTOR * lax.cumsum(sizes, reverse=True)

    suspects = _suspect_intervals(samples, is_valid, error_beyond)
    left, right = _bisect(model, maturity, samples[:, suspects], samples[:, suspects + 1])
    threshold = _smallest_jump(left[_LOG_CF])
    jumps = is_valid[suspects + 1] & (_unexplained_change(left, right) > threshold)
    return Breaks(
        overflow=jnp.where(is_valid[-1], jnp.inf, u[last_valid]),
        jump=jnp.where(jumps, left[_U].real, jnp.inf).min(),
        overflow_error=jnp.where(is_valid[-1], 0, error_beyond[last_valid]),
        jump_error=jnp.where(jumps, error_beyond[suspects], 0).max(),
    )


def _sample(model: HasLogCF, u: Array, maturity: Array) -> Array:
    """The array with the rows `_U`, `_LOG_CF` and `_SLOPE`, at the real frequencies u."""
    log_cf, slope = jax.jvp(lambda x: model.log_cf(x + 0j, maturity), (u,), (jnp.ones_like(u),))
    return jnp.stack([u + 0j, log_cf, slope])


def _suspect_intervals(samples: Array, is_valid: Array, error_beyond: Array) -> Array:
    """The indices of the intervals between samples in which a jump is likely and would matter."""
    changes = jnp.where(is_valid[1:], _unexplained_change(samples[:, :-1], samples[:, 1:]), 0)
    padded = jnp.pad(changes, 1, "edge")
    is_isolated = changes > _ISOLATION_RATIO * jnp.maximum(padded[:-2], padded[2:])
    isolated_changes = is_isolated * jnp.minimum(changes, _MODERATE_CHANGE)
    tests = jnp.stack([isolated_changes, changes > _MODERATE_CHANGE, changes > _LARGE_CHANGE])
    _, indices = lax.top_k(tests * error_beyond[:-1], _SUSPECTS_PER_TEST)
    return indices.ravel()


def _bisect(model: HasLogCF, maturity: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The samples at the ends of each interval, after narrowing it to its least smooth part.

    An oscillation too fine for the samples looks like a jump, but only a jump survives bisection.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = ends
        middle = _sample(model, 0.5 * (left[_U] + right[_U]).real, maturity)
        keeps_left = _unexplained_change(left, middle) >= _unexplained_change(middle, right)
        return jnp.where(keeps_left, left, middle), jnp.where(keeps_left, middle, right)

    # Float32 takes fewer halvings, so that the ends stay well over a rounding error apart.
    return fused_for_loop(halve, 12 if single_precision() else 18, (left, right))


def _smallest_jump(log_cf: Array) -> Array:
    """The least change in ln φ that is not put down to rounding.

    A textbook formula can lose half its digits, of terms that may be much larger than ln φ. The
    figures are empirical. In float32 the same rule would pass changes of 0.03, so it is tightened.
    """
    return math.sqrt(epsilon()) * (100 + jnp.abs(log_cf)) / (30 if single_precision() else 1)


def _unexplained_change(left: Array, right: Array) -> Array:
    """The change in ln φ between two samples, less the trapezoid rule's integral of its slope."""
    change = right[_LOG_CF] - left[_LOG_CF]
    rest = change - 0.5 * (right[_U] - left[_U]) * (left[_SLOPE] + right[_SLOPE])
    # A jump of 2π in the phase leaves φ as it was, so the phase is measured by its chord.
    return jnp.nan_to_num(jnp.hypot(rest.real, 2 * jnp.sin(0.5 * rest.imag)))
