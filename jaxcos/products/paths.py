"""Contracts on which something may happen before maturity: exercise on a date, or a knock-out."""

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.products.contract import Contract, per_option_shapes
from jaxcos.products.dates import Dates, are_valid, check_dates, check_not_after


class _PositiveOrInfinite(checks.Interval):
    """An infinite upper level is never reached, so one array can hold barriers of both kinds."""

    def holds(self, value: FloatArray) -> BoolArray:
        return value > 0

    def _in_words(self) -> str:
        return "> 0"


class Bermudan(Contract):
    """A call pays (S_t − K)⁺ on one of the `dates`, which the holder chooses. A put mirrors it.

    Attributes:
        dates: A count n, which means T/n, 2T/n … T, or increasing times in years.

    Examples:
        >>> import jaxcos as jc
        >>> market = {"spot": 100.0, "rate": 0.1, "call": False}
        >>> print(f"{jc.price(jc.Black(0.2), 110.0, 1.0, **market, contract=jc.Bermudan(10)):.6f}")
        10.479520
    """

    dates: Dates

    _domain = {"dates": checks.NON_NEGATIVE}

    def _check_form(self) -> None:
        check_dates(self.dates)

    def _check_maturity(self, maturity: FloatArray) -> None:
        check_not_after("dates", self.dates, maturity)

    def _conditions(self, maturity: FloatArray) -> BoolArray:
        return are_valid(self.dates, maturity)


class Barrier(Contract):
    """The European payoff, unless S is at or beyond `lower` or `upper` when it is watched.

    The levels and the rebate broadcast with the strike.

    Attributes:
        dates: A count n, which means T/n, 2T/n … T, or increasing times in years. By default
            the levels are watched at all times, from today to maturity.
        lower: The level under the spot. None or 0 is never reached.
        upper: The level over the spot. None or infinity is never reached.
        knock_in: Whether reaching a level brings the option to life. By default it ends it.
        rebate: What is paid in place of the option. A knock-out pays it at the time that it is
            knocked out, and a knock-in that never came pays it at maturity.

    Examples:
        >>> import jaxcos as jc
        >>> barrier = jc.Barrier(dates=25, lower=95.0)
        >>> call = jc.price(jc.Black(0.2), 100.0, 0.5, spot=100.0, rate=0.1, contract=barrier)
        >>> print(f"{call:.5f}")
        6.63156
        >>> barrier = jc.Barrier(lower=95.0)
        >>> call = jc.price(jc.Black(0.2), 100.0, 0.5, spot=100.0, rate=0.1, contract=barrier)
        >>> print(f"{call:.5f}")
        5.71629
    """

    dates: Dates | None = None
    lower: FloatArray = None
    upper: FloatArray = None
    knock_in: bool = False
    rebate: FloatArray = 0.0

    _domain = {
        "dates": checks.NON_NEGATIVE,
        "lower": checks.NON_NEGATIVE,
        "upper": _PositiveOrInfinite(0.0, open=True),
        "rebate": checks.FINITE,
    }
    _per_option = ("lower", "upper", "rebate")

    def _check_maturity(self, maturity: FloatArray) -> None:
        check_not_after("dates", self.dates, maturity)

    def _conditions(self, maturity: FloatArray) -> BoolArray:
        in_order = True if self.lower is None or self.upper is None else self.lower < self.upper
        return in_order & are_valid(self.dates, maturity)

    def _check_form(self) -> None:
        if self.dates is not None:
            check_dates(self.dates)
        checks.broadcast_shape(per_option_shapes(self))
        lower, upper = self.lower, self.upper
        if lower is None and upper is None:
            raise ValueError("a Barrier needs a level: give lower, upper or both")
        if lower is None or upper is None or is_traced(lower) or is_traced(upper):
            return
        pairs = np.reshape(np.broadcast_arrays(lower, upper), (2, -1))
        if len(crossed := np.flatnonzero(pairs[0] >= pairs[1])):
            low, high = pairs[:, crossed[0]]
            raise ValueError(f"lower must be below upper, got lower={low:g} and upper={high:g}")
