"""Barndorff-Nielsen's normal inverse Gaussian model."""

from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE, POSITIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray


class NIG(AnalyticModel):
    """The normal inverse Gaussian model, a Lévy process of pure jumps. It has no vega.

    Attributes:
        alpha: The steepness α of the tails, above 0.
        beta: The asymmetry β, with −α < β < α − 1.
        delta: The scale δ for one year, at least 0.

    Examples:
        >>> import jaxcos as jc
        >>> jc.NIG(alpha=15.0, beta=-5.0, delta=0.5).moment_strip(1.0)
        (-10.0, 20.0)
    """

    alpha: Parameter
    beta: Parameter
    delta: Parameter

    domain = {"alpha": POSITIVE, "delta": NON_NEGATIVE}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(w) − wψ(1)) at w = iu, where ψ(w) = δ(γ(0) − γ(w)) and γ(w)² = α² − (β + w)²."""
        w = el.times_i(u)
        # The arguments of the radicand's two factors move in opposite directions, so its principal
        # square root never crosses the branch cut.
        return maturity * (w * (w - 1)) * self._curvature(w, el.sqrt(self._radicand(w)))

    def conditions(self) -> Mapping[str, BoolArray]:
        return {
            "-alpha < beta": -self.alpha < self.beta,
            "beta + 1 < alpha, so that the forward exists": self.beta + 1 < self.alpha,
        }

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        gamma = jnp.sqrt(self._radicand(0.0))
        asymmetry = (self.beta / gamma) ** 2
        c2 = maturity * self.delta / gamma * (1 + asymmetry)
        c1 = -maturity * self._curvature(0.0, gamma + 0j).real
        return c1, c2, 3 * c2 * (1 + 5 * asymmetry) / gamma**2

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        alpha = 2 + 2 / vol  # With α above 2, either β below keeps the forward finite.
        beta = namespace(skew).where(skew > 0, 0.2, -0.5) * alpha
        # The variance for a year is δ/α at β = 0, and the asymmetry adds to it.
        return [cls(alpha, beta, 0.8 * alpha * vol**2)]

    def _radicand(self, w: Parameter) -> Parameter:
        """γ(w)² = α² − (β + w)²."""
        return (self.alpha - self.beta - w) * (self.alpha + self.beta + w)

    def _curvature(self, w: Parameter, gamma: Array) -> Array:
        """The second divided difference of −δγ at 0, 1 and w, given `gamma` = γ(w).

        It is written with sums of square roots, since their differences would cancel for large α.
        """
        at_zero, at_one = jnp.sqrt(self._radicand(0.0)), jnp.sqrt(self._radicand(1.0))
        slope_to_one = (2 * self.beta + 1) / (at_zero + at_one)
        slope_to_w = (2 * self.beta + w) * el.reciprocal(at_zero + gamma)
        return self.delta * (1 + slope_to_one * slope_to_w) * el.reciprocal(at_one + gamma)
