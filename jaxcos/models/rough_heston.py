"""The rough Heston model of El Euch and Rosenbaum (2019).

The symbols w, q, β and the discriminant d² are those of Heston's model, in `square_root`.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.checks import Interval
from jaxcos.models import explosion, square_root
from jaxcos.models.base import AnalyticModel, Model, Parameter
from jaxcos.models.heston import Heston
from jaxcos.models.square_root import shift_variance
from jaxcos.numerics import elementary as el
from jaxcos.numerics.fractional.mesh import Mesh
from jaxcos.numerics.fractional.riccati import final_integrals


class _Meshes(NamedTuple):
    """The meshes of one form of the model. More nodes or panels cost time and gain accuracy."""

    used: Mesh  # For `log_cf`.
    # The error of `log_cf` is estimated against this mesh. It has more nodes and other edges, so
    # that it shares none of the first mesh's errors.
    finer: Mesh
    # For choosing ranges and contours, for which an error of 1e-4 in ln φ is ample.
    envelope: Mesh


class RoughHeston(AnalyticModel):
    """Rough Heston: dF/F = √v dW and v = v0 + I^α[κ(θ − v) dt + σ√v dZ], with d⟨W, Z⟩ = ρ dt.

    I^α is the fractional integral of order α = `hurst` + 1/2, so `hurst=0.5` is `Heston`. A paper
    that writes γ(θ − v) dt + γν√v dZ has κ = γ and σ = γν. Vega is per unit of √v0.

    Its φ is solved numerically, and an estimate of that error is part of every value's error. It
    prices European contracts only.

    Attributes:
        v0: Today's variance, at least 0.
        kappa: The speed κ of mean reversion, at least 0.
        theta: The long-run variance θ, at least 0.
        sigma: The volatility σ of the variance, at least 0.
        rho: The correlation ρ between the forward and its variance, from −1 to 1.
        hurst: The Hurst exponent of the variance, above 0 and at most 0.5.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.RoughHeston(v0=0.04, kappa=0.3, theta=0.06, sigma=0.3, rho=-0.7, hurst=0.1)
        >>> model.conditions()
        {'hurst > 0': True}
    """

    v0: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter
    hurst: Parameter

    domain = {**Heston.domain, "hurst": Interval(0.0, 0.5)}
    _meshes: ClassVar[_Meshes] = _Meshes(
        used=Mesh(12, (0.3, 0.7, 1.2, 1.7, 2.3, 3.0, 3.8)),
        finer=Mesh(14, (0.2, 0.6, 1.0, 1.5, 2.0, 2.5, 3.3, 4.4)),
        envelope=Mesh(6, (0.5, 1.5, 3.0, 5.0)),
    )

    def conditions(self) -> dict[str, Array]:
        return {"hurst > 0": self.hurst > 0}

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """v0·I^(1 − α)h + κθ·I^1 h, where h = I^α[q/2 − βh + σ²h²/2] with Heston's q and β."""
        return self._solved_on(self._meshes.used, u, maturity)

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array:
        used, finer = self.log_cf(u, maturity), self._solved_on(self._meshes.finer, u, maturity)
        # The factor of 2 leaves a margin for the finer mesh's own error.
        return 2 * jnp.abs(used - finer)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self._solved_on(self._meshes.envelope, u, maturity).real

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        return [cls(v0=short_vol**2, kappa=2.0, theta=long_vol**2, sigma=0.7, rho=-0.5, hurst=0.3)]

    def _current_variance(self) -> Parameter:
        return self.v0

    def _coarse_form(self, error: float) -> type[Model] | None:
        if type(self) is not RoughHeston:  # A subclass may have changed the formula.
            return None
        return next((form for least, form in _COARSE_FORMS if error >= least), None)

    def _solved_on(self, mesh: Mesh, u: Array, maturity: Parameter) -> Array:
        """ln φ. With h(t) = q T^α y(t/T)/2, the equation is y = I^α[1 − by + cy²] on [0, 1]."""
        w = el.times_i(u)
        t_alpha = self._to_the_alpha(maturity)
        q = w * (w - 1)
        beta, discriminant = self._beta_and_discriminant(w)
        b = beta * t_alpha
        c = q * (0.5 * self.sigma * t_alpha) ** 2
        by_v0, by_drift = final_integrals(mesh, self.hurst + 0.5, b, c, discriminant * t_alpha**2)
        return 0.5 * q * maturity * (self.v0 * by_v0 + self.kappa * self.theta * t_alpha * by_drift)

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        """Whether a Heston model that explodes sooner than this one still has the moment s.

        The symbols y, b and c are those of `_solved_on`, and gap = 1 − α. The memory of the
        fractional integral slows a rising y as if b were larger by about gap. Against that, y
        starts faster, and for b ≪ 0 it rises like exp(|b|^(1/α)) where Heston's rises like
        exp(|b|). So the Heston model has the larger b, but runs for a longer time than 1.

        An explosion depends only on α and b/√c, and the constants 1.2 and 2.5 come from a scan of
        both. At the end of the strip, T^α is then 0.55 to 0.85 of its value at the explosion,
        where the mesh still resolves y.
        """
        beta, discriminant = self._beta_and_discriminant(s)
        t_alpha = self._to_the_alpha(maturity)
        gap = 0.5 - self.hurst
        b = beta * t_alpha
        time = 1.2 * jnp.exp(2.5 * gap) * jnp.maximum(-b, 1) ** (gap / (1 - gap))
        return explosion.stays_finite(
            b + gap, discriminant * t_alpha**2 + gap * (2 * b + gap), time
        )

    def _beta_and_discriminant(self, w: Array) -> tuple[Array, Array]:
        return square_root.beta_and_discriminant(w, self.kappa, self.sigma, self.rho)

    def _to_the_alpha(self, maturity: Parameter) -> Array:
        """T^α, with finite derivatives at T = 0."""
        positive = maturity > 0
        return jnp.where(positive, jnp.where(positive, maturity, 1.0) ** (self.hurst + 0.5), 0.0)


