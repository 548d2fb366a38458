"""The American implied vol, with derivatives by the implicit function theorem."""

import enum

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcos.methods.american.arrays import iterate, with_derivatives
from jaxcos.methods.american.price import Options, price_bounds
from jaxcos.methods.american.refine import (
    DEFAULT_TOLERANCE,
    allowed_error,
    american_price,
    checked,
)
from jaxcos.methods.american.search import Search, bumped_pair, search_step, start_search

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


@jax.jit
def american_vol(
    price: Array, options: Options, tol: ArrayLike = DEFAULT_TOLERANCE
) -> tuple[Array, Array]:
    """The σ at which `american_price` gives `price`, or else NaN; and a `Cause` for each.

    `options.sigma` is not read. The derivatives of a vol that is 0 or NaN are 0.
    """
    valid, options = checked(options._replace(sigma=jnp.zeros_like(price)))
    cause, at_floor = _classify(*lax.stop_gradient((price, options)), valid)
    live = (cause == Cause.NONE.value) & ~at_floor
    harmless = zip((price, *options), (0.1, 1, 1, 1, 0, 0, 0, False), strict=True)
    price, *fields = (jnp.where(live, x, other) for x, other in harmless)
    options = Options(*fields)

    sigma, vega, found = _search(*lax.stop_gradient((price, options, tol)))
    # A step must not move the root, where the price may be too flat for Newton's method.
    slope = jnp.where(vega > 0, vega, jnp.inf)

    def step(sigma: Array) -> Array:
        miss = american_price(options._replace(sigma=sigma), tol)[0] - price
        return sigma - (miss - lax.stop_gradient(miss)) / slope

    sigma = with_derivatives(step, sigma)
    cause = jnp.where(live & ~found, Cause.MISSED.value, cause)
    return jnp.where(cause == Cause.NONE.value, jnp.where(live, sigma, 0), jnp.nan), cause


def _classify(price: Array, options: Options, valid: Array) -> tuple[Array, Array]:
    """What the bounds say of each price, and where it is that of σ = 0."""
    floor, ceiling = price_bounds(options)
    spot, strike = options[:2]
    rounding = jnp.where(floor > 0, 4 * jnp.finfo(price.dtype).eps * jnp.maximum(spot, strike), 0)
    intrinsic = jnp.where(options.call, spot - strike, strike - spot)
    causes = {
        Cause.INVALID: ~valid | jnp.isnan(price),
        Cause.EXPIRED: options.maturity == 0,
        Cause.BELOW_BOUND: price < floor - rounding,
        Cause.INTRINSIC: (intrinsic > 0) & (price <= intrinsic + rounding),
        Cause.ABOVE_BOUND: price >= ceiling,
    }
    codes = [jnp.int32(cause) for cause in causes]
    return jnp.select([*causes.values()], codes, jnp.int32(Cause.NONE)), price <= floor + rounding


def _search(price: Array, options: Options, tol: ArrayLike) -> tuple[Array, Array, Array]:
    """The vol, the vega, and whether the true price there is within the tolerance."""
    floor = price_bounds(options)[0]
    twice = jax.tree.map(lambda x: jnp.tile(x, 2), options)
    allowed, eps = allowed_error(options, tol), float(jnp.finfo(price.dtype).eps)

    def step(state: _State) -> tuple[_State, Array]:
        search, _, moving = state
        # An option that has stopped need not be refined again.
        each_tol = jnp.tile(jnp.where(moving, jnp.asarray(tol, price.dtype), jnp.inf), 2)
        value, error, _ = american_price(twice._replace(sigma=bumped_pair(search.sigma)), each_tol)
        search, change = search_step(search, value - jnp.tile(floor, 2), price - floor)
        miss = jnp.abs(value[: len(price)] - price)
        rounding = 2 * eps * jnp.where(floor > 0, jnp.maximum(*options[:2]), price)
        unsettled = (change > eps**0.6) & (miss > rounding)
        # Within rounding of the price, a further step would only follow the noise.
        search = search._replace(sigma=jnp.where(unsettled, search.sigma, state[0].sigma))
        moved = search, miss + error[: len(price)] <= allowed, unsettled
        state = jax.tree.map(lambda new, old: jnp.where(moving, new, old), moved, state)
        return state, state[2]

    start = start_search(options, price - floor), price < 0, price > 0
    search, found, _ = iterate(step, start, _MAX_STEPS)
    return search.sigma, search.vega, found
