"""A forward start as a European option on the return after its reset.

It pays S_reset × (S_T/S_reset − K)⁺. With the share as the numeraire up to the reset, that is a
European option on the forward for T, whose strike is K times the forward for the reset.

If dividends are paid between the two dates, S_reset is the risky part of the spot plus a known
escrow. The payoff is then that of a spread, between the risky parts on the two dates.
"""

import numpy as np

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.derived import TwoDates, forward_return
from jaxcos.numerics.arrays import on_host
from jaxcos.numerics.expansion import Number, value_of, where
from jaxcos.numerics.times import falls_within
from jaxcos.pricing.contracts.common import tolerance_unit
from jaxcos.pricing.contracts.european import ForwardOptions, value_on_forwards
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.valuation import Valuation
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.two_assets import Basket
from jaxcos.term_structure import DatedMarket


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
    if options.has_dividends and not _has_no_dividend_after_reset(options):
        return _as_spread(model, options, method)
    options = options.less_escrow()
    # The value is proportional to the spot, so taking that out makes gamma exactly 0.
    per_unit_spot = options._replace(markets=(options.market.per_unit_spot(),))
    law = law_after_reset(model, options)
    return value_on_forwards(law, as_european(per_unit_spot), method).times(options.market.spot)


def law_after_reset(model: Model, options: OptionBatch) -> Model:
    return forward_return(model, _time_to_reset(options))


def as_european(options: OptionBatch) -> ForwardOptions:
    reset, european = _time_to_reset(options), ForwardOptions.of(options)
    tenor = european.maturity - reset
    # A reset that is at maturity to within rounding may come just after it.
    tenor = where(value_of(tenor) < 0, 0.0, tenor)
    return european._replace(strike=options.strike * options.forward(reset), maturity=tenor)


def _has_no_dividend_after_reset(options: OptionBatch) -> bool:
    """Whether concrete times show that no dividend is paid after the reset and by maturity."""
    assert isinstance(options.contract, ForwardStart) and isinstance(options.market, DatedMarket)
    cash, reset, maturity = options.market.dated.cash, options.contract.reset, options.maturity
    assert cash is not None
    if not on_host((cash.times, reset, maturity)):
        return False
    return not falls_within(cash.times, np.min(reset), np.max(maturity)).any()


def _as_spread(model: Model, options: OptionBatch, method: Method) -> Valuation:
    # The import is here so that other forward starts do not wait for the two-asset solvers.
    from jaxcos.pricing.contracts.two_assets import value_on_amounts

    reset, european = _time_to_reset(options), as_european(options)
    moved = options.strike * options.less_escrow().forward(reset)
    amounts = [european.strike - moved, european.forward, -moved]
    law = TwoDates(model, reset)
    spread = value_on_amounts(law, Basket, amounts, european.maturity, options, method)
    return spread._replace(
        unit=tolerance_unit(european.strike, european.forward, european.discount)
    )


def _time_to_reset(options: OptionBatch) -> Number:
    assert isinstance(options.contract, ForwardStart)
    reset = options.contract.reset
    # Outside the Greeks, the reset keeps its derivative even when it is today.
    return options.time_to_date(reset) if options.with_greeks else reset
