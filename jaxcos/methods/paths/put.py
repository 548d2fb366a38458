"""The put that a task's calls or puts are equivalent to, and the bound that it gives on values."""

from typing import NamedTuple, Self

import numpy as np

from jaxcos.methods.paths.resolutions import AMERICAN_DATES
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import PathTask
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.times import just_before
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure import TermStructure
from jaxcos.term_structure.dated import dividends_of, escrow

#: A series needs the strike less the escrow to be positive, so that is taken to be at least this.
LEAST_NET_STRIKE = 0.01


class EquivalentPut(NamedTuple):
    """The put that a task's options are equivalent to.

    A call is a put in units of the share (Schroder, 1999), which keeps every value bounded. That
    put has x = ln(K/S) in place of ln(S/K), its interest rate and dividend yield change places, and
    its E[e^(wy)] is the model's at 1 − w. With escrowed dividends, S is the spot less the escrow.
    """

    x: FloatArray
    unit: FloatArray  #: What one unit of the put's value is worth: the strike, or the spot.
    market: TermStructure
    call: FloatArray
    is_american: bool

    @classmethod
    def of(cls, task: PathTask) -> Self:
        xp, is_call, market = namespace(task.spot), task.call > 0, task.market
        escrowed = escrow(market, task.elapsed_or_zero)
        spot = task.spot if escrowed is None else task.spot - escrowed
        x, unit = xp.where(is_call, -xp.log(spot), xp.log(spot)), xp.where(is_call, spot, 1)
        return cls(x, unit, market, task.call, task.is_american)

    def net_strike(self, time: FloatArray) -> FloatArray | None:
        """The strike less the escrow, for exercise at a time; or None if there is no escrow."""
        if self.is_american:
            # A call is best exercised just before a dividend, and a put just after it.
            time = namespace(time, self.call).where(self.call > 0, just_before(time), time)
        escrowed = escrow(self.market, time)
        if escrowed is None:
            return None
        return namespace(escrowed).maximum(1 - escrowed, LEAST_NET_STRIKE)

    def log_growth(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The drift that the rates give x between two times."""
        return (1 - 2 * self.call) * self.market.log_growth(start, end)

    def log_discount(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The logarithm of the discount factor between two times, in the put's unit."""
        return self.market.log_discount(start, end) + self.call * self.market.log_growth(start, end)


def value_bound(task: PathTask) -> FloatArray:
    """Return a bound on each option's value, wherever the path starts.

    A put pays at most 1, so the bound is the greatest discount factor at which it can pay.
    """
    xp, put = namespace(task.spot), EquivalentPut.of(task)
    at_maturity = xp.exp(put.log_discount(0.0, task.maturity))
    at_any_date = xp.maximum(at_maturity, 1)
    if not task.market.is_flat:
        at_any_date = xp.exp(put.log_discount(0.0, step_times(task)).max())
    can_pay_early = True if task.payments is None else task.payments.hit > 0
    return put.unit * xp.where(can_pay_early, at_any_date, at_maturity)


def greatest_escrow(task: PathTask) -> FloatArray | None:
    """Return the escrow today or just before a dividend, whichever is most; None if it has none."""
    market = task.market
    today, cash = escrow(market, 0.0), dividends_of(market)
    if today is None or cash is None:
        return None
    return namespace(today).maximum(today, (escrow(market, cash.times) + cash.amounts).max())


def step_times(task: PathTask) -> FloatArray:
    """Return today, the dates and the maturity. An American's dates are those of its last level."""
    schedule = task.schedule
    if schedule is None:
        schedule = Schedule.even(int(AMERICAN_DATES[-1]), task.maturity)
    if schedule.knots is not None:
        return schedule.knots
    return schedule.time(np.arange(schedule.count + 1))
