"""The variance gamma model of Madan, Carr and Chang."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace


class VarianceGamma(AnalyticModel):
    """Brownian motion with drift θ and volatility σ, on a gamma clock of variance rate ν."""

    sigma: Parameter
    theta: Parameter
    nu: Parameter

    domain = {"sigma": NON_NEGATIVE, "nu": NON_NEGATIVE}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(w) − wψ(1)) at w = iu, where ψ(w) = −ln(1 − ν(θw + σ²w²/2))/ν."""
        w = el.times_i(u)
        return maturity * (self._exponent(w) - self._growth() * w)

    def conditions(self) -> Mapping[str, Any]:
        holds = self.nu * (self.theta + 0.5 * self.sigma**2) < 1
        return {"nu * (theta + sigma**2 / 2) < 1, so that the forward exists": holds}

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        # The roots of 1 − ν(θs + σ²s²/2), each in the form that does not cancel.
        drift, variance = self.nu * self.theta, self.nu * self.sigma**2
        total = jnp.abs(drift) + jnp.sqrt(drift**2 + 2 * variance)
        near, far = 2 / total, jnp.where(variance > 0, total / variance, jnp.inf)
        return -jnp.where(drift < 0, near, far), jnp.where(drift < 0, far, near)

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        time, diffusion, clock = jnp.asarray(maturity), self.sigma**2, self.nu * self.theta**2
        return (
            time * (self.theta - self._growth()),
            time * (diffusion + clock),
            time * 3 * self.nu * (diffusion**2 + 4 * diffusion * clock + 2 * clock**2),
        )

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        # A small ν at high vols keeps the forward finite.
        nu = 0.25 / (1 + vol**2)
        return [cls(0.9 * vol, namespace(skew).where(skew > 0, 0.3, -0.8) * vol, nu)]

    def _exponent(self, w: Array) -> Array:
        """−ln(1 − νg)/ν, where g is the Brownian motion's own exponent.

        The two linear factors of 1 − νg turn in opposite directions off the real axis, each by
        less than π, so the principal logarithm of their product never jumps.
        """
        brownian = w * (self.theta + 0.5 * self.sigma**2 * w)
        z = -self.nu * brownian
        return brownian * el.log1p_ratio(z, 1 + z)

    def _growth(self) -> Array:
        """The rate at which the mean would grow without the offsetting drift."""
        return self._exponent(jnp.ones((), complex)).real
