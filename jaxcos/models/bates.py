"""Bates's model: stochastic volatility with jumps."""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston
from jaxcos.models.jumps import JUMP_DOMAIN, NormalJumps
from jaxcos.models.merton import Merton
from jaxcos.models.square_root import VarianceFactor, shift_variance


class Bates(AnalyticModel):
    """Bates's model: `Heston` plus Poisson jumps with normal log sizes. Vega is per unit of √v0.

    Attributes:
        v0: Today's variance, at least 0.
        kappa: The speed κ of mean reversion, at least 0.
        theta: The long-run variance θ, at least 0.
        sigma: The volatility σ of the variance, at least 0.
        rho: The correlation ρ between the forward and its variance, from −1 to 1.
        jump_intensity: The mean number of jumps a year, at least 0.
        jump_mean: The mean of a jump in ln F.
        jump_vol: The standard deviation of a jump in ln F, at least 0.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Bates(
        ...     0.04, 1.5, 0.06, 0.6, -0.7, jump_intensity=0.4, jump_mean=-0.12, jump_vol=0.18
        ... )
        >>> model.heston_and_jumps()[0]
        Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
    """

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter
    jump_intensity: Parameter
    jump_mean: Parameter
    jump_vol: Parameter

    domain = {**Heston.domain, **JUMP_DOMAIN}

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return self._heston().log_cf(u, maturity) + self._jumps().log_cf(u, maturity)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        diffusion = self._heston().log_cf_envelope(u, maturity)
        return diffusion + self._jumps().log_cf_envelope(u, maturity)

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return self._heston().moment_strip(maturity)

    def contour_angle(self) -> Array:
        return self._jumps().contour_angle()

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return self._jumps().add_cumulants(self._heston().analytic_cumulants(maturity), maturity)

    def affine_state(self) -> Array:
        return self._heston().affine_state()

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array]:
        constant, coefficient = self._heston().affine_step(u, coefficient, start, end)
        return constant + self._jumps().log_cf(jnp.asarray(u, complex), end - start), coefficient

    def heston_and_jumps(self) -> tuple[Heston, Merton]:
        return self._heston(), Merton(0.0, self.jump_intensity, self.jump_mean, self.jump_vol)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        # The vols are lowered to leave part of the variance to the jumps.
        heston = Heston.first_guesses(0.9 * short_vol, 0.9 * long_vol, skew)[0]
        diffusion = (heston.v0, heston.kappa, heston.theta, heston.sigma, heston.rho)
        # One start has rare large jumps, and the other frequent small ones.
        return [cls(*diffusion, 0.3, -0.15, 0.15), cls(*diffusion, 2.0, -0.05, 0.05)]

    def _current_variance(self) -> Parameter:
        return self.v0

    def _for_each_variance(self, function: Callable[[VarianceFactor], Array]) -> Array:
        return self._heston()._for_each_variance(function)

    def _normal_jumps(self) -> NormalJumps:
        return self._jumps()

    def _heston(self) -> Heston:
        return Heston(self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.jump_intensity, self.jump_mean, self.jump_vol)
