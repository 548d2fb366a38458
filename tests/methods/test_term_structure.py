"""The path solvers see the market only through `TermStructure`, so its rates may vary in time.

The references are Gauss–Legendre quadratures over the spot on the first of two dates, with Black's
formula from there to the second. They share no code with the package.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import jaxcos as jc
from jaxcos.engine.solve import solve
from jaxcos.methods.asian.solver import Averaging
from jaxcos.methods.finite_differences.solver import FiniteDifferences
from jaxcos.methods.paths.schedule import Calendar
from jaxcos.methods.paths.solver import Recursion
from jaxcos.methods.paths.task import BarrierLevels, BarrierPayments, PathTask

TOL = 1e-8
MATURITY = 2.0
SPOTS = np.array([0.15, 0.5, 0.8, 1.0, 1.2])
# The normal density is under 1e-21 beyond this many standard deviations.
DEVIATIONS = 10.0


class LinearRates(NamedTuple):
    """A market whose instantaneous rate and yield are linear in time.

    Its fields are not called `rate` or `dividend`, so a solver that asked for those would fail.
    """

    spot: float
    first_rate: float
    rate_slope: float
    first_yield: float
    yield_slope: float

    @property
    def is_flat(self):
        return False

    def forward(self, time):
        return self.spot * np.exp(self.log_growth(0.0, time))

    def discount(self, time):
        return np.exp(self.log_discount(0.0, time))

    def log_growth(self, start, end):
        dividends = (self.first_yield + self.yield_slope * (start + end) / 2) * (end - start)
        return -self.log_discount(start, end) - dividends

    def log_discount(self, start, end):
        return -(self.first_rate + self.rate_slope * (start + end) / 2) * (end - start)

    def per_unit_spot(self):
        return self._replace(spot=1.0)

    def after(self, elapsed):
        return self._replace(
            first_rate=self.first_rate + self.rate_slope * elapsed,
            first_yield=self.first_yield + self.yield_slope * elapsed,
        )


CASES = {
    "gentle": (LinearRates(1.0, 0.02, 0.04, 0.05, -0.02), 0.25),
    # The forward moves by ten standard deviations in the first year, and returns in the second.
    "forward falls and returns": (LinearRates(1.0, 0.05, 0.0, 0.65, -0.6), 0.03),
    "forward rises and returns": (LinearRates(1.0, 0.05, 0.0, -0.55, 0.6), 0.03),
}
cases = pytest.mark.parametrize(("market", "vol"), CASES.values(), ids=CASES)
# Each gives the dates as the solver takes them, and the first of the two.
calendars = pytest.mark.parametrize(
    ("dates", "first"), [(2, 1.0), (np.array([0.8, MATURITY]), 0.8)], ids=["even", "listed"]
)


def solved(solver, market, vol, dates, *, call=0.0, levels=None, payments=None, tol=TOL):
    """The solver's values at `SPOTS`, which it must claim to be within the tolerance."""
    task = PathTask(
        spot=SPOTS,
        allowed=tol,
        maturity=MATURITY,
        rates=market,
        call=call,
        elapsed=None,
        levels=levels,
        payments=payments,
        calendar=None if dates is None else Calendar.of(dates, MATURITY),
    )
    solution = solve([solver], jc.Black(vol), task)
    assert np.all(solution.range_error + solution.series_error <= tol)
    return solution.columns[0]


def black_put(forward, strike, deviation):
    """The undiscounted put, and the probability that it ends in the money."""
    d = np.log(strike / forward) / deviation + deviation / 2
    return strike * ndtr(d) - forward * ndtr(d - deviation), ndtr(d)


def expectation(function, forward, deviation, kinks):
    """E[function(S)] for a lognormal S, on panels that end at each of the function's kinks."""
    at_kinks = np.log(np.asarray(kinks) / forward) / deviation + deviation / 2
    edges = np.union1d(np.linspace(-DEVIATIONS, DEVIATIONS, 81), at_kinks)
    edges = edges[np.abs(edges) <= DEVIATIONS]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (1 + nodes)
    values = function(forward * np.exp(deviation * z - deviation**2 / 2))
    return (values * np.exp(-(z**2) / 2) * half * weights).sum() / np.sqrt(2 * np.pi)


def from_first_date(function, market, vol, first, kinks):
    """The expectation of a function of the spot on the first date, for each of `SPOTS`."""
    forwards = SPOTS * market.forward(first)
    return np.array([expectation(function, f, vol * np.sqrt(first), kinks) for f in forwards])


def roots(function):
    """Every spot at which a function changes sign."""
    spots = np.geomspace(1e-3, 10, 400)
    changes = np.flatnonzero(np.diff(function(spots) > 0))
    return [brentq(function, spots[i], spots[i + 1], xtol=1e-14) for i in changes]


def european_put(market, vol, start, spot):
    """The value at the time `start` of the put that matures at `MATURITY`."""
    forward = spot * np.exp(market.log_growth(start, MATURITY))
    put, _ = black_put(forward, 1.0, vol * np.sqrt(MATURITY - start))
    return np.exp(market.log_discount(start, MATURITY)) * put


