"""Poisson jumps with normal log sizes, the part that Merton and Bates share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import Parameter
from jaxcos.numerics import elementary as el

JUMP_DOMAIN = {"jump_intensity": NON_NEGATIVE, "jump_vol": NON_NEGATIVE}


class NormalJumps(NamedTuple):
    """Jumps in ln F at rate λ, with mean α and deviation δ, and the drift that offsets them."""

    intensity: Parameter
    mean: Parameter
    vol: Parameter

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """λT(J(w) − 1 − w(J(1) − 1)) at w = iu, where J(w) = exp(αw + δ²w²/2)."""
        w = el.times_i(u)
        return self.intensity * maturity * (el.expm1(self._exponent(w)) - self._mean_return() * w)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        """`log_cf` with one jump's φ replaced by its modulus, since the phase makes ripples."""
        w = el.times_i(u)
        exponent = self._exponent(w).real
        bound = self.intensity * maturity * (jnp.expm1(exponent) - self._mean_return() * w.real)
        return jnp.where((exponent < _cap(w)) | (self.intensity == 0), bound, jnp.inf)

    def contour_angle(self) -> Array:
        """Along a ray at ω, one jump's φ first grows by about exp((αω/δ)²/2)."""
        spread = 2 * self.vol / jnp.maximum(jnp.abs(self.mean), 1e-6)
        return jnp.clip(spread, 0.02, jnp.pi / 4)

    def add_cumulants(
        self, diffusion: tuple[Array, Array, Array], maturity: Parameter
    ) -> tuple[Array, Array, Array]:
        """c1, c2 and c4 of an independent diffusion and these jumps together."""
        count, square, variance = self.intensity * maturity, self.mean**2, self.vol**2
        return (
            diffusion[0] + count * (self.mean - self._mean_return()),
            diffusion[1] + count * (square + variance),
            diffusion[2] + count * (square**2 + 6 * square * variance + 3 * variance**2),
        )

    def _mean_return(self) -> Array:
        return jnp.expm1(self.mean + 0.5 * self.vol**2)

    def _exponent(self, w: Array) -> Array:
        """ln E[exp(w·jump)], capped short of overflow so that a zero intensity gives 0, not NaN."""
        exponent = w * (self.mean + 0.5 * self.vol**2 * w)
        return jnp.where(exponent.real > _cap(w), _cap(w), exponent)


def _cap(w: Array) -> float:
    return 600.0 if w.dtype == jnp.complex128 else 70.0
