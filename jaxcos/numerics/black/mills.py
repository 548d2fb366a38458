"""Mills' ratio R(a) = Φ(−a)/φ(a) of the normal distribution, and its differences."""

import functools

import numpy as np
from jax import lax

from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray

#: The functions here hold for arguments from this one on.
MIN_ARGUMENT = -1
# u = _SCALE/(a + _SHIFT) − 1 maps a ≥ −1 onto (−1, 1]. R(a) falls like 1/a, so (a + _SHIFT)·R(a) is
# smooth in u up to a = ∞. The series below belongs to these values.
_SHIFT = 5
_SCALE = 8
# The Chebyshev series of (a + 5)·R(a) in u: the cosine transform of its values at 64 Chebyshev
# nodes, taken with mpmath at 50 digits.
_CHEBYSHEV = (
    4.700543336367896, 5.5138192563684205, 2.5032263730323994, 0.8919591321739181,
    0.24506012750384568, 0.04854927981056546, 0.00546000862239628, -0.00020563783277572912,
    -0.00019037186739312024, -1.943961936533799e-05, 4.23327507318556e-06, 1.07800156261294e-06,
    -8.538108958821e-08, -4.751399725455e-08, 1.92730853027e-09, 2.11336054006e-09,
    -7.861319275e-11, -9.88467906e-11, 6.05922015e-12, 4.76045487e-12,
    -5.3487432e-13, -2.227457e-13, 4.437765e-14, 9.01659e-15,
    -3.33495e-15, -2.0593e-16, 2.215e-16, -1.268e-17,
)  # fmt: skip
# By the size of a float in bytes, the number of terms that bring the slope of the series, and not
# only its value, to rounding error.
_TERMS = {4: 14, 8: 28}


def mills_pair(
    a: FloatArray, gap: FloatArray, terms: int | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return R(a + gap) and R(a) − R(a + gap), each to full relative accuracy for any gap ≥ 0.

    Horner's rule gives a polynomial's divided difference along with its value, so no two nearby
    numbers are subtracted. Fewer `terms` of the series give a rougher result sooner.
    """
    xp = namespace(a, gap)
    series = _power_series(terms or _TERMS[a.dtype.itemsize]).astype(a.dtype)
    per_first = 1 / (a + _SHIFT)
    per_second = 1 / (a + gap + _SHIFT)
    u_first = _SCALE * per_first - 1
    u_second = _SCALE * per_second - 1

    # The functions of `lax` trace several times faster than the operators + and * do.
    add = xp.add if xp is np else lax.add
    multiply = xp.multiply if xp is np else lax.mul
    # `value` is the series at u_second, and the divided difference is between that and u_first.
    value = divided_difference = xp.full_like(a, series[-1])
    for coefficient in reversed(series[1:-1]):
        value = add(multiply(value, u_second), coefficient)
        divided_difference = add(multiply(divided_difference, u_first), value)
    value = value * u_second + series[0]

    # The difference has the factor per_first − per_second = gap·per_first·per_second.
    second = per_second * value
    difference = gap * per_second * per_first * (value + _SCALE * per_first * divided_difference)
    return second, difference


def mills_ratio(a: FloatArray) -> FloatArray:
    """Return R(a)."""
    ratio, _ = mills_pair(a, namespace(a).zeros_like(a))
    return ratio


@functools.cache
def _power_series(terms: int) -> np.ndarray:
    """Return the first `terms` of the Chebyshev series, as coefficients of the powers of u."""
    return np.polynomial.chebyshev.cheb2poly(_CHEBYSHEV[:terms])
