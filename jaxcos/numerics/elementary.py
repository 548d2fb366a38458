"""Elementary functions as polynomials in real arithmetic.

XLA on CPU calls the C library for sin, log and atan2 one element at a time, and its complex
functions are slower still. The versions here vectorise, and are right to a few units of rounding.
Throughout, z is complex and x and y are real.

Most have a `custom_jvp` rule, so that a derivative does not differentiate each term of a polynomial
and higher derivatives stay small. JAX drops such rules after reverse mode through a `scan`, so each
function's body must have the right derivatives too.

A quotient is often written as a product with a reciprocal that is used once, which XLA fuses into
the kernel that uses it. `hints.py` explains why that matters.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.hints import fusion_barrier, keep_fused
from jaxcos.numerics.types import BoolArray, ComplexArray

# π as a sum of three parts, by the size of a float in bytes, for Cody and Waite's range reduction.
# The first two parts have so few bits that they multiply by a whole number without rounding.
_PI_PARTS = {
    8: (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
    4: (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7),
}
# Just above π/2, the largest angle that the range reduction leaves if it has any digits to work on.
_MAX_REDUCED_ANGLE = 1.6
# With this many terms, each of the next three series omits less than 2e-17 on its range.
_TERMS = 11
# The Taylor series of sin(x)/x and cos(x) in x², for |x| ≤ π/2.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_TERMS)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(_TERMS)]
# The Taylor series of atanh(t)/t in t², which is also that of atan(t)/t in −t², for |t| ≤ 0.2.
_ATANH = [1 / (2 * k + 1) for k in range(_TERMS)]
# The Taylor series of ln(1 + z)/z, and the |z|² below which it is used. It omits less than 1e-18.
_LOG1P_RATIO = [(-1) ** k / (k + 1) for k in range(6)]
_LOG1P_RATIO_LIMIT = 1e-6
# The Taylor series of (eˣ − 1)/x, and the |x| below which it is used. It omits less than 3e-18.
EXPM1_RATIO = [1 / math.factorial(k + 1) for k in range(15)]
_EXPM1_RATIO_LIMIT = 0.5


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return Σ coefficients[k] x^k by Horner's rule, for two coefficients or more."""
    total = x * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.jit
def cis(angle: Array) -> Array:
    """Return exp(i·angle) = cos(angle) + i sin(angle), for a real angle."""
    # Subtracting nπ brings the angle into [−π/2, π/2], and changes the result by the sign (−1)^n.
    n = jnp.round(angle * (1 / math.pi))
    for part in _PI_PARTS[angle.dtype.itemsize]:
        angle = angle - n * part
    # An angle too large to have any digits left must still give a bounded result.
    angle = jnp.clip(angle, -_MAX_REDUCED_ANGLE, _MAX_REDUCED_ANGLE)
    parity = n - 2 * jnp.floor(0.5 * n)
    sign = 1 - 2 * parity
    square = angle * angle
    return lax.complex(sign * polynomial(_COSINE, square), sign * angle * polynomial(_SINE, square))


def scale(z: Array, factor: Array) -> Array:
    """Return a complex number times a real one, in two multiplications instead of four."""
    return lax.complex(z.real * factor, z.imag * factor)


def complex_where(condition: BoolArray, if_true: ComplexArray, if_false: ComplexArray) -> Array:
    """Return `jnp.where(condition, if_true, if_false)` for complex values.

    The real and imaginary parts are selected separately, because XLA does not vectorise a chain of
    selections between complex numbers.
    """
    real = jnp.where(condition, jnp.real(if_true), jnp.real(if_false))
    imag = jnp.where(condition, jnp.imag(if_true), jnp.imag(if_false))
    return lax.complex(real, imag)


def abs_squared(z: Array) -> Array:
    """Return the squared modulus |z|²."""
    return z.real * z.real + z.imag * z.imag


@jax.custom_jvp
@jax.jit
def exp(z: Array) -> Array:
    """Return the complex exponential."""
    return scale(cis(z.imag), keep_fused(jnp.exp(z.real)))


@exp.defjvp
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (tangent,) = primals, tangents
    # The value is stored, or the kernel of every derivative would compute it again.
    value = fusion_barrier(exp(z))
    return value, tangent * value


@jax.custom_jvp
@jax.jit
def expm1(z: Array) -> Array:
    """Return exp(z) − 1 for complex z, accurately near 0."""
    # For z = x + iy, the real part e^x cos y − 1 is (e^x − 1) − 2 e^x sin²(y/2), and the imaginary
    # part is 2 e^x sin(y/2) cos(y/2). Neither form subtracts 1.
    half_angle = cis(0.5 * z.imag)
    factor = 2 * jnp.exp(z.real) * half_angle.imag
    return lax.complex(jnp.expm1(z.real) - factor * half_angle.imag, factor * half_angle.real)


expm1.defjvps(lambda tangent, _value, z: tangent * exp(z))


@jax.jit
def real_expm1(x: Array) -> Array:
    """Return eˣ − 1, accurately near 0. It shares its exponential with any other use of eˣ."""
    is_small = jnp.abs(x) < _EXPM1_RATIO_LIMIT
    small_x = jnp.where(is_small, x, 0)
    return jnp.where(is_small, x * polynomial(EXPM1_RATIO, small_x), keep_fused(jnp.exp(x)) - 1)


@jax.custom_jvp
@jax.jit
def reciprocal(z: Array) -> Array:
    """Return 1/z, provided that |z|² neither underflows nor overflows."""
    return scale(z.conj(), keep_fused(1 / abs_squared(z)))


reciprocal.defjvps(lambda tangent, value, _z: -tangent * (value * value))


