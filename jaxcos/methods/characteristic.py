"""φ, as the methods see it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models.base import Model, is_inexact, is_user_defined
from jaxcos.numerics import elementary as el
from jaxcos.numerics.rows import by_row

# The further functions on φ's leading axis are held to this multiple of the tolerance.
SLACK = 100.0


@dataclasses.dataclass(frozen=True)
class Phi:
    """One model's characteristic function at a vector of maturities.

    Its values have a leading axis, so that one sum can price several functions at once. The first
    is φ itself, and a subclass may add others. A method needs only to be linear in them.
    """

    model: Model
    maturity: Array
    #: A column of frequencies beyond which a solver has broken down, and φ is taken to be 0.
    reach: Array | None = dataclasses.field(default=None, kw_only=True)

    def __call__(self, u: Array, origin: Array) -> Array:
        """φ(u) e^(−iu·origin), for real u."""
        values = self.moments(el.times_i(u), el.times_i(-u * origin))[0]
        return values if self.reach is None else el.pick(u > self.reach, 0.0, values)

    def moments(self, w: Array, shift: Array) -> tuple[Array, Array]:
        """E[e^(wy)] e^shift, and the logarithm of the first."""
        exponent = by_row(self.model.log_cf, _frequency(w), self.maturity) + shift
        return el.exp(exponent)[None], exponent

    @property
    def at_zero(self) -> Any:
        """φ(0), the total probability."""
        return 1.0

    @property
    def at_minus_i(self) -> Any:
        """φ(−i), the mean of F_T/F_0."""
        return 1.0

    @property
    def count(self) -> int:
        """The length of the leading axis."""
        return 1

    @property
    def is_trusted(self) -> bool:
        return not is_user_defined(self.model)

    @property
    def has_envelope(self) -> bool:
        return type(self.model).log_cf_envelope is not Model.log_cf_envelope

    @property
    def is_inexact(self) -> bool:
        return is_inexact(self.model)

    def with_error(self, w: Array) -> tuple[Array, Array]:
        """ln|E[e^(wy)]| as the model computes it, and how far its logarithm may be off."""

        def error(u: Array, maturity: Array) -> Array:
            stated = self.model.log_cf_error(u, maturity)
            return jnp.zeros_like(u.real) + (0.0 if stated is None else jnp.abs(stated))

        points = (_frequency(w), self.maturity)
        return by_row(self.model.log_cf, *points).real, by_row(error, *points)

    def log_bound(self, w: Array) -> Array:
        """A bound on ln|E[e^(wy)]|, from which ranges, terms and contours are chosen."""
        bound: Any = self.model.log_cf_envelope if self.has_envelope else self.model.log_cf
        values = by_row(bound, _frequency(w), self.maturity).real
        return values if self.reach is None else jnp.where(w.imag > self.reach, -jnp.inf, values)


def _frequency(w: Array) -> Array:
    return lax.complex(w.imag, -w.real)
