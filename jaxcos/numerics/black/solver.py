"""The total vol of a call with x = ln(K/F) ≥ 0: a closed-form guess and two Householder steps.

The price comes as factor·e^exponent, so that neither a plain price nor a logarithm loses digits
on the way in. Quotients are written as products with a reciprocal, which XLA on CPU fuses into
their consumers; a plain quotient that is used twice becomes a kernel of its own.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.black.formula import LOG_ROOT_TWO_PI, bracket

# The first step only has to reach 1e-4, for which a shorter series of Mills' ratio will do.
_ROUGH_TERMS = 10


def solve(x: Array, factor: Array, exponent: Array, price: Array, rest: Array) -> Array:
    """The total vol of `price` = factor·e^exponent, which may underflow; `rest` is 1 − price."""
    xp = namespace(x)
    s = _first_guess(x, factor, exponent, price, rest)
    # Match the smaller of price and rest, which is the one that holds the digits.
    high = rest < 0.5
    factor, exponent = xp.where(high, rest, factor), xp.where(high, 0, exponent)
    for terms in (_ROUGH_TERMS, None):
        s = _householder_step(s, x, factor, exponent, high, terms)
    return s


def _first_guess(x: Array, factor: Array, exponent: Array, price: Array, rest: Array) -> Array:
    """The total vol to within 7%.

    Choi, Huh and Su's lower bound takes the depth a from Φ(−a) = p = c(c + 1 + k)/(2c + k), for
    the price c and k = e^x − 1. Here Φ is inverted after Pólya, as a² = w·stretch with
    w = −ln(4p(1 − p)) and a stretch that rises from π/2 to 2. The constants in k and the stretch
    minimise the worst error in s on a grid of −9 ≤ a ≤ 1000 and 1e-7 ≤ x ≤ 100.
    """
    xp, k = namespace(x), 0.6 * x
    weight = 1 / xp.maximum(2 * price + k, 4 * np.finfo(x.dtype).tiny)
    q = k * weight * (rest - price) - 2 * price * weight * price  # 1 − 2p
    w = -exponent - _log(4 * ((price + k) * weight * rest) * (price + 1 + k) * (factor * weight))
    # w = −ln(1 − q²) cancels for small q, whose square may also underflow.
    central = xp.abs(q) < 0.1
    w = xp.where(central, q * q, w)
    shortfall = 2 - math.pi / 2 + xp.where(q > 0, 0.58 * w * (1 / (w + 0.05)), 0)
    stretch = 2 - shortfall * (1 / (1 + 0.07 * w))
    size = xp.where(central, xp.abs(q), 1) * xp.sqrt(xp.where(central, 1, w) * stretch)
    # Solve a = x/s − s/2 for s, where a has this size and the sign of q.
    total = size + xp.maximum(xp.sqrt(size * size + 2 * x), size)
    return xp.where(q > 0, 2 * x * (1 / total), total)


def _householder_step(
    s: Array, x: Array, factor: Array, exponent: Array, high: Array, terms: int | None
) -> Array:
    """A step of fourth order on g(s) = ln(price), or ln(1 − price) where `high`."""
    xp, h, t = namespace(x), x * (1 / s), 0.5 * s
    a = h - t
    ratio = bracket(h, s, high, terms)[0]
    inverse = 1 / ratio
    miss = exponent + 0.5 * a * a + LOG_ROOT_TWO_PI + _log(factor * inverse)
    # s·g′, s·g″/g′ and s²·g‴/g′: relative to s, so that nothing overflows when it is tiny.
    slope = xp.where(high, -s, s) * inverse
    second = a * (h + t) - slope
    third = second * (second - slope) - 3 * h * h - t * t
    newton = miss * (1 / slope)
    damping = 1 / (1 + newton * (second + third * newton * (1 / 6)))
    change = newton * (1 + 0.5 * second * newton) * damping
    # A wild step is overflow or rounding, at depths so great that the guess is exact already.
    return xp.where(xp.abs(change) < 0.5, s + s * change, s)


def _log(x: Any) -> Any:
    return np.log(x) if namespace(x) is np else el.log(x)
