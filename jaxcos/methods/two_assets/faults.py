"""Guards and checks for a joint `log_cf` that a user wrote. It gives ln φ(u₁, u₂)."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.faults import Breaks, find_breaks
from jaxcos.methods.payoffs import PUT
from jaxcos.models.base import is_user_defined
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics.elementary import complex_where
from jaxcos.numerics.types import ComplexArray, FloatArray

#: The points (0, 0), (−i, 0) and (0, −i), as a row of u₁ and a row of u₂. ln φ must be 0 at each,
#: since the total mass is 1 and each forward is its asset's mean.
NORMALISATION_POINTS = ((0, -1j, 0), (0, 0, -1j))
# The directions in which φ is searched for discontinuities. The oblique ones have an irrational
# slope, from the golden ratio. Along a simple slope such as −1, the φ of two perfectly correlated
# assets can be constant, and its rounding noise would be taken for jumps.
_DIRECTIONS = ((1.0, 0.0), (0.0, 1.0), (1.0, 0.618034), (1.0, -0.618034))


class _Ray(NamedTuple):
    """A joint φ along one ray, which the checks for one asset can take in place of a model."""

    model: TwoAssetModel
    origin: tuple[ComplexArray, ComplexArray]
    direction: Array

    def log_cf(self, u: Array, maturity: FloatArray) -> Array:
        u1 = self.origin[0] + self.direction[0] * u
        u2 = self.origin[1] + self.direction[1] * u
        return self.model.log_cf(u1, u2, maturity)


def guarded_log_cf(model: TwoAssetModel, arguments: Iterable[Array], maturity: FloatArray) -> Array:
    """The model's `log_cf` at the `arguments` u₁ and u₂, with 0 for NaN where both are imaginary.

    The only imaginary arguments in use are the normalisation points, at which a correct formula
    may be 0/0.
    """
    u1, u2 = arguments
    log_cf = model.log_cf(u1, u2, maturity).astype(complex)
    if not is_user_defined(model):
        return log_cf
    return complex_where(jnp.isnan(log_cf) & (u1.real == 0) & (u2.real == 0), 0j, log_cf)


def breaks_on_rays(
    model: TwoAssetModel, maturity: Array, origin: tuple[ComplexArray, ComplexArray] = (0, 0)
) -> Breaks:
    """The first jump and overflow of φ on four rays from `origin`, and the worst errors."""

    def breaks_along(direction: Array) -> Breaks:
        return find_breaks(_Ray(model, origin, direction), maturity, PUT.decay)

    breaks = jax.vmap(breaks_along)(jnp.array(_DIRECTIONS))
    return Breaks(
        overflow=breaks.overflow.min(),
        jump=breaks.jump.min(),
        overflow_error=breaks.overflow_error.max(),
        jump_error=breaks.jump_error.max(),
    )
