"""Kou's double-exponential jump diffusion."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE, POSITIVE, Interval
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.models.jumps import ExponentialJumps
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace


class Kou(AnalyticModel):
    """Kou's model: `Black` plus Poisson jumps with double-exponential log sizes.

    Vega is per unit of `sigma`.

    Attributes:
        sigma: The volatility σ of the diffusion, at least 0.
        jump_intensity: The mean number λ of jumps a year, at least 0.
        p_up: The probability p that a jump is upwards.
        eta_up: η₊, above 1. An upward jump in ln F has the mean size 1/η₊.
        eta_down: η₋, above 0. A downward jump in ln F has the mean size 1/η₋.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Kou(sigma=0.15, jump_intensity=3.0, p_up=0.2, eta_up=25.0, eta_down=10.0)
        >>> model.moment_strip(1.0)
        (-10.0, 25.0)
    """

    sigma: Parameter
    jump_intensity: Parameter
    p_up: Parameter
    eta_up: Parameter
    eta_down: Parameter

    domain = {
        "sigma": NON_NEGATIVE,
        "jump_intensity": NON_NEGATIVE,
        "p_up": Interval(0.0, 1.0),
        "eta_up": Interval(1.0, open=True),  # Otherwise the forward is infinite.
        "eta_down": POSITIVE,
    }
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(iu) − iuψ(1)), with ψ(w) = σ²w²/2 + λ(pη₊/(η₊ − w) + (1 − p)η₋/(η₋ + w) − 1)."""
        # The jumps and their drift are written as one fraction, with its roots at w = 0 and w = 1
        # factored out. No terms then cancel, as they would for many small jumps.
        w = el.times_i(u)
        up = self.p_up * (self.eta_down + 1)
        down = (1 - self.p_up) * (self.eta_up - 1)
        scale = self.jump_intensity / ((self.eta_up - 1) * (self.eta_down + 1))
        numerator = up * self.eta_down + down * self.eta_up + (up - down) * w
        jumps = numerator * el.reciprocal(self.eta_up - w) * el.reciprocal(self.eta_down + w)
        return maturity * (w * (w - 1)) * (0.5 * self.sigma**2 + scale * jumps)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        # Beyond its pole, the transform of each side's jumps has a real part that dips below 0 and
        # comes back. Taking that dip out leaves a bound that only falls.
        w = el.times_i(u)
        up, down = self._intensities()
        dip = up * self.eta_up * jnp.minimum(el.reciprocal(self.eta_up - w).real, 0)
        dip += down * self.eta_down * jnp.minimum(el.reciprocal(self.eta_down + w).real, 0)
        return self.log_cf(u, maturity).real - maturity * dip

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        # A side with no jumps still limits the strip, since the derivatives by the intensity and
        # by p_up have its pole.
        return -self.eta_down, self.eta_up

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        time = jnp.asarray(maturity)
        up, down = self._intensities()
        rise, fall = 1 / self.eta_up, 1 / self.eta_down  # The mean sizes of the jumps.
        convexity = up * rise / (self.eta_up - 1) + down * fall / (self.eta_down + 1)
        return (
            -time * (0.5 * self.sigma**2 + convexity),
            time * (self.sigma**2 + 2 * (up * rise**2 + down * fall**2)),
            time * 24 * (up * rise**4 + down * fall**4),
        )

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(sigma=self.sigma + shift)

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        vol = 0.5 * (short_vol + long_vol)
        # Most jumps go the way of the skew. They are frequent and small, or rare and large.
        p_up = namespace(skew).where(skew > 0, 0.6, 0.3)
        return [
            cls(0.7 * vol, 2.0, p_up, 1 + 4 / vol, 2.5 / vol),
            cls(0.8 * vol, 0.4, p_up, 1 + 2 / vol, 1.2 / vol),
        ]

    def _current_variance(self) -> Parameter:
        return self.sigma**2

    def _jump_diffusion(self) -> JumpDiffusion:
        jumps = ExponentialJumps(*self._intensities(), self.eta_up, self.eta_down)
        return JumpDiffusion(vol=self.sigma, jumps=jumps)

    def _intensities(self) -> tuple[Parameter, Parameter]:
        """The mean numbers of upward and of downward jumps a year."""
        return self.jump_intensity * self.p_up, self.jump_intensity * (1 - self.p_up)
