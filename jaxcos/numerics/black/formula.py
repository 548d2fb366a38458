"""Black's formula as vega times a difference of Mills' ratios, after Jäckel (2015).

With h = |z|/s and the depth a = h − s/2, the price is min(1, e^z)·φ(a)·(R(a) − R(a + s)). The
factor before the bracket is vega. With R(−a) + R(a + s) in the bracket, the product is the price's
distance from its bound min(1, e^z).
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.black.mills import mills_pair, mills_ratio
from jaxcos.numerics.rules import with_rule

Pair = tuple[Array, Array]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# φ underflows beyond this depth in every floating type.
_WORTHLESS_DEPTH = 40


def as_floats(first: ArrayLike, second: ArrayLike) -> list[Array]:
    """Both arguments with one shape and one floating type."""
    xp = namespace(first, second)
    dtype = xp.promote_types(xp.result_type(first, second, 1.0), np.float32)
    return xp.broadcast_arrays(xp.asarray(first, dtype), xp.asarray(second, dtype))


def bracket(h: Array, s: Array, high: Array, terms: int | None = None) -> Pair:
    """The price's bracket, or where `high` that of its distance from the bound; and R(a + s)."""
    xp, a = namespace(h), h - 0.5 * s
    far, difference = mills_pair(xp.where(high, -a, a), xp.where(high, 2 * h, s), terms)
    return xp.where(high, 2 * far + difference, difference), far


def distance(z: Array) -> Array:
    """|z|, with the call's slope at z = 0."""
    return namespace(z).where(z < 0, -z, z)


def _log_bound(z: Array) -> Array:
    """min(z, 0), with the call's slope at z = 0."""
    return namespace(z).where(z < 0, z, 0)


def ratios_to_vega(h: Array, s: Array) -> Pair:
    """A call's price and −∂price/∂z, each over vega: representable where all three underflow."""
    a = h - 0.5 * s
    high = a < -1
    ratio, far = bracket(h, s, high)
    bound = jnp.exp(0.5 * jnp.where(high, a, 0) ** 2 + LOG_ROOT_TWO_PI)
    return jnp.where(high, bound - ratio, ratio), far


@numpy_or_jit
def log_vega(z: ArrayLike, s: ArrayLike) -> Array:
    """ln(∂otm/∂s), for s > 0."""
    z, s = as_floats(z, s)
    return _log_bound(z) - 0.5 * (distance(z) / s - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI


@numpy_or_jit
def otm_price(z: ArrayLike, s: ArrayLike) -> Array:
    """The out-of-the-money price, with relative accuracy however small it is. NaN for s < 0."""
    return (_price if namespace(z, s) is np else _ruled_price)(*as_floats(z, s))


def _deviations_and_density(z: Array, s: Array) -> Pair:
    """h, capped where the price underflows so that it stays finite at s = 0; and φ(a)."""
    xp, x, cap = namespace(z), distance(z), _WORTHLESS_DEPTH + 0.5 * s
    worthless = x > s * cap
    h = xp.where(worthless, cap, x / xp.where(worthless | (s == 0), 1, s))
    return h, xp.exp(-0.5 * (h - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI)


def _price(z: Array, s: Array) -> Array:
    h, density = _deviations_and_density(z, s)
    xp, high = namespace(z), h - 0.5 * s < -1
    product = density * bracket(h, s, high)[0]
    price = xp.exp(_log_bound(z)) * xp.where(high, 1 - product, product)
    return xp.where(s < 0, xp.nan, price)


def _price_jvp(primals: Pair, tangents: Pair) -> Pair:
    # The Greeks in closed form compile several times faster than the series' derivatives.
    (z, s), (d_z, d_s) = primals, tangents
    price = _ruled_price(z, s)
    h, density = _deviations_and_density(z, s)
    vega = jnp.exp(_log_bound(z)) * density
    slope = vega * mills_ratio(h + 0.5 * s)
    return price, jnp.where(z < 0, price + slope, -slope) * d_z + vega * d_s


_ruled_price: Any = with_rule(_price, _price_jvp)
