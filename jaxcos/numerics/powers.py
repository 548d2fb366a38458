"""Differences of complex powers, free of cancellation."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.numerics import elementary as el

_EXPM1_RATIO = [1 / math.factorial(k + 1) for k in range(10)]


@jax.jit
def binomial_remainder(x: Array, one_plus: Array, y: Array) -> Array:
    """((1 + x)^y − 1 − yx)/(y(y − 1)), smooth through x = 0, y = 0 and y = 1."""
    # Expanding about the nearer of y = 0 and y = 1 takes out the division that could fail.
    upper = y > 0.5
    power = _box_cox(el.log1p(x, one_plus), jnp.where(upper, y - 1, y))
    direct = (jnp.where(upper, one_plus * power, power) - x) / jnp.where(upper, y, y - 1)

    small = el.norm(x) * jnp.maximum(1, y * y) < 1 / 32**2
    x = jnp.where(small, x, 0)
    series = jnp.ones_like(x)
    for k in range(10, 1, -1):
        series = 1 + el.scale(x * series, (y - k) / (k + 1))
    return jnp.where(small, 0.5 * x * x * series, direct)


def _box_cox(log: Array, power: Array) -> Array:
    """(z^power − 1)/power from ln z, smooth through power = 0."""
    exponent = el.scale(log, power)
    small = el.norm(exponent) < 0.01
    series = log * el.polynomial(_EXPM1_RATIO, jnp.where(small, exponent, 0))
    return jnp.where(small, series, el.scale(el.expm1(exponent), 1 / jnp.where(small, 1, power)))
