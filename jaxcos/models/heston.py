"""Heston's stochastic volatility model."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models import explosion
from jaxcos.models.base import CORRELATION, AnalyticModel, Parameter
from jaxcos.models.heston_cumulants import heston_cumulants
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati


class Heston(AnalyticModel):
    """dF/F = √v dW and dv = κ(θ − v) dt + σ√v dZ, with d⟨W, Z⟩ = ρ dt. Vega is per unit of √v0."""

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter

    domain = {
        "v0": NON_NEGATIVE,
        "kappa": NON_NEGATIVE,
        "theta": NON_NEGATIVE,
        "sigma": NON_NEGATIVE,
        "rho": CORRELATION,
    }

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """v0·B + κθ∫B dt, where B' = q/2 − βB + σ²B²/2, q = w(w − 1), β = κ − ρσw and w = iu."""
        w = el.times_i(u)
        q = w * (w - 1)
        ratio, integral, _ = riccati.solve(q, *self._coefficients(w), self.sigma, maturity)
        b = q * ratio
        return self.v0 * b + self.kappa * self.theta * integral

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return heston_cumulants(self.v0, self.kappa, self.theta, self.sigma, self.rho, maturity)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        return [cls(short_vol**2, 2.0, long_vol**2, 1.0, -0.5)]

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        return explosion.stays_finite(*self._coefficients(s), maturity)

    def _carried_back(self, step: Callable[..., Any], state: Any, start: Array, end: Array) -> Any:
        return step(state, end - start, self.kappa, self.theta, self.sigma, self.rho)

    def _coefficients(self, w: Array) -> tuple[Array, Array]:
        beta = self.kappa - self.rho * self.sigma * w
        return beta, riccati.discriminant(w, self.kappa, self.sigma, self.rho)


def step_back(w: Array, state: tuple[Array, Array], *piece: Parameter) -> tuple[Array, Array]:
    """B and Σ κθ∫B dt, carried back through a `piece`: a time with its κ, θ, σ and ρ."""
    (b, total), (time, kappa, theta, sigma, rho) = state, piece
    q, beta = w * (w - 1), kappa - rho * sigma * w
    d2 = riccati.discriminant(w, kappa, sigma, rho)
    ratio, integral, memory = riccati.solve(q, beta, d2, sigma, time)
    # The solution from 0, plus what is left of the start value b. Nothing is subtracted from b,
    # which may be far larger than the result.
    z = -(sigma**2) * b * ratio
    integral += 2 * b * ratio * el.log1p_ratio(z, 1 + z)
    return q * ratio + b * memory * el.reciprocal(1 + z), total + kappa * theta * integral


def shift_variance(variance: Parameter, shift: Parameter) -> Array:
    """(√variance + shift)², with finite derivatives at variance 0."""
    positive = variance > 0
    vol = jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1.0)), 0.0)
    return variance + shift * (2 * vol + shift)
