"""The implied total vol s = vol·√T of a call, from a closed-form guess and two Householder steps.

The forward is 1 and x = ln(K/F) ≥ 0. As in `formula.py`, h = x/s and a = h − s/2. The number of
steps is fixed, so there is no loop to compile.

Quotients are written as products with a reciprocal, which XLA on CPU fuses into the kernels that
use them. A plain quotient that is used twice becomes a kernel of its own.
"""

import math

import numpy as np

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.black.formula import LOG_ROOT_TWO_PI, over_vega
from jaxcos.numerics.hints import fusion_barrier
from jaxcos.numerics.types import BoolArray, FloatArray

# A step of fourth order takes an error of 1e-4 to rounding. So the first step only has to reach
# 1e-4, for which this many terms of the series of Mills' ratio will do.
_ROUGH_TERMS = 10
# The guess is within 7%, so a relative step above this size comes from overflow or rounding. That
# happens only so far from the money that the guess is exact already, and the step is not taken.
_MAX_RELATIVE_STEP = 0.5

# The constants of the first guess. They are fitted: together they minimise its worst error in s on
# a grid of −9 ≤ a ≤ 1000 and 1e-7 ≤ x ≤ 100.
_K_PER_X = 0.6
_CORRECTION = 0.58
_CORRECTION_ONSET = 0.05
_STRETCH_RATE = 0.07
# For |q| below this limit, w = −ln(1 − q²) is replaced by q², which is within 0.5% of it.
_SMALL_Q = 0.1


def solve(
    x: FloatArray,
    factor: FloatArray,
    exponent: FloatArray,
    price: FloatArray,
    complement: FloatArray,
) -> FloatArray:
    """Return the total vol of the call whose price is factor·e^exponent.

    In that form, neither a plain price nor a logarithm loses digits on the way in. `price` is the
    product, which may have underflowed, and `complement` is 1 − price to full relative accuracy.
    """
    xp = namespace(x)
    s = _stored(_first_guess(x, factor, exponent, price, complement))
    # The steps match the smaller of the price and its complement, which holds the digits.
    use_complement = complement < 0.5
    factor = xp.where(use_complement, complement, factor)
    exponent = xp.where(use_complement, 0, exponent)
    s = _stored(_householder_step(s, x, factor, exponent, use_complement, _ROUGH_TERMS))
    return _stored(_householder_step(s, x, factor, exponent, use_complement))


def _first_guess(
    x: FloatArray,
    factor: FloatArray,
    exponent: FloatArray,
    price: FloatArray,
    complement: FloatArray,
) -> FloatArray:
    """Return the total vol to within 7%.

    Choi, Huh and Su's lower bound takes a from Φ(−a) = p = c(c + 1 + k)/(2c + k), for the price c
    and k = e^x − 1. Here k is a fitted multiple of x instead. Φ is inverted after Pólya, as
    a² = w·stretch with w = −ln(4p(1 − p)), but with a stretch that rises from his π/2 at a = 0 to
    its limit of 2 in the tails.
    """
    xp = namespace(x)
    k = _K_PER_X * x
    # The floor keeps the reciprocal finite at the money, where the price may have underflowed.
    per_divisor = 1 / xp.maximum(2 * price + k, 4 * np.finfo(x.dtype).tiny)
    # q = 1 − 2p has the sign of a.
    q = k * per_divisor * (complement - price) - 2 * price * per_divisor * price
    one_minus_p = (price + k) * per_divisor * complement
    w = -exponent - _log(4 * one_minus_p * (price + 1 + k) * (factor * per_divisor))
    # That logarithm cancels for small q.
    small_q = xp.abs(q) < _SMALL_Q
    w = xp.where(small_q, q * q, w)

    correction = xp.where(q > 0, _CORRECTION * w * (1 / (w + _CORRECTION_ONSET)), 0)
    stretch = 2 - (2 - math.pi / 2 + correction) * (1 / (1 + _STRETCH_RATE * w))
    # A small q stays outside the root, since its square may underflow.
    abs_a = xp.where(small_q, xp.abs(q), 1) * xp.sqrt(xp.where(small_q, 1, w) * stretch)

    # a = x/s − s/2 is a quadratic in s. Each sign of a has a form of its root without cancellation.
    total = abs_a + xp.maximum(xp.sqrt(abs_a * abs_a + 2 * x), abs_a)
    return xp.where(q > 0, 2 * x * (1 / total), total)


def _householder_step(
    s: FloatArray,
    x: FloatArray,
    factor: FloatArray,
    exponent: FloatArray,
    use_complement: BoolArray,
    terms: int | None = None,
) -> FloatArray:
    """Return s after one step of fourth order towards g(s) = ln(factor) + exponent.

    g is ln(price), or ln(1 − price) where `use_complement` holds.
    """
    xp = namespace(x)
    h = x * (1 / s)
    half_s = 0.5 * s
    a = h - half_s
    ratio, _ = over_vega(h, s, use_complement, terms)
    per_ratio = 1 / ratio
    residual = exponent + 0.5 * a * a + LOG_ROOT_TWO_PI + _log(factor * per_ratio)

    # These are s·g′, s·g″/g′ and s²·g‴/g′. The powers of s keep them finite when s is tiny.
    first = xp.where(use_complement, -s, s) * per_ratio
    second = a * (h + half_s) - first
    third = second * (second - first) - 3 * h * h - half_s * half_s

    newton_step = residual * (1 / first)
    per_divisor = 1 / (1 + newton_step * (second + third * newton_step * (1 / 6)))
    relative_step = newton_step * (1 + 0.5 * second * newton_step) * per_divisor
    return xp.where(xp.abs(relative_step) < _MAX_RELATIVE_STEP, s + s * relative_step, s)


def _log(x: FloatArray) -> FloatArray:
    """Return ln x, in JAX by the version that vectorises."""
    return np.log(x) if namespace(x) is np else el.log(x)


def _stored(s: FloatArray) -> FloatArray:
    """Return s, in JAX from a kernel of its own. JAX 0.12 would make all stages one slow kernel."""
    return s if namespace(s) is np else fusion_barrier(s)
