"""The one problem that the two-asset solvers solve: the expectation of (A − D)⁺.

A, B and C are cash and the two assets in some order, and D combines B and C. The solvers take A as
the numeraire, which makes the payoff (1 − D/A)⁺. That lies between 0 and 1, so values and errors
are computed per unit of A.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.solver import GridSolver
from jaxcos.numerics.types import BoolArray, FloatArray


# `Amount` and `Combination` are not enums, because their values are stored in arrays of floats.
# The kind of a component is thus data, and one compiled program serves every contract.
class Amount:
    """The three amounts, numbered by their place along an axis of length 3."""

    CASH = 0
    FIRST_ASSET = 1
    SECOND_ASSET = 2


class Combination:
    """The ways in which D is made of B and C."""

    SUM = 0
    MAX = 1
    MIN = 2
    B_ALONE = 3  #: A sum in which C is 0 and has no derivative, as in an exchange option.


class ComponentTask(NamedTuple):
    """One component. The three amounts are forward values, and none is negative."""

    numeraire: FloatArray  #: The `Amount` that is A.
    combination: FloatArray  #: The `Combination` that gives D.
    tol: FloatArray  #: The error allowed per unit of A. It is infinite if no value is wanted.
    maturity: FloatArray
    cash: FloatArray
    first_asset: FloatArray
    second_asset: FloatArray

    def as_abc(
        self, cash: FloatArray, first_asset: FloatArray, second_asset: FloatArray
    ) -> tuple[Array, Array, Array]:
        """Reorder three numbers, one for each amount, into the order A, B, C.

        A is the numeraire. B is the first asset, or the second if the first is A. C is cash, or the
        second asset if cash is A.
        """
        a_is_cash = self.numeraire == Amount.CASH
        a_is_first_asset = self.numeraire == Amount.FIRST_ASSET
        a = jnp.where(a_is_cash, cash, jnp.where(a_is_first_asset, first_asset, second_asset))
        b = jnp.where(a_is_first_asset, second_asset, first_asset)
        c = jnp.where(a_is_cash, second_asset, cash)
        return a, b, c

    @property
    def amounts(self) -> tuple[Array, Array, Array]:
        """The forward values of A, B and C."""
        return self.as_abc(self.cash, self.first_asset, self.second_asset)

    @property
    def unit(self) -> Array:
        """The forward value of A, which is the unit of the tolerance and of the errors."""
        a, _, _ = self.amounts
        return a


@dataclasses.dataclass(frozen=True)
class ComponentSolver(GridSolver):
    """A solver for the undiscounted values of components."""

    def is_wanted(self, task: ComponentTask) -> BoolArray:
        return task.tol < np.inf

    def wanting_only(self, task: ComponentTask, wanted: BoolArray) -> ComponentTask:
        return task._replace(tol=jnp.where(wanted, task.tol, np.inf))
