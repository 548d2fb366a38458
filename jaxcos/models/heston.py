"""Heston's stochastic volatility model. The symbols are those of `square_root`."""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models import explosion, square_root
from jaxcos.models.base import CORRELATION, AnalyticModel, Parameter
from jaxcos.models.heston_cumulants import heston_cumulants
from jaxcos.models.square_root import Piece, State, VarianceFactor, shift_variance
from jaxcos.numerics import elementary as el
from jaxcos.numerics import riccati


class Heston(AnalyticModel):
    """Heston's model: dF/F = √v dW and dv = κ(θ − v) dt + σ√v dZ, with d⟨W, Z⟩ = ρ dt.

    Feller's condition need not hold. Vega is per unit of √v0.

    Attributes:
        v0: Today's variance, at least 0.
        kappa: The speed κ of mean reversion, at least 0.
        theta: The long-run variance θ, at least 0.
        sigma: The volatility σ of the variance, at least 0.
        rho: The correlation ρ between the forward and its variance, from −1 to 1.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Heston(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711)
        >>> print(f"{jc.price(model, 100.0, 1.0, forward=100.0):.6f}")
        5.785155
    """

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
        beta, discriminant = self._beta_and_discriminant(w)
        b_over_q, integral, _ = riccati.solve(q, beta, discriminant, self.sigma, maturity)
        b = q * b_over_q
        return self.v0 * b + self.kappa * self.theta * integral

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return heston_cumulants(self.v0, self.kappa, self.theta, self.sigma, self.rho, maturity)

    def affine_state(self) -> Array:
        return jnp.asarray([self.v0])

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array]:
        return square_root.affine_step(self, u, coefficient, start, end)

    def heston_and_jumps(self) -> tuple["Heston", None]:
        return Heston(self.v0, self.kappa, self.theta, self.sigma, self.rho), None

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        # The quotes suggest the two variances. The rest are ordinary values for an equity.
        return [cls(v0=short_vol**2, kappa=2.0, theta=long_vol**2, sigma=1.0, rho=-0.5)]

    def _current_variance(self) -> Parameter:
        return self.v0

    def _for_each_variance(self, function: Callable[[VarianceFactor], Array]) -> Array:
        return function(self)[None]

    def _back_through(
        self, step: Callable[[State, Piece], State], state: State, start: Parameter, end: Parameter
    ) -> State:
        return step(state, Piece(end - start, self.kappa, self.theta, self.sigma, self.rho))

    def _pieces_between(self, start: Parameter, end: Parameter) -> Piece:
        only = Piece(end - start, self.kappa, self.theta, self.sigma, self.rho)
        return Piece._make(jnp.full(1, value, float) for value in only)

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        return explosion.stays_finite(*self._beta_and_discriminant(s), maturity)

    def _beta_and_discriminant(self, w: Array) -> tuple[Array, Array]:
        return square_root.beta_and_discriminant(w, self.kappa, self.sigma, self.rho)
