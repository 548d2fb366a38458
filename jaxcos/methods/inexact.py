"""The error in a value that comes from solving for the characteristic function φ numerically.

A value is an integral of φ against the payoff's transform. So its error is at most the integral of
φ's error, which the model states, against that transform's modulus. That integral is estimated
from samples. Here u is the frequency, w = iu, and φ(u) = E[e^(wy)] with y = ln(F_T/F_0).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.models.base import Model

# The frequencies at which the error is sampled, four to a decade. Each costs the model a solution
# and its error, so they are few.
_FREQUENCIES = np.geomspace(0.03, 3e6, 32)
# The samples are sparse and may miss a peak of the error, so their integral is multiplied by this.
_SAFETY_FACTOR = 2.0
# A scheme has broken down, as an explicit one does at high frequencies, once ln|φ| or its stated
# error reaches this. The true ln|φ| is at most 0, and such an error leaves no digit of φ.
_BREAKDOWN = 1.0


class SchemeError(NamedTuple):
    """The errors of a value, in the payoff's unit. Each field has a row for each maturity."""

    error: Array  #: From the frequencies up to `max_frequency`.
    beyond: Array  #: From taking φ to be 0 at all higher frequencies.
    max_frequency: Array  #: The last before the scheme breaks down; infinite if it never does.


class UpToBreakdown(NamedTuple):
    """A model's `log_cf` up to the frequency at which its scheme breaks down, and NaN beyond.

    The checks of a user's `log_cf` then treat the breakdown as they do an overflow.
    """

    model: Model
    max_frequency: Array

    def log_cf(self, u: Array, maturity: Array) -> Array:
        is_valid = jnp.abs(u.real) <= self.max_frequency
        return jnp.where(is_valid, self.model.log_cf(u, maturity), jnp.nan)


def on_real_axis(phi: Phi, payoff: Payoff) -> SchemeError:
    """The error of a series, whose payoff coefficients are about 2/π × u^−decay per unit of u."""
    u = jnp.asarray(np.tile(_FREQUENCIES, (len(phi.maturity), 1)), float)
    log_modulus, log_error = phi.with_error(1j * u.astype(complex))
    # Written as a negation, this counts NaN as a breakdown too.
    breaks_down = ~((log_modulus < _BREAKDOWN) & (log_error < _BREAKDOWN))
    is_valid = jnp.cumsum(breaks_down, axis=1) == 0
    # The integral is taken over ln u, which raises the power of u by one.
    step = math.log(_FREQUENCIES[1] / _FREQUENCIES[0])
    weights = _SAFETY_FACTOR * 2 / math.pi * step * jnp.maximum(u, 1) ** (1 - payoff.decay)

    # Beyond a breakdown |φ| is unknown, so it is taken to fall no further.
    last_valid = jnp.where(is_valid, u, 0).max(axis=1, keepdims=True)
    last_modulus = jnp.exp(_row_sums(u == last_valid, log_modulus + log_error))
    return SchemeError(
        error=_row_sums(is_valid, weights * _absolute_error(log_modulus, log_error)),
        beyond=jnp.where(is_valid, 0, weights * last_modulus).sum(axis=1, keepdims=True),
        max_frequency=jnp.where(is_valid[:, -1:], jnp.inf, last_valid),
    )


def on_contour(phi: Phi, w: Array, log_factor: Array, weights: Array) -> Array:
    """The error of 1/π × Σ weights × E[e^(wy)] e^log_factor, along each row of points w."""
    log_modulus, log_error = phi.with_error(w)
    errors = _absolute_error(log_modulus + log_factor, log_error)
    errors = jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf)
    return _SAFETY_FACTOR / math.pi * _row_sums(weights > 0, errors * weights)


def _row_sums(included: Array, values: Array) -> Array:
    """The column of the sums of each row's `included` values. The others may be NaN."""
    return jnp.where(included, values, 0).sum(axis=1, keepdims=True)


def _absolute_error(log_modulus: Array, log_error: Array) -> Array:
    """|φ|(e^log_error − 1), in a form that stays finite where the error is huge and φ tiny."""
    return -jnp.exp(log_modulus + log_error) * jnp.expm1(-log_error)
