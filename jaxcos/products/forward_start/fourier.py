"""A forward start as a European option on the return after its reset.

At the reset it is worth S_reset such options on a spot of 1, and S_reset is worth S·e^(−q·reset)
today. So that is the European option's spot, and the strike is K times it.
"""

from typing import Any

import numpy as np

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.derived import forward_return
from jaxcos.numerics.arrays import as_float, namespace, numpy_or_jit
from jaxcos.products.dates import ROUNDING
from jaxcos.products.european import fourier as european
from jaxcos.products.european.reduction import Given
from jaxcos.products.inputs import Inputs, Market
from jaxcos.products.results import Greeks, Inverter, Pricer, PriceWithError


def as_european(model: Model, inputs: Inputs) -> tuple[Model, Inputs]:
    return forward_return(model, inputs.contract.reset), _after_reset(inputs)


def _after_reset(inputs: Inputs) -> Inputs:
    inputs.shape()
    strike, market = _at_reset(inputs)
    # Apart from the rest, so that maturities that are known stay so.
    return Inputs(strike, _time_left(inputs.maturity, inputs.contract.reset), market, inputs.call)


@numpy_or_jit
def _time_left(maturity: Any, reset: Any) -> Any:
    left = as_float(maturity - reset)
    return namespace(left).where(left < 0, 0, left)


def _given(inputs: Inputs) -> Given:
    reset = inputs.contract.reset
    return Given.of(inputs, (reset >= 0) & (reset <= inputs.maturity * (1 + ROUNDING)))


@numpy_or_jit
def _at_reset(inputs: Inputs) -> tuple[Any, Market]:
    given = _given(inputs)
    xp, valid = namespace(*given), given.strike == given.strike
    spot = given.spot * xp.exp(-given.dividend * as_float(inputs.contract.reset))
    strike = xp.where(valid, xp.where(valid, given.strike, 1) * spot, np.nan)
    return strike, Market(spot, given.rate, given.dividend)


def _price(model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
    return european.PRICER.price(*as_european(model, inputs), method)


def _price_with_error(model: Model, inputs: Inputs, method: Method) -> tuple[PriceWithError, Any]:
    return european.PRICER.price_with_error(*as_european(model, inputs), method)


def _greeks(model: Model, inputs: Inputs, method: Method) -> tuple[Greeks, Any]:
    found, failures = european.PRICER.greeks(*as_european(model, inputs), method)
    return _chain_rule(inputs, found), failures


@numpy_or_jit
def _chain_rule(inputs: Inputs, found: Greeks) -> Greeks:
    """The value is proportional to the spot. Time brings the reset nearer, until it is today."""
    given, xp = _given(inputs), namespace(found.price)
    waiting = given.dividend * found.price - found.parameters.reset
    return found._replace(
        delta=found.price / given.spot,
        gamma=0 * found.price,
        theta=xp.where(inputs.contract.reset > 0, waiting, found.theta),
        vanna=None if found.vega is None else found.vega / given.spot,
        parameters=found.parameters.base,
    )


def _vols(price: Any, inputs: Inputs) -> tuple[Any, Any]:
    return european.INVERTER.vols(price, _after_reset(inputs))


PRICER = Pricer(_price, _price_with_error, _greeks)
INVERTER = Inverter(
    _vols,
    [
        cause.replace("maturity 0", "a maturity equal to the reset")
        for cause in european.INVERTER.causes
    ],
)
