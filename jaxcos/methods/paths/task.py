"""What the recursions over dates are given."""

from typing import NamedTuple, Self

import numpy as np

from jaxcos.methods.paths.schedule import Calendar, Schedule
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.times import falls_within
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure import DatedInputs, TermStructure

# The error budget has a floor, under float64's epsilon, because its logarithm is taken.
# Its ceiling keeps the range wide enough to hold the distribution, however loose the tolerance.
_MIN_BUDGET = 1e-17
_MAX_BUDGET = 1e-2


class BarrierLevels(NamedTuple):
    """As multiples of the strike. A level that the contract does not have is 0."""

    lower: FloatArray
    upper: FloatArray

    @property
    def width(self) -> FloatArray:
        """ln(upper/lower), which is infinite unless there are both levels."""
        xp = namespace(self.lower, self.upper)
        both = (self.lower > 0) & (self.upper > self.lower)
        ratio = xp.where(both, self.upper / xp.where(both, self.lower, 1), 1)
        return xp.where(both, xp.log(ratio), np.inf)


class BarrierPayments(NamedTuple):
    """What a knock-out pays. Of the first three weights one is 1, and the others are 0."""

    option: FloatArray  #: The put or call, if no level was reached.
    survival: FloatArray  #: 1 at maturity, if no level was reached.
    hit: FloatArray  #: 1 on the first date on which a level is reached.
    ends_on_date: FloatArray  #: 1 if the maturity is one of the dates, and 0 if not.


class CashTerms(NamedTuple):
    """What the market's cash dividends mean for the options of one strike."""

    per_strike: FloatArray  #: The factor that makes an amount a multiple of the strike.
    until: FloatArray  #: The option's maturity, which a Bermudan's last date may come before.


class PathTask(NamedTuple):
    """Options with a strike of 1. Those of a row differ only in their spot."""

    spot: FloatArray
    allowed: FloatArray  #: The error that each option may have.
    maturity: FloatArray
    rates: TermStructure  #: For a spot of 1. Solvers read `market`, which adds `dated` to these.
    call: FloatArray  #: 1 for calls and 0 for puts.
    elapsed: FloatArray | None  #: 0 if theta is wanted, which is the derivative by it.
    levels: BarrierLevels | None  #: This and `payments` are None unless there is a barrier.
    payments: BarrierPayments | None
    dated: DatedInputs | None = None
    cash: CashTerms | None = None  #: None unless `dated` has cash dividends.
    #: None for exercise, or a barrier, at any time. It comes last, since padding it adds a leaf.
    calendar: Calendar | None = None

    @property
    def market(self) -> TermStructure:
        """Its cash dividends are multiples of the strike, and 0 after the option's maturity."""
        dated = self.dated
        if dated is None:
            return self.rates
        if dated.cash is not None and self.cash is not None:
            is_in_time = falls_within(dated.cash.times, 0.0, self.cash.until)
            amounts = is_in_time * self.cash.per_strike * dated.cash.amounts
            dated = dated._replace(cash=dated.cash._replace(amounts=amounts))
        return dated.on_top_of(self.rates)

    @property
    def elapsed_or_zero(self) -> FloatArray:
        return 0.0 if self.elapsed is None else self.elapsed

    @property
    def has_strike(self) -> FloatArray:
        """1 for a put or a call, and 0 for a rebate, which pays the same at every spot."""
        return 1.0 if self.payments is None else self.payments.option

    def from_later_day(self) -> Self:
        """The task with its market and maturity counted from the day that `elapsed` leads to."""
        if self.elapsed is None:
            return self
        return self._replace(
            maturity=self.maturity - self.elapsed,
            rates=self.rates.after(self.elapsed),
            dated=self.dated and self.dated._replace(elapsed=self.dated.elapsed + self.elapsed),
            elapsed=None,
        )

    def padded(self, calendar: Calendar | None) -> Self:
        """A concrete task with this calendar, in shapes that many others share."""
        return self._replace(
            dated=self.dated and self.dated.padded(), calendar=calendar and calendar.padded()
        )

    @property
    def schedule(self) -> Schedule | None:
        return None if self.calendar is None else self.calendar.until(self.maturity)

    @property
    def is_american(self) -> bool:
        return self.calendar is None and self.levels is None

    def exercise_gain(self, spot: FloatArray) -> FloatArray:
        """What exercise at a spot pays, which is negative out of the money."""
        return (2 * self.call - 1) * (spot - 1)


def error_budget(allowed: FloatArray) -> FloatArray:
    """Return the error that a batch's grid is chosen for, which is the least of those `allowed`."""
    return namespace(allowed).clip(allowed.min(), _MIN_BUDGET, _MAX_BUDGET)
