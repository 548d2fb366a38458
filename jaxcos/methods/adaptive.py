"""The default method: the improved formula to a tolerance, with the contour behind it."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import improved
from jaxcos.methods.base import DEFAULT_TOL, Method, Settings, checked_tol
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.contour import integrate
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.series import judged, out_of_the_money
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.methods.tails import truncate
from jaxcos.numerics.trigonometric import Summation

MAX_TERMS = 4096


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AdaptiveCOS(Method):
    """The improved COS formula, with an error of at most `tol` × discount × max(F, K).

    It chooses the range and the number of terms for each maturity. Where that would be over
    4,096 terms, it uses the contour integral of `LordKahl` instead.
    """

    tol: float = DEFAULT_TOL

    has_contour: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checked_tol(self.tol))

    @property
    def longest(self) -> int:
        return MAX_TERMS

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        a, b, frequency = cut = truncate(phi, payoff, strip, settings.budget, MAX_TERMS)
        terms = jnp.ceil(frequency * (b - a) / math.pi + 1)
        terms = jnp.where(terms <= MAX_TERMS, terms, 0)
        remainder = jnp.where(terms > 0, settings.budget, jnp.inf)
        formula = improved.FORMULAS[payoff](phi, a, b, terms, summation)

        def estimate(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            return judged(payoff, settings, columns, cut, remainder, strip, terms, z)

        return estimate

    def contour(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, z: Array, wings: bool
    ) -> Solution:
        return integrate(phi, payoff, strip, z, settings, settings, damped=wings)
