"""Cumulants of ln(F_T/F_0) at one maturity, and the paper's truncation range."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models.base import Model


def by_differentiation(model: Model, maturity: Array, order: int) -> list[Array]:
    """The first `order` derivatives of the cumulant generating function ln φ(−is) at s = 0."""

    def derivatives(s: Array, count: int) -> list[Array]:
        if count == 0:
            u = lax.complex(jnp.zeros_like(s), -s)
            return [model.log_cf(u[None], maturity)[0].real]
        # Nested `jax.grad` gives the same numbers, but takes eight times as long to compile.
        values, slopes = jax.jvp(partial(derivatives, count=count - 1), (s,), (jnp.ones_like(s),))
        return [*values, slopes[-1]]

    return derivatives(jnp.zeros(()), order)[1:]


def centre_and_spread(model: Model, maturity: Array, fourth_cumulant: bool) -> tuple[Array, Array]:
    """c1, and √(|c2| + √|c4|) or √|c2|: the range is L spreads to each side of the centre."""
    c: Any = model.analytic_cumulants(maturity)
    if c is None:
        derivatives = by_differentiation(model, maturity, 4 if fourth_cumulant else 2)
        c = derivatives[0], *derivatives[1::2]
    return c[0], _root(jnp.abs(c[1]) + (_root(jnp.abs(c[2])) if fourth_cumulant else 0))


def _root(x: Array) -> Array:
    """√x with derivative 0 at 0, where Black's c4 always is."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
