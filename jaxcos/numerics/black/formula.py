"""Black's formula as vega times a difference of Mills' ratios, after Jäckel (2015).

Here z = ln(K/F), s = vol·√T, φ is the normal density and R(a) = Φ(−a)/φ(a) is Mills' ratio. With
h = |z|/s and a = h − s/2, which for a call is Black's −d₁, the out-of-the-money price is

    min(1, e^z)·φ(a)·(R(a) − R(a + s)).

The factor before the bracket is vega, ∂price/∂s. The bracket is computed without cancellation, so
the price keeps its relative accuracy however small it is.

For a < −1 the price is near its upper bound min(1, e^z), and R(a) grows like 1/φ(a). The complement
is used there instead: the bound less the price, which is vega times R(−a) + R(a + s).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.black.mills import MIN_ARGUMENT, mills_pair, mills_ratio
from jaxcos.numerics.rules import with_custom_jvp
from jaxcos.numerics.types import BoolArray, FloatArray

Pair = tuple[Array, Array]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Beyond this a, φ(a) < e^−800 underflows in every floating type.
_UNDERFLOW_A = 40


@numpy_or_jit
def otm_price(z: FloatArray, s: FloatArray) -> FloatArray:
    """Return the out-of-the-money price, to full relative accuracy. It is NaN for s < 0."""
    price = _price if namespace(z, s) is np else _price_with_rule
    return price(*as_floats(z, s))


@numpy_or_jit
def log_vega(z: FloatArray, s: FloatArray) -> FloatArray:
    """Return ln(∂price/∂s), for s > 0."""
    z, s = as_floats(z, s)
    return _log_upper_bound(z) - 0.5 * (abs_log_strike(z) / s - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI


def as_floats(first: FloatArray, second: FloatArray) -> list[FloatArray]:
    """Return both arguments with one shape and one floating type, of at least 32 bits."""
    xp = namespace(first, second)
    dtype = xp.promote_types(xp.result_type(first, second, 1.0), np.float32)
    return xp.broadcast_arrays(xp.asarray(first, dtype), xp.asarray(second, dtype))


def abs_log_strike(z: FloatArray) -> FloatArray:
    """Return |z|. Its derivative at z = 0 is 1, because the option there is the call."""
    return namespace(z).where(z < 0, -z, z)


def over_vega(
    h: FloatArray, s: FloatArray, complement: BoolArray, terms: int | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return the price over vega, and R(a + s).

    Where `complement` holds, the first result is the price's complement over vega instead. `terms`
    is that of `mills_pair`.
    """
    xp = namespace(h)
    a = h - 0.5 * s
    # Since −a + 2h = a + s, the second argument of R is the same in both cases.
    second, difference = mills_pair(
        xp.where(complement, -a, a), xp.where(complement, 2 * h, s), terms
    )
    return xp.where(complement, 2 * second + difference, difference), second


def call_ratios_to_vega(h: Array, s: Array) -> Pair:
    """Return a call's price and −∂price/∂z, each over vega, even where vega underflows."""
    a = h - 0.5 * s
    complement = a < MIN_ARGUMENT
    ratio, slope_ratio = over_vega(h, s, complement)
    bound_ratio = jnp.exp(0.5 * jnp.where(complement, a, 0) ** 2 + LOG_ROOT_TWO_PI)
    return jnp.where(complement, bound_ratio - ratio, ratio), slope_ratio


def _log_upper_bound(z: FloatArray) -> FloatArray:
    """Return min(z, 0). Its derivative at z = 0 is 0, because the option there is the call."""
    return namespace(z).where(z < 0, z, 0)


def _h_and_density(z: FloatArray, s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return h and φ(a). Where the price underflows, h is capped, so that it is finite at s = 0."""
    xp = namespace(z)
    x = abs_log_strike(z)
    cap = _UNDERFLOW_A + 0.5 * s
    underflows = x > s * cap
    h = xp.where(underflows, cap, x / xp.where(underflows | (s == 0), 1, s))
    return h, xp.exp(-0.5 * (h - 0.5 * s) ** 2 - LOG_ROOT_TWO_PI)


def _price(z: FloatArray, s: FloatArray) -> FloatArray:
    xp = namespace(z)
    h, density = _h_and_density(z, s)
    complement = h - 0.5 * s < MIN_ARGUMENT
    ratio, _ = over_vega(h, s, complement)
    share_of_bound = density * ratio
    price = xp.exp(_log_upper_bound(z)) * xp.where(complement, 1 - share_of_bound, share_of_bound)
    return xp.where(s < 0, xp.nan, price)


def _price_jvp(primals: Pair, tangents: Pair) -> Pair:
    # The Greeks in closed form compile several times faster than the derivatives of R's series.
    z, s = primals
    d_z, d_s = tangents
    price = _price_with_rule(z, s)
    h, density = _h_and_density(z, s)
    vega = jnp.exp(_log_upper_bound(z)) * density
    # The price falls by this much for a unit of |z|. A put's bound e^z moves with z too.
    decline = vega * mills_ratio(h + 0.5 * s)
    return price, jnp.where(z < 0, price + decline, -decline) * d_z + vega * d_s


_price_with_rule = with_custom_jvp(_price, _price_jvp)
