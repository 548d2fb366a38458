"""The two COS formulas of Le Floc'h (2020), with the range and the terms that the user gives.

Here z = ln(K/F) is the log-strike, and [a, b] is the range of y = ln(F_T/F_0) that a series covers.
c1, c2 and c4 are cumulants of y.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos import checks
from jaxcos.methods import improved, tails
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.series import ROUNDING_EPSILONS, out_of_the_money
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip
from jaxcos.models.cumulant_range import centre_and_spread
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon
from jaxcos.numerics.fusion import computed_once
from jaxcos.numerics.trigonometric import Summation

# Every series of up to this many terms runs in one compiled program. It is the number of terms in
# the paper's Table 2. Longer series share a program with all up to the next power of two.
_SHARED_TERMS = 16384


@dataclasses.dataclass(frozen=True)
class _FixedCOS(Method):
    """What `COS` and `ClassicCOS` share, which is all but their payoff coefficients."""

    terms: int = 256
    L: float = 12.0
    fourth_cumulant: bool = True

    adaptive: ClassVar[bool] = False
    #: Whether [a, b] is a range of ln(F_T/K), as in the classic formula, and not of ln(F_T/F_0).
    _relative_to_strike: ClassVar[bool]

    def __post_init__(self) -> None:
        checks.count("terms", self.terms)
        if not 0 < self.L < math.inf:
            raise ValueError(f"L must be finite and > 0, got {self.L!r}")

    @property
    def max_terms(self) -> int:
        next_power_of_two = 1 << (int(self.terms) - 1).bit_length()
        return max(next_power_of_two, _SHARED_TERMS)

    def without_settings(self) -> Self:
        if type(self) not in (COS, ClassicCOS):
            return super().without_settings()
        return type(self)(self.max_terms, fourth_cumulant=bool(self.fourth_cumulant))

    def settings(self, wings: bool, curvature: bool) -> Settings:
        return super().settings(wings, curvature)._replace(terms=float(self.terms), L=float(self.L))

    def series(
        self, phi: Phi, payoff: Payoff, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        c1, spread = phi.map_rows(
            lambda model, time: centre_and_spread(model, time, self.fourth_cumulant)
        )
        a, b = ((c1 + side * settings.L * spread)[:, None] for side in (-1, 1))
        terms = jnp.full(a.shape, settings.terms, a.dtype)
        if self._relative_to_strike:
            formula = classic(phi, payoff, a, b, terms, summation)
        else:
            formula = payoff.cos_formula(phi, a, b, terms, summation)
        remainder = tails.series_error(phi, payoff, math.pi / (b - a), terms)
        range_bound = tails.range_error(phi, payoff, strip)

        def solve(z: Array) -> Solution:
            columns = out_of_the_money(phi, payoff, formula(z), a, b, z)
            inside = (a < z) & (z < b)
            unit = payoff.unit(z, columns[0])
            # The classic formula puts its range around the strike instead of the forward.
            shift = jnp.where(inside & self._relative_to_strike, z, 0)
            range_error = range_bound(jnp.minimum(a + shift, z), jnp.maximum(b + shift, z), z)
            rounding = ROUNDING_EPSILONS * epsilon()
            per_unit = jnp.where(inside, remainder, 0) + strip.noise + strip.cf_error + rounding
            series_error = per_unit * unit
            converged = range_error + series_error <= settings.absolute * unit
            used = jnp.broadcast_to(terms, z.shape).astype("int32")
            return Solution(columns, jnp.zeros_like(z), range_error, series_error, used, converged)

        return solve


@jax.tree_util.register_static
class COS(_FixedCOS):
    """Le Floc'h's (2020) improved COS formula, exactly, with a given range and number of terms.

    It has no tolerance: it never warns, and its prices are not clipped to the no-arbitrage bounds.
    `price_with_error` still reports its errors. A strike outside the range gets its intrinsic
    value.

    Attributes:
        terms: The number of terms of the cosine series.
        L: The truncation level. The range of ln(F_T/F_0) is c1 ± L√(|c2| + √|c4|), where c1, c2
            and c4 are its cumulants.
        fourth_cumulant: If false, the range is c1 ± L√|c2|.

    Raises:
        ValueError: If `terms` is not a whole number of at least 1, or `L` is not finite and
            positive.

    Examples:
        >>> import jaxcos as jc
        >>> jc.COS(terms=128, L=10)
        COS(terms=128, L=10, fourth_cumulant=True)
    """

    _relative_to_strike = False


@jax.tree_util.register_static
class ClassicCOS(_FixedCOS):
    """Fang and Oosterlee's (2008) COS formula, as Le Floc'h (2020) states it.

    Its payoff coefficients are relative to the strike, which makes it less accurate than `COS` at
    high strikes. Like `COS`, it has no tolerance, never warns and does not clip its prices.

    Attributes:
        terms: The number of terms of the cosine series.
        L: The truncation level. The range of ln(F_T/K) is c1 ± L√(|c2| + √|c4|), where c1, c2 and
            c4 are the cumulants of ln(F_T/F_0).
        fourth_cumulant: If false, the range is c1 ± L√|c2|.

    Raises:
        ValueError: If `terms` is not a whole number of at least 1, or `L` is not finite and
            positive.

    Examples:
        >>> import jaxcos as jc
        >>> jc.ClassicCOS(terms=256, L=12, fourth_cumulant=False)
        ClassicCOS(terms=256, L=12, fourth_cumulant=False)
    """

    _relative_to_strike = True


def classic(
    phi: Phi, payoff: Payoff, a: Array, b: Array, N: Array, summation: Summation
) -> improved.Formula:
    """The function z ↦ Σ Re(φ(ηₖ) e^(−iηₖ(z + a))) Vₖ over k < N, with ηₖ = kπ/(b − a).

    The payoff coefficients Vₖ are relative to the strike, and the first term counts half.
    """

    def of_cos_and_sin(k: Array, phi: Phi, a: Array, b: Array) -> tuple[Array, Array]:
        eta = k * (math.pi / (b - a))
        V_k, half_V_0 = payoff.classic_coefficients(k, el.times_i(eta), a)
        term = el.scale(phi(eta, origin=a), jnp.where(k > 0, V_k, half_V_0) / (b - a))
        term = computed_once(term)
        return term.real, term.imag

    series = summation(of_cos_and_sin, N, by_row=(phi, a, b))

    def value(z: Array) -> Array:
        strike_factor = jnp.exp(payoff.growth * z)
        at_z, _ = series(math.pi * z / (b - a))
        return strike_factor * at_z

    return value
