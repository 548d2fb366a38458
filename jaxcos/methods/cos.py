"""The paper's two formulas, with the range and the number of terms that the user gives."""

import dataclasses
import math
import numbers
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.cumulants import truncation_range
from jaxcos.methods import series, tails
from jaxcos.methods.base import Estimate, Method, epsilon
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import survey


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

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        a, b = truncation_range(integrand.model, maturity, self.L, self.fourth_cumulant)
        formula = series.classic_sum if self._relative_to_strike else series.improved_sum
        terms = jnp.full(maturity.shape, self.terms)
        columns = formula(integrand, maturity, a, b, terms, z)

        inside, unit = series.inside(a, b, z), integrand.payoff.unit(z, columns[0])
        # The classic formula puts its range around the strike instead of the forward.
        shift = jnp.where(inside & self._relative_to_strike, z, 0)
        low, high = jnp.minimum(a[:, None] + shift, z), jnp.maximum(b[:, None] + shift, z)
        found = survey(integrand, maturity)
        range_error = tails.range_error(integrand, maturity, found, low, high, z)
        remainder = tails.series_error(integrand, maturity, math.pi / (b - a), terms)
        series_error = (
            jnp.where(inside, remainder[:, None], 0) + found.noise[:, None] + 8 * epsilon()
        )
        series_error *= unit
        return Estimate(
            columns,
            jnp.zeros_like(z),
            range_error,
            series_error,
            jnp.full_like(z, self.terms, "int32"),
            range_error + series_error <= self.working_tol * unit,
        )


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