@jax.custom_jvp
@jax.jit
def sqrt(z: Array) -> Array:
    """Return the principal square root of a complex number other than 0."""
    # The root's part of larger size has a formula without cancellation. The other part follows,
    # since twice their product is Im z.
    larger = keep_fused(jnp.sqrt(0.5 * (jnp.sqrt(abs_squared(z)) + jnp.abs(z.real))))
    smaller = 0.5 * z.imag * (1 / larger)
    in_right_half = z.real >= 0
    return lax.complex(
        jnp.where(in_right_half, larger, jnp.abs(smaller)),
        jnp.where(in_right_half, smaller, jnp.where(z.imag < 0, -larger, larger)),
    )


sqrt.defjvps(lambda tangent, value, _z: tangent * (0.5 * reciprocal(value)))


def _log_of_positive(x: Array, x_minus_one: Array) -> Array:
    """Return ln x for a positive x that is not subnormal, given x − 1 to full relative accuracy.

    The bits of x give x = 2^e·m, with a whole e and √½ ≤ m < √2. Then ln m = 2 atanh(t) for
    t = (m − 1)/(m + 1), and |t| < 0.18.
    """
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    root_half_bits = np.asarray(math.sqrt(0.5), x.dtype).view(integer)
    exponent = (lax.bitcast_convert_type(x, integer) - root_half_bits) >> info.nmant
    mantissa_bits = lax.bitcast_convert_type(x, integer) - (exponent << info.nmant)
    # These are the bits of dm/dx = 2^−e. A float stores its exponent plus the bias maxexp − 1.
    slope_bits = jnp.maximum(info.maxexp - 1 - exponent, 1) << info.nmant
    mantissa = lax.bitcast_convert_type(mantissa_bits, x.dtype)
    slope = lax.bitcast_convert_type(slope_bits, x.dtype)
    # Operations on bits have no derivative, so that of m is supplied by a term whose value is 0.
    m_minus_one = jnp.where(
        exponent == 0, x_minus_one, mantissa - 1 + slope * (x - lax.stop_gradient(x))
    )
    t = m_minus_one * (1 / (2 + m_minus_one))
    log_power_of_two = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    return log_power_of_two + 2 * t * polynomial(_ATANH, t * t)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return the real logarithm."""
    is_regular = (x > 0) & (x < jnp.inf)
    special_value = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where(is_regular, _log_of_positive(x, x - 1), special_value)


log.defjvps(lambda tangent, _value, x: tangent / x)


def log_ratio(x: Array, y: Array) -> Array:
    """Return ln(x/y), computed once however many kernels use it."""
    return fusion_barrier(log(x / y))


def sinh_and_cosh(y: Array) -> tuple[Array, Array]:
    """Return sinh y and cosh y from exponentials. JAX's own each compile to several kernels."""
    growing = 0.5 * keep_fused(jnp.exp(y))
    decaying = 0.5 * keep_fused(jnp.exp(-y))
    return growing - decaying, growing + decaying


def _argument(x: Array, y: Array) -> Array:
    """Return the argument of x + iy, which is atan2(y, x)."""
    # Reflections bring the angle into [0, π/4].
    is_steep = jnp.abs(y) > jnp.abs(x)
    opposite = jnp.abs(jnp.where(is_steep, x, y))
    adjacent = jnp.abs(jnp.where(is_steep, y, x))

    # A rotation by 0, π/8 or π/4 then brings it within π/16 of 0, where its tangent t is below 0.2.
    above_first = opposite > math.tan(math.pi / 16) * adjacent
    above_second = opposite > math.tan(3 * math.pi / 16) * adjacent
    tan_rotation = jnp.where(above_second, 1.0, jnp.where(above_first, math.tan(math.pi / 8), 0.0))
    rotation = jnp.where(above_second, math.pi / 4, jnp.where(above_first, math.pi / 8, 0.0))
    t = (opposite - tan_rotation * adjacent) * (1 / (adjacent + tan_rotation * opposite))
    angle = rotation + t * polynomial(_ATANH, -t * t)

    # Undo the reflections.
    angle = jnp.where(is_steep, math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@jax.custom_jvp
@jax.jit
def log1p(z: Array, one_plus: Array) -> Array:
    """Return the principal complex ln(1 + z).

    The caller gives both z and `one_plus` = 1 + z, each to full relative accuracy, so that the
    result is accurate both near z = 0 and near z = −1.
    """
    squared_modulus = abs_squared(one_plus)
    squared_modulus_minus_one = z.real * (2 + z.real) + z.imag * z.imag
    real = 0.5 * _log_of_positive(squared_modulus, squared_modulus_minus_one)
    return lax.complex(real, _argument(one_plus.real, one_plus.imag))


# The two arguments have the same tangent, which must be counted only once.
log1p.defjvps(None, lambda tangent, _value, _z, one_plus: tangent * reciprocal(one_plus))


def log1p_ratio(z: Array, one_plus: Array) -> Array:
    """Return ln(1 + z)/z, which is smooth through z = 0. The arguments are those of `log1p`."""
    is_small = abs_squared(z) < _LOG1P_RATIO_LIMIT
    # Each branch gets a harmless argument where it is not used, or its NaN would reach gradients.
    series = polynomial(_LOG1P_RATIO, jnp.where(is_small, z, 0))
    return jnp.where(is_small, series, log1p(z, one_plus) * reciprocal(jnp.where(is_small, 1, z)))


def times_i(u: ComplexArray) -> Array:
    """Return iu for a real or complex u, as a complex array of the default precision."""
    u = jnp.asarray(u, complex)
    return lax.complex(-u.imag, u.real)
