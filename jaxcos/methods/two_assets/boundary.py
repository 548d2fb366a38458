"""The exercise boundary of a component.

Let x be a variable with which ln(B/C) rises linearly. Given x, the payoff per unit of A is the put
(1 − exp(h(x) + z))⁺, where z holds the randomness that is left. So h(x) is that put's
log-moneyness, and the exercise boundary is the curve z = −h(x).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.component import Combination
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.types import BoolArray, FloatArray

# Exponents are capped at this share of the one that overflows. The rest is a margin for the factors
# that derivatives bring.
_MAX_EXPONENT_SHARE = 0.9


class ExerciseBoundary(NamedTuple):
    """The log-moneyness h(x), as the logarithm of the sum, maximum or minimum of two terms.

    The terms are b·exp(slope_b·x + offset_b) for B/A, and c·exp(slope_c·x + offset_c) for C/A.
    `slope_b` is at least `slope_c`, so that B/C rises with x.
    """

    b: FloatArray  #: The forward of B over that of A.
    c: FloatArray  #: The forward of C over that of A.
    slope_b: FloatArray
    slope_c: FloatArray
    offset_b: FloatArray
    offset_c: FloatArray
    combination: FloatArray  #: The `Combination` of the two terms.

    @property
    def has_kink(self) -> Array:
        """Whether h is made of two straight lines, which meet where B = C. A sum is smooth."""
        return (self.combination == Combination.MAX) | (self.combination == Combination.MIN)

    def log_moneyness_and_slope(self, x: Array, right_of_kink: BoolArray) -> tuple[Array, Array]:
        """Return h(x) and its derivative by x.

        The caller says which side of a kink is meant, since the slope has two values at the kink.
        """
        # To the right of the kink B exceeds C, so a maximum is B there and a minimum is C.
        d_is_b = right_of_kink == (self.combination == Combination.MAX)
        b = jnp.where(self.has_kink & ~d_is_b, 0, self.b)
        c = jnp.where(self.has_kink & d_is_b, 0, self.c)
        exponent_b = self.slope_b * x + self.offset_b
        exponent_c = self.slope_c * x + self.offset_c

        # As in log-sum-exp, the larger term is factored out. An amount of 0 has a derivative but no
        # logarithm, so the amounts stay outside the exponentials.
        log_b = jnp.log(lax.stop_gradient(b))
        log_c = jnp.log(lax.stop_gradient(c))
        log_larger = lax.stop_gradient(jnp.maximum(exponent_b + log_b, exponent_c + log_c))
        # The exponential beside an amount of 0 could overflow, and 0 × ∞ is NaN.
        max_exponent = _MAX_EXPONENT_SHARE * math.log(np.finfo(x.dtype).max)
        term_b = b * jnp.exp(jnp.minimum(exponent_b - log_larger, max_exponent))
        term_c = c * jnp.exp(jnp.minimum(exponent_c - log_larger, max_exponent))
        total = term_b + term_c
        log_moneyness = log_larger + el.log(total)
        return log_moneyness, (self.slope_b * term_b + self.slope_c * term_c) / total

    def x_at_ratio(self, ratio: FloatArray) -> Array:
        """The x at which B/C equals `ratio`."""
        # Equal slopes would divide by 0. With this floor they give an x that is very far away.
        ratio_slope = jnp.maximum(self.slope_b - self.slope_c, epsilon() ** 2)
        # The absolute value is for b = −0, which would make the quotient −∞ and its logarithm NaN.
        log_ratio = jnp.log(jnp.abs(ratio * self.c / self.b))
        return (log_ratio + self.offset_c - self.offset_b) / ratio_slope
