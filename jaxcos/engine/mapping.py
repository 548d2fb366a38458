"""The two loops over batches under tracing.

Where the batches follow from the shapes, `cover_matrix` runs through them. Where they depend on
values, `fill_batches` takes one after another for as long as any is left.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.engine import tasks
from jaxcos.engine.groups import MaturityGroups
from jaxcos.methods.solution import FIELDS_AFTER_COLUMNS, Solution
from jaxcos.methods.solver import Scope, Solver, Task
from jaxcos.numerics.arrays import take
from jaxcos.numerics.loops import fused_while_loop


def cover_matrix(
    solve: Callable[[Task], Solution],
    solver: Solver,
    matrix: Task,
    batch_shape: tuple[int, int],
    columns: int,
) -> Solution:
    """The solution of a matrix of options, from `solve` on batches that are cut out of it.

    JAX moves a slice that would overhang back inside its array. So the last batch in each direction
    overlaps the one before it, and the matrix needs no padding, which would be a copy of it.
    """
    like = tasks.arrays(solver, matrix, Scope.OPTION)[0]
    height, width = batch_shape
    down, across = math.ceil(like.shape[0] / height), math.ceil(like.shape[1] / width)
    if down == across == 1:
        return solve(matrix)

    def add_batch(number: Array, found: Solution) -> Solution:
        row, column = number // across * height, number % across * width
        cuts = {
            Scope.ROW: lambda array: lax.dynamic_slice(array, [row], [height]),
            Scope.OPTION: lambda array: lax.dynamic_slice(array, [row, column], batch_shape),
        }

        def pasted(whole: Array, batch: Array) -> Array:
            corner = [jnp.zeros_like(row)] * (whole.ndim - 2) + [row, column]
            return lax.dynamic_update_slice(whole, batch, corner)

        return jax.tree.map(pasted, found, solve(tasks.rewritten(solver, matrix, cuts)))

    return lax.fori_loop(0, down * across, add_batch, Solution.zeros_like(like, columns))


class Queue(Protocol):
    """The options that are still to be solved. It is a pytree."""

    def remaining(self) -> Array:
        """A number that is positive as long as any option is left."""

    def pop(self) -> tuple[Array, Self]:
        """A matrix of flat indices, and the queue without them. Unused slots are out of range."""


def fill_batches(
    solve: Callable[[Array], Solution], queue: Queue, like: Array, columns: int
) -> Solution:
    """The solution in the shape of `like`, from `solve(flat indices)` for each batch of a queue.

    Options that are not in the queue get zeros. With an empty queue the loop takes no step, even
    under `vmap`, where a `cond` around it runs both of its branches.
    """

    def step(state: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue, table = state
        index, queue = queue.pop()
        found = solve(index).packed()
        return queue, table.at[:, index].set(found, mode="drop", wrap_negative_indices=False)

    table = jnp.zeros_like(like, shape=(columns + FIELDS_AFTER_COLUMNS, like.size))
    _, table = fused_while_loop(lambda state: state[0].remaining(), step, (queue, table))
    return Solution.unpacked(table.reshape(-1, *like.shape))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupQueue:
    """The rows of a flat table, from `next_row` on, `height` at a time."""

    groups: MaturityGroups
    next_row: Array
    height: int = dataclasses.field(metadata={"static": True})

    def remaining(self) -> Array:
        return len(self.groups.order) - take(self.groups.starts, self.next_row)

    def pop(self) -> tuple[Array, Self]:
        order, starts = self.groups.order, self.groups.starts
        edges = take(starts, self.next_row + jnp.arange(self.height + 1, dtype="int32"))
        place = edges[:-1, None] + jnp.arange(self.groups.width, dtype="int32")[None]
        index = jnp.where(place < edges[1:, None], take(order, place), len(order))
        return index, dataclasses.replace(self, next_row=self.next_row + self.height)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MissQueue:
    """Scattered options from the miss `next_miss` on, each in a row of its own."""

    indices: Array  #: The flat indices of the misses, and after them one that is out of range.
    count: Array
    next_miss: Array
    height: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, missed: Array, height: int) -> Self:
        every_index = jnp.arange(missed.size + 1, dtype="int32")
        is_missed = jnp.append(missed.ravel(), False)
        indices = lax.sort(jnp.where(is_missed, every_index, missed.size), is_stable=False)
        count = missed.sum(dtype="int32")
        return cls(indices, count, jnp.zeros_like(count), height)

    def remaining(self) -> Array:
        return self.count - self.next_miss

    def pop(self) -> tuple[Array, Self]:
        index = take(self.indices, self.next_miss + jnp.arange(self.height, dtype="int32"))
        return index[:, None], dataclasses.replace(self, next_miss=self.next_miss + self.height)
