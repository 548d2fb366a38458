"""The rough Heston model of El Euch and Rosenbaum (2019)."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import Interval
from jaxcos.models import explosion
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.heston import Heston
from jaxcos.models.square_root import shift_variance
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati
from jaxcos.numerics.fractional.mesh import Mesh
from jaxcos.numerics.fractional.riccati import final_integrals

_MESH = Mesh(12, (0.3, 0.7, 1.2, 1.7, 2.3, 3.0, 3.8))
# It has more nodes, other edges and a smaller first panel, so it shares none of the errors.
_FINER_MESH = Mesh(14, (0.2, 0.6, 1.0, 1.5, 2.0, 2.5, 3.3, 4.4))
# Good to 1e-4 at a fifth of the cost, which is ample for choosing ranges and contours.
_COARSE_MESH = Mesh(6, (0.5, 1.5, 3.0, 5.0))


class RoughHeston(AnalyticModel):
    """dF/F = √v dW and v = v0 + I^α[κ(θ − v) dt + σ√v dZ], with d⟨W, Z⟩ = ρ dt.

    I^α is the fractional integral of order α = `hurst` + 1/2, so `hurst=0.5` is `Heston`. A paper
    that writes γ(θ − v) dt + γν√v dZ has κ = γ and σ = γν. Vega is per unit of √v0.
    """

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter
    hurst: Parameter

    domain = {**Heston.domain, "hurst": Interval(0.0, 0.5)}

    def conditions(self) -> dict[str, Array]:
        return {"hurst > 0": self.hurst > 0}

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """v0·I^(1 − α)h + κθ·I^1 h, where h = I^α[q/2 − βh + σ²h²/2] with Heston's q and β."""
        return self._solved_on(_MESH, u, maturity)

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        used, finer = (self._solved_on(mesh, u, maturity) for mesh in (_MESH, _FINER_MESH))
        return 2 * jnp.abs(used - finer)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self._solved_on(_COARSE_MESH, u, maturity).real

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        return [cls(short_vol**2, 2.0, long_vol**2, 0.7, -0.5, 0.3)]

    def _solved_on(self, mesh: Mesh, u: Array, maturity: Parameter) -> Array:
        """With h(t) = q T^α y(t/T)/2, the equation is y = I^α[1 − by + cy²] on [0, 1]."""
        w, clock = el.times_i(u), self._clock(maturity)
        q, (beta, d2) = w * (w - 1), self._coefficients(w)
        b, c = beta * clock, q * (0.5 * self.sigma * clock) ** 2
        by_v0, by_drift = final_integrals(mesh, self.hurst + 0.5, b, c, d2 * clock**2)
        return 0.5 * q * maturity * (self.v0 * by_v0 + self.kappa * self.theta * clock * by_drift)

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        """Whether a Heston model that explodes sooner than this one still has the moment.

        With gap = 1 − α, memory holds a rising y back like a further b of about gap. Against that,
        y starts faster, and for b ≪ 0 rises like exp(|b|^(1/α)) where Heston's does like exp(|b|).
        An explosion depends only on α and b/√c. The constants come from a scan of both: at the
        strip's end, T^α is 0.55 to 0.85 of its value at the explosion, which the mesh can follow.
        """
        (beta, d2), clock, gap = self._coefficients(s), self._clock(maturity), 0.5 - self.hurst
        b = beta * clock
        later = 1.2 * jnp.exp(2.5 * gap) * jnp.maximum(-b, 1) ** (gap / (1 - gap))
        return explosion.stays_finite(b + gap, d2 * clock**2 + gap * (2 * b + gap), later)

    def _coefficients(self, w: Array) -> tuple[Array, Array]:
        beta = self.kappa - self.rho * self.sigma * w
        return beta, riccati.discriminant(w, self.kappa, self.sigma, self.rho)

    def _clock(self, maturity: Parameter) -> Array:
        """T^α, with finite derivatives at T = 0."""
        positive = maturity > 0
        return jnp.where(positive, jnp.where(positive, maturity, 1.0) ** (self.hurst + 0.5), 0.0)
