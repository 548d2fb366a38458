"""What a contract gives the recursion: its payoff, and what happens to the value on a date.

An event has the Fourier coefficients of the value at maturity as its `payoff`. Calling it on a date
turns the coefficients of the continuation value into those of the value just before that date. The
call's `start` is the date, and its `end` is the next one.
"""

import numpy as np

from jaxcos.methods.paths.domain import PeriodicDomain
from jaxcos.methods.paths.put import EquivalentPut
from jaxcos.methods.paths.task import BarrierLevels, BarrierPayments
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.types import BoolArray, ComplexArray, FloatArray, IntArray
from jaxcos.term_structure.dated import escrow

# The logarithms that stand for a missing lower and upper barrier. They are far outside any domain,
# and finite so that derivatives are not NaN.
_NO_BARRIERS = (-1e4, 1e4)
# The risky part of the spot excludes the escrow, so barriers are lowered by the escrow. One that
# would then be 0 or less is raised to this, which has a logarithm.
_MIN_BARRIER = 1e-30
# An interval is the pair (lower end, upper end), in t. These pairs are tuples, because JAX 0.10
# remembers the precision at which it first met a NumPy array, even after `jax_enable_x64` changes.
_WHOLE_PERIOD = (0.0, 1.0)
_IS_UPPER_END = np.array([False, True])
# Where rates vary, the time left is cut into this many parts to look for a discount factor above 1.
# One that is missed exceeds 1 by less than the interest of one part.
_PARTS_OF_TIME_LEFT = 64


class KnockOut:
    """On a date the value is kept between the barriers, and becomes the rebate beyond them."""

    def __init__(
        self,
        domain: PeriodicDomain,
        put: EquivalentPut,
        levels: BarrierLevels,
        payments: BarrierPayments,
        maturity: FloatArray,
    ) -> None:
        xp = namespace(domain.start)
        self._domain, self._put, self._levels, self._hit = domain, put, levels, payments.hit

        # The three intervals of t: where the option survives a date, survives maturity, and pays.
        alive = self._alive_between(escrow(put.market, maturity))
        alive_at_maturity = xp.where(payments.ends_on_date > 0, alive, np.array(_WHOLE_PERIOD))
        in_the_money = xp.minimum(alive_at_maturity, xp.clip(domain.to_unit(0), 0, 1))
        indicators, puts = domain.interval_coefficients(
            xp.stack([alive, alive_at_maturity, in_the_money])
        )
        on_date, at_maturity, paying = range(3)
        self._alive = domain.samples(indicators[on_date])
        self._rebate = self._rebate_beyond(indicators[on_date])
        self.payoff = (
            payments.option * puts[paying]
            + payments.survival * indicators[at_maturity, ..., : domain.modes]
            + self._rebate_beyond(indicators[at_maturity])
        )

    def __call__(self, c: ComplexArray, start: FloatArray, end: FloatArray) -> ComplexArray:
        domain, alive, rebate = self._domain, self._alive, self._rebate
        if (escrowed := escrow(self._put.market, start)) is not None:
            indicator = domain.interval_coefficients(self._alive_between(escrowed)).indicator
            alive, rebate = domain.samples(indicator), self._rebate_beyond(indicator)
        return domain.coefficients(domain.samples(c) * alive) + rebate

    def _alive_between(self, escrowed: FloatArray | None) -> FloatArray:
        """Return the t of the two barriers, on a date when the amount `escrowed` is in escrow."""
        xp = namespace(self._domain.start)
        barriers = xp.stack([self._levels.lower, self._levels.upper], -1)[:, None]
        exists = barriers > 0
        if escrowed is not None:
            barriers = xp.maximum(barriers - escrowed, _MIN_BARRIER)
        log_barriers = xp.where(
            exists, xp.log(xp.where(exists, barriers, 1)), np.array(_NO_BARRIERS)
        )
        # A call has x = ln(K/S), so its barriers change sign and order.
        x_barriers = xp.where(self._put.call > 0, -log_barriers[..., ::-1], log_barriers)
        return xp.clip(self._domain.to_unit(x_barriers), 0, 1)

    def _rebate_beyond(self, indicator: ComplexArray) -> ComplexArray:
        """Return the coefficients of what a hit pays, where the option does not survive."""
        constant_one = np.arange(self._domain.modes) == 0
        return self._hit * (constant_one - indicator[..., : self._domain.modes])


