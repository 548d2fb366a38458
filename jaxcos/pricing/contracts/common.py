"""The small formulas that several contracts share."""

from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.expansion import Number, frozen, value_of, where
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.options import OptionBatch


def exercise_value(options: OptionBatch) -> Number:
    """What exercise today would pay."""
    gain = where(options.call, 1.0, -1.0) * (options.market.spot - options.strike)
    return where(value_of(gain) > 0, gain, 0.0)


def tolerance_unit(strike: Number, forward: Number, discount: Number) -> FloatArray:
    """Discount × max(F, K), of which the tolerance of an option on one asset is a fraction."""
    strike, forward, discount = frozen(strike), frozen(forward), frozen(discount)
    return discount * namespace(strike, forward).maximum(strike, forward)


def tolerance_unit_of(options: OptionBatch) -> FloatArray:
    """`tolerance_unit`, at the options' own strikes and maturities."""
    maturity = options.maturity
    return tolerance_unit(options.strike, options.forward(maturity), options.discount(maturity))


@numpy_or_jit
def positive_time(time: Number) -> Number:
    """`time`, with 1 in place of 0. Solvers need a positive time, even where no value is wanted."""
    return where(value_of(time) > 0, time, 1.0)
