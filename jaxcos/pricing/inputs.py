"""The arguments that the public functions share, as the user gave them, and their checks."""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced
from jaxcos.numerics.types import BoolArray, FloatArray, Shape
from jaxcos.products.contract import Contract, check_terms, per_option_shapes
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.two_assets import TwoAssetContract


class MarketKeywords(NamedTuple):
    """None for each that was left out. For two assets, the spot and the dividend are pairs."""

    spot: FloatArray = None
    rate: FloatArray = None
    dividend: FloatArray = None
    forward: FloatArray = None
    discount: FloatArray = None


class Inputs(NamedTuple):
    """Options and their market, converted to numbers but not yet checked."""

    strike: FloatArray
    maturity: FloatArray
    market: MarketKeywords
    call: BoolArray
    contract: Contract

    @classmethod
    def of(
        cls,
        strike: object,
        maturity: object,
        market: MarketKeywords,
        call: object = True,
        contract: Contract = EUROPEAN,
    ) -> Self:
        is_pair = isinstance(contract, TwoAssetContract)
        market = _two_assets(market) if is_pair else _one_asset(market)
        strike, maturity = checks.required("strike", strike), checks.required("maturity", maturity)
        return cls(strike, maturity, market, _as_boolean(call), contract)

    def numbers(self) -> dict[str, tuple[FloatArray, checks.Interval]]:
        """Each number that was given, with its domain. Those of a pair are named as `spot[0]`."""
        named = {
            "strike": (self.strike, self.contract.strikes),
            "maturity": (self.maturity, checks.NON_NEGATIVE),
        }
        for name, value in zip(self.market._fields, self.market, strict=True):
            if type(value) is tuple:
                named |= {f"{name}[{i}]": (x, checks.ARGUMENTS[name]) for i, x in enumerate(value)}
            elif value is not None:
                named[name] = value, checks.ARGUMENTS[name]
        return named

    def check(self) -> None:
        """Raise ValueError for a concrete argument that is not valid."""
        for name, (value, domain) in self.numbers().items():
            domain.check(name, value)
        if self.market.spot is None and not isinstance(self.contract, European):
            raise ValueError(
                f"{type(self.contract).__name__} options need spot (with rate and dividend), not "
                "forward. A future is a spot whose dividend equals the rate"
            )
        # A contract that JAX has put together from leaves has not been checked yet.
        check_terms(self.contract)
        self.contract._check_maturity(self.maturity)

    def shape(self, **others: Shape) -> Shape:
        """The shape of the result, to which the options and any `others` broadcast."""
        shapes = {name: getattr(value, "shape", ()) for name, (value, _) in self.numbers().items()}
        shapes["call"] = getattr(self.call, "shape", ())
        return checks.broadcast_shape(shapes | per_option_shapes(self.contract) | others)


def _one_asset(given: MarketKeywords) -> MarketKeywords:
    market = MarketKeywords._make(map(checks.as_real, given._fields, given))
    if (market.spot is None) == (market.forward is None):
        raise ValueError("give either spot (with rate and dividend) or forward (with discount)")
    if market.spot is not None and market.discount is not None:
        raise ValueError("discount goes with forward; with spot, give rate")
    if market.spot is None and not (market.rate is None and market.dividend is None):
        raise ValueError("rate and dividend go with spot; with forward, give discount")
    return market


def _two_assets(given: MarketKeywords) -> MarketKeywords:
    if given.spot is None or given.forward is not None or given.discount is not None:
        raise ValueError(
            "options on two assets need spot=(S1, S2), with rate and dividend=(q1, q2), and not "
            "forward or discount. A future is a spot whose dividend equals the rate"
        )
    dividend = None if given.dividend is None else _pair("dividend", given.dividend)
    return MarketKeywords(_pair("spot", given.spot), checks.as_real("rate", given.rate), dividend)


def _pair(name: str, value: FloatArray) -> tuple[FloatArray, ...]:
    """From a tuple or a list, or an array with the assets along its first axis."""
    if not isinstance(value, tuple | list) and not is_traced(value):
        value = np.asarray(value)
    if getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise ValueError(f"{name} must be a pair, with an entry for each asset, got {value}")
    return tuple(checks.required(f"{name}[{i}]", value[i]) for i in range(2))


def _as_boolean(call: BoolArray) -> BoolArray:
    if call is True or call is False:
        return call
    if is_traced(call):
        return call.astype(float) > 0
    array = call if isinstance(call, Array) else np.asarray(call)
    if array.dtype != bool and (array.dtype.kind in "SU" or not np.isin(array, (0, 1)).all()):
        raise ValueError(f"call must be True, False or an array of them, got {call!r}")
    return array.astype(bool)
