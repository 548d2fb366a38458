"""Inverting Black's formula, for European prices and for the solutions of European solvers."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.engine.formulas import Formula
from jaxcos.methods.solution import Solution
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, on_host, single_precision, stop_gradient
from jaxcos.numerics.black import log_vega, total_vol, total_vol_from_log
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.pricing.contracts.european import ForwardOptions, intrinsic_value

# A price has no vol if its own rounding would move the vol by more than this share of itself.
_MAX_SHIFT, _MAX_SHIFT_IN_FLOAT32 = 1e-4, 1e-2


def causes(when_expired: str) -> tuple[str, ...]:
    """Why a price may have no vol, in the order of the numbers that `of_prices` gives."""
    return (
        "an invalid market",
        "below intrinsic value",
        "at or above the upper bound (the discounted forward for a call, or strike for a put)",
        "NaN",
        f"at {when_expired}",
        "within rounding of a bound, where the price does not determine a vol",
    )


def of_prices(price: FloatArray, options: ForwardOptions) -> tuple[FloatArray, IntArray]:
    """Each present value's vol; and for one that is NaN, the number of its cause, from 1."""
    strike, maturity, forward, discount, call, valid, _ = options
    found = _OF_PRICES(None, price, strike, maturity, forward, discount, call, valid)
    # Unpacking a sharded array would bring it to the host, which indexing does not.
    return found[0], stop_gradient(found[1])


def of_solution(solution: Solution, z: FloatArray, maturity: FloatArray) -> FloatArray:
    """The vols of a solution that was asked for its wings. No time value gives the vol 0."""
    if on_host((solution, z, maturity)):
        return with_slopes(solution, z, maturity)[0]  # One program then serves prices and fits.
    return _OF_VALUES(None, solution.columns[0], solution.log_scale, z, maturity)


def with_slopes(solution: Solution, z: FloatArray, maturity: FloatArray) -> FloatArray:
    """Those vols, stacked on their derivatives by the solution's first column."""
    return _WITH_SLOPES(None, solution.columns[0], solution.log_scale, z, maturity)


def _of_prices(
    _: None,
    price: Array,
    strike: Array,
    maturity: Array,
    forward: Array,
    discount: Array,
    call: Array,
    valid: Array,
) -> Array:
    z, call = el.log_ratio(strike, forward), call > 0
    in_the_money, is_finite = call == (z < 0), jnp.isfinite(price)
    undiscounted = jnp.where(is_finite, price, 0) / discount
    time_value = undiscounted - intrinsic_value(strike, forward, call, z)
    # Discounting rounds, so a price at its intrinsic value may land just below it.
    rounding = 4 * epsilon() * in_the_money * jnp.maximum(forward, strike)
    faults = [
        (valid == 0) | ~jnp.isfinite(z),
        is_finite & ((time_value < -rounding) | (price < 0)),
        price >= discount * jnp.where(call, forward, strike),
        ~is_finite,
        maturity == 0,
    ]
    cause = jnp.zeros_like(price, "int32")
    for number, fault in reversed(list(enumerate(faults, 1))):
        cause = jnp.where(fault, number, cause)

    per_forward = jnp.where(time_value < 0, 0, time_value) / forward
    total = total_vol(jnp.where(cause == 0, per_forward, 0), z)
    vol = total / jnp.sqrt(jnp.where(maturity > 0, maturity, 1))

    # A price that equals its undiscounted intrinsic value to the last digit has the vol 0.
    is_exact = (time_value == 0) & ((discount == 1) | ~in_the_money)
    uncertainty = (rounding + epsilon() * undiscounted) / forward
    log_shift = jnp.log(uncertainty) - log_vega(z, jnp.where(total > 0, total, 1))
    most_shift = _MAX_SHIFT_IN_FLOAT32 if single_precision() else _MAX_SHIFT
    is_determined = is_exact | (log_shift < jnp.log(total * most_shift))
    cause = jnp.where((cause == 0) & ~is_determined, len(faults) + 1, cause)
    return jnp.stack([jnp.where(cause == 0, vol, jnp.nan), cause.astype(vol.dtype)])


def _of_values(_: None, scaled: Array, log_scale: Array, z: Array, maturity: Array) -> Array:
    worthless = scaled <= 0
    log_value = el.log(jnp.where(worthless, 1, scaled)) + log_scale
    total = total_vol_from_log(jnp.where(worthless, -jnp.inf, log_value), z)
    return total / jnp.sqrt(jnp.where(maturity > 0, maturity, 1))


def _with_slopes(_: None, scaled: Array, *others: Array) -> Array:
    tangent = jnp.ones_like(scaled)
    return jnp.stack(jax.jvp(lambda x: _of_values(None, x, *others), (scaled,), (tangent,)))


# Users invert millions of prices at once, for which a second, longer vector is worth compiling.
_OF_PRICES = Formula(_of_prices, lengths=(1024, 32768))
_OF_VALUES = Formula(_of_values)
_WITH_SLOPES = Formula(_with_slopes)
