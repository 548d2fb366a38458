"""Barndorff-Nielsen's normal inverse Gaussian model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE, POSITIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace


class NIG(AnalyticModel):
    """Normal inverse Gaussian returns, with tail steepness α, asymmetry β and scale δ a year."""

    alpha: Parameter
    beta: Parameter
    delta: Parameter

    domain = {"alpha": POSITIVE, "delta": NON_NEGATIVE}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(w) − wψ(1)) at w = iu, where ψ(w) = δ(γ(0) − γ(w)) and γ(w)² = α² − (β + w)²."""
        w = el.times_i(u)
        # The radicand's factors turn in opposite directions, so its principal root never jumps.
        return maturity * (w * (w - 1)) * self._curvature(w, el.sqrt(self._radicand(w)))

    def conditions(self) -> Mapping[str, Any]:
        return {
            "-alpha < beta": -self.alpha < self.beta,
            "beta + 1 < alpha, so that the forward exists": self.beta + 1 < self.alpha,
        }

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        gamma = jnp.sqrt(self._radicand(0.0))
        tilt = (self.beta / gamma) ** 2
        c2 = maturity * self.delta / gamma * (1 + tilt)
        c1 = -maturity * self._curvature(0.0, gamma + 0j).real
        return c1, c2, 3 * c2 * (1 + 5 * tilt) / gamma**2

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        alpha = 2 + 2 / vol
        return [
            cls(alpha, namespace(skew).where(skew > 0, 0.2, -0.5) * alpha, 0.8 * alpha * vol**2)
        ]

    def _radicand(self, w: Parameter) -> Parameter:
        """γ(w)² = α² − (β + w)²."""
        return (self.alpha - self.beta - w) * (self.alpha + self.beta + w)

    def _curvature(self, w: Parameter, gamma: Array) -> Array:
        """The second divided difference of −δγ at 0, 1 and w, with no roots subtracted."""
        at_zero, at_one = jnp.sqrt(self._radicand(0.0)), jnp.sqrt(self._radicand(1.0))
        slope_to_one = (2 * self.beta + 1) / (at_zero + at_one)
        slope_to_w = (2 * self.beta + w) * el.reciprocal(at_zero + gamma)
        return self.delta * (1 + slope_to_one * slope_to_w) * el.reciprocal(at_one + gamma)
