"""The usual sensitivities, from automatic differentiation of φ and the chain rule."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcos.engine.derivatives import GreekColumns
from jaxcos.methods.base import Method
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.products.calls import estimate_options, verdict
from jaxcos.products.european.prices import present_value
from jaxcos.products.inputs import Inputs, Market, Options, on_forwards
from jaxcos.products.results import Greeks


def with_greeks(model: Model, inputs: Inputs, method: Method) -> tuple[Greeks, Any]:
    options = on_forwards(inputs)
    estimate, sound = estimate_options(model, options, method, greeks=True)
    return chain_rule(method.adaptive, model, inputs.market, options, estimate, sound)


@partial(numpy_or_jit, static=(0,))
def chain_rule(
    adaptive: bool, model: Any, market: Market, options: Options, estimate: Solution, sound: Any
) -> tuple[Greeks, Any]:
    """The Greeks from their columns. `model` gives only the shape of `parameters`."""
    xp, (leaves, tree) = namespace(estimate.columns), jax.tree.flatten(model)
    ends = np.cumsum([0, *map(np.size, leaves)])
    unit = GreekColumns.of(estimate.columns * xp.exp(estimate.log_scale), ends[-1])
    T, F, D = options.maturity, options.forward, options.discount
    value = present_value(options, unit.value, adaptive)

    side = xp.where(options.in_the_money, xp.where(options.call, xp.ones_like(F), -1), 0)
    by_forward, theta, rho = D * (unit.by_forward + side), -D * F * unit.by_maturity, -T * value
    if market.spot is None:
        growth = 1.0
        theta -= value * xp.where(T > 0, xp.log(xp.asarray(D, F.dtype)) / xp.where(T > 0, T, 1), 0)
    else:
        given = (market.rate, market.dividend)
        rate, dividend = (0.0 if x is None else xp.where(xp.isfinite(x), x, 0) for x in given)
        growth = xp.exp((rate - dividend) * T)
        theta += rate * value - (rate - dividend) * F * by_forward
        rho += T * F * by_forward
    gamma = -D * growth**2 * unit.by_forward_twice / F
    by_vol: tuple[Any, Any, Any] = (None, None, None)
    if unit.by_vol is not None:
        vanna = D * growth * unit.by_vol_and_forward
        by_vol = (D * F * unit.by_vol, vanna, D * F * unit.by_vol_twice)

    valid, _, failures = verdict(estimate, options, sound, adaptive)

    def masked(x: Any) -> Any:
        return xp.where(valid, x, np.nan).astype(value.dtype)

    by_parameter = xp.moveaxis(masked(D * F * unit.by_parameter), 0, -1)
    parameters = [
        by_parameter[..., ends[i] : ends[i + 1]].reshape(value.shape + np.shape(leaf))
        for i, leaf in enumerate(leaves)
    ]
    named = jax.tree.map(masked, (value, growth * by_forward, gamma, theta, rho, *by_vol))
    return Greeks._make([*named, jax.tree.unflatten(tree, parameters)]), failures
