"""The total vol of a price: a closed-form guess, then Householder steps on the log of the price."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcos.black.formula import LOG_ROOT_TWO_PI, as_floats, log_vega, ratios_to_vega
from jaxcos.black.mills import mills_pair
from jaxcos.elementary import log


def _first_guess(x: Array, share: Array, rest: Array, log_share: Array) -> Array:
    spread = 0.8 * x + jnp.finfo(x.dtype).tiny
    total = 2 * share + spread
    q = (spread * (rest - share) - 2 * share * share) / total
    w = -log_share - log(4 * (share + 1 + spread) * rest * ((share + spread) / total) / total)
    central = jnp.abs(q) < 0.1
    w = jnp.where(central, q * q, w)
    a = jnp.where(central, jnp.abs(q), jnp.sqrt(w)) * jnp.sqrt(
        2 - (2 - math.pi / 2) / (1 + 0.1 * w)
    )
    root = jnp.maximum(jnp.sqrt(a * a + 2 * x), a)
    return jnp.where(q > 0, 2 * x / (root + a), root + a)


def _solve(x: Array, share: Array, rest: Array, log_share: Array) -> Array:
    high = rest < 0.4
    target = jnp.where(high, log(rest), log_share)

    def step(_: int, s: Array) -> Array:
        h, t = x / s, 0.5 * s
        a = h - t
        far, difference = mills_pair(jnp.where(high, -a, a), jnp.where(high, 2 * h, s))
        ratio = jnp.where(high, 2 * far + difference, difference)
        miss = target + 0.5 * a * a + LOG_ROOT_TWO_PI - log(ratio)
        slope = jnp.where(high, -s, s) / ratio
        newton = miss / slope
        second = a * (h + t) - slope
        third = second * (second - slope) - 3 * h * h - t * t
        change = newton * (1 + 0.5 * second * newton) / (1 + newton * (second + third * newton / 6))
        return s + s * change

    return jax.lax.fori_loop(0, 4, step, _first_guess(x, share, rest, log_share))


def _tangent(s: Array, z: Array, d_price: Array, d_z: Array, logarithmic: bool) -> Array:
    live = s > 0
    s, z = jnp.where(live, s, 1), jnp.where(live, z, 0)
    ratio, far = ratios_to_vega(z, s)
    by_price = ratio if logarithmic else jnp.exp(-log_vega(z, s))
    by_z = jnp.where(z < 0, -far - ratio, far)
    return jnp.where(live, by_price * d_price + by_z * d_z, 0)


@jax.custom_jvp
def _from_price(otm: Array, z: Array) -> Array:
    bound = jnp.exp(jnp.minimum(z, 0))
    share = otm / bound
    s = _solve(jnp.abs(z), share, (bound - otm) / bound, log(share))
    return jnp.where((otm >= 0) & (otm < bound), jnp.where(otm == 0, 0, s), jnp.nan)


@_from_price.defjvp
def _from_price_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    s = _from_price(*primals)
    return s, _tangent(s, primals[1], *tangents, logarithmic=False)


@jax.custom_jvp
def _from_log(log_otm: Array, z: Array) -> Array:
    log_share = log_otm - jnp.minimum(z, 0)
    s = _solve(jnp.abs(z), jnp.exp(log_share), -jnp.expm1(log_share), log_share)
    return jnp.where(log_share < 0, jnp.where(log_otm == -jnp.inf, 0, s), jnp.nan)


@_from_log.defjvp
def _from_log_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    s = _from_log(*primals)
    return s, _tangent(s, primals[1], *tangents, logarithmic=True)


@jax.jit
def total_vol(otm: ArrayLike, z: ArrayLike) -> Array:
    """The s at which `otm_price(z, s)` is `otm`: 0 for a price of 0, NaN where there is none."""
    return _from_price(*as_floats(otm, z))


@jax.jit
def total_vol_from_log(log_otm: ArrayLike, z: ArrayLike) -> Array:
    """`total_vol` from the logarithm of the price, which may lie far below underflow."""
    return _from_log(*as_floats(log_otm, z))
