"""What the recursions over dates are given, and what their solvers have in common."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxcos.methods.convergence import DerivativeLevels, SuccessiveLevels
from jaxcos.methods.paths.schedule import Calendar, Schedule
from jaxcos.methods.solver import Grid, Scope, Workload
from jaxcos.numerics.arrays import epsilon, falls_within, just_before, namespace
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.term_structure import DatedInputs, TermStructure
from jaxcos.term_structure.dated import escrow

# The error budget has a floor, under float64's epsilon, because its logarithm is taken.
# Its ceiling keeps the range wide enough to hold the distribution, however loose the tolerance.
_MIN_BUDGET = 1e-17
_MAX_BUDGET = 1e-2
# An allowance, in machine epsilons, for the rounding that does not grow with the number of steps.
_FIXED_ROUNDING = 16
# An allowed error under this is well below the default tolerance of a model with a variance.
_TIGHT_TOLERANCE = 2e-7
#: A series needs the strike less the escrow to be positive, so that is taken to be at least this.
LEAST_NET_STRIKE = 0.01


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


class Put(NamedTuple):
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
        held_back = escrow(market, 0.0 if task.elapsed is None else task.elapsed)
        spot = task.spot if held_back is None else task.spot - held_back
        x, unit = xp.where(is_call, -xp.log(spot), xp.log(spot)), xp.where(is_call, spot, 1)
        return cls(x, unit, market, task.call, task.is_american)

    def net_strike(self, time: FloatArray) -> FloatArray | None:
        """The strike less the escrow, for exercise at a time; or None if there is no escrow."""
        if self.is_american:
            # A call is best exercised just before a dividend, and a put just after it.
            time = namespace(time, self.call).where(self.call > 0, just_before(time), time)
        held_back = escrow(self.market, time)
        if held_back is None:
            return None
        return namespace(held_back).maximum(1 - held_back, LEAST_NET_STRIKE)

    def log_growth(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The drift that the rates give x between two times."""
        return (1 - 2 * self.call) * self.market.log_growth(start, end)

    def log_discount(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The logarithm of the discount factor between two times, in the put's unit."""
        return self.market.log_discount(start, end) + self.call * self.market.log_growth(start, end)


def error_budget(allowed: FloatArray) -> FloatArray:
    """Return the error that a batch's grid is chosen for, which is the least of those `allowed`."""
    return namespace(allowed).clip(allowed.min(), _MIN_BUDGET, _MAX_BUDGET)


def rounding_error(task: PathTask, steps: int) -> FloatArray:
    """Return an estimate of the rounding error that a recursion leaves in a value of at most 1.

    Each step adds one epsilon of the recursion's own precision, which in NumPy is always float64.
    φ and the result have JAX's precision.
    """
    return _FIXED_ROUNDING * epsilon() + np.finfo(task.spot.dtype).eps * steps


@dataclasses.dataclass(frozen=True)
class PathSolver(SuccessiveLevels):
    """A recursion over the dates of a `PathTask`, from maturity back to today."""

    has_variance: bool  #: Whether the model has a stochastic variance.

    scopes = {
        **dict.fromkeys(("calendar", "elapsed", "dated"), Scope.ALL),
        **dict.fromkeys(("maturity", "rates", "call", "payments", "cash"), Scope.BATCH),
        "levels": Scope.ROW,
    }
    reverse_mode = True

    @property
    def second_order_is_cheap(self) -> bool:
        # The spot and today's variance only say where the last step's values are read.
        return self.has_variance


@dataclasses.dataclass(frozen=True)
class SeriesPathSolver(PathSolver):
    """Such a recursion on a Fourier series. Under a variance each level has its own size."""

    @property
    def workload(self) -> Workload:
        return Workload.RECURSION

    @property
    def usual_size(self) -> int:
        """The index in `sizes` of one that holds most tasks."""
        raise NotImplementedError

    def derivative_levels(self, task: PathTask, grid: Grid, final: IntArray) -> DerivativeLevels:
        xp, least = namespace(final, task.allowed), final
        if self.has_variance:
            # The previous level agreed with the final one, and costs a quarter as much. But a tight
            # tolerance is how a user asks for sharper Greeks, which that would not give.
            is_tight = task.allowed.min() < _TIGHT_TOLERANCE
            least = xp.where(is_tight, xp.maximum(final, self.usual_size), final - 1)
        # Derivatives at the last level would take many times as long as any value may.
        last = self.level_range(task, grid).last - 1
        least = xp.minimum(least, last)
        return DerivativeLevels(least - 1, least, last)

    def gradient_level(self, task: PathTask, grid: Grid, final: IntArray) -> IntArray:
        if not self.has_variance:
            return final
        return namespace(final).minimum(final, self.gradient_sizes[-1])

    @property
    def gradient_sizes(self) -> Sequence[int]:
        if self.has_variance:
            return self.usual_size, self.usual_size + 1
        return range(len(self.sizes))

    def for_shared_program(self, task: PathTask) -> PathTask:
        return task.padded(task.calendar)

    def shared_sizes(self, needed: int, with_derivatives: bool) -> Sequence[int]:
        if needed > self.usual_size:
            return (needed,)
        return range(self.usual_size + 1) if self.has_variance else (self.usual_size,)
