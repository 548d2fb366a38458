"""Black's formula as vega times a difference of Mills' ratios, after Jäckel (2015).

With a = |z|/s − s/2, the price is min(1, e^z)·φ(a)·(R(a) − R(a + s)), and its distance from the
bound min(1, e^z) is the same with R(−a) + R(a + s). The factor before the bracket is vega.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcos.black.mills import mills_pair

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def as_floats(first: ArrayLike, second: ArrayLike) -> list[Array]:
    """Both arguments with one shape and one floating type."""
    dtype = jnp.result_type(first, second, float)
    return jnp.broadcast_arrays(jnp.asarray(first, dtype), jnp.asarray(second, dtype))


def _depth(z: Array, s: Array) -> Array:
    """a, the number of deviations out of the money. At z = 0 its slope is the call's."""
    return jnp.where(z < 0, -z, z) / s - 0.5 * s


def _log_bound(z: Array) -> Array:
    return jnp.where(z < 0, z, 0)


def ratios_to_vega(z: Array, s: Array) -> tuple[Array, Array]:
    """otm / vega and R(a + s), which stay representable where the price underflows."""
    a = _depth(z, s)
    high = a < -1
    far, difference = mills_pair(jnp.where(high, -a, a), jnp.where(high, s + 2 * a, s))
    bound = jnp.exp(0.5 * jnp.where(high, a, 0) ** 2 + LOG_ROOT_TWO_PI)
    return jnp.where(high, bound - 2 * far - difference, difference), far


@jax.jit
def log_vega(z: ArrayLike, s: ArrayLike) -> Array:
    """ln(∂otm/∂s), for s > 0."""
    z, s = as_floats(z, s)
    return _log_bound(z) - 0.5 * _depth(z, s) ** 2 - LOG_ROOT_TWO_PI


@jax.jit
def otm_price(z: ArrayLike, s: ArrayLike) -> Array:
    """The out-of-the-money price, to full relative accuracy. NaN for s < 0."""
    z, s = as_floats(z, s)
    worthless = (s == 0) & (z != 0)
    a = _depth(z, jnp.where(s == 0, 1, s))
    a = jnp.where(s == 0, -0.5 * s, a)
    high = a < -1
    far, difference = mills_pair(jnp.where(high, -a, a), jnp.where(high, s + 2 * a, s))
    density = jnp.exp(-0.5 * a * a - LOG_ROOT_TWO_PI)
    share = jnp.where(high, 1 - density * (2 * far + difference), density * difference)
    return jnp.where(s < 0, jnp.nan, jnp.where(worthless, 0, jnp.exp(_log_bound(z)) * share))