def bermudan_step(later_value, later_kinks, market, vol, start, end):
    """The continuation value at `start` as a function of the spot, from the value at `end`."""
    growth, discount = np.exp([market.log_growth(start, end), market.log_discount(start, end)])
    deviation = vol * np.sqrt(end - start)
    return np.vectorize(
        lambda spot: discount * expectation(later_value, spot * growth, deviation, later_kinks)
    )


def with_exercise(continuation):
    """A put's value on an exercise date as a function of the spot, and its exercise boundaries."""
    boundaries = roots(lambda spot: 1 - spot - continuation(spot))
    return lambda spot: np.maximum(1 - spot, continuation(spot)), boundaries


@cases
@calendars
def test_bermudan_put(market, vol, dates, first):
    value, boundaries = with_exercise(lambda spot: european_put(market, vol, first, spot))
    expected = bermudan_step(value, boundaries, market, vol, 0.0, first)(SPOTS)
    actual = solved(Recursion(False, True, False), market, vol, dates)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=TOL)
    # A drift of ten deviations carries a kink far from the nodes that finite differences give it.
    tol = TOL if vol > 0.1 else 2e-4
    actual = solved(FiniteDifferences(False), market, vol, dates, tol=tol)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol)


@pytest.mark.slow
def test_a_later_negative_rate_gives_a_lower_exercise_boundary():
    """The rate is positive from the first date to the second, and negative from there on."""
    market, vol = LinearRates(1.0, 0.125, -0.16, -0.3, 0.0), 0.25
    first, second = 0.5, 1.0
    assert market.log_discount(first, second) < 0 < market.log_discount(first, MATURITY)

    value, boundaries = with_exercise(lambda spot: european_put(market, vol, second, spot))
    value, boundaries = with_exercise(bermudan_step(value, boundaries, market, vol, first, second))
    assert len(boundaries) == 2
    expected = bermudan_step(value, boundaries, market, vol, 0.0, first)(SPOTS)
    actual = solved(Recursion(False, True, False), market, vol, np.array([first, second, MATURITY]))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=TOL)


@cases
@calendars
def test_double_knock_out_call(market, vol, dates, first):
    lower, upper = 0.75, 1.6

    def on_first_date(spot):
        forward = spot * np.exp(market.log_growth(first, MATURITY))
        deviation = vol * np.sqrt(MATURITY - first)
        put_at_strike, _ = black_put(forward, 1.0, deviation)
        put_at_barrier, below_barrier = black_put(forward, upper, deviation)
        # (S − 1)⁺ below the barrier B is (1 − S)⁺ − (B − S)⁺ + (B − 1), and 0 above it.
        call = put_at_strike - put_at_barrier + (upper - 1) * below_barrier
        return np.where((lower < spot) & (spot < upper), call, 0)

    undiscounted = from_first_date(on_first_date, market, vol, first, [lower, upper])
    actual = solved(
        Recursion(False, False, False),
        market,
        vol,
        dates,
        call=1.0,
        levels=BarrierLevels(lower, upper),
        payments=BarrierPayments(option=1.0, survival=0.0, hit=0.0, ends_on_date=1.0),
    )
    np.testing.assert_allclose(actual, market.discount(MATURITY) * undiscounted, rtol=0, atol=TOL)


@cases
@calendars
def test_arithmetic_asian_put(market, vol, dates, first):
    def on_first_date(spot):
        # The put on the mean is half a put on the second fixing, struck at 2 less the first.
        forward = spot * np.exp(market.log_growth(first, MATURITY))
        put, _ = black_put(forward, np.maximum(2 - spot, 1e-300), vol * np.sqrt(MATURITY - first))
        return put / 2

    expected = from_first_date(on_first_date, market, vol, first, [2.0])
    actual = solved(Averaging(False), market, vol, dates)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=TOL)


@pytest.mark.parametrize(
    "solver", [Recursion(False, True, True), FiniteDifferences(False)], ids=repr
)
def test_american_put(solver):
    """The reference is a binomial tree around the forward, extrapolated from two sizes."""
    market, vol = CASES["gentle"]

    def tree(steps):
        times, move = np.linspace(0, MATURITY, steps + 1), vol * np.sqrt(MATURITY / steps)

        def spots(i):
            martingale = np.exp(move * np.arange(-i, i + 1, 2)) / np.cosh(move) ** i
            return SPOTS[:, None] * market.forward(times[i]) * martingale

        # Black's formula on the last step smooths the payoff's kink.
        last = spots(steps - 1)
        value = np.maximum(european_put(market, vol, times[-2], last), 1 - last)
        for i in reversed(range(steps - 1)):
            discount = np.exp(market.log_discount(times[i], times[i + 1]))
            value = np.maximum(discount * (value[:, 1:] + value[:, :-1]) / 2, 1 - spots(i))
        return value[:, 0]

    actual = solved(solver, market, vol, None, tol=1e-5)
    expected = 2 * tree(2000) - tree(1000)
    np.testing.assert_allclose(np.maximum(actual, 1 - SPOTS), expected, rtol=0, atol=1e-5)
