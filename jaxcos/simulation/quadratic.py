"""The law of one step of a square-root variance: the square of a normal variable's positive part.

Per unit of its mean, the next variance is R = ((μ + ηZ)⁺)² for a standard normal Z, where μ and η
give R the mean 1 and the right coefficient of variation c. For a small c the positive part never
acts, and this is the quadratic branch of Andersen's QE scheme (2008). For a large c it puts an atom
at 0, as the exponential branch of QE does. Unlike QE it has no switch at which a draw jumps, so the
derivative of a draw is an unbiased estimate of the derivative of a mean.

Below, b = μ/η, and ζ = (R − 1)/c is the draw scaled to the mean 0 and the variance 1.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.black.mills import mills_pair
from jaxcos.numerics.fusion import evaluate_once
from jaxcos.numerics.normal import normal_pdf
from jaxcos.numerics.types import FloatArray

# The positive part is ignored for a b above this, where it acts once in a billion draws.
_HIGHEST_B = 6.0
# At this b, R is 0 in all but three of ten million draws, so a larger c would change nothing.
_LOWEST_B = -5.0
# A polynomial of this degree gives b so closely that c is right to 1e-5.
_DEGREE = 12
# With this many terms, Mills' ratio is right to 1e-8.
_MILLS_TERMS = 14


class QuadraticLaw(NamedTuple):
    """The law of R, with an entry for each path."""

    variation: Array  #: c.
    centre: Array  #: μ.
    relative_width: Array  #: η/c, which stays finite as c goes to 0.
    b: Array  #: It has a meaning only where the law `is_truncated`.
    is_truncated: Array  #: Whether the positive part is taken into account.

    @classmethod
    def with_variation(cls, variation: Array) -> Self:
        least, most = _variation(np.array([_HIGHEST_B, _LOWEST_B])).tolist()
        is_truncated = variation > least
        # Each form gets a harmless c where it is not used, or its NaN would reach derivatives.
        small, large = jnp.where(is_truncated, least, variation), jnp.clip(variation, least, most)

        # Without the positive part, μ² + η² = 1 and 4μ²η² + 2η⁴ = c².
        squared_centre = jnp.sqrt(1 - 0.5 * small**2)
        plain = small, jnp.sqrt(squared_centre), 1 / jnp.sqrt(2 + 2 * squared_centre)

        b = evaluate_once(_b_for, large)
        width = evaluate_once(lambda b: 1 / jnp.sqrt(_second_moment(b)), b)
        truncated = large, b * width, width / large
        variation, centre, relative_width = (
            jnp.where(is_truncated, *pair) for pair in zip(truncated, plain, strict=True)
        )
        return cls(variation, centre, relative_width, b, is_truncated)

    def draw(self, normal: Array) -> tuple[Array, Array]:
        """R and ζ for these values of Z."""
        width = self.variation * self.relative_width
        ratio = jnp.maximum(self.centre + width * normal, 0) ** 2
        # This form of ζ does not divide by c, which is 0 for a variance that is not random.
        plain = self.relative_width * (2 * self.centre * normal + width * (normal**2 - 1))
        return ratio, jnp.where(self.is_truncated, (ratio - 1) * self._per_variation(), plain)

    def log_moment(self, weight: Array) -> Array:
        """ln E[exp(weight·ζ)]. It is finite if weight·η²/c is under 1/2."""
        # Where μ + ηZ > 0, the exponent is a quadratic in Z with these coefficients.
        of_square = weight * self.variation * self.relative_width**2
        of_normal = 2 * weight * self.centre * self.relative_width
        deviation = 1 / jnp.sqrt(1 - 2 * of_square)  # That of Z under the tilted law.

        at_zero = _normal_cdf(-self.b)
        growth = jnp.exp(of_square * (self.b * deviation) ** 2)
        above_zero = deviation * growth * _normal_cdf(self.b * deviation)
        logarithm = el.log(jnp.where(self.is_truncated, at_zero + above_zero, deviation))
        plain = 0.5 * (of_normal * deviation) ** 2 - of_square
        return logarithm + jnp.where(self.is_truncated, -weight * self._per_variation(), plain)

    def _per_variation(self) -> Array:
        return 1 / jnp.where(self.is_truncated, self.variation, 1)


def _b_for(variation: Array) -> Array:
    """The inverse of `_variation`, as a polynomial in ln ln(1 + c²), in which it is smooth."""
    offset, scale, coefficients = _polynomial_for_b()
    return el.polynomial(coefficients, offset + scale * el.log(el.log(1 + variation**2)))


@functools.cache
def _polynomial_for_b() -> tuple[float, float, list[float]]:
    """The offset and the scale that map that variable onto [−1, 1], and the coefficients there."""
    b = np.linspace(_LOWEST_B, _HIGHEST_B, 40 * _DEGREE)
    fit = np.polynomial.Polynomial.fit(np.log(np.log1p(_variation(b) ** 2)), b, _DEGREE)
    offset, scale = map(float, fit.mapparms())
    return offset, scale, list(map(float, fit.coef))


def _normal_cdf(x: FloatArray) -> FloatArray:
    """Φ(x) from the polynomial for Mills' ratio, which is faster in a long kernel than erfc."""
    xp = namespace(x)
    size = xp.where(x > 0, x, -x)
    ratio, _ = mills_pair(size, xp.zeros_like(size), _MILLS_TERMS)
    tail = normal_pdf(size) * ratio
    return xp.where(x > 0, 1 - tail, tail)


def _second_moment(b: FloatArray) -> FloatArray:
    """E[((b + Z)⁺)²]."""
    return (1 + b**2) * _normal_cdf(b) + b * normal_pdf(b)


def _variation(b: FloatArray) -> FloatArray:
    """The coefficient of variation of ((b + Z)⁺)²."""
    fourth_moment = (b**4 + 6 * b**2 + 3) * _normal_cdf(b) + (b**3 + 5 * b) * normal_pdf(b)
    return np.sqrt(fourth_moment / _second_moment(b) ** 2 - 1)
