"""Black implied vols of prices and of models."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.engine.devices import to_host
from jaxcos.engine.programs import Program, elementwise
from jaxcos.methods.base import Method
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit, on_host
from jaxcos.numerics.black import total_vol_from_log
from jaxcos.products.calls import (
    as_jax,
    estimate_options,
    nan_where_invalid,
    run_checked,
    verdict,
)
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.inputs import Inputs, Market, Options, on_forwards
from jaxcos.products.offers import inverter_of, pricer_of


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
    contract: Contract = EUROPEAN,
) -> Array:
    """Black implied vols of present values, and NaN for each price that has none.

    >>> import jaxcos as jc
    >>> vol = jc.implied_vol(701.3994, 4085.0, 0.13870843734533175, spot=4753.63, rate=0.0525)
    >>> print(f"{vol:.10f}")
    0.2151797535
    """
    price = checks.required("price", price)
    market, inverter = Market.of(spot, rate, dividend, forward, discount), inverter_of(contract)
    inputs = Inputs.of(strike, maturity, market, call, contract)
    inputs.check()
    vol, cause = inverter.vols(*to_host((price, inputs)))
    if not is_traced(vol) and (missing := int(np.isnan(np.asarray(vol)).sum())):
        counts = np.bincount(np.asarray(cause, int).ravel())[1:]
        causes = ", ".join(f"{n} {x}" for n, x in zip(counts, inverter.causes, strict=False) if n)
        checks.warn(f"{missing} of {vol.size} prices have no implied vol and give NaN: {causes}")
    return as_jax(vol)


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
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> Array:
    """The model's Black implied vols, right in the wings too, even where the price underflows.

    A vol is NaN where the method cannot tell the time value from 0. A `ForwardStart` gives the
    forward smile: vols for the time from its reset to maturity, at strikes that are multiples.
    """
    if isinstance(contract, Contract) and not isinstance(contract, European | ForwardStart):
        raise ValueError(
            f"model_vol takes European and ForwardStart options, not {type(contract).__name__} ones"
        )
    market = Market.of(spot, rate, dividend, forward, discount)
    _, method = pricer_of(contract, model, method)
    inputs = Inputs.of(strike, maturity, market, contract=contract)
    checks.POSITIVE.check("maturity", inputs.maturity)
    formula = _forward_vol if isinstance(contract, ForwardStart) else _model_vol
    return run_checked(formula, model, inputs, method)


def vol_of_estimate(estimate: Solution, z: Any, maturity: Any) -> Any:
    """The implied vols of an estimate made with `wings=True`; 0 where it has no time value."""
    columns = (estimate.columns[0], estimate.log_scale, z, maturity)
    if on_host(columns):
        return vol_with_slope(estimate, z, maturity)[0]
    return _vol_of_value(*columns)


def vol_with_slope(estimate: Solution, z: Any, maturity: Any) -> Any:
    """`vol_of_estimate`, and its derivative by the estimate's first column."""
    columns = (estimate.columns[0], estimate.log_scale, z, maturity)
    if on_host(columns):
        return elementwise(_vols_of_values, None, (), columns, lengths=(1024,))
    return _vol_with_slope(*columns)


@numpy_or_jit
def _vol_of_value(scaled: Array, log_scale: Array, z: Array, maturity: Array) -> Array:
    worthless = scaled <= 0
    log_value = el.log(jnp.where(worthless, 1, scaled)) + log_scale
    total = total_vol_from_log(jnp.where(worthless, -jnp.inf, log_value), z)
    return total / jnp.sqrt(jnp.where(maturity > 0, maturity, 1))


def _vol_with_slope(scaled: Array, *others: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _vol_of_value(x, *others), (scaled,), (jnp.ones_like(scaled),))


@Program
def _vols_of_values(_key: None, _numbers: Any, tile: Array) -> Array:
    return jnp.stack(_vol_with_slope(*tile))


def _model_vol(model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
    options = on_forwards(inputs)
    estimate, sound = estimate_options(model, options, method, wings=True)
    vol = vol_of_estimate(estimate, options.z, options.maturity)
    return _where_known(method.adaptive, vol, options, estimate, sound)


def _forward_vol(model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
    from jaxcos.products.forward_start.fourier import as_european  # Europeans need none of it.

    model, european = as_european(model, inputs)
    checks.POSITIVE.check("maturity − reset", european.maturity)
    return _model_vol(model, european, method)


@partial(numpy_or_jit, static=(0,))
def _where_known(
    adaptive: bool, vol: Any, options: Options, estimate: Solution, sound: Any
) -> tuple[Any, Any]:
    xp = namespace(vol)
    if adaptive:
        # Under tracing, NaN is the only way to say that not even the price's first digit is known.
        known = estimate.range_error + estimate.series_error < 0.1 * estimate.columns[0]
        vol = xp.where(known, vol, np.nan)
    estimate = estimate._replace(converged=estimate.converged & xp.isfinite(vol))
    options = options._replace(valid=options.valid & (options.maturity > 0))
    valid, _, failures = verdict(estimate, options, sound, adaptive)
    return nan_where_invalid(vol, valid, sound), failures
