"""A forward start as a European option on the return after its reset.

It pays S_reset × (S_T/S_reset − K)⁺. With the share as the numeraire up to the reset, that is a
European option on the forward for T, whose strike is K times the forward for the reset.
"""

from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.derived import forward_return
from jaxcos.numerics.expansion import Number, value_of, where
from jaxcos.pricing.contracts.european import ForwardOptions, value_on_forwards
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.valuation import Valuation
from jaxcos.products.forward_start import ForwardStart


def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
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


def _time_to_reset(options: OptionBatch) -> Number:
    assert isinstance(options.contract, ForwardStart)
    reset = options.contract.reset
    # Outside the Greeks, the reset keeps its derivative even when it is today.
    return options.time_to_date(reset) if options.with_greeks else reset
