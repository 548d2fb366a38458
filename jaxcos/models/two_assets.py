"""Joint laws of two assets. Xⱼ is the log return ln(F_T/F_0) of asset j, and wⱼ = iuⱼ."""

from collections.abc import Mapping
from typing import Self

from jax import Array

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models.base import CORRELATION, Model, Parameter
from jaxcos.models.square_root import shift_variance
from jaxcos.numerics import riccati
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.types import BoolArray


class TwoAssetModel(Model):
    """Base class of models of two assets. Annotate the parameters as fields and write `log_cf`.

    These models price `Basket`, `BestOf` and `WorstOf` contracts. The members `domain`,
    `conditions`, `shift_vol` and `lognormal_vols` are optional, and mean what they do in `Model`.

    Examples:
        >>> import jaxcos as jc
        >>> class Independent(jc.TwoAssetModel):
        ...     sigma: float
        ...     def log_cf(self, u1, u2, maturity):
        ...         return -0.5 * self.sigma**2 * maturity * (u1 * (u1 + 1j) + u2 * (u2 + 1j))
        >>> Independent(0.2).replace(sigma=0.3)
        Independent(sigma=0.3)
    """

    def log_cf(self, u1: Array, u2: Array, maturity: Parameter) -> Array:  # type: ignore[override]
        """The logarithm of the joint characteristic function of the two log returns X₁ and X₂.

        It must be written in `jax.numpy`, and be 0 at (0, 0), (−i, 0) and (0, −i).

        Args:
            u1: A complex array of frequencies for the first asset.
            u2: Those for the second asset, in the same shape.
            maturity: One time T, in years.

        Returns:
            ln E[exp(iu₁X₁ + iu₂X₂)], where each X is its asset's ln(F_T/F_0).

        Examples:
            >>> import jax.numpy as jnp, jaxcos as jc
            >>> u = jnp.array(1 + 0j)
            >>> print(f"{jc.TwoAssetBlack(0.2, 0.2, 0.5).log_cf(u, u, 1.0):.2f}")
            -0.06-0.04j
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_cf(u1, u2, maturity)")


class TwoAssetBlack(TwoAssetModel):
    """Two lognormal assets: dFᵢ/Fᵢ = σᵢ dWᵢ, with d⟨W₁, W₂⟩ = ρ dt.

    Vega is for a rise in both volatilities together.

    Attributes:
        sigma_1: The volatility of the first asset, at least 0.
        sigma_2: The volatility of the second asset, at least 0.
        rho: The correlation between the assets, from −1 to 1.

    Examples:
        >>> import jaxcos as jc
        >>> jc.TwoAssetBlack(sigma_1=0.2, sigma_2=0.1, rho=0.5).lognormal_vols()
        (0.2, 0.1, 0.5)
    """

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
    """Two assets with one variance: dFᵢ/Fᵢ = scaleᵢ √v dWᵢ and dv = κ(θ − v) dt + σ√v dZ.

    The three correlations must form a valid correlation matrix. Vega is per unit of √v0.

    Attributes:
        v0: Today's variance, at least 0.
        kappa: The speed κ of mean reversion, at least 0.
        theta: The long-run variance θ, at least 0.
        sigma: The volatility σ of the variance, at least 0.
        scale_1: The volatility of the first asset in units of √v, at least 0.
        scale_2: The volatility of the second asset in units of √v, at least 0.
        rho_12: The correlation of W₁ with W₂.
        rho_1: The correlation of W₁ with Z.
        rho_2: The correlation of W₂ with Z.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.TwoAssetHeston(
        ...     0.04, 1.0, 0.04, 0.3, scale_1=1.0, scale_2=0.5, rho_12=0.5, rho_1=-0.5, rho_2=0.25
        ... )
        >>> all(model.conditions().values())
        True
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
        """Heston's v0·B + κθ∫B dt, where q and β (see `square_root`) take in both assets."""
        w1, w2 = times_i(u1), times_i(u2)
        q = _quadratic(w1, w2, self.scale_1, self.scale_2, self.rho_12)
        leverage = self.rho_1 * self.scale_1 * w1 + self.rho_2 * self.scale_2 * w2
        beta = self.kappa - self.sigma * leverage
        discriminant = beta * beta - self.sigma**2 * q
        b_over_q, integral, _ = riccati.solve(
            q, beta, discriminant, self.sigma, maturity, parameters_in_q=True
        )
        return self.v0 * (q * b_over_q) + self.kappa * self.theta * integral

    def conditions(self) -> Mapping[str, BoolArray]:
        # The determinant of the correlation matrix must not be negative. A few roundings are
        # allowed for, so that a singular matrix passes.
        limit = (1 - self.rho_1**2) * (1 - self.rho_2**2) + 8 * epsilon()
        return {
            "correlations that can hold together: rho_12 within rho_1·rho_2 ± "
            "√((1 − rho_1²)(1 − rho_2²))": (self.rho_12 - self.rho_1 * self.rho_2) ** 2 <= limit
        }

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))


def _quadratic(w1: Array, w2: Array, vol_1: Parameter, vol_2: Parameter, rho: Parameter) -> Array:
    """Twice ln E[exp(w·X)] of lognormal assets for a year, as squares that keep ρ = ±1 accurate."""
    first, second = vol_1 * w1, vol_2 * w2
    shared = first + rho * second
    return (
        shared * shared + (1 - rho) * (1 + rho) * second * second - vol_1 * first - vol_2 * second
    )
