"""The default method: the improved formula to a tolerance, with the contour behind it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import contour, series
from jaxcos.methods.base import DEFAULT_TOL, Estimate, Method, checked_tol
from jaxcos.methods.horner import BLOCK
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import survey
from jaxcos.methods.tails import truncate

MAX_TERMS = 4096


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AdaptiveCOS(Method):
    """The improved COS formula, with an error of at most `tol` × discount × max(F, K).

    It chooses the range and the number of terms for each maturity. Where that would be over
    4,096 terms, it uses the contour integral of `LordKahl` instead.
    """

    tol: float = DEFAULT_TOL

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checked_tol(self.tol))

    def estimate(self, integrand: Integrand, maturity: Array, z: Array) -> Estimate:
        accuracy = self.accuracy(integrand)
        found = survey(integrand, maturity)
        cut = truncate(integrand, accuracy.budget, MAX_TERMS, maturity, found)
        needed = BLOCK * jnp.ceil((cut.frequency * (cut.b - cut.a) / math.pi + 1) / BLOCK)
        terms = jnp.where(needed <= MAX_TERMS, needed, 0)
        columns = series.improved_sum(integrand, maturity, cut.a, cut.b, terms, z)
        remainder = jnp.where(terms > 0, accuracy.budget, jnp.inf)
        summed = series.judged(integrand, accuracy, columns, cut, remainder, found.noise, terms, z)

        pending = ~summed.converged & ~jnp.isnan(z)
        integrated = contour.integrate(integrand, maturity, found, z, pending, accuracy, accuracy)
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(pending, new.shape), new, old),
            integrated,
            summed,
        )
