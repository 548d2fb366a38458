"""Black's formula as vega times a difference of Mills' ratios, after Jäckel (2015).

With h = |z|/s and the depth a = h − s/2, the price is min(1, e^z)·φ(a)·(R(a) − R(a + s)). The
factor before the bracket is vega. With R(−a) + R(a + s) in the bracket, the product is the price's
distance from its bound min(1, e^z).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcos.black.mills import mills_pair, mills_ratio

Pair = tuple[Array, Array]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# φ underflows beyond this depth in every floating type.
_WORTHLESS_DEPTH = 40


def as_floats(first: ArrayLike, second: ArrayLike) -> list[Array]:
    """Both arguments with one shape and one floating type."""
    dtype = jnp.promote_types(jnp.result_type(first, second, float), jnp.float32)
    return jnp.broadcast_arrays(jnp.asarray(first, dtype), jnp.asarray(second, dtype))


def bracket(h: Array, s: Array, high: Array, terms: int | None = None) -> Pair:
    """The price's bracket, or where `high` that of its distance from the bound; and R(a + s)."""
    a = h - 0.5 * s
    far, difference = mills_pair(jnp.where(high, -a, a), jnp.where(high, 2 * h, s), terms)
    return jnp.where(high, 2 * far + difference, difference), far


def distance(z: Array) -> Array:
    """|z|, with the call's slope at z = 0."""
    return jnp.where(z < 0, -z, z)


def _log_bound(z: Array) -> Array:
    """min(z, 0), with the call's slope at z = 0."""
    return jnp.where(z < 0, z, 0)


def ratios_to_vega(h: Array, s: Array) -> Pair:
    """A call's price and −∂price/∂z, each over vega: representable where all three underflow."""
    a = h - 0.5 * s
    high = a < -1
    ratio, far = bracket(h, s, high)
    bound = jnp.exp(0.5 * jnp.where(high, a, 0) ** 2 + LOG_ROOT_TWO_PI)
    return jnp.where(high, bound - ratio, ratio), far


@jax.jit
def log_vega(z: ArrayLike, s: ArrayLike) -> Array:
    """ln(∂otm/∂s), for s > 0."""
    z, s = as_floats(z, s)
    return _log_bound(z) - 0.5 * (distance(z) / s - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI


@jax.jit
def otm_price(z: ArrayLike, s: ArrayLike) -> Array:
    """The out-of-the-money price, with relative accuracy however small it is. NaN for s < 0."""
    return _price(*as_floats(z, s))


def _deviations_and_density(z: Array, s: Array) -> Pair:
    """h, capped where the price underflows so that it stays finite at s = 0; and φ(a)."""
    x, cap = distance(z), _WORTHLESS_DEPTH + 0.5 * s
    worthless = x > s * cap
    h = jnp.where(worthless, cap, x / jnp.where(worthless | (s == 0), 1, s))
    return h, jnp.exp(-0.5 * (h - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI)


@jax.custom_jvp
def _price(z: Array, s: Array) -> Array:
    h, density = _deviations_and_density(z, s)
    high = h - 0.5 * s < -1
    product = density * bracket(h, s, high)[0]
    price = jnp.exp(_log_bound(z)) * jnp.where(high, 1 - product, product)
    return jnp.where(s < 0, jnp.nan, price)


@_price.defjvp
def _price_jvp(primals: Pair, tangents: Pair) -> Pair:
    # The Greeks in closed form compile several times faster than the series' derivatives.
    (z, s), (d_z, d_s) = primals, tangents
    price = _price(z, s)
    h, density = _deviations_and_density(z, s)
    vega = jnp.exp(_log_bound(z)) * density
    slope = vega * mills_ratio(h + 0.5 * s)
    return price, jnp.where(z < 0, price + slope, -slope) * d_z + vega * d_s
