"""Prices and Greeks of any contract."""

from typing import Any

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
from jaxcos.products.two_assets import TwoAssetContract
from jaxcos.products.two_assets.pairs import PairInputs, pair_market, stacked

#: For two assets it is a pair, whose entries broadcast with the other arguments.
PerAsset = ArrayLike | tuple[ArrayLike, ArrayLike]


def price(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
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

    For `Basket`, `BestOf` and `WorstOf`, `spot` and `dividend` are pairs and the tolerance is 1e-8.

    >>> import jaxcos as jc
    >>> model = jc.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
    >>> print(f"{jc.price(model, 100.0, 0.02, spot=100.0, rate=0.05):.8f}")
    1.17751562
    """
    pricer, method = pricer_of(contract, model, method)
    inputs = _inputs(strike, maturity, (spot, rate, dividend, forward, discount), call, contract)
    return run_checked(pricer.price, model, inputs, method)


def price_with_error(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> PriceWithError:
    """`price`, with the two parts of its error and whether it met the tolerance."""
    pricer, method = pricer_of(contract, model, method)
    inputs = _inputs(strike, maturity, (spot, rate, dividend, forward, discount), call, contract)
    return run_checked(pricer.price_with_error, model, inputs, method)


def greeks(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: PerAsset | None = None,
    rate: ArrayLike | None = None,
    dividend: PerAsset | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
) -> Greeks:
    """The Greeks of the options that `price` takes. Each is per unit, not per percent or day."""
    pricer, method = pricer_of(contract, model, method)
    inputs = _inputs(strike, maturity, (spot, rate, dividend, forward, discount), call, contract)
    result = run_checked(pricer.greeks, model, inputs, method)
    return stacked(result) if type(result.delta) is tuple else result


def _inputs(
    strike: Any, maturity: Any, market: tuple[Any, ...], call: Any, contract: Contract
) -> Inputs:
    if isinstance(contract, TwoAssetContract):
        return PairInputs.of(strike, maturity, pair_market(*market), call, contract)
    return Inputs.of(strike, maturity, Market.of(*market), call, contract)
