"""Differences of complex powers, free of cancellation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.numerics import elementary as el

# The binomial series is used where |x|·max(1, |y|) is below this limit, and is summed up to this
# power of x. What it omits is then at most about 32^−10 ≈ 1e-15 of its first term.
_BINOMIAL_LIMIT = 1 / 32
_BINOMIAL_DEGREE = 11
# This many terms of the Taylor series of (e^z − 1)/z are used where |z|² is below the limit. They
# omit less than 3e-18.
_EXPM1_RATIO_TERMS = 10
_EXPM1_RATIO_LIMIT = 0.01


@jax.jit
def binomial_remainder(x: Array, one_plus: Array, y: Array) -> Array:
    """Return ((1 + x)^y − 1 − yx)/(y(y − 1)), which is smooth through x = 0, y = 0 and y = 1.

    x is complex and y is real. `one_plus` is 1 + x, to full relative accuracy near x = −1 too.
    """
    # With P(p) = ((1 + x)^p − 1)/p, the result is both (P(y) − x)/(y − 1) and
    # ((1 + x) P(y − 1) − x)/y. Each form is used where its divisor is far from 0.
    nearer_one = y > 0.5
    box_cox = _box_cox(el.log1p(x, one_plus), jnp.where(nearer_one, y - 1, y))
    numerator = jnp.where(nearer_one, one_plus * box_cox, box_cox) - x
    closed_form = numerator / jnp.where(nearer_one, y, y - 1)

    # That numerator cancels for small x, where the series x²/2·(1 + (y − 2)x/3 + ...) is used.
    is_small = el.abs_squared(x) * jnp.maximum(1, y * y) < _BINOMIAL_LIMIT**2
    x = jnp.where(is_small, x, 0)
    series = jnp.ones_like(x)
    for k in reversed(range(2, _BINOMIAL_DEGREE)):
        series = 1 + el.scale(x * series, (y - k) / (k + 1))
    return jnp.where(is_small, 0.5 * x * x * series, closed_form)


def _box_cox(log_z: Array, power: Array) -> Array:
    """Return the Box–Cox transform (z^power − 1)/power, which is smooth through power = 0."""
    exponent = el.scale(log_z, power)
    is_small = el.abs_squared(exponent) < _EXPM1_RATIO_LIMIT
    coefficients = el.EXPM1_RATIO[:_EXPM1_RATIO_TERMS]
    series = log_z * el.polynomial(coefficients, jnp.where(is_small, exponent, 0))
    closed_form = el.scale(el.expm1(exponent), 1 / jnp.where(is_small, 1, power))
    return jnp.where(is_small, series, closed_form)
