"""What a series misses if |φ| dies away and then returns, as under many jumps of one size."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.frame import frequencies
from jaxcos.methods.two_assets.leg import Leg, Roles
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.evaluation import evaluate_once

# The returns lie on parallel lines, which cross one of these rays at a steep angle.
_RAYS = np.array([[1, 0, 1, 1], [0, 1, 1, -1]])[..., None]
_SAMPLES = 512
# A return is as wide as the peak at 0, which spans several harmonics.
_STRIDE = 4


def unseen_ripples(roles: Roles, leg: Leg, beta: Array, period: Array, kept: Array) -> Array:
    """The errors in t and z from returns beyond the `kept` harmonics, for a kinked payoff."""
    stride = jnp.maximum(_STRIDE, 2 * kept.max() / _SAMPLES)
    index = stride * np.arange(1, _SAMPLES + 1, dtype=float_type())
    u, v = _RAYS.astype(float_type()) * index * (2 * math.pi / period)[:, None, None]
    logs = leg.model.log_cf(*frequencies(roles, beta, u, v), leg.maturity).real
    size = evaluate_once(
        jnp.exp, jnp.where(jnp.isfinite(logs), jnp.minimum(logs, 0), -np.inf).astype(float)
    )
    returns = jnp.where(size > 3 * lax.cummin(size, axis=1), size, 0) * (stride / index**2)
    beyond = np.abs(_RAYS) * index > kept[:, None, None]
    return period * (beyond * returns).sum((1, 2))
