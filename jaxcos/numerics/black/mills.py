"""Mills' ratio R(a) = Φ(−a)/φ(a) for a ≥ −1, and its differences without cancellation."""

import functools
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import namespace

# The Chebyshev series of (a + 5)·R(a) in u = 8/(a + 5) − 1, which maps a ≥ −1 onto (−1, 1]: the
# cosine transform of its values at 64 Chebyshev nodes, taken with mpmath at 50 digits.
_CHEBYSHEV = (
    4.700543336367896, 5.5138192563684205, 2.5032263730323994, 0.8919591321739181,
    0.24506012750384568, 0.04854927981056546, 0.00546000862239628, -0.00020563783277572912,
    -0.00019037186739312024, -1.943961936533799e-05, 4.23327507318556e-06, 1.07800156261294e-06,
    -8.538108958821e-08, -4.751399725455e-08, 1.92730853027e-09, 2.11336054006e-09,
    -7.861319275e-11, -9.88467906e-11, 6.05922015e-12, 4.76045487e-12,
    -5.3487432e-13, -2.227457e-13, 4.437765e-14, 9.01659e-15,
    -3.33495e-15, -2.0593e-16, 2.215e-16, -1.268e-17,
)  # fmt: skip
# Terms that bring the slope of the series, and not only its value, to rounding error.
_TERMS = {4: 14, 8: 28}


def mills_pair(a: Array, gap: Array, terms: int | None = None) -> tuple[Array, Array]:
    """R(a + gap) and R(a) − R(a + gap), each to full relative accuracy however small the gap.

    Horner's rule gives a polynomial's divided difference along with its value, so no two nearby
    numbers are subtracted. Fewer `terms` give a rougher result sooner.
    """
    series, xp = _monomials(terms or _TERMS[a.dtype.itemsize]).astype(a.dtype), namespace(a, gap)
    near, far = 1 / (a + 5), 1 / (a + gap + 5)
    u_near, u_far = 8 * near - 1, 8 * far - 1
    value = slope = xp.full_like(a, series[-1])
    # lax traces several times faster than the operators do.
    add: Any
    times: Any
    add, times = (np.add, np.multiply) if xp is np else (lax.add, lax.mul)
    for coefficient in series[-2:0:-1]:
        value = add(times(value, u_far), coefficient)
        slope = add(times(slope, u_near), value)
    value = value * u_far + series[0]
    return far * value, gap * far * near * (value + 8 * near * slope)


def mills_ratio(a: Array) -> Array:
    """R(a) alone."""
    return mills_pair(a, namespace(a).zeros_like(a))[0]


@functools.cache
def _monomials(terms: int) -> np.ndarray:
    return np.polynomial.chebyshev.cheb2poly(_CHEBYSHEV[:terms])
