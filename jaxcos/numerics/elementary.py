"""Elementary functions as polynomials in real arithmetic.

XLA on CPU calls the C library for sin, log and atan2 one element at a time, and its complex
functions are slower still. These versions vectorise and are right to a few units of rounding.
The complex ones carry their derivative as a rule, which keeps higher derivatives small. JAX drops
such rules inside a `scan`, so each body has the right derivatives too.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.hints import fusion_barrier, keep_fused

# π in three parts, of which the first two multiply by a whole number without rounding.
_PI_PARTS = {
    8: (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
    4: (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7),
}
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
# atanh(t)/t in t², and atan(t)/t in −t², for |t| ≤ 0.2.
_ODD_RECIPROCALS = [1 / (2 * k + 1) for k in range(11)]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ coefficients[k] x^k."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.jit
def cis(angle: Array) -> Array:
    """exp(i·angle) for a real angle."""
    half_turns = jnp.round(angle * (1 / math.pi))
    for part in _PI_PARTS[angle.dtype.itemsize]:
        angle = angle - half_turns * part
    # An angle too large to have any digits left must still give a bounded result.
    angle = jnp.clip(angle, -1.6, 1.6)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(0.5 * half_turns))
    square = angle * angle
    return lax.complex(sign * polynomial(_COSINE, square), sign * angle * polynomial(_SINE, square))


def scale(z: Array, factor: Array) -> Array:
    """A complex number times a real one, in two multiplications instead of four."""
    return lax.complex(z.real * factor, z.imag * factor)


def pick(condition: Any, chosen: Any, other: Array) -> Array:
    """`jnp.where` for complex values, part by part. A chain of whole ones does not vectorise."""
    parts = (jnp.where(condition, part(chosen), part(other)) for part in (jnp.real, jnp.imag))
    return lax.complex(*parts)


def norm(z: Array) -> Array:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@jax.custom_jvp
@jax.jit
def exp(z: Array) -> Array:
    """The complex exponential."""
    return scale(cis(z.imag), keep_fused(jnp.exp(z.real)))


@exp.defjvp
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = fusion_barrier(exp(*primals))
    return value, tangents[0] * value


@jax.custom_jvp
@jax.jit
def expm1(z: Array) -> Array:
    """exp(z) − 1 for complex z, accurate near 0."""
    half = cis(0.5 * z.imag)
    chord = 2 * jnp.exp(z.real) * half.imag
    return lax.complex(jnp.expm1(z.real) - chord * half.imag, chord * half.real)


expm1.defjvps(lambda tangent, _, z: tangent * exp(z))


@jax.custom_jvp
@jax.jit
def reciprocal(z: Array) -> Array:
    """1/z, for |z| between the square roots of the smallest and largest float."""
    return scale(z.conj(), keep_fused(1 / norm(z)))


reciprocal.defjvps(lambda tangent, value, _: -tangent * (value * value))


@jax.custom_jvp
@jax.jit
def sqrt(z: Array) -> Array:
    """The principal square root of a complex number other than 0."""
    larger = keep_fused(jnp.sqrt(0.5 * (jnp.sqrt(norm(z)) + jnp.abs(z.real))))
    smaller = 0.5 * z.imag * (1 / larger)
    right = z.real >= 0
    return lax.complex(
        jnp.where(right, larger, jnp.abs(smaller)),
        jnp.where(right, smaller, jnp.where(z.imag < 0, -larger, larger)),
    )


sqrt.defjvps(lambda tangent, value, _: tangent * (0.5 * reciprocal(value)))


def _log_parts(x: Array, minus_one: Array) -> Array:
    """ln x for a normal positive x, given x − 1 to full relative accuracy too."""
    info = jnp.finfo(x.dtype)
    bits = np.dtype(f"int{info.bits}")
    root_half = np.asarray(math.sqrt(0.5), x.dtype).view(bits)
    exponent = (lax.bitcast_convert_type(x, bits) - root_half) >> info.nmant
    mantissa, slope = (
        lax.bitcast_convert_type(pattern, x.dtype)
        for pattern in (
            lax.bitcast_convert_type(x, bits) - (exponent << info.nmant),
            jnp.maximum(info.maxexp - 1 - exponent, 1) << info.nmant,
        )
    )
    # Bits have no derivative, so a term that is 0 supplies it.
    excess = jnp.where(exponent == 0, minus_one, mantissa - 1 + slope * (x - lax.stop_gradient(x)))
    t = excess * (1 / (2 + excess))
    whole = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    return whole + 2 * t * polynomial(_ODD_RECIPROCALS, t * t)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The real logarithm."""
    ordinary = (x > 0) & (x < jnp.inf)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where(ordinary, _log_parts(x, x - 1), special)


log.defjvps(lambda tangent, _, x: tangent / x)


def log_ratio(x: Array, y: Array) -> Array:
    """ln(x/y), computed once however many kernels use it."""
    return fusion_barrier(log(x / y))


def sinh_and_cosh(y: Array) -> tuple[Array, Array]:
    """Both from exponentials, for a real y. JAX's own each compile to several kernels."""
    up, down = (0.5 * keep_fused(jnp.exp(power)) for power in (y, -y))
    return up - down, up + down


def _argument(x: Array, y: Array) -> Array:
    """atan2(y, x): turn the point to within π/16 of the real axis, then sum the series."""
    steep = jnp.abs(y) > jnp.abs(x)
    near, far = jnp.abs(jnp.where(steep, x, y)), jnp.abs(jnp.where(steep, y, x))
    second, third = near > math.tan(math.pi / 16) * far, near > math.tan(3 * math.pi / 16) * far
    slope = jnp.where(third, 1.0, jnp.where(second, math.tan(math.pi / 8), 0.0))
    turn = jnp.where(third, math.pi / 4, jnp.where(second, math.pi / 8, 0.0))
    t = (near - slope * far) * (1 / (far + slope * near))
    angle = turn + t * polynomial(_ODD_RECIPROCALS, -t * t)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@jax.custom_jvp
@jax.jit
def log1p(z: Array, one_plus: Array) -> Array:
    """The principal complex ln(1 + z). Given both z and 1 + z, it is accurate near 0 and −1."""
    modulus = _log_parts(norm(one_plus), z.real * (2 + z.real) + z.imag * z.imag)
    return lax.complex(0.5 * modulus, _argument(one_plus.real, one_plus.imag))


log1p.defjvps(None, lambda tangent, _, z, one_plus: tangent * reciprocal(one_plus))


def log1p_ratio(z: Array, one_plus: Array) -> Array:
    """ln(1 + z)/z, smooth through z = 0."""
    small = norm(z) < 1e-6
    series = polynomial([(-1) ** k / (k + 1) for k in range(6)], jnp.where(small, z, 0))
    return jnp.where(small, series, log1p(z, one_plus) * reciprocal(jnp.where(small, 1, z)))


def times_i(u: Array) -> Array:
    """iu, as a complex array of the default precision."""
    u = jnp.asarray(u, complex)
    return lax.complex(-u.imag, u.real)
