"""The density of the log return."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.contracts import Contracts, run_checked
from jaxcos.methods.base import Method
from jaxcos.methods.integrand import DENSITY
from jaxcos.methods.layout import Runs
from jaxcos.models.base import Model
from jaxcos.pricing import (
    DEFAULT_METHOD,
    clip_value,
    count_failures,
    estimate_options,
    nan_where_invalid,
)


class _Points(NamedTuple):
    x: Any
    maturity: Any

    def check(self) -> None:
        checks.check_argument("x", self.x)
        checks.check_positive("maturity", self.maturity)


def density(
    model: Model, x: ArrayLike, maturity: ArrayLike, *, method: Method = DEFAULT_METHOD
) -> Array:
    """The density of ln(F_T/F_0) at `x`, to `tol` × max(1, density)."""
    points = _Points(checks.as_real("x", x), checks.as_real("maturity", maturity))
    return run_checked(_density, model, points, method)


@partial(jax.jit, static_argnums=3)
def _density(
    model: Model, points: _Points, runs: Runs | None, method: Method
) -> tuple[Array, Array]:
    at_the_money = Contracts.of(1.0, points.maturity, None, None, None, 1.0, None, call=True)
    options = at_the_money.resolve(jnp.shape(points.x))
    x = jnp.broadcast_to(jnp.asarray(points.x, float), options.z.shape)
    options = options._replace(z=x, valid=options.valid & jnp.isfinite(x) & (options.maturity > 0))
    estimate, valid = estimate_options(model, options, runs, method, DENSITY)
    value = clip_value(estimate.value, 0, jnp.inf) if method.adaptive else estimate.value
    return nan_where_invalid(value, model, valid), count_failures(estimate.converged, valid, method)
