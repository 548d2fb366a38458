"""The vol σ at which a pricer gives a price, by Newton's method inside a bracket.

The method runs on the logarithms of σ and of the *time value*, which here is the price less that at
σ = 0. Vega comes from a finite difference, so the pricer need not be differentiable.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcos.methods.american.value import BlackOptions
from jaxcos.numerics.arrays import namespace, on_host
from jaxcos.numerics.loops import while_loop
from jaxcos.numerics.types import BoolArray, FloatArray

#: From options and the error that each may have, to their prices and errors. An option whose
#: allowed error is infinite needs no price. A price of NaN ends that option's search.
Pricer: TypeAlias = Callable[[BlackOptions, FloatArray], tuple[FloatArray, FloatArray]]

# Enough for bisection alone to narrow a bracket to the precision of float64.
_MAX_STEPS = 60
# The vol's relative bump is this power of the machine epsilon. It is well above the usual √ε, since
# a time value, as a difference of two prices, has a relative error of many epsilons.
_BUMP_POWER = 0.35


class VolSearch(NamedTuple):
    """The state of each option's search."""

    sigma: FloatArray  #: The last vol that was priced.
    vega: FloatArray  #: At `sigma`.
    price_error: FloatArray  #: The miss of the price at `sigma`, plus the pricer's own error.
    next_sigma: FloatArray  #: One step on from `sigma`: a better estimate, but not yet priced.
    low: FloatArray  #: The lower end of the bracket.
    high: FloatArray  #: The upper end, which is infinite until a price has been too high.
    moving: BoolArray  #: Whether the search goes on.


class _Problem(NamedTuple):
    """The arrays that `search_vol` is given."""

    price: FloatArray
    options: BlackOptions
    floor: FloatArray
    allowed: FloatArray


def bachelier_guess(options: BlackOptions, time_value: FloatArray) -> FloatArray:
    """Return a rough vol, from the limits of Bachelier's formula at the money and far from it."""
    xp = namespace(time_value)
    spot, strike, maturity = options.spot, options.strike, options.maturity
    x = xp.abs(xp.log(spot / strike) + (options.rate - options.dividend) * maturity)
    # The floor keeps x/c finite.
    c = xp.maximum(time_value / xp.sqrt(spot * strike), xp.finfo(x.dtype).tiny ** 0.5)
    # At the money σ√T = √(2π)·c ≈ 2.5c, and far from it ln c ≈ −x²/(2σ²T). The empirical constants
    # in the logarithm keep it positive in between.
    return (2.5 * c + x / xp.sqrt(2 * xp.log(2 + x / (10 * c)))) / xp.sqrt(maturity)


def search_vol(
    pricer: Pricer,
    price: FloatArray,
    options: BlackOptions,
    *,
    floor: FloatArray,
    allowed: FloatArray,
    step_tolerance: float,
) -> VolSearch:
    """Return the final state of a search that starts from `options.sigma`.

    Args:
        pricer: It is called once in each step, on the options at their vols and at bumped ones.
        price: The prices to meet, each above its floor.
        options: Their vols must be positive.
        floor: The pricer's prices at σ = 0.
        allowed: The error that the pricer may make. Where it is infinite, nothing is searched for.
        step_tolerance: An option's search stops at a relative step in σ of this size or less.
    """
    xp = namespace(price)
    problem = _Problem(price, options, floor, allowed)

    def step_all(state: VolSearch) -> VolSearch:
        """JAX's shapes are fixed, so options that have stopped are masked."""
        masked = problem._replace(allowed=xp.where(state.moving, allowed, xp.inf))
        stepped = _step(pricer, masked, state, step_tolerance)
        return jax.tree.map(lambda new, old: xp.where(state.moving, new, old), stepped, state)

    def step_moving(state: VolSearch) -> VolSearch:
        """NumPy leaves out the options that have stopped, and updates the others in place."""
        rows = np.flatnonzero(state.moving)
        remaining, their_state = jax.tree.map(lambda array: array[rows], (problem, state))
        stepped = _step(pricer, remaining, their_state, step_tolerance)
        for array, update in zip(state, stepped, strict=True):
            array[rows] = update
        return state

    # Under `shard_map`, a loop's state must vary over the same devices from the start. So the
    # constants are computed from the guess.
    guess = options.sigma
    zero, infinity = 0 * guess, guess + xp.inf
    start = VolSearch(
        sigma=guess,
        vega=zero,
        price_error=infinity,
        next_sigma=guess,
        low=zero,
        high=infinity,
        moving=(allowed < xp.inf) & (guess > 0),
    )
    step = step_all
    if on_host((problem, start)):
        step = step_moving
        start = jax.tree.map(np.copy, start)
    return while_loop(lambda state: state.moving.any(), step, start, _MAX_STEPS)


def _step(pricer: Pricer, problem: _Problem, state: VolSearch, step_tolerance: float) -> VolSearch:
    """Price each option at its next vol, narrow its bracket, and choose the vol after that."""
    price, options, floor, allowed = problem
    xp = namespace(price)
    eps = float(xp.finfo(price.dtype).eps)
    bump = eps**_BUMP_POWER
    sigma = state.next_sigma

    pairs, each_allowed = jax.tree.map(lambda x: xp.concatenate([x, x]), (options, allowed))
    pairs = pairs._replace(sigma=xp.concatenate([sigma, sigma * (1 + bump)]))
    values, errors = pricer(pairs, each_allowed)
    value, bumped_value = values.reshape(2, -1)
    error, _ = errors.reshape(2, -1)
    time_value = value - floor
    bumped = bumped_value - floor
    target = price - floor
    low = xp.where(time_value <= target, sigma, state.low)
    high = xp.where(time_value >= target, sigma, state.high)

    # In the exercise region the price is flat, and only the bracket tells where to go. The
    # placeholders keep the logarithms finite there.
    has_slope = (time_value > 0) & (bumped > time_value)
    base = xp.where(has_slope, time_value, target)
    elasticity = xp.log(xp.where(has_slope, bumped, 2 * target) / base) / bump
    # The linearisation holds only nearby, so a step changes σ by a factor of e at most.
    newton = sigma * xp.exp(xp.clip(xp.log(target / base) / elasticity, -1, 1))
    bisection = xp.where(high == xp.inf, 2 * sigma, (low + high) / 2)
    next_sigma = xp.where(has_slope & (newton >= low) & (newton <= high), newton, bisection)

    # Within rounding of the price, a further step would only follow the noise. A price above a
    # positive floor is a difference of terms as large as the spot or the strike.
    miss = xp.abs(value - price)
    rounding = 2 * eps * xp.where(floor > 0, xp.maximum(options.spot, options.strike), price)
    next_sigma = xp.where(miss > rounding, next_sigma, sigma)
    return VolSearch(
        sigma=sigma,
        vega=(bumped - time_value) / (sigma * bump),
        price_error=miss + error,
        next_sigma=next_sigma,
        low=low,
        high=high,
        moving=xp.abs(next_sigma / sigma - 1) > step_tolerance,
    )
