"""What a pricing method is given, and what it returns."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.trigonometric import Summation

DEFAULT_TOL = 1e-10
FLOAT32_TOL = 1e-5
# For implied vols the series is this much tighter than `tol`, and a price this much looser,
# but relative to itself. Prices under about 1e-6 of the forward then go to the contour.
_WING_FACTOR = 1e3
# Second derivatives magnify an error, so their series is this much tighter.
_CURVATURE_FACTOR = 1e2


class Settings(NamedTuple):
    """A method's numbers. Programs take them as arguments, so new ones compile nothing."""

    absolute: Any  # The error allowed, in the payoff's unit.
    relative: Any  # The same, relative to the out-of-the-money value; infinite if not wanted.
    budget: Any  # A series' share for each of its two tails and for the terms left out.
    terms: Any = 0.0  # These two are for the formulas whose user chooses them.
    L: Any = 0.0

    def allowed(self, unit: Array, value: Array) -> Array:
        return jnp.fmin(self.absolute * unit, self.relative * jnp.abs(value))


class Method:
    """Base class of the pricing methods, which are hashable values and static under `jit`."""

    #: False for the textbook formulas, which have no tolerance to miss and are never clipped.
    adaptive: ClassVar[bool] = True
    has_series: ClassVar[bool] = True
    #: Whether options that no series has valued to the tolerance go to the contour integral.
    has_contour: ClassVar[bool] = False

    @property
    def requested_tol(self) -> float:
        return getattr(self, "tol", DEFAULT_TOL)

    @property
    def longest(self) -> int:
        """The most terms that a series can have."""
        raise NotImplementedError

    def without_settings(self) -> Self:
        """One method to stand for all that differ from this one only in `settings`."""
        return type(self)()

    def settings(self, wings: bool, curvature: bool) -> Settings:
        """`wings` asks for relative accuracy too, and `curvature` for second derivatives."""
        tol = max(self.requested_tol, FLOAT32_TOL) if single_precision() else self.requested_tol
        margin = max(_WING_FACTOR * wings, _CURVATURE_FACTOR * curvature, 1)
        relative = min(tol * _WING_FACTOR, 3e-3) if wings else float("inf")
        return Settings(tol, relative, max(tol / margin, epsilon()) / 4)

    def coefficients_like(self, payoff: Payoff) -> Payoff:
        """The payoff whose bounds hold for this method's sum."""
        return payoff

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        """The function that values a row of log-strikes for each maturity, and NaN at 0."""
        raise NotImplementedError

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        """The values of a column of options, each with its own maturity."""
        raise NotImplementedError


def checked_tol(tol: float) -> float:
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, got {tol}")
    return float(tol)
