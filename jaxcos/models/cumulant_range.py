"""Cumulants of ln(F_T/F_0) at one maturity, and the COS truncation range that they give."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models.base import Model
from jaxcos.numerics.arrays import safe_sqrt


def by_differentiation(model: Model, maturity: Array, order: int) -> list[Array]:
    """The first `order` derivatives of the cumulant generating function ln φ(−is) at s = 0."""

    def derivatives(s: Array, count: int) -> list[Array]:
        """The generating function at s, and then its first `count` derivatives."""
        if count == 0:
            u = lax.complex(jnp.zeros_like(s), -s)
            return [model.log_cf(u[None], maturity)[0].real]
        # Nested `jax.grad` gives the same numbers, but takes eight times as long to compile.
        values, slopes = jax.jvp(partial(derivatives, count=count - 1), (s,), (jnp.ones_like(s),))
        return [*values, slopes[-1]]

    return derivatives(jnp.zeros(()), order)[1:]


def centre_and_spread(model: Model, maturity: Array, fourth_cumulant: bool) -> tuple[Array, Array]:
    """c1, and √(|c2| + √|c4|) or √|c2|: the range is L spreads to each side of the centre."""
    closed_form = model.analytic_cumulants(maturity)
    if closed_form is not None:
        c1, c2, c4 = closed_form
    elif fourth_cumulant:
        c1, c2, _, c4 = by_differentiation(model, maturity, 4)
    else:
        c1, c2 = by_differentiation(model, maturity, 2)
    # Black's c4 is always 0, where the plain root has no derivative.
    return c1, safe_sqrt(jnp.abs(c2) + (safe_sqrt(jnp.abs(c4)) if fourth_cumulant else 0))
