"""European Greeks on a geometric mean, without a derivative by each of its dates.

The engine's Greeks have a column for every number in a model, which would make their time
quadratic in the dates. So the dates are taken out of the model's leaves.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcos.engine import concrete, sizes
from jaxcos.engine.request import Request
from jaxcos.methods.base import Method
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.solution import Solution
from jaxcos.models.derived import GeometricMean
from jaxcos.numerics.arrays import on_host
from jaxcos.products.calls import estimate_options
from jaxcos.products.european.sensitivities import chain_rule
from jaxcos.products.inputs import Inputs, Options, on_forwards
from jaxcos.products.results import Greeks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Held:
    """`Fixings` that have no leaves."""

    times: Any
    number: Any
    share: Any


class _HoldingRequest(Request):
    """The dates reach its program as numbers, so new ones compile nothing, and are held there."""

    def phi(self, model: Any, maturity: Array) -> Phi:
        held = model.replace(fixings=_Held(*model.fixings))
        return dataclasses.replace(super().phi(model, maturity), model=held)


def greeks_with_dates_held(
    model: GeometricMean, inputs: Inputs, method: Method
) -> tuple[Greeks, Any]:
    """Their `parameters` start with the derivatives by the base model and by the delay."""
    options, (times, number, share) = on_forwards(inputs), model.fixings
    moving: tuple[Any, ...] = (model.base, model.delay)
    if number is not None:
        estimate, sound = _concrete(model, options, method), True
    else:
        if on_host(times):
            model = model.replace(fixings=_Held(tuple(times.tolist()), None, share))
        else:
            moving += (model.fixings,)
        estimate, sound = estimate_options(model, options, method, greeks=True)
    return chain_rule(method.adaptive, moving, inputs.market, options, estimate, sound)


def _concrete(model: GeometricMean, options: Options, method: Method) -> Solution:
    request = _HoldingRequest(
        method.without_settings(), PUT, sizes.for_default_device(), greeks=True
    )
    alive = options.maturity > 0
    z = np.where(options.valid & alive, options.z, np.nan)
    maturity = np.array(np.where(alive, options.maturity, 1), ndmin=z.ndim)
    return concrete.estimate(request, method.settings(False, True), model, maturity, z)
