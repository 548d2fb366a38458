"""American calls and puts at one discretisation, on NumPy or JAX arrays.

A call is the put with spot and strike exchanged, and rate and dividend too (McDonald and Schroder,
1998). The put's boundary depends only on rT, qT and σ√T, so one serves every strike and spot.
Below, x is that put's ln(S/K), and r and q stand for its rT and qT.
"""

from typing import NamedTuple

import jax

from jaxcos.methods.american.boundary import Boundary, solve_boundary
from jaxcos.methods.american.discretisation import Discretisation
from jaxcos.methods.american.premium import american_put, european_put
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray, IntArray

# Below this σ√T rounding spoils gamma, so the spot is taken as deterministic. The keys are the
# numbers of bytes in a float.
_MIN_DEVIATION = {8: 2e-11, 4: 4e-6}
# An empirical allowance, in machine epsilons, for the rounding of the terms that make up a price.
_ROUNDING_EPSILONS = 6


class BlackOptions(NamedTuple):
    """Options that each have their own market and vol, as flat arrays of one length."""

    spot: FloatArray
    strike: FloatArray
    maturity: FloatArray
    rate: FloatArray
    dividend: FloatArray
    sigma: FloatArray
    call: BoolArray

    def boundary_inputs(self) -> "BoundaryInputs":
        return BoundaryInputs(self.maturity, self.rate, self.dividend, self.sigma, self.call)


class BoundaryInputs(NamedTuple):
    """All that an exercise boundary depends on: an option's terms without its spot and strike."""

    maturity: FloatArray
    rate: FloatArray
    dividend: FloatArray
    sigma: FloatArray
    call: BoolArray


class _PutMarket(NamedTuple):
    """The market of the equivalent put, with its maturity as the unit of time."""

    r: FloatArray
    q: FloatArray
    deviation: FloatArray  #: σ√T, or a placeholder of 1 where the spot is deterministic.
    is_deterministic: BoolArray


def exercise_boundary(inputs: BoundaryInputs, discretisation: Discretisation) -> Boundary:
    """Return the boundary of each equivalent put, which serves every spot and strike."""
    market = _put_market(inputs)
    return solve_boundary(market.r, market.q, market.deviation, discretisation)


def take_boundaries(shared: Boundary, index: IntArray, discretisation: Discretisation) -> Boundary:
    """Return each option's boundary, where `index` says which of the `shared` ones it has."""

    def take(array: AnyArray) -> AnyArray:
        leading = array.shape[:-1]
        upper_and_lower = array.reshape(*leading, discretisation.boundaries, -1)
        return upper_and_lower[..., index].reshape(*leading, -1)

    return jax.tree.map(take, shared)


def price_on_boundary(
    boundary: Boundary, options: BlackOptions, discretisation: Discretisation
) -> tuple[FloatArray, FloatArray]:
    """Return the prices and estimates of their errors, given each option's boundary."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, deviation, is_deterministic = _put_market(options.boundary_inputs())
    value, error = american_put(boundary, x, european_put(x, r, q, deviation), discretisation)

    # Lifting the value onto its lower bound must not flatten the derivatives next to the boundary.
    floor = _deterministic_put(x, r, q)
    value = xp.where(is_deterministic, floor, value + stop_gradient(xp.maximum(floor - value, 0)))

    # Errors scale with the largest of the strike, the discounted strike and the discounted asset.
    magnitude = xp.exp(xp.maximum(xp.maximum(-r, xp.minimum(x, 0) - q), 0))
    ignored_deviation = options.sigma * xp.sqrt(stop_gradient(options.maturity))
    # The rounding of an exponent is proportional to its size.
    rounding = xp.finfo(x.dtype).eps * (_ROUNDING_EPSILONS + xp.abs(r - q))
    error = xp.where(is_deterministic, ignored_deviation * magnitude, error) + rounding * magnitude
    return strike * value, stop_gradient(strike * error)


def price_at(
    options: BlackOptions, discretisation: Discretisation
) -> tuple[FloatArray, FloatArray]:
    """Return the prices and estimates of their errors, solving for each option's own boundary."""
    boundary = exercise_boundary(options.boundary_inputs(), discretisation)
    return price_on_boundary(boundary, options, discretisation)


def european_price(options: BlackOptions) -> FloatArray:
    """Return the prices without early exercise."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, deviation, is_deterministic = _put_market(options.boundary_inputs())
    at_zero_vol = xp.maximum(-xp.exp(-r) * xp.expm1(x + r - q), 0)
    return strike * xp.where(is_deterministic, at_zero_vol, european_put(x, r, q, deviation))


def price_bounds(options: BlackOptions) -> tuple[FloatArray, FloatArray]:
    """Return the American prices at σ = 0 and as σ → ∞."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, _, _ = _put_market(options.boundary_inputs())
    return strike * _deterministic_put(x, r, q), strike * xp.exp(xp.maximum(-r, 0))


def _put_terms(options: BlackOptions) -> tuple[FloatArray, FloatArray]:
    """Return the equivalent put's ln(S/K) and K."""
    xp = namespace(options.spot)
    x = xp.log(options.spot / options.strike)
    return xp.where(options.call, -x, x), xp.where(options.call, options.spot, options.strike)


def _put_market(inputs: BoundaryInputs) -> _PutMarket:
    maturity, rate, dividend, sigma, call = inputs
    xp = namespace(maturity)
    is_deterministic = sigma * sigma * maturity < _MIN_DEVIATION[maturity.dtype.itemsize] ** 2
    # The placeholder goes under the root, whose derivative at a maturity of 0 would be infinite.
    sigma = xp.where(is_deterministic, 1, sigma)
    deviation = sigma * xp.sqrt(xp.where(is_deterministic, 1, maturity))
    put_rate = xp.where(call, dividend, rate)
    put_dividend = xp.where(call, rate, dividend)
    return _PutMarket(put_rate * maturity, put_dividend * maturity, deviation, is_deterministic)


def _deterministic_put(x: FloatArray, r: FloatArray, q: FloatArray) -> FloatArray:
    """Return the put's price at σ = 0: the largest of 0 and e^(−rt) − S e^(−qt) for 0 ≤ t ≤ 1."""
    xp = namespace(x)

    def payoff(t: FloatArray) -> FloatArray:
        return -xp.exp(-r * t) * xp.expm1(x + (r - q) * t)

    def larger(a: FloatArray, b: FloatArray) -> FloatArray:
        """Unlike `maximum`, which would average the derivatives at a tie, this takes those of a."""
        return xp.where(b > a, b, a)

    # The payoff peaks, if at all, where r = q·S·e^((r − q)t). The peak exceeds the ends by no more
    # than |r|, so it is ignored for rates within rounding of 0.
    eps = xp.finfo(x.dtype).eps
    peaks = ((r > eps) & (q - r > eps)) | ((r < -eps) & (r - q > eps))
    t = (xp.log(xp.where(peaks, r, 1) / xp.where(peaks, q, 1)) - x) / xp.where(peaks, r - q, 1)
    peaks &= (t > 0) & (t < 1)
    best = larger(larger(payoff(1), payoff(0)), payoff(xp.where(peaks, t, 0)))
    return xp.where(best > 0, best, 0)
