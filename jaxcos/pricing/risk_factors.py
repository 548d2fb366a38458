"""The variables that the Greeks are derivatives by, and how the market depends on each."""

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.expansion import Expansion, Variable
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.options import AnyMarket, OptionBatch
from jaxcos.term_structure import DatedMarket, FlatRates, GivenForward

VOL = Variable("vol", second_order=True)  #: The argument of `Model.shift_vol`.
RATE = Variable("rate")
TIME = Variable("time")  #: The time that passes, with every date fixed in the calendar.


def spot(asset: int) -> Variable:
    """An asset's spot, or its forward if the market was given by that."""
    return Variable("spot", asset, second_order=True)


def parameter(number: int) -> Variable:
    """One of the model's numbers, counted through the elements of its leaves."""
    return Variable("parameter", number)


def with_risk_factors(options: OptionBatch) -> OptionBatch:
    """The options with their market and the time as expansions in the variables above."""
    markets = tuple(
        _expanded(market, asset, options.maturity) for asset, market in enumerate(options.markets)
    )
    return options._replace(markets=markets, elapsed=Expansion.of_variable(TIME, 0.0))


def _expanded_flat(market: FlatRates, asset: int) -> FlatRates:
    return market._replace(
        spot=Expansion.of_variable(spot(asset), market.spot),
        rate=Expansion.of_variable(RATE, market.rate),
    )


def _expanded(market: AnyMarket, asset: int, maturity: FloatArray) -> AnyMarket:
    if isinstance(market, FlatRates):
        return _expanded_flat(market, asset)
    if isinstance(market, DatedMarket):
        return market._replace(flat=_expanded_flat(market.flat, asset))
    # The discount factor is exp(−rT) for the rate r that it implies, and the forward stays put.
    discount, xp = market.discount_factor, namespace(market.discount_factor, maturity)
    rate = xp.where(maturity > 0, -xp.log(discount) / xp.where(maturity > 0, maturity, 1), 0)
    return GivenForward(
        Expansion.of_variable(spot(asset), market.at_maturity),
        Expansion(discount, {(RATE,): -maturity * discount, (TIME,): rate * discount}),
    )
