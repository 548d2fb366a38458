"""Prices of European options and digitals."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.contracts import Contracts, Resolved, run_checked
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import Estimate, Method
from jaxcos.methods.evaluate import evaluate
from jaxcos.methods.integrand import DIGITAL, PUT, Payoff
from jaxcos.methods.layout import Runs
from jaxcos.models.base import Model

DEFAULT_METHOD = AdaptiveCOS()


class PriceWithError(NamedTuple):
    """Prices with bounds on their errors, each field holding an entry per option."""

    value: Array
    error: Array  #: `range_error` + `series_error`, as a present value.
    range_error: Array  #: From the mass outside the range, or the end of the contour.
    series_error: Array  #: From the terms left out, or the contour's step, and from rounding.
    converged: Array  #: Whether `error` is within the method's tolerance.
    terms: Array  #: The length of the series; 0 where none was used.


def price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """Present values of European options.

    Give either `spot` with optional continuous `rate` and `dividend`, or `forward` with optional
    `discount`. These, `strike`, `maturity` (in years) and `call` broadcast as in NumPy.

    >>> import jaxcos as jc
    >>> model = jc.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
    >>> print(f"{jc.price(model, 100.0, 0.02, spot=100.0, rate=0.05):.8f}")
    1.17751562
    """
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=call)
    return run_checked(_price, model, contracts, method)


def price_with_error(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    method: Method = DEFAULT_METHOD,
) -> PriceWithError:
    """`price`, with the two parts of its error and whether it met the tolerance."""
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=call)
    return run_checked(_price_with_error, model, contracts, method)


def digital_price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """Present values of cash-or-nothing options paying 1, to `tol` × discount."""
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=call)
    return run_checked(_digital_price, model, contracts, method)


def estimate_options(
    model: Model,
    options: Resolved,
    runs: Runs | None,
    method: Method,
    payoff: Payoff = PUT,
    wings: bool = False,
) -> tuple[Estimate, Array]:
    """The method's estimate, with no work spent on invalid or expired options, and the validity."""
    checks.require_single_model(model)
    valid, alive = options.valid & checks.model_is_valid(model), options.maturity > 0
    z = jnp.where(valid & alive, options.z, jnp.nan)
    maturity = jnp.where(alive, options.maturity, 1.0)
    estimate = evaluate(model, maturity, z, method, payoff=payoff, wings=wings, runs=runs)
    return estimate._replace(converged=valid & (estimate.converged | ~alive)), valid


def count_failures(converged: Array, valid: Array, method: Method) -> Array:
    return jnp.sum(~(converged if method.adaptive else valid), dtype="int32")


def nan_where_invalid(value: Array, model: Model, valid: Array) -> Array:
    """A bad option leaves the others' gradients alone, while a bad model spoils its own."""
    sound = checks.model_is_valid(model)
    return jnp.where(valid | ~sound, value, jnp.nan) * jnp.where(sound, 1, jnp.nan)


def priced(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[PriceWithError, Array]:
    """`price_with_error` for use inside a compiled program, and each option's validity."""
    options = contracts.resolve()
    estimate, valid = estimate_options(model, options, runs, method)
    value = options.forward * estimate.value + options.intrinsic
    if method.adaptive:
        upper = jnp.where(options.call, options.forward, options.strike)
        value = clip_value(value, jnp.maximum(options.intrinsic, 0), upper)
    alive = options.maturity > 0
    scale = options.discount * options.forward * jnp.exp(estimate.log_scale)
    range_error, series_error = (
        lax.stop_gradient(jnp.where(valid, jnp.where(alive, scale * part, 0), jnp.nan))
        for part in (estimate.range_error, estimate.series_error)
    )
    result = PriceWithError(
        nan_where_invalid(options.discount * value, model, valid),
        range_error + series_error,
        range_error,
        series_error,
        estimate.converged,
        jnp.where(valid & alive, estimate.terms, 0),
    )
    return result, valid


def clip_value(value: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clip away error of the size of the tolerance, and keep the derivatives, which are right."""
    return lax.stop_gradient(jnp.clip(value, low, high)) + (value - lax.stop_gradient(value))


@partial(jax.jit, static_argnums=3)
def _price_with_error(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[PriceWithError, Array]:
    result, valid = priced(model, contracts, runs, method)
    return result, count_failures(result.converged, valid, method)


@partial(jax.jit, static_argnums=3)
def _price(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[Array, Array]:
    result, valid = priced(model, contracts, runs, method)
    return result.value, count_failures(result.converged, valid, method)


@partial(jax.jit, static_argnums=3)
def _digital_price(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[Array, Array]:
    options = contracts.resolve()
    estimate, valid = estimate_options(model, options, runs, method, DIGITAL)
    # The estimate is P(X < z), less 1 where z ≥ 0.
    value = jnp.where(options.call, -estimate.value, estimate.value) + options.in_the_money
    value = options.discount * (clip_value(value, 0, 1) if method.adaptive else value)
    return nan_where_invalid(value, model, valid), count_failures(estimate.converged, valid, method)
