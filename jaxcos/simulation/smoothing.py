"""How far the smoothing in the tables of `inversion.py` can move a European price."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.models.base import Model
from jaxcos.simulation.inversion import Increments
from jaxcos.simulation.timeline import Timeline

# The integral runs over a geometric grid of frequencies with this ratio, from 0.1 to about 1e7.
_RATIO = 1.2
_FREQUENCIES = 0.1 * _RATIO ** np.arange(100)


def smoothing_bias(model: Model, increments: Increments, timeline: Timeline) -> Array:
    """The largest bias at any time of the paths, per unit of spot.

    By Lewis's formula, a normal variable of variance h² moves a price by at most
    (1/π) ∫ |φ(u − i/2)| (1 − exp(−h²q/2))/q du, where q = u² + 1/4.
    """
    u = jnp.asarray(_FREQUENCIES, float)
    q = u**2 + 0.25

    def until_end(total: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        start, end = period
        total += jnp.where(end > start, increments.table(start, end).added_variance, 0)
        # A user's formula may give NaN at frequencies where φ has long since died.
        modulus = jnp.nan_to_num(jnp.exp(model.log_cf(u - 0.5j, end).real), posinf=0)
        return total, jnp.sum(modulus * -jnp.expm1(-0.5 * total * q) * u / q)

    _, sums = lax.scan(until_end, jnp.zeros(()), (timeline.starts, timeline.ends))
    return math.log(_RATIO) / math.pi * sums.max()
