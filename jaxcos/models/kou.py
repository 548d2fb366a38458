"""Kou's double-exponential jump diffusion."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE, POSITIVE, Interval
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import namespace


class Kou(AnalyticModel):
    """Black's model plus Poisson jumps with exponential log sizes. Vega is per unit of `sigma`.

    A jump is up with probability `p_up`. Its mean size is 1/`eta_up` or 1/`eta_down`.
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
        "eta_up": Interval(1.0, open=True),  # Or the forward is infinite.
        "eta_down": POSITIVE,
    }
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """T(ψ(iu) − iuψ(1)), with ψ(w) = σ²w²/2 + λ(pη₊/(η₊ − w) + (1 − p)η₋/(η₋ + w) − 1)."""
        # One fraction with its roots at 0 and 1 taken out: neither the two sides nor the drift
        # have anything to cancel against.
        w = el.times_i(u)
        up, down = self.p_up * (self.eta_down + 1), (1 - self.p_up) * (self.eta_up - 1)
        scale = self.jump_intensity / ((self.eta_up - 1) * (self.eta_down + 1))
        numerator = up * self.eta_down + down * self.eta_up + (up - down) * w
        jumps = numerator * el.reciprocal(self.eta_up - w) * el.reciprocal(self.eta_down + w)
        return maturity * (w * (w - 1)) * (0.5 * self.sigma**2 + scale * jumps)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        # Beyond its pole, each side's Re φ dips below 0 and comes back. This fills the dip.
        w = el.times_i(u)
        up, down = self._intensities()
        dip = up * self.eta_up * jnp.minimum(el.reciprocal(self.eta_up - w).real, 0)
        dip += down * self.eta_down * jnp.minimum(el.reciprocal(self.eta_down + w).real, 0)
        return self.log_cf(u, maturity).real - maturity * dip

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        # A side with no jumps keeps its pole in the derivatives by intensity and by p_up.
        return -self.eta_down, self.eta_up

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        time, (up, down) = jnp.asarray(maturity), self._intensities()
        rise, fall = 1 / self.eta_up, 1 / self.eta_down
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
        vol, p_up = 0.5 * (short_vol + long_vol), namespace(skew).where(skew > 0, 0.6, 0.3)
        return [
            cls(0.7 * vol, 2.0, p_up, 1 + 4 / vol, 2.5 / vol),
            cls(0.8 * vol, 0.4, p_up, 1 + 2 / vol, 1.2 / vol),
        ]

    def _intensities(self) -> tuple[Parameter, Parameter]:
        return self.jump_intensity * self.p_up, self.jump_intensity * (1 - self.p_up)
