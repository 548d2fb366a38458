"""Bermudan, American and barrier options, by finite differences or the Fourier recursion."""

from collections.abc import Sequence

import numpy as np

from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import DEFAULT_TOL, Method
from jaxcos.methods.finite_differences.solver import FiniteDifferences
from jaxcos.methods.paths.base import PathSolver
from jaxcos.methods.paths.schedule import Calendar
from jaxcos.methods.paths.solver import Recursion
from jaxcos.methods.paths.task import BarrierLevels, BarrierPayments, CashTerms, PathTask
from jaxcos.models.base import Model, summands
from jaxcos.models.dynamics import (
    has_one_variance,
    has_single_factor_variance,
    is_events,
    is_jump_diffusion,
)
from jaxcos.numerics.arrays import epsilon, namespace, on_host, single_precision
from jaxcos.numerics.expansion import frozen, value_of, where
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.contracts import european
from jaxcos.pricing.contracts.common import exercise_value, positive_time, tolerance_unit_of
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.products.contract import Count
from jaxcos.products.dates import Dates, count_of, ends_at, starts_today
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.term_structure import DatedMarket
from jaxcos.term_structure.dated import SpotDividends

# Second derivatives magnify an error, so for Greeks the tolerance is this much tighter. That is
# needed only where φ bounds the error, since an estimate from comparing levels has digits to spare.
_GREEKS_MARGIN = 100
# A knock-in is a European less a knock-out, and the European gets this share of the tolerance.
_EUROPEAN_SHARE = 0.1
# A rebate of 0 still has a derivative. It is solved as accurately as one of this share of the unit.
_MIN_REBATE = 0.01
# With more dates, a second solver would make a value that misses take many seconds longer.
_MAX_DATES_FOR_FALLBACK = 64
# The rounding of an exercised option's value, in machine epsilons of its strike plus its payoff.
_PAYOFF_ROUNDING = 4


