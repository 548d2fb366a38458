"""The density of the log return."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.methods.base import Method
from jaxcos.methods.payoffs import DENSITY
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, clip_value, namespace, numpy_or_jit
from jaxcos.products.calls import (
    DEFAULT_METHOD,
    estimate_options,
    nan_where_invalid,
    run_checked,
    verdict,
)
from jaxcos.products.inputs import Inputs, Market, Options, on_forwards


class _Points(NamedTuple):
    x: Any
    maturity: Any

    def check(self) -> None:
        checks.FINITE.check("x", self.x)
        checks.POSITIVE.check("maturity", self.maturity)


def density(
    model: Model, x: ArrayLike, maturity: ArrayLike, *, method: Method = DEFAULT_METHOD
) -> Array:
    """The density of ln(F_T/F_0) at `x`, to `tol` × max(1, density)."""
    points = _Points(checks.required("x", x), checks.required("maturity", maturity))
    return run_checked(_density, model, points, method)


def _density(model: Model, points: _Points, method: Method) -> tuple[Any, Any]:
    at_the_money = Inputs(1.0, points.maturity, Market(forward=1.0), True)
    options = on_forwards(at_the_money, np.shape(points.x))
    z, valid = _placed(points.x, options.maturity, options.valid)
    options = options._replace(z=z, valid=valid)
    estimate, sound = estimate_options(model, options, method, payoff=DENSITY)
    return _finish(method.adaptive, options, estimate, sound)


@partial(numpy_or_jit, static=(0,))
def _finish(adaptive: bool, options: Options, estimate: Solution, sound: Any) -> tuple[Any, Any]:
    valid, _, failures = verdict(estimate, options, sound, adaptive)
    value = clip_value(estimate.value, 0, np.inf) if adaptive else estimate.value
    return nan_where_invalid(value, valid, sound), failures


@numpy_or_jit
def _placed(x: Any, maturity: Any, valid: Any) -> tuple[Any, Any]:
    xp = namespace(x, maturity, valid)
    x = xp.broadcast_to(as_float(x), valid.shape)
    return x, valid & xp.isfinite(x) & (maturity > 0)
