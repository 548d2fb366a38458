"""The derivatives of a `GridSolver`, by forward mode through one evaluation.

The grid and the level are frozen, so these are the exact derivatives of the approximation whose
error was judged.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine.derivatives.partials import (
    VOL_SHIFT,
    Columns,
    Partials,
    parameter_counts,
    slope,
    unit_tangents,
    with_vol_shift,
)
from jaxcos.methods.solver import Task, Trial
from jaxcos.models.base import Model
from jaxcos.numerics.types import PyTree


def columns(
    evaluate: Callable[[Model, Task], Trial],
    rounds: Sequence[Partials],
    model: Model,
    task: Task,
    *,
    sequential: bool,
    nested: bool,
) -> Trial:
    """The trial, with the columns of these rounds along a new first axis of its value.

    With `sequential` the directions are taken in a loop, which takes far less memory. `nested`
    suits an evaluation in which the inputs of second derivatives enter only at the end.
    """
    leaves, tree = jax.tree.flatten((model, task))

    def plain(values: list[Array]) -> tuple[Array, PyTree]:
        model, task = jax.tree.unflatten(tree, values[:VOL_SHIFT])
        value, indicators = evaluate(with_vol_shift(model, values[VOL_SHIFT], rounds), task)
        return value[None], indicators

    function: Columns = plain
    for partials in rounds:
        to_second_order = _second_within_first if nested else _to_second_order
        differentiate = to_second_order if partials.second else _to_first_order
        function = partial(differentiate, function, partials, parameter_counts(model), sequential)
    return Trial(*function([*leaves, jnp.zeros((), float)]))


def _to_first_order(
    function: Columns, partials: Partials, counts: list[int], sequential: bool, values: list[Array]
) -> tuple[Array, PyTree]:
    inputs = partials.inputs(counts)
    tangents = unit_tangents(range(len(inputs)), inputs, values)
    value, slopes, indicators = _for_each(partial(slope, function, values), tangents, sequential)
    return jnp.concatenate([value[0], *slopes]), _first(indicators)


def _to_second_order(
    function: Columns, partials: Partials, counts: list[int], sequential: bool, values: list[Array]
) -> tuple[Array, PyTree]:
    """One pass along a pair of directions gives both first derivatives and the mixed second one.

    So the directions that are in no wanted pair are taken two at a time, by the same program.
    """
    inputs = partials.inputs(counts)
    pairs = [column for column in partials.columns(counts) if len(column) == 2]
    unpaired = [direction for direction, i in enumerate(inputs) if i not in partials.second]
    unpaired += unpaired[-1:] if len(unpaired) % 2 else []
    outer, inner = np.transpose([*pairs, *zip(unpaired[::2], unpaired[1::2], strict=True)]).tolist()

    def along(tangents: tuple[dict[int, Array], ...]) -> tuple[Array, Array, PyTree]:
        outer_tangents, inner_tangents = tangents

        def with_inner_slope(values: list[Array]) -> tuple[Array, PyTree]:
            value, by_inner, indicators = slope(function, values, inner_tangents)
            return jnp.stack([value, by_inner]), indicators

        return slope(with_inner_slope, values, outer_tangents)

    tangents = tuple(unit_tangents(directions, inputs, values) for directions in (outer, inner))
    unmoved, by_outer, indicators = _for_each(along, tangents, sequential)
    value, by_inner = unmoved[0, 0], unmoved[:, 1]
    slopes = [
        by_inner[inner.index(direction)]
        if direction in inner
        else by_outer[outer.index(direction), 0]
        for direction in range(len(inputs))
    ]
    return jnp.concatenate([value, *slopes, *by_outer[: len(pairs), 1]]), _first(indicators)


def _second_within_first(
    function: Columns, partials: Partials, counts: list[int], sequential: bool, values: list[Array]
) -> tuple[Array, PyTree]:
    """The first derivatives of a function that gives the second ones, of which few are kept.

    The costly part of an evaluation then has tangents of the first order only.
    """
    paired = Partials(tuple(i for i in partials.first if i in partials.second), partials.second)
    unpaired = Partials(tuple(i for i in partials.first if i not in partials.second))
    inner = partial(_to_second_order, function, paired, counts, False)
    found, indicators = _to_first_order(inner, unpaired, counts, sequential, values)
    blocks = found.reshape(
        len(unpaired.columns(counts)), len(paired.columns(counts)), -1, *found.shape[1:]
    )

    of_paired, of_unpaired = iter(range(1, blocks.shape[1])), iter(range(1, len(blocks)))
    slopes = [
        blocks[0, next(of_paired)] if i in partials.second else blocks[next(of_unpaired), 0]
        for i in partials.inputs(counts)
    ]
    curvatures = [blocks[0, column] for column in of_paired]
    return jnp.concatenate([blocks[0, 0], *slopes, *curvatures]), indicators


def _for_each(function: Callable[[PyTree], PyTree], tangents: PyTree, sequential: bool) -> PyTree:
    return lax.map(function, tangents) if sequential else jax.vmap(function)(tangents)


def _first(indicators: PyTree) -> PyTree:
    """The indicators of the first direction. All directions give the same."""
    return jax.tree.map(lambda stacked: stacked[0], indicators)
