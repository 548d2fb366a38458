"""The engine's one entry: run a method, and differentiate it with its range and terms held.

Reverse mode cannot pass through loops of data-dependent length. So the rule below asks for
derivatives as further columns, and is then a plain linear map that transposes. It calls itself,
which gives every order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcos.engine import concrete, sizes, traced
from jaxcos.engine.derivatives import Level
from jaxcos.engine.devices import belongs_on_host, to_host
from jaxcos.engine.grouping import MaturityGroups, group_concrete
from jaxcos.engine.request import Request
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.payoffs import PUT, Payoff
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import as_float, is_traced, on_host
from jaxcos.numerics.rules import with_rule

# On the host, a model of up to this many numbers is differentiated by all of them or none.
_SHARED_DIRECTIONS = 16


def evaluate(
    model: Model,
    maturity: Any,
    z: Any,
    method: Method,
    *,
    payoff: Payoff = PUT,
    wings: bool = False,
    greeks: bool = False,
    by_leaves: tuple[int, ...] = (),
    runs: MaturityGroups | None = None,
) -> Solution:
    """Out-of-the-money values at log-strikes `z`, which `maturity` must broadcast to.

    Inputs are taken as valid. An entry whose `z` is NaN costs nothing and has the value 0. NumPy
    inputs give NumPy results, from programs that serve every shape. `by_leaves` adds a column for
    the derivative by each element of those leaves of the model.
    """
    request = Request(method.without_settings(), payoff, sizes.for_default_device(), wings, greeks)
    # A rule may add levels, so both the settings that it could need travel with the numbers.
    settings = (method.settings(wings, False), method.settings(wings, True))
    maturity = maturity.reshape((1,) * (z.ndim - maturity.ndim) + maturity.shape)
    numbers = (model, maturity, z, settings)
    if not on_host(numbers[:3]):
        numbers = jax.tree.map(as_float, numbers)
        if runs is None and maturity.size == z.size > 1 and not is_traced(maturity):
            runs = group_concrete(np.asarray(maturity))
    elif not by_leaves:
        return _concrete(request, *numbers)
    if by_leaves:
        return _deeper(request, Level(by_leaves, False), *numbers, runs=runs)
    return _traced(request, *numbers, runs)


def _chosen(request: Request, settings: tuple[Settings, Settings]) -> Settings:
    return settings[request.greeks or len(request.levels) > 1]


def _concrete(request: Request, model: Model, maturity: Any, z: Any, settings: Any) -> Solution:
    return concrete.estimate(request, _chosen(request, settings), model, maturity, z)


def _estimate(
    request: Request,
    model: Model,
    maturity: Array,
    z: Array,
    settings: Any,
    runs: MaturityGroups | None,
) -> Solution:
    return traced.estimate(request, _chosen(request, settings), model, maturity, z, runs)


def _deeper(request: Request, level: Level, *numbers: Any, runs: MaturityGroups | None) -> Solution:
    """The estimate with one more level of columns. Outside `jit`, `grad` has concrete values."""

    def with_level(level: Level) -> Request:
        return request._replace(levels=(*request.levels, level))

    if not belongs_on_host(numbers):
        return _traced(with_level(level), *numbers, runs)
    numbers = to_host(numbers)
    counts = [np.size(leaf) for leaf in jax.tree.leaves(numbers[0])]
    every = sorted({*range(len(counts)), *level.leaves})
    by_model = level.leaves and level.leaves[0] < len(counts)
    if by_model and len(every) > len(level.leaves) and sum(counts) <= _SHARED_DIRECTIONS:
        # Then one program serves every choice of parameters.
        found = _concrete(with_level(level._replace(leaves=tuple(every))), *numbers)
        wanted = np.repeat(np.isin(every, level.leaves), [(*counts, 1)[i] for i in every])
        wanted = np.array([True, *wanted, *[True] * level.strike])
        columns = found.columns[np.repeat(wanted, len(found.columns) // len(wanted))]
        # A parameter that was not asked for may have no derivative, and spoil the others'.
        if np.isfinite(columns).all() or not np.isfinite(columns[0]).all():
            return found._replace(columns=columns)
    return _concrete(with_level(level), *numbers)


def _estimate_jvp(request: Request, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    *by_model, by_maturity, by_z = jax.tree.leaves(tangents[:3])
    moving = tuple(i for i, t in enumerate([*by_model, by_maturity]) if _moves(t))
    found = _deeper(request, Level(moving, _moves(by_z)), *primals[:4], runs=primals[4])

    by_parameter = [t for t in by_model if _moves(t)]
    by_option = [t for t in (by_maturity, by_z) if _moves(t)]
    blocks = 1 + sum(t.size for t in by_parameter) + len(by_option)
    columns = found.columns.reshape(blocks, len(found.columns) // blocks, *by_z.shape)
    estimate = found._replace(columns=columns[0])
    zeros = zero_from_primal(estimate, symbolic_zeros=True)
    if blocks == 1:
        return estimate, zeros
    return estimate, zeros._replace(columns=_change(columns[1:], by_parameter, by_option))


@jax.jit
def _change(blocks: Array, by_parameter: list[Array], by_option: list[Array]) -> Array:
    """The sum of each block of columns times its tangent."""
    count = len(blocks) - len(by_option)
    terms = [blocks[count + i] * tangent for i, tangent in enumerate(by_option)]
    if count:
        weights = jnp.concatenate([tangent.ravel() for tangent in by_parameter])
        terms.append(jnp.sum(blocks[:count] * weights.reshape(-1, *[1] * (blocks.ndim - 1)), 0))
    return sum(terms[1:], terms[0])


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


_traced = with_rule(_estimate, _estimate_jvp, static=1, symbolic_zeros=True)
