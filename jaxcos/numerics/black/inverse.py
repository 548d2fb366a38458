"""The implied total vol, from a price or its logarithm, with implicit derivatives.

Here z = ln(K/F), s = vol·√T and h = |z|/s. `otm` is the undiscounted price, on a forward of 1, of
the put if z < 0 and of the call otherwise. A put divided by its strike e^z is the call at −z, so
only calls are ever solved for. Derivatives come from the implicit function theorem.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.black.formula import (
    Pair,
    abs_log_strike,
    as_floats,
    call_ratios_to_vega,
    log_vega,
)
from jaxcos.numerics.black.mills import mills_ratio
from jaxcos.numerics.black.solver import solve
from jaxcos.numerics.rules import with_custom_jvp
from jaxcos.numerics.types import FloatArray


@numpy_or_jit
def total_vol(otm: FloatArray, z: FloatArray) -> FloatArray:
    """Return the s at which `otm_price(z, s)` is `otm`: 0 for a price of 0, NaN if there is none.

    The derivatives of a result that is 0 or NaN are 0, so that it spoils no other entry's.
    """
    invert = _from_price if namespace(otm, z) is np else _from_price_with_rule
    return invert(*as_floats(otm, z))


@numpy_or_jit
def total_vol_from_log(log_otm: FloatArray, z: FloatArray) -> FloatArray:
    """Return `total_vol`, given the logarithm of a price that may lie far below underflow."""
    invert = _from_log if namespace(log_otm, z) is np else _from_log_with_rule
    return invert(*as_floats(log_otm, z))


def _from_price(otm: FloatArray, z: FloatArray) -> FloatArray:
    xp = namespace(z)
    upper_bound = xp.exp(xp.minimum(z, 0))
    call = otm / upper_bound
    s = solve(
        xp.abs(z),
        factor=call,
        exponent=xp.zeros_like(call),
        price=call,
        complement=(upper_bound - otm) / upper_bound,
    )
    has_vol = (otm >= 0) & (otm < upper_bound)
    return xp.where(has_vol, xp.where(otm == 0, 0, s), xp.nan)


def _from_log(log_otm: FloatArray, z: FloatArray) -> FloatArray:
    xp = namespace(z)
    log_call = log_otm - xp.minimum(z, 0)
    call = xp.exp(log_call)
    s = solve(
        xp.abs(z),
        factor=xp.ones_like(call),
        exponent=log_call,
        price=call,
        complement=-xp.expm1(log_call),
    )
    # At the money the vol is proportional to the price, and underflows with it.
    is_zero = (log_otm == -xp.inf) | ((z == 0) & (call == 0))
    has_vol = log_call < 0
    return xp.where(has_vol, xp.where(is_zero, 0, s), xp.nan)


def _from_price_jvp(primals: Pair, tangents: Pair) -> Pair:
    d_otm, d_z = tangents
    vol = _from_price_with_rule(*primals)
    is_positive, s, _, z = _safe_arguments(vol, *primals)
    _, by_z = _partials(abs_log_strike(z) / s, s, z)
    by_otm = jnp.exp(-log_vega(z, s))
    return vol, jnp.where(is_positive, by_otm * d_otm + by_z * d_z, 0)


def _from_log_jvp(primals: Pair, tangents: Pair) -> Pair:
    d_log_otm, d_z = tangents
    vol = _from_log_with_rule(*primals)
    is_positive, s, log_otm, z = _safe_arguments(vol, *primals)
    by_log_otm, by_z = _partials(_implied_h(log_otm, z, s), s, z)
    return vol, jnp.where(is_positive, by_log_otm * d_log_otm + by_z * d_z, 0)


_from_price_with_rule = with_custom_jvp(_from_price, _from_price_jvp)
_from_log_with_rule = with_custom_jvp(_from_log, _from_log_jvp)


def _safe_arguments(s: Array, quote: Array, z: Array) -> tuple[Array, Array, Array, Array]:
    """Return the mask s > 0, and the three arguments with finite stand-ins where it is false.

    Masking the tangent alone is not enough: in reverse mode, 0 times an infinite slope is NaN.
    """
    is_positive = s > 0
    return (
        is_positive,
        jnp.where(is_positive, s, 1),
        jnp.where(is_positive, quote, 0),
        jnp.where(is_positive, z, 0),
    )


def _partials(h: Array, s: Array, z: Array) -> Pair:
    """Return ∂s/∂ln(otm) and ∂s/∂z."""
    price_ratio, slope_ratio = call_ratios_to_vega(h, s)
    return price_ratio, jnp.where(z < 0, -price_ratio - slope_ratio, slope_ratio)


@jax.custom_jvp
def _implied_h(log_otm: Array, z: Array, s: Array) -> Array:
    """Return h = |z|/s, where s is the vol that `log_otm` implies, with accurate derivatives."""
    return jnp.abs(z) / s


@_implied_h.defjvp
def _implied_h_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    # Far from the money, s is nearly proportional to z, and the two terms of the quotient rule
    # cancel to one part in h². At b = h + s/2, the slope b·R(b) − 1 of Mills' ratio R is that same
    # difference, and R's series gives it accurately. The tangent of s follows from the other two.
    _, z, s = primals
    d_log_otm, d_z, _ = tangents
    h = _implied_h(*primals)
    mills, mills_slope = jax.jvp(mills_ratio, (h + 0.5 * s,), (jnp.ones_like(h),))
    d_abs_z = jnp.where(z < 0, -d_z, d_z)
    d_log_call = d_log_otm - jnp.where(z < 0, d_z, 0)
    by_abs_z = 0.5 * mills - mills_slope / s
    price_ratio, _ = call_ratios_to_vega(h, s)
    by_log_call = -h * price_ratio / s
    return h, by_abs_z * d_abs_z + by_log_call * d_log_call
