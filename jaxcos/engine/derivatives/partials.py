"""Which partial derivatives are wanted, and the order of their columns in a solution.

Inputs are numbered as the leaves of the pytree (model, task). A leaf of the model has a *direction*
for each of its elements. A leaf of the task has a single direction, in which all its elements move
together: each option depends only on its own entry, so that one direction serves all options.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.models.base import Model
from jaxcos.numerics.types import FloatArray, PyTree

#: The number of one more input, the argument of `model.shift_vol`. It comes after all the leaves.
VOL_SHIFT = -1

#: A function from the inputs to an array of columns, and to a pytree that is not differentiated.
Columns = Callable[[list[Array]], tuple[Array, PyTree]]


class Partials(NamedTuple):
    """One round of differentiation."""

    first: tuple[int, ...]  #: The inputs by which first derivatives are taken.
    second: tuple[int, ...] = ()  #: The inputs, among those, for second derivatives.

    @property
    def order(self) -> int:
        return 2 if self.second else 1

    def inputs(self, counts: Sequence[int]) -> list[int]:
        """The input that each direction moves, given the model's `parameter_counts`."""
        return [i for i in self.first for _ in range(counts[i] if 0 <= i < len(counts) else 1)]

    def columns(self, counts: Sequence[int]) -> list[tuple[int, ...]]:
        """For each column, the directions in which it is differentiated: none, one or two."""
        inputs = self.inputs(counts)
        paired = [direction for direction, i in enumerate(inputs) if i in self.second]
        singles = [(direction,) for direction in range(len(inputs))]
        return [(), *singles, *itertools.combinations_with_replacement(paired, 2)]


def parameter_counts(model: Model | None) -> list[int]:
    """The number of elements in each leaf of the model."""
    return [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(model)]


def with_vol_shift(model: Model, shift: Array, rounds: Iterable[Partials]) -> Model:
    """The model as a function of `VOL_SHIFT`, if any round differentiates by that."""
    if any(VOL_SHIFT in partials.first for partials in rounds):
        shifted = model.shift_vol(shift)
        assert shifted is not None
        return shifted
    return model


def unit_tangents(
    directions: Sequence[int | None], inputs: Sequence[int], values: Sequence[Array]
) -> dict[int, np.ndarray]:
    """For each input that has a direction, its tangent in each of `directions`, stacked.

    `inputs` is as `Partials.inputs` gives it, and `values` holds the inputs. None moves nothing.
    """
    matrix = np.zeros((len(directions), len(inputs)), values[VOL_SHIFT].dtype)
    for row, direction in enumerate(directions):
        if direction is not None:
            matrix[row, direction] = 1
    tangents = {}
    for i in dict.fromkeys(inputs):
        own = matrix[:, np.equal(inputs, i)]
        tangents[i] = own[:, 0] if own.shape[1] == 1 else own.reshape(-1, *values[i].shape)
    return tangents


def slope(
    function: Columns, values: list[Array], tangents: dict[int, FloatArray]
) -> tuple[Array, Array, PyTree]:
    """`function`'s columns, their derivative along the `tangents`, and its other result."""
    # Under `shard_map` a tangent must vary over the same devices as its primal.
    tangents = {i: jnp.zeros_like(values[i]) + tangent for i, tangent in tangents.items()}
    point = {i: values[i] for i in tangents}
    return jax.jvp(of_moving(function, values), (point,), (tangents,), has_aux=True)


def of_moving(
    function: Callable[[list[Array]], PyTree], values: Sequence[Array]
) -> Callable[[dict[int, Array]], PyTree]:
    """`function` of a list, as a function of a few of its entries, with the others held."""

    def of_some(moving: dict[int, Array]) -> PyTree:
        changed = list(values)
        for i, value in moving.items():
            changed[i] = value
        return function(changed)

    return of_some
