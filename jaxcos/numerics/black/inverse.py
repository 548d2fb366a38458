"""The inverses of Black's formula, with derivatives by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.black.formula import Pair, as_floats, distance, log_vega, ratios_to_vega
from jaxcos.numerics.black.mills import mills_ratio
from jaxcos.numerics.black.solver import solve
from jaxcos.numerics.rules import with_rule


@numpy_or_jit
def total_vol(otm: ArrayLike, z: ArrayLike) -> Array:
    """The s at which `otm_price(z, s)` is `otm`: 0 for a price of 0, NaN where there is none.

    The derivatives of a result that is 0 or NaN are 0, so that it spoils no other entry's.
    """
    return (_from_price if namespace(otm, z) is np else _ruled_from_price)(*as_floats(otm, z))


@numpy_or_jit
def total_vol_from_log(log_otm: ArrayLike, z: ArrayLike) -> Array:
    """`total_vol` from the logarithm of the price, which may lie far below underflow."""
    return (_from_log if namespace(log_otm, z) is np else _ruled_from_log)(*as_floats(log_otm, z))


def _from_price(otm: Array, z: Array) -> Array:
    # A put divided by its strike is the call at −z.
    xp = namespace(z)
    bound = xp.exp(xp.minimum(z, 0))
    call = otm / bound
    s = solve(xp.abs(z), call, xp.zeros_like(call), call, (bound - otm) / bound)
    return xp.where((otm >= 0) & (otm < bound), xp.where(otm == 0, 0, s), xp.nan)


def _from_log(log_otm: Array, z: Array) -> Array:
    xp = namespace(z)
    log_call = log_otm - xp.minimum(z, 0)
    call = xp.exp(log_call)
    s = solve(xp.abs(z), xp.ones_like(call), log_call, call, -xp.expm1(log_call))
    # At the money, the vol underflows with the price.
    vanishes = (log_otm == -xp.inf) | ((z == 0) & (call == 0))
    return xp.where(log_call < 0, xp.where(vanishes, 0, s), xp.nan)


def _from_price_jvp(primals: Pair, tangents: Pair) -> Pair:
    vol = _ruled_from_price(*primals)
    live, s, _, z = _mask_dead_entries(vol, *primals)
    _, by_z = _partials(distance(z) / s, s, z)
    return vol, jnp.where(live, jnp.exp(-log_vega(z, s)) * tangents[0] + by_z * tangents[1], 0)


def _from_log_jvp(primals: Pair, tangents: Pair) -> Pair:
    vol = _ruled_from_log(*primals)
    live, s, log_otm, z = _mask_dead_entries(vol, *primals)
    by_log, by_z = _partials(_deviations(log_otm, z, s), s, z)
    return vol, jnp.where(live, by_log * tangents[0] + by_z * tangents[1], 0)


def _mask_dead_entries(s: Array, quote: Array, z: Array) -> tuple[Array, ...]:
    """Where s is positive, and the arguments with harmless values everywhere else."""
    live = s > 0
    return live, jnp.where(live, s, 1), jnp.where(live, quote, 0), jnp.where(live, z, 0)


def _partials(h: Array, s: Array, z: Array) -> Pair:
    """∂s/∂ln(otm) and ∂s/∂z, for h = |z|/s."""
    price, slope = ratios_to_vega(h, s)
    return price, jnp.where(z < 0, -price - slope, slope)


@jax.custom_jvp
def _deviations(log_otm: Array, z: Array, s: Array) -> Array:
    """h = |z|/s for the s that `log_otm` implies."""
    return jnp.abs(z) / s


@_deviations.defjvp
def _deviations_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    # Far out, s is all but proportional to z, and the quotient rule would lose h² in accuracy.
    # With b = h + s/2, Mills' ratio has the slope b·R(b) − 1, which holds that difference.
    (_, z, s), (d_log, d_z, _) = primals, tangents
    h = _deviations(*primals)
    mills, slope = jax.jvp(mills_ratio, (h + 0.5 * s,), (jnp.ones_like(h),))
    d_distance, d_log_call = jnp.where(z < 0, -d_z, d_z), d_log - jnp.where(z < 0, d_z, 0)
    by_distance, by_log_call = 0.5 * mills - slope / s, -h * ratios_to_vega(h, s)[0] / s
    return h, by_distance * d_distance + by_log_call * d_log_call


_ruled_from_price: Any = with_rule(_from_price, _from_price_jvp)
_ruled_from_log: Any = with_rule(_from_log, _from_log_jvp)
