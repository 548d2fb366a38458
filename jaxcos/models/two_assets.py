"""Joint laws of two assets."""

from collections.abc import Mapping
from typing import Any, Self

from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import CORRELATION, Model, Parameter
from jaxcos.models.square_root import shift_variance
from jaxcos.numerics import riccati
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.elementary import times_i


class TwoAssetModel(Model):
    """Base class of models of two assets. Annotate the parameters as fields and write `log_cf`.

    `domain`, `conditions` and `shift_vol` are optional, and mean what they do in `Model`.

    >>> class Independent(TwoAssetModel):
    ...     sigma: float
    ...     def log_cf(self, u1, u2, maturity):
    ...         return -0.5 * self.sigma**2 * maturity * (u1 * (u1 + 1j) + u2 * (u2 + 1j))
    >>> Independent(0.2).replace(sigma=0.3)
    Independent(sigma=0.3)
    """

    def log_cf(self, u1: Array, u2: Array, maturity: Parameter) -> Array:  # type: ignore[override]
        """ln E[exp(iu₁X₁ + iu₂X₂)], X being ln(F_T/F_0), for complex arrays of one shape."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cf(u1, u2, maturity)")


class TwoAssetBlack(TwoAssetModel):
    """dFᵢ/Fᵢ = σᵢ dWᵢ, with d⟨W₁, W₂⟩ = ρ dt. Vega is for a rise in both vols together."""

    sigma_1: Parameter
    sigma_2: Parameter
    rho: Parameter

    domain = {"sigma_1": NON_NEGATIVE, "sigma_2": NON_NEGATIVE, "rho": CORRELATION}

    def log_cf(self, u1: Array, u2: Array, maturity: Parameter) -> Array:  # type: ignore[override]
        w1, w2 = times_i(u1), times_i(u2)
        return 0.5 * maturity * _quadratic(w1, w2, self.sigma_1, self.sigma_2, self.rho)

    def lognormal_vols(self) -> tuple[Parameter, Parameter, Parameter]:
        return self.sigma_1, self.sigma_2, self.rho

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(sigma_1=self.sigma_1 + shift, sigma_2=self.sigma_2 + shift)


class TwoAssetHeston(TwoAssetModel):
    """dFᵢ/Fᵢ = scaleᵢ √v dWᵢ, with one variance dv = κ(θ − v) dt + σ√v dZ.

    `rho_12` is the correlation of W₁ with W₂, and `rho_1` and `rho_2` are theirs with Z. Vega is
    per unit of √v0.
    """

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    scale_1: Parameter
    scale_2: Parameter
    rho_12: Parameter
    rho_1: Parameter
    rho_2: Parameter

    domain = {
        **dict.fromkeys(("v0", "kappa", "theta", "sigma", "scale_1", "scale_2"), NON_NEGATIVE),
        **dict.fromkeys(("rho_12", "rho_1", "rho_2"), CORRELATION),
    }

    def log_cf(self, u1: Array, u2: Array, maturity: Parameter) -> Array:  # type: ignore[override]
        """Heston's formula, with the q and β of both assets."""
        w1, w2 = times_i(u1), times_i(u2)
        q = _quadratic(w1, w2, self.scale_1, self.scale_2, self.rho_12)
        leverage = self.rho_1 * self.scale_1 * w1 + self.rho_2 * self.scale_2 * w2
        beta = self.kappa - self.sigma * leverage
        d2 = beta * beta - self.sigma**2 * q
        ratio, integral, _ = riccati.solve(q, beta, d2, self.sigma, maturity, parameters_in_q=True)
        return self.v0 * (q * ratio) + self.kappa * self.theta * integral

    def conditions(self) -> Mapping[str, Any]:
        room = (1 - self.rho_1**2) * (1 - self.rho_2**2) + 8 * epsilon()
        return {
            "correlations that can hold together: rho_12 within rho_1·rho_2 ± "
            "√((1 − rho_1²)(1 − rho_2²))": (self.rho_12 - self.rho_1 * self.rho_2) ** 2 <= room
        }

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))


def _quadratic(w1: Array, w2: Array, vol_1: Parameter, vol_2: Parameter, rho: Parameter) -> Array:
    """Twice ln E[exp(w·X)] for a unit of time, in squares so that nothing cancels at ρ = ±1."""
    first, second = vol_1 * w1, vol_2 * w2
    shared = first + rho * second
    return (
        shared * shared + (1 - rho) * (1 + rho) * second * second - vol_1 * first - vol_2 * second
    )