# The coarse forms differ from `RoughHeston` in their meshes alone. The mesh is part of the class
# and not a field, so that it is static under `jit`, and is no parameter to fit or to save.
_ENVELOPE_MESH = Mesh(6, (1.0, 2.5), tolerance=1e-5)


class _FourDigits(RoughHeston):
    _meshes = _Meshes(
        used=Mesh(5, (0.7, 2.0), tolerance=1e-4),
        finer=Mesh(6, (0.9, 2.3), tolerance=1e-5),
        envelope=Mesh(4, (1.0, 2.5), tolerance=1e-3),
    )


class _FiveDigits(RoughHeston):
    _meshes = _Meshes(
        used=Mesh(6, (1.0, 2.5), tolerance=1e-6),
        finer=Mesh(7, (0.7, 2.2), tolerance=1e-7),
        envelope=_ENVELOPE_MESH,
    )


class _SixDigits(RoughHeston):
    _meshes = _Meshes(
        used=Mesh(7, (0.7, 2.2), tolerance=1e-7),
        finer=Mesh(8, (0.8, 2.0, 3.0), tolerance=1e-8),
        envelope=_ENVELOPE_MESH,
    )


class _EightDigits(RoughHeston):
    _meshes = _Meshes(
        used=Mesh(8, (0.5, 1.2, 2.0, 3.0), tolerance=1e-10),
        finer=Mesh(9, (0.4, 1.0, 1.6, 2.4, 3.2), tolerance=1e-11),
        envelope=_ENVELOPE_MESH,
    )


# The least error for which each form is chosen, coarsest first. On a sample of ordinary models,
# the series then met its tolerance at 99% of the maturities or more.
_COARSE_FORMS = (
    (2.5e-5, _FourDigits),
    (2.5e-6, _FiveDigits),
    (2.5e-7, _SixDigits),
    (2.5e-9, _EightDigits),
)
