"""The implied vol of an American price, or the reason that it has none, on NumPy or JAX arrays."""

import enum

import jax

from jaxcos.methods.american.search import Pricer, bachelier_guess, search_vol
from jaxcos.methods.american.value import BlackOptions
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# A price this many machine epsilons of the spot or strike from its lower bound counts as on it.
_ROUNDING_EPSILONS = 4
# An ordinary option stands in wherever no search is needed, so that the arithmetic stays finite.
_PLACEHOLDER = BlackOptions(spot=1, strike=1, maturity=1, rate=0, dividend=0, sigma=0, call=False)
_PLACEHOLDER_PRICE = 0.1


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
    pricer: Pricer,
    price: FloatArray,
    options: BlackOptions,
    valid: BoolArray,
    allowed: FloatArray,
    bounds: tuple[FloatArray, FloatArray],
    is_american: bool,
    step_tolerance: float,
) -> tuple[FloatArray, IntArray]:
    """Return the vol at which `pricer` gives `price` to within `allowed`, or NaN; and a `Cause`.

    `options.sigma` is not read. Options that are not `valid` must still hold ordinary values.
    `bounds` are the prices at σ = 0 and as σ → ∞. `step_tolerance` is as in `search_vol`.
    """
    xp = namespace(price)
    options = options._replace(sigma=xp.zeros_like(price))
    cause, is_at_floor = _classify(price, options, valid, bounds, is_american)
    needs_search = (cause == Cause.NONE.value) & ~is_at_floor
    price, options = jax.tree.map(
        lambda given, placeholder: xp.where(needs_search, given, placeholder),
        (price, options),
        (_PLACEHOLDER_PRICE, _PLACEHOLDER),
    )

    floor = xp.where(needs_search, bounds[0], 0)
    search = search_vol(
        pricer,
        price,
        options._replace(sigma=bachelier_guess(options, price - floor)),
        floor=floor,
        allowed=xp.where(needs_search, allowed, xp.inf),
        step_tolerance=step_tolerance,
    )
    is_found = search.price_error <= allowed
    cause = xp.where(needs_search & ~is_found, Cause.MISSED.value, cause)
    sigma = xp.where(needs_search, search.sigma, 0)
    return xp.where(cause == Cause.NONE.value, sigma, xp.nan), cause


def _classify(
    price: FloatArray,
    options: BlackOptions,
    valid: BoolArray,
    bounds: tuple[FloatArray, FloatArray],
    is_american: bool,
) -> tuple[IntArray, BoolArray]:
    """Return the first `Cause` that applies to each price, and whether it is the price at σ = 0."""
    xp = namespace(price)
    floor, ceiling = bounds
    spot, strike = options.spot, options.strike
    relative_rounding = _ROUNDING_EPSILONS * xp.finfo(price.dtype).eps
    rounding = xp.where(floor > 0, relative_rounding * xp.maximum(spot, strike), 0)
    intrinsic = xp.where(options.call, spot - strike, strike - spot)
    conditions = {
        Cause.INVALID: ~valid | xp.isnan(price),
        Cause.EXPIRED: options.maturity == 0,
        Cause.BELOW_BOUND: price < floor - rounding,
        Cause.INTRINSIC: is_american & (intrinsic > 0) & (price <= intrinsic + rounding),
        Cause.ABOVE_BOUND: price >= ceiling,
    }
    codes = [xp.int32(cause) for cause in conditions]
    cause = xp.select(list(conditions.values()), codes, xp.int32(Cause.NONE))
    return cause, price <= floor + rounding
