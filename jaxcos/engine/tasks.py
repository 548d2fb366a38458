"""Reading and rewriting a task by the scopes of its fields, without knowing what they mean."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcos.methods.characteristic import Parameters
from jaxcos.methods.solver import Scope, Solver, Task
from jaxcos.numerics.arrays import broadcast_shapes, namespace, take
from jaxcos.numerics.types import FloatArray, IntArray, PyTree, Shape

#: The scopes of the fields that broadcast against the options.
VARYING = (Scope.BATCH, Scope.ROW, Scope.OPTION)


class OfManyModels(NamedTuple):
    """A task whose rows belong to the models of a batch. The functions here take it as any task."""

    task: Task
    model_number: IntArray  #: It has `Scope.ROW`.
    #: The leaves in which the models differ, by their numbers, with an entry for each model. They
    #: have `Scope.ALL`.
    parameters: Parameters


def with_row_parameters(batch: Task) -> tuple[Task, Parameters]:
    """A batch's task as its solver takes it, and the leaves of the model that vary by row."""
    if not isinstance(batch, OfManyModels):
        return batch, {}
    return batch.task, {i: take(leaf, batch.model_number) for i, leaf in batch.parameters.items()}


def fields(solver: Solver, task: Task, *scopes: Scope) -> dict[str, PyTree]:
    """The fields of a solver's own task that have one of these scopes, by name."""
    return {
        name: field
        for name, field in zip(task._fields, task, strict=True)
        if solver.scopes.get(name, Scope.OPTION) in scopes
    }


def arrays(solver: Solver, task: Task, *scopes: Scope) -> list[FloatArray]:
    """The task's arrays that have one of these scopes, in the order of its leaves."""
    scoped, _ = _flatten(solver, task)
    return [leaf for leaf, scope in scoped if scope in scopes]


def rewritten(
    solver: Solver, task: Task, changes: Mapping[Scope, Callable[[FloatArray], PyTree]]
) -> Task:
    """The task with each array in turn replaced by the change for its scope, if there is one."""
    scoped, structure = _flatten(solver, task)
    leaves = [changes[scope](leaf) if scope in changes else leaf for leaf, scope in scoped]
    return jax.tree_util.tree_unflatten(structure, leaves)


def _flatten(solver: Solver, task: Task) -> tuple[Iterator[tuple[FloatArray, Scope]], PyTreeDef]:
    """Each leaf of the task with its scope, and the task's structure."""
    leaves, structure = jax.tree_util.tree_flatten(task)
    scopes = _leaf_scopes(tuple(solver.scopes.items()), structure)
    return zip(leaves, scopes, strict=True), structure


@functools.lru_cache(maxsize=256)
def _leaf_scopes(scopes: tuple[tuple[str, Scope], ...], structure: PyTreeDef) -> list[Scope]:
    """The scope of each leaf, given those of the fields."""
    task = jax.tree.unflatten(structure, [0] * structure.num_leaves)
    if isinstance(task, OfManyModels):
        own = _leaf_scopes(scopes, jax.tree.structure(task.task))
        return [*own, Scope.ROW, *[Scope.ALL] * len(task.parameters)]
    return [
        dict(scopes).get(name, Scope.OPTION)
        for name, field in zip(task._fields, task, strict=True)
        for _ in jax.tree.leaves(field)
    ]


def options_shape(solver: Solver, task: Task) -> Shape:
    """The shape to which the fields of a whole call broadcast."""
    return common_shape(arrays(solver, task, *VARYING))


def common_shape(values: list[FloatArray]) -> Shape:
    return broadcast_shapes(*{getattr(value, "shape", ()) for value in values})


def flattened(array: FloatArray, shape: Shape) -> np.ndarray:
    """A vector with the array's entry for each option. It is a view wherever that is possible."""
    array = np.asarray(array)
    if array.shape != shape:
        # A broadcast scalar stays a view when it is flattened. A larger array has to be copied,
        # which `np.full` does in less time.
        array = np.broadcast_to(array, shape) if array.size == 1 else np.full(shape, array)
    return array.reshape(-1)


def entries(array: FloatArray, shape: Shape, index: IntArray) -> FloatArray:
    """An array's entries for the options with these flat indices, of all those in `shape`."""
    xp = namespace(array, index)
    if np.size(array) == 1:
        return xp.broadcast_to(xp.reshape(array, ()), index.shape)
    if xp is np:
        return np.broadcast_to(array, shape).flat[index]
    return xp.broadcast_to(array, shape).ravel()[index]


def gathered(solver: Solver, task: Task, shape: Shape, index: np.ndarray) -> Task:
    """The batches whose options have the flat indices `index`, of the shape (..., rows, width)."""
    return rewritten(
        solver,
        task,
        {
            Scope.BATCH: lambda array: entries(array, shape, index[..., 0, 0]),
            Scope.ROW: lambda array: entries(array, shape, index[..., 0]),
            Scope.OPTION: lambda array: entries(array, shape, index),
        },
    )
