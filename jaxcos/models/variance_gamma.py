"""The variance gamma model of Madan, Carr and Chang."""

from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray


class VarianceGamma(AnalyticModel):
    """The variance gamma model: Brownian motion with drift, run on a gamma clock. It has no vega.

    The forward is finite only if ν(θ + σ²/2) < 1. At ν = 0 the model is `Black`.

    Attributes:
        sigma: The volatility σ of the Brownian motion, at least 0.
        theta: Its drift θ, which sets the skew.
        nu: The variance ν of the clock after one year, at least 0.

    Examples:
        >>> import jaxcos as jc
        >>> _, variance, _ = jc.VarianceGamma(sigma=0.2, theta=-0.1, nu=0.5).analytic_cumulants(1.0)
        >>> print(f"{variance:.4f}")
        0.0450
    """

    sigma: Parameter
    theta: Parameter
    nu: Parameter

    domain = {"sigma": NON_NEGATIVE, "nu": NON_NEGATIVE}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(w) − wψ(1)) at w = iu, where ψ(w) = −ln(1 − ν(θw + σ²w²/2))/ν."""
        w = el.times_i(u)
        return maturity * (self._exponent(w) - self._drift_correction() * w)

    def conditions(self) -> Mapping[str, BoolArray]:
        holds = self.nu * (self.theta + 0.5 * self.sigma**2) < 1
        return {"nu * (theta + sigma**2 / 2) < 1, so that the forward exists": holds}

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        # The ends are the roots of 1 − ν(θs + σ²s²/2), each in the form that does not cancel.
        drift, variance = self.nu * self.theta, self.nu * self.sigma**2
        total = jnp.abs(drift) + jnp.sqrt(drift**2 + 2 * variance)
        near = 2 / total
        far = jnp.where(variance > 0, total / variance, jnp.inf)
        return -jnp.where(drift < 0, near, far), jnp.where(drift < 0, far, near)

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        time = jnp.asarray(maturity)
        # The variance for a year has a part from the diffusion, and one from the random clock.
        diffusion, clock = self.sigma**2, self.nu * self.theta**2
        return (
            time * (self.theta - self._drift_correction()),
            time * (diffusion + clock),
            time * 3 * self.nu * (diffusion**2 + 4 * diffusion * clock + 2 * clock**2),
        )

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        # A small ν at high vols keeps the forward finite.
        nu = 0.25 / (1 + vol**2)
        theta = namespace(skew).where(skew > 0, 0.3, -0.8) * vol
        return [cls(0.9 * vol, theta, nu)]

    def _exponent(self, w: Array) -> Array:
        """−ln(1 − νg)/ν, where g is the Brownian motion's own exponent.

        Off the real axis, the arguments of the two linear factors of 1 − νg move in opposite
        directions, each by less than π. So their product never crosses the logarithm's branch cut.
        """
        brownian = w * (self.theta + 0.5 * self.sigma**2 * w)
        z = -self.nu * brownian
        return brownian * el.log1p_ratio(z, 1 + z)

    def _drift_correction(self) -> Array:
        """The rate ψ(1) that is taken off the drift to make the forward a martingale."""
        return self._exponent(jnp.ones((), complex)).real
