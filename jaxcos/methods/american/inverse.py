"""The American implied vol, on NumPy or JAX arrays."""

import enum
from collections.abc import Callable

import jax

from jaxcos.methods.american.arrays import Array, iterate
from jaxcos.methods.american.search import Search, bumped_pair, search_step, start_search
from jaxcos.methods.american.value import Options, price_bounds
from jaxcos.numerics.arrays import namespace

# From options and the errors that they may have to values and errors.
_Pricer = Callable[[Options, Array], tuple[Array, Array]]
_MAX_STEPS = 60
# The search, where it has met the price, and where it goes on.
_State = tuple[Search, Array, Array]


class Cause(enum.IntEnum):
    """Why a price has no vol."""

    NONE = 0
    INVALID = 1  # A NaN, a spot or strike that is not positive, or a negative maturity.
    EXPIRED = 2
    BELOW_BOUND = 3  # Below the price at σ = 0.
    INTRINSIC = 4  # What exercise pays now, which is the price at every vol up to some level.
    ABOVE_BOUND = 5  # At or above the limit as σ → ∞.
    MISSED = 6  # No vol was found whose price is known to be within the tolerance.


def find_vol(
    pricer: _Pricer, price: Array, options: Options, valid: Array, allowed: Array
) -> tuple[Array, Array]:
    """The σ at which `pricer` gives `price` to within `allowed`, or else NaN; and a `Cause` for each.

    `options.sigma` is not read. Options that are not `valid` must hold harmless values.
    """
    xp = namespace(price)
    options = options._replace(sigma=xp.zeros_like(price))
    cause, at_floor = _classify(price, options, valid)
    live = (cause == Cause.NONE.value) & ~at_floor
    harmless = zip((price, *options), (0.1, 1, 1, 1, 0, 0, 0, False), strict=True)
    price, *fields = (xp.where(live, x, other) for x, other in harmless)
    sigma, found = _search(pricer, price, Options(*fields), allowed, live)
    cause = xp.where(live & ~found, Cause.MISSED.value, cause)
    return xp.where(cause == Cause.NONE.value, xp.where(live, sigma, 0), xp.nan), cause


def _classify(price: Array, options: Options, valid: Array) -> tuple[Array, Array]:
    """What the bounds say of each price, and where it is that of σ = 0."""
    xp, (floor, ceiling) = namespace(price), price_bounds(options)
    spot, strike = options[:2]
    rounding = xp.where(floor > 0, 4 * xp.finfo(price.dtype).eps * xp.maximum(spot, strike), 0)
    intrinsic = xp.where(options.call, spot - strike, strike - spot)
    causes = {
        Cause.INVALID: ~valid | xp.isnan(price),
        Cause.EXPIRED: options.maturity == 0,
        Cause.BELOW_BOUND: price < floor - rounding,
        Cause.INTRINSIC: (intrinsic > 0) & (price <= intrinsic + rounding),
        Cause.ABOVE_BOUND: price >= ceiling,
    }
    codes = [xp.int32(cause) for cause in causes]
    return xp.select([*causes.values()], codes, xp.int32(Cause.NONE)), price <= floor + rounding


def _search(
    pricer: _Pricer, price: Array, options: Options, allowed: Array, live: Array
) -> tuple[Array, Array]:
    """The vol, and whether the true price there is within the tolerance."""
    xp, floor = namespace(price), price_bounds(options)[0]
    twice = jax.tree.map(lambda x: xp.tile(x, 2), options)
    eps = float(xp.finfo(price.dtype).eps)

    def step(state: _State) -> tuple[_State, Array]:
        search, _, moving = state
        # An option that has stopped need not be priced again.
        each_allowed = xp.tile(xp.where(moving, allowed, xp.inf), 2)
        value, error = pricer(twice._replace(sigma=bumped_pair(search.sigma)), each_allowed)
        search, change = search_step(search, value - xp.tile(floor, 2), price - floor)
        miss = xp.abs(value[: len(price)] - price)
        rounding = 2 * eps * xp.where(floor > 0, xp.maximum(*options[:2]), price)
        unsettled = (change > eps**0.6) & (miss > rounding)
        # Within rounding of the price, a further step would only follow the noise.
        search = search._replace(sigma=xp.where(unsettled, search.sigma, state[0].sigma))
        moved = search, miss + error[: len(price)] <= allowed, unsettled
        state = jax.tree.map(lambda new, old: xp.where(moving, new, old), moved, state)
        return state, state[2]

    start = start_search(options, price - floor), price < 0, live & (price > 0)
    search, found, _ = iterate(step, start, _MAX_STEPS)
    return search.sigma, found
