"""What the error of a numerically solved φ does to a value.

A value is an integral of φ against the payoff's transform. So its error is at most the integral of
φ's error, which the model states, against that transform's modulus.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.models.base import Model

_FREQUENCIES = np.geomspace(0.03, 3e6, 32)
# An error is sampled sparsely, so its integral counts this many times.
_SAFETY = 2.0
# A solver has broken down where ln φ is in this much doubt, as an explicit one is at some point.
_BREAKDOWN = 1.0


class Solving(NamedTuple):
    """Columns with a row for each maturity. The errors are in the payoff's unit."""

    error: Array  # From the frequencies up to `reach`.
    beyond: Array  # From taking φ to be 0 at all the others.
    reach: Array  # Infinite if the solver never breaks down.


class Sound(NamedTuple):
    """A model's `log_cf` as far as its solver works, and NaN beyond, as if it had overflowed."""

    model: Model
    reach: Array

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return jnp.where(jnp.abs(u.real) <= self.reach, self.model.log_cf(u, maturity), jnp.nan)


def on_real_axis(phi: Phi, payoff: Payoff) -> Solving:
    """The error of a series, whose coefficients are at most 2/π × u^−decay per unit of u."""
    u = jnp.asarray(np.tile(_FREQUENCIES, (len(phi.maturity), 1)), float)
    log_modulus, error = phi.with_error(1j * u.astype(complex))
    works = jnp.cumsum(~((log_modulus < _BREAKDOWN) & (error < _BREAKDOWN)), axis=1) == 0
    step = math.log(_FREQUENCIES[1] / _FREQUENCIES[0])
    weights = _SAFETY * 2 / math.pi * step * jnp.maximum(u, 1) ** (1 - payoff.decay)

    # Beyond a breakdown |φ| is unknown, so it is taken to fall no further.
    reach = jnp.where(works, u, 0).max(axis=1, keepdims=True)
    last = jnp.exp(jnp.where(u == reach, log_modulus + error, 0).sum(axis=1, keepdims=True))
    return Solving(
        jnp.where(works, weights * _off(log_modulus, error), 0).sum(axis=1, keepdims=True),
        jnp.where(works, 0, weights * last).sum(axis=1, keepdims=True),
        jnp.where(works[:, -1:], jnp.inf, reach),
    )


def on_path(phi: Phi, w: Array, log_factor: Array, steps: Array) -> Array:
    """The error of 1/π ∫ E[e^(wy)] e^log_factor, given rows of points and the steps between."""
    log_modulus, error = phi.with_error(w)
    off = jnp.nan_to_num(_off(log_modulus + log_factor, error), nan=jnp.inf, posinf=jnp.inf)
    return _SAFETY / math.pi * jnp.where(steps > 0, off * steps, 0).sum(axis=1, keepdims=True)


def _off(log_modulus: Array, error: Array) -> Array:
    """|φ|(e^error − 1), in a form that does not overflow where φ has died."""
    return -jnp.exp(log_modulus + error) * jnp.expm1(-error)
