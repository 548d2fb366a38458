"""Black's lognormal model."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics.elementary import times_i


class Black(AnalyticModel):
    """Black's model: dF/F = σ dW. Vega is per unit of `sigma`.

    Attributes:
        sigma: The volatility σ, at least 0.

    Examples:
        >>> import jaxcos as jc
        >>> print(f"{jc.price(jc.Black(sigma=0.2), 100.0, 1.0, forward=100.0):.4f}")
        7.9656
    """

    sigma: Parameter

    domain = {"sigma": NON_NEGATIVE}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """σ²T·w(w − 1)/2 at w = iu."""
        w = times_i(u)
        return 0.5 * self.sigma**2 * maturity * (w * (w - 1))

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -jnp.inf, jnp.inf

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        variance = jnp.asarray(self.sigma**2 * maturity)
        return -0.5 * variance, variance, jnp.zeros_like(variance)

    def lognormal_vols(self) -> tuple[Parameter]:
        return (self.sigma,)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(sigma=self.sigma + shift)

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        return [cls(0.5 * (short_vol + long_vol))]

    def _current_variance(self) -> Parameter:
        return self.sigma**2
