"""Black implied vols of prices and of models."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos import elementary as el
from jaxcos.black import total_vol, total_vol_from_log
from jaxcos.contracts import Contracts, run_checked
from jaxcos.methods.base import Estimate, Method, epsilon
from jaxcos.methods.layout import Runs
from jaxcos.models.base import Model
from jaxcos.pricing import DEFAULT_METHOD, count_failures, estimate_options, nan_where_invalid

_CAUSES = (
    "an invalid market",
    "below intrinsic value",
    "at or above the upper bound (the discounted forward for a call, or strike for a put)",
    "NaN",
    "at maturity 0",
)


def implied_vol(
    price: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
) -> Array:
    """Black implied vols of present values, and NaN for each price that has none.

    >>> import jaxcos as jc
    >>> vol = jc.implied_vol(701.3994, 4085.0, 0.13870843734533175, spot=4753.63, rate=0.0525)
    >>> print(f"{vol:.10f}")
    0.2151797535
    """
    price = checks.as_real("price", price)
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=call)
    vol, missing = _implied_vol(price, contracts)
    if checks.is_traced(missing) or missing:
        contracts.check()
    if not checks.is_traced(missing) and missing:
        counts = np.bincount(np.ravel(_time_value(price, contracts)[1]))[1:]
        causes = ", ".join(f"{n} {cause}" for n, cause in zip(counts, _CAUSES, strict=False) if n)
        checks.warn(f"{missing} of {vol.size} prices have no implied vol and give NaN: {causes}")
    return vol


def model_vol(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """The model's Black implied vols, right in the wings too, even where the price underflows.

    A vol is NaN where the method cannot tell the time value from 0.
    """
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=True)
    checks.check_positive("maturity", contracts.maturity)
    return run_checked(_model_vol, model, contracts, method)


def vol_of_estimate(estimate: Estimate, z: Array, maturity: Array) -> Array:
    """The implied vols of an estimate made with `wings=True`; 0 where it has no time value."""
    scaled = estimate.columns[0]
    worthless = scaled <= 0
    log_value = el.log(jnp.where(worthless, 1, scaled)) + estimate.log_scale
    return total_vol_from_log(jnp.where(worthless, -jnp.inf, log_value), z) / jnp.sqrt(maturity)


@partial(jax.jit, static_argnums=3)
def _model_vol(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[Array, Array]:
    options = contracts.resolve()
    alive = options.maturity > 0
    options = options._replace(valid=options.valid & alive)
    estimate, valid = estimate_options(model, options, runs, method, wings=True)
    vol = vol_of_estimate(estimate, options.z, jnp.where(alive, options.maturity, 1))
    if method.adaptive:
        # Under tracing, NaN is the only way to say that not even the price's first digit is known.
        known = estimate.range_error + estimate.series_error < 0.1 * estimate.columns[0]
        vol = jnp.where(known, vol, jnp.nan)
    failures = count_failures(estimate.converged & jnp.isfinite(vol), valid, method)
    return nan_where_invalid(vol, model, valid), failures


@jax.jit
def _time_value(price: Array, contracts: Contracts) -> tuple[Array, Array]:
    """The out-of-the-money price on a unit forward, and its place in `_CAUSES` from 1, or 0."""
    options = contracts.resolve(jnp.shape(price))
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
    return jnp.where(extra < 0, 0, extra) / options.forward, cause


@jax.jit
def _implied_vol(price: Array, contracts: Contracts) -> tuple[Array, Array]:
    options = contracts.resolve(jnp.shape(price))
    time_value, cause = _time_value(price, contracts)
    total = total_vol(jnp.where(cause == 0, time_value, 0), options.z)
    vol = total / jnp.sqrt(jnp.where(options.maturity > 0, options.maturity, 1))
    vol = jnp.where(cause == 0, vol, jnp.nan)
    return vol, jnp.isnan(vol).sum(dtype="int32")
