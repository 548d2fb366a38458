"""Merton's jump diffusion."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.black import Black
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.models.jumps import JUMP_DOMAIN, NormalJumps
from jaxcos.numerics.arrays import namespace


class Merton(AnalyticModel):
    """Merton's model: `Black` plus Poisson jumps with normal log sizes.

    Vega is per unit of `sigma`.

    Attributes:
        sigma: The volatility of the diffusion, at least 0.
        jump_intensity: The mean number of jumps a year, at least 0.
        jump_mean: The mean of a jump in ln F.
        jump_vol: The standard deviation of a jump in ln F, at least 0.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Merton(sigma=0.2, jump_intensity=1.0, jump_mean=-0.1, jump_vol=0.1)
        >>> _, variance, _ = model.analytic_cumulants(1.0)
        >>> print(f"{variance:.4f}")
        0.0600
    """

    sigma: Parameter
    jump_intensity: Parameter
    jump_mean: Parameter
    jump_vol: Parameter

    domain = {**Black.domain, **JUMP_DOMAIN}
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return Black(self.sigma).log_cf(u, maturity) + self._jumps().log_cf(u, maturity)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        diffusion = Black(self.sigma).log_cf_envelope(u, maturity)
        return diffusion + self._jumps().log_cf_envelope(u, maturity)

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -jnp.inf, jnp.inf

    def contour_angle(self) -> Array:
        return self._jumps().contour_angle()

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return self._jumps().add_cumulants(Black(self.sigma).analytic_cumulants(maturity), maturity)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(sigma=self.sigma + shift)

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        # Jumps go the way of the skew. They are frequent and small, or rare and large.
        jump = namespace(skew).where(skew > 0, vol, -vol)
        return [
            cls(0.7 * vol, 1.0, 0.5 * jump, 0.5 * vol),
            cls(0.8 * vol, 0.2, jump, vol),
        ]

    def _current_variance(self) -> Parameter:
        return self.sigma**2

    def _jump_diffusion(self) -> JumpDiffusion:
        return JumpDiffusion(vol=self.sigma, jumps=self._jumps())

    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.jump_intensity, self.jump_mean, self.jump_vol)
