"""The base class of the methods that value European payoffs, and the numbers they are given.

Here z = ln(K/F) is the log-strike, and φ is the characteristic function of y = ln(F_T/F_0).
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.trigonometric import Summation
from jaxcos.numerics.types import FloatArray

DEFAULT_TOL = 1e-10
#: The tightest tolerance used in float32. It is about 100 times that type's rounding error.
FLOAT32_TOL = 1e-5
# An implied vol needs a price with a small relative error. So the series is made this much tighter
# than `tol`, and the relative error allowed is this much looser than `tol`. Prices under about
# 1e-6 of the forward then miss the relative tolerance, and go to the contour integral.
_WING_FACTOR = 1e3
# The loosest relative tolerance, so that a price keeps two digits or more however loose `tol` is.
_MAX_RELATIVE_TOL = 3e-3
# Second derivatives magnify an error, so their series is this much tighter than `tol`.
_CURVATURE_FACTOR = 1e2
# A series has four sources of error, which share the tolerance equally: the two tails of the
# distribution, the terms left out, and rounding.
_ERROR_SOURCES = 4


class Settings(NamedTuple):
    """A method's numbers. They are arguments of a compiled program, so new ones compile nothing."""

    absolute: FloatArray  #: The error allowed, as a multiple of `Payoff.unit`.
    relative: FloatArray  #: The error allowed, as a multiple of the value; infinite if any will do.
    budget: FloatArray  #: The error that a series may make in each tail, and by the terms left out.
    terms: FloatArray = 0.0  #: The number of terms, for the methods whose user chooses it.
    L: FloatArray = 0.0  #: The half-width of their range, in multiples of the spread of y.

    def allowed(self, unit: Array, value: Array) -> Array:
        """The largest error of an out-of-the-money `value` that meets both tolerances."""
        return jnp.fmin(self.absolute * unit, self.relative * jnp.abs(value))


class Method:
    """Base class of the pricing methods, which are hashable values and static under `jit`.

    A method gives `series`, or `contour`, or both. Write a subclass as a frozen dataclass. Methods
    that compare equal share a compiled program, and `series` and `contour` see every field as the
    user gave it.
    """

    #: False for the textbook formulas, which have no tolerance to miss. Their prices are not
    #: clipped to the no-arbitrage bounds either.
    adaptive: ClassVar[bool] = True
    #: Whether the method gives `series`, which is then tried first.
    has_series: ClassVar[bool] = True
    #: Whether the method gives `contour`, for the options that no series has valued well enough.
    has_contour: ClassVar[bool] = False

    @property
    def requested_tol(self) -> float:
        """The field `tol`, or the default tolerance if the method has no such field."""
        return getattr(self, "tol", DEFAULT_TOL)

    @property
    def max_terms(self) -> int:
        """The most terms that a series can have, which sizes the table of its coefficients."""
        raise NotImplementedError

    def without_settings(self) -> Self:
        """The method that is compiled in place of this one, and whose `series` and `contour` run.

        By default that is the method itself, so each new value of a field compiles a program. A
        class whose `series` and `contour` read a number from `Settings` alone can reset that field
        here, and then one program serves all its values. The built-in methods do so, but not for
        their subclasses, which may read `self.tol` or `self.terms`.

        Raises:
            TypeError: If `==` ignores an attribute, so that unlike methods would share a program.
        """
        if ignored := _attributes_not_compared(self):
            raise TypeError(
                f"{type(self).__name__} has attributes that == ignores ({', '.join(ignored)}), so "
                "methods that differ in them would share a compiled program. Declare them as "
                "fields of a class decorated with @dataclasses.dataclass(frozen=True)"
            )
        return self

    def settings(self, wings: bool, curvature: bool) -> Settings:
        """The numbers that `series` and `contour` are given at run time.

        Args:
            wings: Whether small prices need relative accuracy too, as implied vols do.
            curvature: Whether second derivatives will be taken.
        """
        tol = max(self.requested_tol, FLOAT32_TOL) if single_precision() else self.requested_tol
        relative, tightening = math.inf, 1.0
        if wings:
            relative, tightening = min(tol * _WING_FACTOR, _MAX_RELATIVE_TOL), _WING_FACTOR
        if curvature:
            tightening = max(tightening, _CURVATURE_FACTOR)
        return Settings(tol, relative, budget=max(tol / tightening, epsilon()) / _ERROR_SOURCES)

    def coefficients_like(self, payoff: Payoff) -> Payoff:
        """The payoff whose error bounds hold for this method's series of `payoff`."""
        return payoff

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        """Prepare a series for each maturity of `phi`, which all its strikes share.

        Returns:
            The function from log-strikes z, with a row for each maturity, to out-of-the-money
            values on a unit forward. Where z is NaN, the value must be 0.
        """
        raise NotImplementedError

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        """The out-of-the-money values at a column of log-strikes, one for each maturity of `phi`.

        `wings` says whether small values need relative accuracy.
        """
        raise NotImplementedError


def checked_tol(tol: float) -> float:
    """`tol` as a float. Raises ValueError unless it lies between 0 and 1."""
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, got {tol}")
    return float(tol)


def _attributes_not_compared(method: Method) -> list[str]:
    """The attributes that a subclass has added to a dataclass whose `==` it inherits."""
    if "__eq__" in vars(type(method)):
        return []
    comparing_class = next(cls for cls in type(method).__mro__ if "__eq__" in vars(cls))
    compared = vars(comparing_class).get("__dataclass_fields__")
    if compared is None:
        return []
    return [name for name in vars(method) if name not in compared]
