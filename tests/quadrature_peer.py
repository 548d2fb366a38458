"""Barriers and Bermudans by integrating a step's density on Gauss–Legendre panels.

It shares nothing with the package. A `density(start, end)` is that of the change in ln F.
"""

import itertools

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm, poisson

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def normal_steps(variance_until):
    def density(start, end):
        variance = variance_until(end) - variance_until(start)
        return lambda y: norm.pdf(y, -variance / 2, np.sqrt(variance))

    return density


def merton_steps(sigma, intensity, mean, vol):
    def density(start, end):
        time = end - start
        drift = -time * (sigma**2 / 2 + intensity * np.expm1(mean + vol**2 / 2))
        return lambda y: sum(
            poisson.pmf(n, intensity * time)
            * norm.pdf(y, drift + n * mean, np.sqrt(sigma**2 * time + n * vol**2))
            for n in range(13)
        )

    return density


def _panels(breaks, width):
    ends = np.unique(np.clip([-3, *breaks, 3], -3, 3))
    parts = [np.linspace(a, b, int((b - a) / width) + 2) for a, b in itertools.pairwise(ends)]
    edges = np.unique(np.concatenate(parts))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()


def _held(density, start, end, market, value, breaks, width):
    """The function that discounts `value` at `end` back to `start`. Both take ln(S/spot)."""
    if end == start:
        return value
    y, weights = _panels(breaks, width)
    mass = np.exp(-market["rate"] * (end - start)) * weights * value(y)
    carry, step = (market["rate"] - market["dividend"]) * (end - start), density(start, end)
    return lambda x: step(y - np.asarray(x)[..., None] - carry) @ mass


def _payoff(strike, market, call):
    return lambda x: np.maximum((market["spot"] * np.exp(x) - strike) * (1 if call else -1), 0)


def barrier_value(density, terms, strike, maturity, market, call, width=0.15):
    """A knock-in becomes a European option, which is rolled back beside it."""
    low = np.log((terms.lower or 1e-9) / market["spot"])
    high = np.log((terms.upper or 1e9) / market["spot"])
    breaks, dates = [low, high, np.log(strike / market["spot"])], list(terms.dates)
    european = _payoff(strike, market, call)

    def rebate(x):
        return np.full(np.shape(x), terms.rebate)

    def observed(alive, knocked):
        return lambda x: np.where((x > low) & (x < high), alive(x), knocked(x))

    value, end = rebate if terms.knock_in else european, maturity
    for date in reversed(dates):
        value = _held(density, date, end, market, value, breaks, width)
        if terms.knock_in:
            european = _held(density, date, end, market, european, breaks, width)
        value, end = observed(value, european if terms.knock_in else rebate), date
    return float(_held(density, 0, end, market, value, breaks, width)(np.zeros(())))


def bermudan_value(density, dates, strike, market, call, width=0.15):
    payoff = _payoff(strike, market, call)
    value, breaks = payoff, [np.log(strike / market["spot"])]
    for start, end in reversed(list(itertools.pairwise(dates))):
        held = _held(density, start, end, market, value, breaks, width)

        def gain(x, held=held):
            return payoff(x) - held(x)

        grid = np.linspace(-2, 2, 201)
        signs = (gain(grid) > 0) & (payoff(grid) > 0)
        breaks = [brentq(gain, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))]

        def value(x, held=held):
            return np.maximum(payoff(x), held(x))

    return float(_held(density, 0, dates[0], market, value, breaks, width)(np.zeros(())))
