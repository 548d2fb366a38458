"""The usual sensitivities, by automatic differentiation of the price."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcos.checks import model_is_valid
from jaxcos.contracts import Contracts, run_checked
from jaxcos.methods.base import Method
from jaxcos.methods.layout import Runs
from jaxcos.models.base import Model
from jaxcos.pricing import DEFAULT_METHOD, count_failures, priced


class Greeks(NamedTuple):
    """A price and its derivatives, each field holding an entry per option."""

    price: Array
    delta: Array  #: By the spot, or by the forward if that was given.
    gamma: Array
    theta: Array  #: Per year that passes, at constant rates and spot (or forward).
    rho: Array  #: By the interest rate, at constant spot (or forward).
    vega: Array | None  #: By the model's spot volatility; None if it has none.
    vanna: Array | None
    volga: Array | None
    parameters: Any  #: The model's pytree, each field holding the derivative by that field.


def greeks(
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
) -> Greeks:
    """The Greeks of the options that `price` takes. Each is per unit, not per percent or day."""
    contracts = Contracts.of(strike, maturity, spot, rate, dividend, forward, discount, call=call)
    return run_checked(_greeks, model, contracts, method)


@partial(jax.jit, static_argnums=3)
def _greeks(
    model: Model, contracts: Contracts, runs: Runs | None, method: Method
) -> tuple[Greeks, Array]:
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    has_vol, zero = model.shift_vol(0.0) is not None, jnp.zeros(())
    underlying = "forward" if contracts.spot is None else "spot"

    # An option depends on its own spot and maturity alone, so one shift serves them all.
    def shifted(level: Array, vol: Array, model: Model, time: Array) -> tuple[Array, Any]:
        moved = contracts._replace(maturity=contracts.maturity + time)
        moved = moved._replace(**{underlying: getattr(contracts, underlying) + level})
        result, valid = priced(model.shift_vol(vol) or model, moved, runs, method)
        return result.value, (result.value, result.converged, valid)

    def first_order(*shifts: Any) -> tuple[Any, Any]:
        slopes, (value, *status) = jax.jacfwd(shifted, (0, 1), has_aux=True)(*shifts)
        return (value, *slopes), (value, *slopes, *status)

    (of_price, of_delta, of_vega), (value, delta, vega, converged, valid) = jax.jacfwd(
        first_order, (0, 1, 2, 3), has_aux=True
    )(zero, zero, model, zero)

    options = contracts.resolve()
    theta, rho = -of_price[3], -options.maturity * value
    if contracts.spot is None:
        alive = options.maturity > 0
        theta -= value * jnp.log(options.discount) * alive / jnp.where(alive, options.maturity, 1)
    else:
        rho += options.maturity * jnp.broadcast_to(contracts.spot, value.shape) * delta
    result = Greeks(
        value, delta, of_delta[0], theta, rho, vega, of_delta[1], of_vega[1], of_price[2]
    )
    if not has_vol:
        result = result._replace(vega=None, vanna=None, volga=None)

    valid &= model_is_valid(model)

    def masked(x: Array) -> Array:
        return jnp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, jnp.nan)

    return jax.tree.map(masked, result), count_failures(converged & valid, valid, method)
