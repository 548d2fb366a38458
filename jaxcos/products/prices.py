"""Prices and Greeks of any contract."""

from jax import Array
from jax.typing import ArrayLike

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.products.calls import run_checked
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN
from jaxcos.products.inputs import Inputs, Market
from jaxcos.products.offers import pricer_of
from jaxcos.products.results import Greeks, PriceWithError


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
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> Array:
    """Present values of options, which are European unless `contract` says otherwise.

    Give either `spot` with optional continuous `rate` and `dividend`, or `forward` with optional
    `discount`. These, `strike`, `maturity` (in years) and `call` broadcast as in NumPy. The default
    `method` is `AdaptiveCOS` at the contract's own tolerance, which for `European` is 1e-10.

    >>> import jaxcos as jc
    >>> model = jc.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
    >>> print(f"{jc.price(model, 100.0, 0.02, spot=100.0, rate=0.05):.8f}")
    1.17751562
    """
    market = Market.of(spot, rate, dividend, forward, discount)
    pricer, method = pricer_of(contract, model, method)
    inputs = Inputs.of(strike, maturity, market, call, contract)
    return run_checked(pricer.price, model, inputs, method)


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
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> PriceWithError:
    """`price`, with the two parts of its error and whether it met the tolerance."""
    market = Market.of(spot, rate, dividend, forward, discount)
    pricer, method = pricer_of(contract, model, method)
    inputs = Inputs.of(strike, maturity, market, call, contract)
    return run_checked(pricer.price_with_error, model, inputs, method)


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
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> Greeks:
    """The Greeks of the options that `price` takes. Each is per unit, not per percent or day."""
    market = Market.of(spot, rate, dividend, forward, discount)
    pricer, method = pricer_of(contract, model, method)
    inputs = Inputs.of(strike, maturity, market, call, contract)
    return run_checked(pricer.greeks, model, inputs, method)