class Exercise:
    """On a date the value becomes the exercise value 1 − e^x, wherever that is more.

    The continuation value is convex in e^x, so the exercise region is a single interval.
    """

    def __init__(self, domain: PeriodicDomain, put: EquivalentPut, maturity: FloatArray) -> None:
        xp = namespace(domain.start)
        self._domain = domain
        self._put = put
        self._maturity = maturity
        self._is_flat = put.market.is_flat
        self._sample_index = np.arange(domain.points, dtype="int32")
        self._moneyness = domain.moneyness(self._sample_index / domain.points)
        last, scale = self.payoff_at(maturity)
        in_the_money = xp.clip(last.to_unit(0), 0, 1) * np.array(_WHOLE_PERIOD)
        self.payoff = scale * last.interval_coefficients(in_the_money).put

    def __call__(self, c: ComplexArray, start: FloatArray, end: FloatArray) -> ComplexArray:
        domain, scale = self.payoff_at(start)
        continuation = domain.samples(c)
        exercised = domain.interval_coefficients(self.region(c, continuation, start, end))
        given_up = domain.coefficients(continuation * domain.samples(exercised.indicator))
        return c + scale * exercised.put - given_up

    def payoff_at(self, time: FloatArray) -> tuple[PeriodicDomain, FloatArray]:
        """Return the shifted domain and the scale with which exercise pays scale × (1 − e^x).

        An escrow lowers the strike to some k. A put then pays k − e^x, and a call 1 − k e^x.
        """
        strike, call = self._put.net_strike(time), self._put.call
        if strike is None:
            return self._domain, 1.0
        shift = (2 * call - 1) * namespace(strike).log(strike)
        return self._domain._replace(start=self._domain.start + shift), call + (1 - call) * strike

    def region(
        self, c: ComplexArray, continuation: FloatArray, start: FloatArray, end: FloatArray
    ) -> FloatArray:
        """Return the lower and upper end in t of the exercise region, along the last axis.

        `c` and `continuation` are the coefficients and the samples of the continuation value at the
        time `start`, and `end` is the next chance to exercise.
        """
        xp, put, index = namespace(c), self._put, self._sample_index
        domain, scale = self.payoff_at(start)
        moneyness, strike, next_strike = self._moneyness, put.net_strike(start), put.net_strike(end)
        cash_carry = put.log_discount(start, end)
        asset_carry = cash_carry + put.log_growth(start, end)
        if strike is not None and next_strike is not None:
            c, continuation = c / scale, continuation / scale
            moneyness = domain.moneyness(index / domain.points)
            rise = xp.log(next_strike / strike)
            cash_carry, asset_carry = (
                cash_carry + (1 - put.call) * rise,
                asset_carry + put.call * rise,
            )

        gain = stop_gradient(1 - moneyness - continuation)
        # Exercise can pay only where the interest on the strike until `end` exceeds the dividends
        # on the asset. This test rejects gains that are only the Gibbs oscillation of the series.
        interest_exceeds_dividends = xp.expm1(cash_carry) < xp.expm1(asset_carry) * moneyness
        pays = (gain > 0) & interest_exceeds_dividends & (moneyness < 1)
        upper_cell = xp.where(pays, index, -1).max(axis=-1, keepdims=True)

        # The region has a lower boundary only if the strike is worth more when it is paid later,
        # which takes a negative rate or an escrow. Only NumPy can skip the search for it.
        has_lower = cash_carry > 0 if self._is_flat else self._has_discount_above_one(start, end)
        has_lower = has_lower | (strike is not None)
        if xp is np and not has_lower.any():
            return _boundaries(domain, c, gain, upper_cell) * np.array(_WHOLE_PERIOD)
        lower_cell = xp.where(~pays & (index < upper_cell), index, -1).max(axis=-1, keepdims=True)
        ends = _boundaries(domain, c, gain, xp.concatenate([lower_cell, upper_cell], axis=-1))
        return xp.where(has_lower | _IS_UPPER_END, ends, 0)

    def _has_discount_above_one(self, start: FloatArray, end: FloatArray) -> BoolArray:
        """Whether the discount factor from `start` exceeds 1 at any time from `end` to maturity."""
        end = namespace(end).asarray(end)[..., None]
        later = end + (self._maturity - end) * np.linspace(0, 1, _PARTS_OF_TIME_LEFT + 1)
        return (self._put.log_discount(start, later) > 0).any(axis=-1)


def _boundaries(
    domain: PeriodicDomain, c: ComplexArray, gain: FloatArray, cells: IntArray
) -> FloatArray:
    """Return the t at which the `gain` from exercise is 0, in each of the `cells`.

    Cell j lies between the samples j and j + 1. If the gain keeps its sign there, the result is
    the cell's right end. Otherwise a secant step is followed by one step of Newton's method.
    The value is stationary in the boundary, so that is enough, for second derivatives too.
    """
    xp = namespace(c)
    left, right = (
        xp.take_along_axis(gain, xp.clip(cells + i, 0, domain.points - 1), -1) for i in (0, 1)
    )
    changes_sign = (left > 0) != (right > 0)
    within_cell = xp.where(changes_sign, left / xp.where(changes_sign, left - right, 1), 1)
    t = (cells + within_cell) / domain.points

    # The samples of the gain carry no derivative. The boundary gets its own from the residual.
    moneyness = domain.moneyness(t)
    continuation, continuation_slope = periodic.value_and_slope(c, t)
    residual = 1 - moneyness - continuation
    slope = stop_gradient(continuation_slope) + domain.period * moneyness  # Of −residual.
    # A Newton step that is longer than one cell is not trusted.
    is_valid = changes_sign & (xp.abs(residual) * domain.points < xp.abs(slope))
    return xp.where(is_valid, t + residual / xp.where(is_valid, slope, 1), t)
