"""A market with curves or cash dividends, as contracts and solvers see it."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxcos import checks
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.expansion import Number, exp, frozen, value_of
from jaxcos.numerics.times import falls_within
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.term_structure.curve import FAR_FUTURE, Curve
from jaxcos.term_structure.flat import FlatRates, TermStructure

# Padded curves and lists of dividends have a multiple of this many entries.
_PADDING = 16


class CashDividends(NamedTuple):
    """Amounts at increasing times. The subclass says which part of the spot is risky."""

    times: FloatArray
    amounts: FloatArray

    def paid(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The sum of the amounts after one time, up to and including another."""
        return (falls_within(self.times, start, end) * self.amounts).sum()


class EscrowedDividends(CashDividends):
    """The risky part is the spot less the *escrow*: the value of the dividends until maturity."""


class SpotDividends(CashDividends):
    """The whole spot is risky, and drops by each amount, though not below 0."""


class DatedInputs(NamedTuple):
    """The parts of a market that have times of their own, and so do not broadcast with options."""

    rate: Curve | None = None
    dividend: Curve | None = None
    cash: CashDividends | None = None
    elapsed: Number = 0.0  #: The time that has passed since the day that those times count from.

    @property
    def curves(self) -> list[Curve]:
        return [curve for curve in (self.rate, self.dividend) if curve is not None]

    def on_top_of(self, flat: TermStructure) -> "DatedMarket":
        assert isinstance(flat, FlatRates)
        return DatedMarket(flat, self)

    def is_valid(self) -> BoolArray:
        valid: BoolArray = True
        for curve in self.curves:
            valid = valid & curve._is_valid()
        if self.cash is not None:
            times, amounts = self.cash
            valid &= checks.are_increasing_times(times) & checks.NON_NEGATIVE.holds(amounts).all()
        return valid

    def padded(self) -> Self:
        """The same concrete inputs, in lengths that many others share."""

        def length(times: FloatArray) -> int:
            return _PADDING * math.ceil(len(times) / _PADDING)

        def padded_curve(curve: Curve | None) -> Curve | None:
            return None if curve is None else curve._padded(length(curve.times))

        rate, dividend = padded_curve(self.rate), padded_curve(self.dividend)
        cash = self.cash
        if cash is not None:
            ends = 0, length(cash.times) - len(cash.times)
            times = np.pad(cash.times, ends, constant_values=FAR_FUTURE)
            cash = type(cash)(times, np.pad(cash.amounts, ends))
        return self._replace(rate=rate, dividend=dividend, cash=cash)


class DatedMarket(NamedTuple):
    """Flat rates plus curves, and cash dividends. A curve's flat rate is a parallel shift of it."""

    flat: FlatRates
    dated: DatedInputs

    @property
    def spot(self) -> Number:
        return self.flat.spot

    @property
    def is_flat(self) -> bool:
        return not self.dated.curves

    def forward(self, time: Number) -> Number:
        """It ignores that a dividend cannot take the spot below 0."""
        return (self.spot - self.value_of_dividends(0.0, time)) * exp(self.log_growth(0.0, time))

    def discount(self, time: Number) -> Number:
        return exp(self.log_discount(0.0, time))

    def log_growth(self, start: Number, end: Number) -> Number:
        interest = self._accrued(self.dated.rate, start, end)
        dividends = self._accrued(self.dated.dividend, start, end)
        return self.flat.log_growth(start, end) + (interest - dividends)

    def log_discount(self, start: Number, end: Number) -> Number:
        return self.flat.log_discount(start, end) - self._accrued(self.dated.rate, start, end)

    def per_unit_spot(self) -> Self:
        return type(self)(self.flat.per_unit_spot(), self.dated._replace(cash=None))

    def after(self, elapsed: Number) -> Self:
        if elapsed is None:
            return self
        return self._replace(dated=self.dated._replace(elapsed=self.dated.elapsed + elapsed))

    def value_of_dividends(self, start: Number, end: Number) -> Number:
        """The value at `start` of the cash dividends after it, up to and including `end`.

        They are discounted at the rate less the yield, as the forward grows.
        """
        if self.dated.cash is None:
            return 0.0
        others = start, end, self.flat.rate, self.flat.dividend
        by_dividend = (-1, *[1] * max(np.ndim(value_of(number)) for number in others))
        times, amounts = (array.reshape(by_dividend) for array in self.dated.cash)
        times = times - self.dated.elapsed
        is_paid = falls_within(frozen(times), frozen(start), frozen(end))
        # A dividend that is not paid takes no time, so that a far one cannot overflow.
        growth = self.log_growth(start, expansion.where(is_paid, times, start))
        return expansion.sum_first_axis(expansion.where(is_paid, amounts, 0.0) * exp(-growth))

    def _accrued(self, curve: Curve | None, start: Number, end: Number) -> Number:
        if curve is None:
            return 0.0
        elapsed = self.dated.elapsed
        return curve._integral(end + elapsed) - curve._integral(start + elapsed)


def dividends_of(market: TermStructure) -> CashDividends | None:
    """The market's cash dividends if it has any, with their times counted from its own day."""
    if not isinstance(market, DatedMarket) or (cash := market.dated.cash) is None:
        return None
    return cash._replace(times=cash.times - market.dated.elapsed)


def escrow(market: TermStructure, time: Number, until: Number = np.inf) -> Number | None:
    """The riskless part of the spot at a time, or None if the whole spot is risky."""
    if not isinstance(market, DatedMarket) or not isinstance(market.dated.cash, EscrowedDividends):
        return None
    return market.value_of_dividends(time, until)


def carried_escrow(market: TermStructure, start: FloatArray, time: FloatArray) -> FloatArray | None:
    """The escrow at `start`, grown to a later time at which no dividend has been paid yet."""
    first = escrow(market, start)
    return None if first is None else first * exp(market.log_growth(start, time))


def rate_changes(market: TermStructure) -> FloatArray | None:
    """The times at which a forward rate jumps, in no order, or None if the market has no curve."""
    if not isinstance(market, DatedMarket) or market.is_flat:
        return None
    times = [curve.times for curve in market.dated.curves]
    return namespace(*times).concatenate(times) - market.dated.elapsed
