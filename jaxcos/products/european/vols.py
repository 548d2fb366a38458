"""Black vols of European prices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.programs import Program, elementwise
from jaxcos.numerics.arrays import epsilon, numpy_or_jit, on_host, single_precision
from jaxcos.numerics.black import log_vega, total_vol
from jaxcos.products.inputs import Inputs, Market, forward_and_discount, on_forwards

CAUSES = (
    "an invalid market",
    "below intrinsic value",
    "at or above the upper bound (the discounted forward for a call, or strike for a put)",
    "NaN",
    "at maturity 0",
    "within rounding of a bound, where the price does not determine a vol",
)


def black_vols(price: Any, inputs: Inputs) -> tuple[Any, Any]:
    if not on_host((price, inputs)):
        return _implied_vol(price, inputs)
    inputs.shape(np.shape(price))
    with np.errstate(all="ignore"):
        market = forward_and_discount(inputs.numbers(), inputs.maturity)
    columns = (price, inputs.strike, inputs.maturity, *market, inputs.call)
    vol, cause = elementwise(_implied_vols, None, (), columns, lengths=(1024, 32768))
    return vol, cause


@Program
def _implied_vols(_key: None, _numbers: Any, tile: Array) -> Array:
    price, strike, maturity, forward, discount, call = tile
    inputs = Inputs(strike, maturity, Market(forward=forward, discount=discount), call > 0)
    return jnp.array(_implied_vol(price, inputs), tile.dtype)


@numpy_or_jit
def _implied_vol(price: Array, inputs: Inputs) -> tuple[Array, Array]:
    """Each vol, and the place in `CAUSES`, from 1, of the reason why it has none."""
    options = on_forwards(inputs, jnp.shape(price))
    price = jnp.broadcast_to(jnp.asarray(price, float), options.z.shape)
    known = jnp.isfinite(price)
    undiscounted = jnp.where(known, price, 0) / options.discount
    extra = undiscounted - options.intrinsic
    # Discounting rounds, so a price at its intrinsic value may land just below it.
    rounding = 4 * epsilon() * options.in_the_money * jnp.maximum(options.forward, options.strike)
    upper = options.discount * jnp.where(options.call, options.forward, options.strike)
    below = known & ((extra < -rounding) | (price < 0))
    faults = [~options.valid, below, price >= upper, ~known, options.maturity == 0]
    cause = jnp.zeros_like(price, "int32")
    for number, fault in reversed(list(enumerate(faults, 1))):
        cause = jnp.where(fault, number, cause)

    time_value = jnp.where(extra < 0, 0, extra) / options.forward
    total = total_vol(jnp.where(cause == 0, time_value, 0), options.z)
    vol = total / jnp.sqrt(jnp.where(options.maturity > 0, options.maturity, 1))

    # A price that is its undiscounted intrinsic value to the last digit is taken at its word.
    exact = (extra == 0) & ((options.discount == 1) | ~options.in_the_money)
    blur = (rounding + epsilon() * undiscounted) / options.forward
    shift = jnp.log(blur) - log_vega(options.z, jnp.where(total > 0, total, 1))
    determined = exact | (shift < jnp.log(total * (1e-2 if single_precision() else 1e-4)))
    cause = jnp.where((cause == 0) & ~determined, len(CAUSES), cause)
    return jnp.where(cause == 0, vol, jnp.nan), cause
