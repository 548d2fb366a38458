"""Heston's model with two independent variances."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston
from jaxcos.models.square_root import VarianceFactor, shift_variance
from jaxcos.numerics.types import PyTree


class DoubleHeston(AnalyticModel):
    """The double Heston model: dF/F = √v₁ dW₁ + √v₂ dW₂, with two independent Heston variances.

    Vega is per unit of √(v0_1 + v0_2), with the two variances moving in proportion.

    Attributes:
        v0_1: Today's value of the first variance, at least 0.
        kappa_1: Its speed of mean reversion, at least 0.
        theta_1: Its long-run level, at least 0.
        sigma_1: Its volatility, at least 0.
        rho_1: Its correlation with W₁, from −1 to 1.
        v0_2: Today's value of the second variance, at least 0.
        kappa_2: Its speed of mean reversion, at least 0.
        theta_2: Its long-run level, at least 0.
        sigma_2: Its volatility, at least 0.
        rho_2: Its correlation with W₂, from −1 to 1.

    Examples:
        >>> import jaxcos as jc
        >>> fast, slow = (0.02, 8.0, 0.02, 1.5, -0.5), (0.01, 0.7, 0.03, 0.4, -0.6)
        >>> jc.DoubleHeston(*fast, *slow).affine_state().tolist()
        [0.02, 0.01]
    """

    v0_1: Parameter
    kappa_1: Parameter
    theta_1: Parameter
    sigma_1: Parameter
    rho_1: Parameter
    v0_2: Parameter
    kappa_2: Parameter
    theta_2: Parameter
    sigma_2: Parameter
    rho_2: Parameter

    domain = {f"{name}_{n}": values for n in (1, 2) for name, values in Heston.domain.items()}

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        first, second = self._for_each(lambda heston: heston.log_cf(u, maturity))
        return first + second

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        lows, highs = self._for_each(lambda heston: heston.moment_strip(maturity))
        return lows.max(), highs.min()

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        c1, c2, c4 = self._for_each(lambda heston: heston.analytic_cumulants(maturity))
        return c1.sum(axis=0), c2.sum(axis=0), c4.sum(axis=0)

    def affine_state(self) -> Array:
        return jnp.asarray([self.v0_1, self.v0_2])

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array]:
        constants, coefficients = self._for_each(
            lambda heston, own: heston.affine_step(u, own[None], start, end),
            jnp.asarray(coefficient),
        )
        return constants.sum(axis=0), coefficients[:, 0]

    def shift_vol(self, shift: Parameter) -> Self:
        total = self.v0_1 + self.v0_2
        share = jnp.where(total > 0, self.v0_1 / jnp.where(total > 0, total, 1.0), 0.5)
        rise = shift_variance(total, shift) - total
        return self.replace(v0_1=self.v0_1 + share * rise, v0_2=self.v0_2 + (1 - share) * rise)

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        # Each start has a fast factor and a slow one, since equal factors stay equal in a fit.
        v0, theta = 0.5 * short_vol**2, 0.5 * long_vol**2
        return [
            cls(v0, 8.0, theta, 1.5, -0.5, v0, 0.7, theta, 0.4, -0.6),
            cls(v0, 25.0, theta, 3.0, -0.4, v0, 2.0, theta, 1.0, -0.7),
            cls(v0, 2.0, theta, 1.0, 0.2, v0, 0.4, theta, 0.3, -0.7),
        ]

    def _current_variance(self) -> Parameter:
        return self.v0_1 + self.v0_2

    def _for_each_variance(self, function: Callable[[VarianceFactor], Array]) -> Array:
        return self._for_each(function)

    def _for_each(self, function: Callable[..., PyTree], *per_factor: Array) -> PyTree:
        """`function` of each factor's Heston model and its row of `per_factor`, on a first axis.

        Mapping over the two factors has Heston's formula compiled only once.
        """
        both = jax.tree.map(lambda *pair: jnp.stack(jnp.broadcast_arrays(*pair)), *self._factors())
        return jax.vmap(function)(both, *per_factor)

    def _factors(self) -> tuple[Heston, Heston]:
        return (
            Heston(self.v0_1, self.kappa_1, self.theta_1, self.sigma_1, self.rho_1),
            Heston(self.v0_2, self.kappa_2, self.theta_2, self.sigma_2, self.rho_2),
        )
