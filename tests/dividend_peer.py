"""Options with curves and cash dividends, by integrating a step's density on panels.

It shares nothing with the package. Values are functions of y = ln((S − escrow)/100), where the
escrow is 0 for dividends that drop the whole spot. A `density(start, end)` is as in
`quadrature_peer`.
"""

import itertools

import numpy as np
from scipy.optimize import brentq

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def accrued(rate, time):
    """Zero rate × time, for a number or for anything with `times` and `rates`."""
    if not hasattr(rate, "times"):
        return rate * time
    times, integrals = np.append(0, rate.times), np.append(0, rate.times * rate.rates)
    last_forward = np.diff(integrals)[-1] / np.diff(times)[-1]
    return np.interp(time, times, integrals) + last_forward * np.maximum(time - times[-1], 0)


def log_growth(market, start, end):
    def until(time):
        return accrued(market.rate, time) - accrued(market.dividend, time)

    return until(end) - until(start)


def value_of_dividends(market, start, end):
    paid = [(t, amount) for t, amount in market.cash_dividends if start < t <= end]
    return sum(amount * np.exp(-log_growth(market, start, t)) for t, amount in paid)


def path_value(density, market, maturity, payoff, dates=(), on_date=None, kinks=(), width=0.1):
    """`on_date(spot, held)` is the value on a date. It has `kinks` at fixed spots, or else None."""
    is_escrowed = market.dividend_model == "escrowed"
    drops = {} if is_escrowed else {t: d for t, d in market.cash_dividends if t <= maturity}

    def escrow(time):
        return value_of_dividends(market, time, maturity) if is_escrowed else 0.0

    def held_from(start, end, value, spots):
        inner = [np.log((s - escrow(end)) / 100) for s in spots if s > escrow(end)]
        ends = np.unique(np.clip([-4, *inner, 3], -4, 3))
        parts = [np.linspace(a, b, int((b - a) / width) + 2) for a, b in itertools.pairwise(ends)]
        edges = np.unique(np.concatenate(parts))
        half = np.diff(edges)[:, None] / 2
        y, weights = (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()
        discount = np.exp(accrued(market.rate, start) - accrued(market.rate, end))
        mass = discount * weights * value(100 * np.exp(y) + escrow(end))
        step, carry = density(start, end), log_growth(market, start, end)

        def held(spot):
            x = np.log(np.maximum(spot - escrow(start), 3.0) / 100)
            return step(y - np.asarray(x)[..., None] - carry) @ mass

        return held

    times = sorted({0.0, maturity, *dates, *drops})
    value, spots = payoff, list(kinks)
    for start, end in reversed(list(itertools.pairwise(times))):
        if end in dates:
            if on_date is None:
                spots += _crossings(payoff, value)
            value = _composed(on_date or (lambda s, held: np.maximum(payoff(s), held)), value)
        if drop := drops.get(end):
            spots, value = [s + drop for s in spots], _dropped(value, drop)
        value, spots = held_from(start, end, value, spots), [] if on_date is None else list(kinks)
    return float(value(np.asarray(market.spot)))


def _composed(on_date, held):
    return lambda spot: on_date(spot, held(spot))


def _dropped(value, amount):
    return lambda spot: value(np.maximum(spot - amount, 0))


def _crossings(payoff, held):
    grid = np.geomspace(25, 400, 201)
    signs = (payoff(grid) > held(grid)) & (payoff(grid) > 0)
    cells = np.flatnonzero(np.diff(signs))
    return [brentq(lambda s: payoff(s) - held(s), *grid[i : i + 2]) for i in cells]
