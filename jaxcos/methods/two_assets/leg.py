"""The one problem that the two-asset methods solve."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.solver import GridSolver
from jaxcos.models.base import Model
from jaxcos.numerics.types import BoolArray, FloatArray

CASH, FIRST, SECOND = 0, 1, 2
#: How D joins B and C. `ALONE` is a sum whose C is 0, and has no derivative either.
SUM, MAX, MIN, ALONE = 0, 1, 2, 3


class Roles(NamedTuple):
    """The part of a leg that has no derivatives."""

    numeraire: Any  # Which is A. Of the other two, B is the first asset and C is what remains.
    join: Any
    tol: Any  # The error allowed, per unit of A. It is infinite for a leg that is not wanted.

    def cast(self, cash: Any, first: Any, second: Any) -> tuple[Array, Array, Array]:
        """Something of cash and of each asset, as that of A, B and C."""
        by_cash, by_first = self.numeraire == CASH, self.numeraire == FIRST
        a = jnp.where(by_cash, cash, jnp.where(by_first, first, second))
        return a, jnp.where(by_first, second, first), jnp.where(by_cash, second, cash)


class Leg(NamedTuple):
    """The expectation of (A − D)⁺. The amounts are forward values, and none is negative."""

    model: Any
    maturity: Any
    cash: Any
    first: Any
    second: Any

    def amounts(self, roles: Roles) -> tuple[Array, Array, Array]:
        return roles.cast(self.cash, self.first, self.second)


class LegTask(NamedTuple):
    """The fields of `Roles`, and those of `Leg` but for the model."""

    numeraire: FloatArray
    join: FloatArray
    tol: FloatArray
    maturity: FloatArray
    cash: FloatArray
    first: FloatArray
    second: FloatArray

    @property
    def roles(self) -> Roles:
        return Roles(self.numeraire, self.join, self.tol)

    @property
    def unit(self) -> Array:
        """The amount A, per which the errors are measured."""
        return self.roles.cast(self.cash, self.first, self.second)[0]

    def leg(self, model: Model) -> Leg:
        return Leg(model, self.maturity, self.cash, self.first, self.second)


@dataclasses.dataclass(frozen=True)
class LegSolver(GridSolver):
    """A way to value one leg, undiscounted."""

    takes_one_option = True

    def is_wanted(self, task: LegTask) -> BoolArray:
        return task.tol < np.inf
