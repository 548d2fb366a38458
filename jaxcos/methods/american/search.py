"""The vol at which a price is met: Newton's method in logarithms, inside a bracket."""

from typing import NamedTuple

from jaxcos.methods.american.arrays import Array
from jaxcos.methods.american.value import Options
from jaxcos.numerics.arrays import namespace


class Search(NamedTuple):
    sigma: Array
    low: Array
    high: Array
    vega: Array  # At the previous σ.


def start_search(options: Options, time_value: Array) -> Search:
    """A start from Bachelier's formula, at the money and far from it."""
    xp = namespace(time_value)
    spot, strike, maturity, rate, dividend = options[:5]
    x = xp.abs(xp.log(spot / strike) + (rate - dividend) * maturity)
    c = xp.maximum(time_value / xp.sqrt(spot * strike), xp.finfo(x.dtype).tiny ** 0.5)
    sigma = (2.5 * c + x / xp.sqrt(2 * xp.log(2 + x / (10 * c)))) / xp.sqrt(maturity)
    return Search(sigma, 0 * sigma, sigma + xp.inf, 0 * sigma)


def bumped_pair(sigma: Array) -> Array:
    """Every option's vol, and then every option's again, slightly higher."""
    return namespace(sigma).concatenate([sigma, sigma * (1 + _bump(sigma))])


def search_step(search: Search, time_values: Array, target: Array) -> tuple[Search, Array]:
    """The next σ and its relative change, from the prices at `bumped_pair` less those at σ = 0."""
    xp = namespace(target)
    sigma, low, high, _ = search
    bump = _bump(sigma)
    value, bumped = time_values.reshape(2, -1)
    low, high = xp.where(value <= target, sigma, low), xp.where(value >= target, sigma, high)

    # In the exercise region the price is flat, and only the bracket tells where to go.
    sloped = (value > 0) & (bumped > value)
    base = xp.where(sloped, value, target)
    elasticity = xp.log(xp.where(sloped, bumped, 2 * target) / base) / bump
    newton = sigma * xp.exp(xp.clip(xp.log(target / base) / elasticity, -1, 1))
    halved = xp.where(high == xp.inf, 2 * sigma, (low + high) / 2)
    moved = xp.where(sloped & (newton >= low) & (newton <= high), newton, halved)
    return Search(moved, low, high, (bumped - value) / (sigma * bump)), xp.abs(moved / sigma - 1)


def _bump(sigma: Array) -> float:
    return float(namespace(sigma).finfo(sigma.dtype).eps) ** 0.35
