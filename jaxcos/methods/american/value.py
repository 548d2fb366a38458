"""American calls and puts at one resolution, on NumPy or JAX arrays.

A call is the put with spot and strike exchanged, and rate and dividend too (McDonald and Schroder,
1998). The put's boundary depends only on rT, qT and σ√T, so one serves every strike and spot.
"""

from typing import NamedTuple

import jax

from jaxcos.methods.american.arrays import Array, constant
from jaxcos.methods.american.boundary import Boundary, solve_boundary
from jaxcos.methods.american.premium import european_put, put_on
from jaxcos.methods.american.scheme import Scheme
from jaxcos.numerics.arrays import namespace

# By the size of a float, the σ√T below which rounding spoils gamma and the spot is as if certain.
_CERTAIN = {8: 2e-11, 4: 4e-6}


class Options(NamedTuple):
    """Flat arrays of one length, and of one floating type but for `call`."""

    spot: Array
    strike: Array
    maturity: Array
    rate: Array
    dividend: Array
    sigma: Array
    call: Array


def exercise_boundary(
    maturity: Array, rate: Array, dividend: Array, sigma: Array, call: Array, scheme: Scheme
) -> Boundary:
    """The boundary for every spot and strike in each market."""
    r, q, deviation, _ = _put_market(maturity, rate, dividend, sigma, call)
    return solve_boundary(r, q, deviation, scheme)


def boundary_of_each(boundaries: Boundary, index: Array, scheme: Scheme) -> Boundary:
    """Each option's boundary, where `index` tells which of a few it shares."""

    def take(x: Array) -> Array:
        return x.reshape(*x.shape[:-1], scheme.sides, -1)[..., index].reshape(*x.shape[:-1], -1)

    return jax.tree.map(take, boundaries)


def price_on(boundary: Boundary, options: Options, scheme: Scheme) -> tuple[Array, Array]:
    """Values and errors, given each option's boundary."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, deviation, certain = _put_market(*options[2:])
    value, error = put_on(boundary, x, european_put(x, r, q, deviation), scheme)

    # Lifting the value onto its bound must not flatten the derivatives next to the boundary.
    floor = _certain_put(x, r, q)
    value = xp.where(certain, floor, value + constant(xp.maximum(floor - value, 0)))
    size = xp.exp(xp.maximum(xp.maximum(-r, xp.minimum(x, 0) - q), 0))
    noise = options.sigma * xp.sqrt(constant(options.maturity))
    rounding = xp.finfo(x.dtype).eps * (6 + xp.abs(r - q))
    error = xp.where(certain, noise * size, error) + rounding * size
    return strike * value, constant(strike * error)


def price_at(options: Options, scheme: Scheme) -> tuple[Array, Array]:
    """Values and errors."""
    return price_on(exercise_boundary(*options[2:], scheme), options, scheme)


def european_price(options: Options) -> Array:
    """The value without early exercise."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, deviation, certain = _put_market(*options[2:])
    forward_value = xp.maximum(-xp.exp(-r) * xp.expm1(x + r - q), 0)
    return strike * xp.where(certain, forward_value, european_put(x, r, q, deviation))


def price_bounds(options: Options) -> tuple[Array, Array]:
    """The prices at σ = 0 and as σ → ∞."""
    xp = namespace(options.spot)
    x, strike = _put_terms(options)
    r, q, _, _ = _put_market(*options[2:])
    return strike * _certain_put(x, r, q), strike * xp.exp(xp.maximum(-r, 0))


def _put_terms(options: Options) -> tuple[Array, Array]:
    """The equivalent put's ln(S/K) and K."""
    xp = namespace(options.spot)
    x = xp.log(options.spot / options.strike)
    return xp.where(options.call, -x, x), xp.where(options.call, options.spot, options.strike)


def _put_market(
    maturity: Array, rate: Array, dividend: Array, sigma: Array, call: Array
) -> tuple[Array, Array, Array, Array]:
    """The equivalent put's rT, qT and σ√T; and where the last is negligible and stands at 1."""
    xp = namespace(maturity)
    certain = sigma * sigma * maturity < _CERTAIN[maturity.dtype.itemsize] ** 2
    deviation = xp.where(certain, 1, sigma) * xp.sqrt(xp.where(certain, 1, maturity))
    r, q = xp.where(call, dividend, rate), xp.where(call, rate, dividend)
    return r * maturity, q * maturity, deviation, certain


def _certain_put(x: Array, r: Array, q: Array) -> Array:
    """The largest of 0 and e^(−rt) − S e^(−qt) for 0 ≤ t ≤ 1."""
    xp = namespace(x)

    def payoff(t: Array) -> Array:
        return -xp.exp(-r * t) * xp.expm1(x + (r - q) * t)

    def larger(a: Array, b: Array) -> Array:
        return xp.where(b > a, b, a)

    # It peaks, if at all, where r = q·S·e^((r − q)t), and by no more than |r|.
    eps = xp.finfo(x.dtype).eps
    peaks = ((r > eps) & (q - r > eps)) | ((r < -eps) & (r - q > eps))
    t = (xp.log(xp.where(peaks, r, 1) / xp.where(peaks, q, 1)) - x) / xp.where(peaks, r - q, 1)
    peaks &= (t > 0) & (t < 1)
    best = larger(larger(payoff(1), payoff(0)), payoff(xp.where(peaks, t, 0)))
    return xp.where(best > 0, best, 0)