def value_with_exercise(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """A Bermudan or an American: the value of holding on, or of exercise today if that is more."""
    dates = options.contract.dates if isinstance(options.contract, Bermudan) else None
    # A Bermudan pays nothing after its last date.
    end = options.maturity if dates is None or type(dates) is Count else dates[-1]
    unit = tolerance_unit_of(options)
    continuation = _by_induction(model, options, end, dates, tolerance_of(method) * unit)

    payoff = exercise_value(options)
    # A solver's value of an exercised option is the payoff, but for rounding.
    rounding = _PAYOFF_ROUNDING * epsilon() * (frozen(options.strike) + frozen(payoff))
    is_no_better = value_of(continuation.value) < value_of(payoff) + rounding
    exercised = starts_today(dates) & is_no_better & (value_of(payoff) > rounding)
    # The error stands even where the option is exercised, since it says how sure that decision is.
    valuation = continuation.unless(exercised, continuation._replace(value=payoff))
    return valuation.unless(end == 0, Valuation(payoff))._replace(unit=unit)


def value_european(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """A European whose price the forward does not determine, as a Bermudan with one date."""
    return value_with_exercise(model, options._replace(contract=Bermudan(1)), method)


def value_barrier(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """A knock-out is one component, and a knock-in is the European option less that.

    The rebate is a component of its own, since it is bounded in cash where a call is in shares.
    """
    barrier = options.contract
    assert isinstance(barrier, Barrier)
    dates, knock_in, rebate = barrier.dates, barrier.knock_in, barrier.rebate
    levels = _levels(barrier)
    spot, expired = value_of(options.market.spot), options.maturity == 0
    beyond = (spot <= levels.lower) | ((spot >= levels.upper) & (levels.upper > 0))
    knocked_today = (expired | starts_today(dates)) & beyond

    has_rebate = not on_host(rebate) or bool(np.any(rebate))
    # The European solver has no tolerance to spare in float32, and takes no dividend as a drop in
    # the spot. The European is then solved as a barrier.
    european_as_barrier = knock_in and (single_precision() or _has_spot_dividends(options))
    tol, unit = tolerance_of(method), tolerance_unit_of(options)
    allowed = tol * unit * (1 - _EUROPEAN_SHARE if knock_in else 1)
    allowed = allowed / (1 + has_rebate + european_as_barrier)

    end = positive_time(options.maturity)
    pays_option = BarrierPayments(1.0, 0.0, 0.0, ends_at(dates, end))
    at_expiry = Valuation(exercise_value(options))
    valuation = _by_induction(model, options, end, dates, allowed, levels, pays_option)
    valuation = valuation.unless(expired, at_expiry).unless(knocked_today, Valuation(0.0))

    if european_as_barrier:
        never = BarrierLevels(0.0, 0.0)
        whole = _by_induction(model, options, end, Count(1), allowed, never, pays_option)
        valuation = whole.unless(expired, at_expiry).plus(valuation.times(-1.0)).clipped(0.0)
    elif knock_in:
        whole = european.value(model, options, AdaptiveCOS(min(_EUROPEAN_SHARE * tol, DEFAULT_TOL)))
        valuation = whole.plus(valuation.times(-1.0)).clipped(0.0)

    if has_rebate:
        pays_one = pays_option._replace(
            option=0.0, survival=float(knock_in), hit=float(not knock_in)
        )
        size = namespace(rebate, unit).maximum(abs(frozen(rebate)), _MIN_REBATE * unit)
        in_cash = options._replace(strike=1.0, call=False)
        one = _by_induction(model, in_cash, end, dates, allowed / size, levels, pays_one)
        one = one.unless(expired, Valuation(pays_one.survival))
        valuation = valuation.plus(one.unless(knocked_today, Valuation(pays_one.hit)).times(rebate))
    return valuation._replace(unit=unit)


def solve_path(
    solvers: Sequence[PathSolver],
    model: Model,
    options: OptionBatch,
    end: FloatArray,
    dates: Dates | None,
    allowed: FloatArray,
    levels: BarrierLevels | None = None,
    payments: BarrierPayments | None = None,
) -> Valuation:
    """Path solvers' values, for options that pay nothing after `end`.

    They are homogeneous in spot, strike and cash dividends, so the solvers take unit strikes.
    """
    strike, market, end = options.strike, options.market, positive_time(end)
    flat, dated = market if isinstance(market, DatedMarket) else (market, None)
    task = PathTask(
        spot=market.spot / strike,
        allowed=allowed / frozen(strike),
        maturity=end,
        rates=flat.per_unit_spot(),
        dated=dated,
        cash=CashTerms(1 / strike, options.maturity) if dated and dated.cash else None,
        call=where(options.call, 1.0, 0.0),
        calendar=None if dates is None else Calendar.of(dates, end),
        elapsed=options.elapsed,
        levels=levels and BarrierLevels(levels.lower / strike, levels.upper / strike),
        payments=payments
        and payments._replace(ends_on_date=where(payments.ends_on_date, 1.0, 0.0)),
    )
    return solved(solvers, model, task, options.with_greeks).times(strike)


def _by_induction(
    model: Model,
    options: OptionBatch,
    end: FloatArray,
    dates: Dates | None,
    allowed: FloatArray,
    levels: BarrierLevels | None = None,
    payments: BarrierPayments | None = None,
) -> Valuation:
    """A knock-out if there are `levels`, or else early exercise. No `dates` means any time."""
    solvers = _choose_solvers(model, options, dates, is_barrier=levels is not None)
    first = solvers[0]
    has_error_bound = isinstance(first, Recursion) and not first.has_variance and dates is not None
    if options.with_greeks and has_error_bound:
        allowed = allowed / _GREEKS_MARGIN
    valuation = solve_path(solvers, model, options, end, dates, allowed, levels, payments)
    # An unstable level can give any value, but none exceeds the strike or the asset, now or later.
    highest = frozen(options.market.spot + options.strike) + tolerance_unit_of(options)
    return valuation.clipped(0.0, highest)


def _choose_solvers(
    model: Model, options: OptionBatch, dates: Dates | None, is_barrier: bool
) -> list[PathSolver]:
    """The solver that suits the options best, and then any that takes over where it misses.

    With independent increments the Fourier recursion steps exactly from one date to the next, so it
    is the first choice. But it can neither monitor a barrier between dates nor drop the whole spot
    by a dividend. It is slow where a stochastic variance stays near 0, and for an American whose
    boundary jumps at events, dividends or a curve's times. Finite differences take all those cases
    if the model is a jump diffusion. The recursion has no trouble with a strong drift, very
    frequent jumps or many digits, so it takes over where they miss.
    """
    has_variance = has_single_factor_variance(model)
    recursion = Recursion(has_variance, is_exercised=not is_barrier, is_american=dates is None)
    is_dated = isinstance(options.market, DatedMarket) or any(map(is_events, summands(model)))
    needs_pde = (is_barrier and dates is None) or _has_spot_dividends(options)
    suits_pde = needs_pde or has_variance or (dates is None and is_dated)
    if suits_pde and is_jump_diffusion(model):
        has_few_dates = dates is not None and count_of(dates) <= _MAX_DATES_FOR_FALLBACK
        if has_few_dates and has_one_variance(model) and not needs_pde:
            return [FiniteDifferences(has_variance), recursion]
        return [FiniteDifferences(has_variance)]
    if options.has_dividends and is_jump_diffusion(model):
        # The recursion cannot take a strike that is under the escrow.
        return [recursion, FiniteDifferences(has_variance)]
    return [recursion]


def _has_spot_dividends(options: OptionBatch) -> bool:
    market = options.market
    return isinstance(market, DatedMarket) and isinstance(market.dated.cash, SpotDividends)


def _levels(barrier: Barrier) -> BarrierLevels:
    """With 0 for a level that is never reached."""
    lower = 0.0 if barrier.lower is None else barrier.lower
    upper = 0.0 if barrier.upper is None else where(barrier.upper < np.inf, barrier.upper, 0.0)
    return BarrierLevels(lower, upper)
