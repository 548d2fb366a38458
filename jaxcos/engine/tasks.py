"""Reading and rewriting a task by the scopes of its fields, without knowing what they mean."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.methods.characteristic import Parameters
from jaxcos.methods.solver import Scope, Solver, Task
from jaxcos.numerics.arrays import broadcast_shapes, namespace
from jaxcos.numerics.ragged import take
from jaxcos.numerics.types import FloatArray, IntArray, PyTree, Shape

#: The scopes of the fields that broadcast against the options.
VARYING = (Scope.BATCH, Scope.ROW, Scope.OPTION)


class OfManyModels(NamedTuple):
    """A task whose rows belong to the models of a batch. The functions here take it as any task."""

    task: Task
    model_number: IntArray  #: It has `Scope.ROW`.
    #: The leaves in which the models differ, by their numbers, with an entry for each model.
    parameters: Parameters


def with_row_parameters(batch: Task) -> tuple[Task, Parameters]:
    """A batch's task as its solver takes it, and the leaves of the model that vary by row."""
    if not isinstance(batch, OfManyModels):
        return batch, {}
    return batch.task, {i: take(leaf, batch.model_number) for i, leaf in batch.parameters.items()}


def fields(solver: Solver, task: Task, *scopes: Scope) -> dict[str, PyTree]:
    """The task's fields that have one of these scopes, by name."""
    if isinstance(task, OfManyModels):
        number = {"model_number": task.model_number} if Scope.ROW in scopes else {}
        return fields(solver, task.task, *scopes) | number
    return {
        name: field
        for name, field in zip(task._fields, task, strict=True)
        if solver.scopes.get(name, Scope.OPTION) in scopes
    }


def arrays(solver: Solver, task: Task, *scopes: Scope) -> list[FloatArray]:
    """The arrays in those fields, in the order in which `rewritten` visits them."""
    return jax.tree.leaves(list(fields(solver, task, *scopes).values()))


def rewritten(
    solver: Solver, task: Task, changes: Mapping[Scope, Callable[[FloatArray], PyTree]]
) -> Task:
    """The task with each array replaced by the change for its scope, if there is one."""
    if isinstance(task, OfManyModels):
        own = rewritten(solver, task.task, changes)
        number = changes.get(Scope.ROW, lambda unchanged: unchanged)(task.model_number)
        return task._replace(task=own, model_number=number)
    new_fields = []
    for name, field in zip(task._fields, task, strict=True):
        change = changes.get(solver.scopes.get(name, Scope.OPTION))
        new_fields.append(field if change is None else jax.tree.map(change, field))
    return task._make(new_fields)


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
