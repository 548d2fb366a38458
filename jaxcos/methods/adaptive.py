"""The default method: the improved COS formula to a tolerance, or else the contour integral.

Here z = ln(K/F) is the log-strike, and [a, b] is the range of y = ln(F_T/F_0) that a series covers.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.base import DEFAULT_TOL, Method, Settings, checked_tol
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.contour import integrate
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.series import out_of_the_money, with_errors
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.methods.tails import truncate
from jaxcos.numerics.trigonometric import Summation

# A maturity that needs a longer series goes to the contour integral. The strikes of a maturity
# share the series' values of φ, whereas each needs some hundreds of its own on a contour.
MAX_TERMS = 4096


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AdaptiveCOS(Method):
    """The default method: Le Floc'h's improved COS formula, to a tolerance.

    It chooses the range and the number of terms for each maturity. Where a series would need over
    4,096 terms, it uses the contour integral of `LordKahl` instead. A price whose `error` is over
    the tolerance is reported as not converged.

    Attributes:
        tol: The error allowed in a price, as a multiple of discount × max(forward, strike). It can
            go down to about 1e-14. In float32, a tolerance under 1e-5 is raised to that. A new
            tolerance compiles nothing outside `jit`, unless it takes `RoughHeston` to another mesh.

    Raises:
        ValueError: If `tol` does not lie between 0 and 1.

    Examples:
        >>> import jaxcos as jc
        >>> method = jc.AdaptiveCOS(tol=1e-6)
        >>> round(float(jc.price(jc.Black(0.2), 100, 1.0, forward=100, method=method)), 3)
        7.966
    """

    tol: float = DEFAULT_TOL

    has_contour: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checked_tol(self.tol))

    @property
    def max_terms(self) -> int:
        return MAX_TERMS

    def without_settings(self) -> Self:
        return type(self)() if type(self) is AdaptiveCOS else super().without_settings()

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        truncation = truncate(phi, payoff, strip, settings.budget, MAX_TERMS)
        a, b = truncation.a, truncation.b
        # Term k has the frequency kπ/(b − a).
        terms = jnp.ceil(truncation.frequency * (b - a) / math.pi + 1)
        # A series that would be too long is not summed, and its infinite error sends its options
        # to the contour integral.
        terms = jnp.where(terms <= MAX_TERMS, terms, 0)
        remainder = jnp.where(terms > 0, settings.budget, jnp.inf)
        formula = payoff.cos_formula(phi, a, b, terms, summation)

        def solve(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            return with_errors(payoff, settings, columns, truncation, remainder, strip, terms, z)

        return solve

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        return integrate(phi, payoff, strip, z, settings, target=settings, optimal_damping=wings)
