"""The default method: the improved formula to a tolerance, with the contour behind it."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods import contour, series
from jaxcos.methods.base import DEFAULT_TOL, Estimate, Method, checked_tol, epsilon
from jaxcos.methods.horner import BLOCK
from jaxcos.methods.integrand import Integrand
from jaxcos.methods.survey import survey
from jaxcos.methods.tails import truncate

MAX_TERMS = 4096
# For implied vols the series is this much tighter than `tol`, and a price this much looser,
# but relative to itself. Prices under about 1e-6 of the forward then go to the contour.
_WING_FACTOR = 1e3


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
        tol, wings, rounding = self.working_tol, integrand.request.wings, 8 * epsilon()
        # A quarter each for the two tails, the terms left out and rounding.
        budget = max(tol / _WING_FACTOR if wings else tol, epsilon()) / 4
        found = jax.vmap(partial(survey, integrand))(maturity)
        a, b, frequency = jax.vmap(partial(truncate, integrand, budget=budget, longest=MAX_TERMS))(
            maturity, found
        )
        inside = series.inside(a, b, z)
        needed = BLOCK * jnp.ceil((frequency * (b - a) / math.pi + 1) / BLOCK)
        short = needed <= MAX_TERMS
        terms = jnp.where(short & inside.any(axis=1), needed, 0)
        columns = series.improved_sum(integrand, maturity, a, b, terms, z)

        unit = integrand.payoff.unit(z)
        if integrand.payoff.order:
            unit = jnp.maximum(jnp.abs(columns[0]), 1)
            rounding *= jnp.maximum(jnp.where(inside, frequency[:, None], 0) / (8 * unit), 1)
        range_error = 2 * budget * unit
        series_error = (jnp.where(inside, budget + found.noise[:, None], 0) + rounding) * unit
        accuracy = contour.Accuracy(tol, min(tol * _WING_FACTOR, 3e-3) if wings else None)
        converged = (
            (short[:, None] | ~inside)
            & jnp.isfinite(a + b)[:, None]
            & jnp.isfinite(columns[0])
            & accuracy.is_met(range_error + series_error, unit, columns[0])
        )
        summed = Estimate(
            columns,
            jnp.zeros_like(z),
            range_error,
            series_error,
            jnp.broadcast_to(jnp.where(short, needed, 0)[:, None], z.shape).astype("int32"),
            converged,
        )
        pending = ~converged & ~jnp.isnan(z)
        integrated = contour.integrate(integrand, maturity, found, z, pending, accuracy)
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(pending, new.shape), new, old),
            integrated,
            summed,
        )
