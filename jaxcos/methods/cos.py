"""The paper's two formulas, with the range and the number of terms that the user gives."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import improved, tails
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.series import out_of_the_money
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.models.cumulant_range import centre_and_spread
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.trigonometric import Summation


@dataclasses.dataclass(frozen=True)
class _FixedCOS(Method):
    terms: int = 256
    L: float = 12.0
    fourth_cumulant: bool = True

    adaptive: ClassVar[bool] = False
    _relative_to_strike: ClassVar[bool]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, numbers.Integral) or self.terms < 1:
            raise ValueError(f"terms must be a whole number >= 1, got {self.terms!r}")
        if not 0 < self.L < math.inf:
            raise ValueError(f"L must be finite and > 0, got {self.L!r}")

    @property
    def longest(self) -> int:
        return max(1 << (int(self.terms) - 1).bit_length(), 16384)

    def without_settings(self) -> Self:
        return type(self)(self.longest, fourth_cumulant=bool(self.fourth_cumulant))

    def settings(self, wings: bool, curvature: bool) -> Settings:
        return super().settings(wings, curvature)._replace(terms=float(self.terms), L=float(self.L))

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        c1, spread = jax.vmap(
            lambda time: centre_and_spread(phi.model, time, self.fourth_cumulant)
        )(phi.maturity)
        a, b = ((c1 + side * settings.L * spread)[:, None] for side in (-1, 1))
        terms = jnp.full(a.shape, settings.terms, a.dtype)
        if self._relative_to_strike:
            formula = classic(phi, payoff, a, b, terms, summation)
        else:
            formula = improved.FORMULAS[payoff](phi, a, b, terms, summation)
        remainder = tails.series_error(phi, payoff, math.pi / (b - a), terms)
        range_bound = tails.range_error(phi, payoff, strip)

        def estimate(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            inside, unit = (a < z) & (z < b), payoff.unit(z, columns[0])
            # The classic formula puts its range around the strike instead of the forward.
            shift = jnp.where(inside & self._relative_to_strike, z, 0)
            range_error = range_bound(jnp.minimum(a + shift, z), jnp.maximum(b + shift, z), z)
            series_error = (
                jnp.where(inside, remainder, 0) + strip.noise + strip.cf_error + 8 * epsilon()
            ) * unit
            converged = range_error + series_error <= settings.absolute * unit
            used = jnp.broadcast_to(terms, z.shape).astype("int32")
            return Solution(columns, jnp.zeros_like(z), range_error, series_error, used, converged)

        return estimate


@jax.tree_util.register_static
class COS(_FixedCOS):
    """Le Floc'h's improved formula, exactly, with `terms` terms.

    The range is c1 ± L√(|c2| + √|c4|), or c1 ± L√|c2| if `fourth_cumulant` is false.
    """

    _relative_to_strike = False


@jax.tree_util.register_static
class ClassicCOS(_FixedCOS):
    """Fang and Oosterlee's formula as Le Floc'h states it, with the settings of `COS`."""

    _relative_to_strike = True


def classic(
    phi: Phi, payoff: Payoff, a: Array, b: Array, N: Array, summation: Summation
) -> improved.Formula:
    """Σ Re(φ(ηₖ) e^(−iηₖ(z + a))) Vₖ, with payoff coefficients Vₖ relative to the strike."""

    def of_cos_and_sin(k: Array) -> tuple[Array, Array]:
        eta = k * (math.pi / (b - a))
        p = el.times_i(eta)
        ends = el.exp(-p * a) - payoff.growth * jnp.exp(a)
        V_k = 2 * (ends * payoff.transform(jnp.where(k > 0, p, 1))).real
        half_V_0 = jnp.expm1(a) - a if payoff.growth else 1.0 if payoff.is_density else -a
        term = el.scale(phi(eta, origin=a), jnp.where(k > 0, V_k, half_V_0) / (b - a))
        return term.real, term.imag

    series = summation(of_cos_and_sin, N)
    return lambda z: jnp.exp(payoff.growth * z) * series(math.pi * z / (b - a))[0]
