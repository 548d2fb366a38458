"""Bates's model: stochastic volatility with jumps."""

from collections.abc import Sequence
from typing import Self

import jax
from jax import Array

from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston, shift_variance
from jaxcos.models.jumps import JUMP_DOMAIN, NormalJumps


class Bates(AnalyticModel):
    """Heston's model plus Poisson jumps with normal log sizes. Vega is per unit of √v0."""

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

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        heston = Heston.first_guesses(0.9 * short_vol, 0.9 * long_vol, skew)[0]
        v0, kappa, theta, sigma, rho = jax.tree.leaves(heston)
        return [
            cls(v0, kappa, theta, sigma, rho, 0.3, -0.15, 0.15),
            cls(v0, kappa, theta, sigma, rho, 2.0, -0.05, 0.05),
        ]

    def _heston(self) -> Heston:
        return Heston(self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.jump_intensity, self.jump_mean, self.jump_vol)
