"""The one problem that the two-asset methods solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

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


class Plan(NamedTuple):
    """A leg's value, and the grid that gave it. Derivatives are taken on the same grid."""

    value: Any
    range_error: Any
    series_error: Any
    terms: Any
    roles: Roles
    grid: Any


class Scheme(NamedTuple):
    """A way to value one leg."""

    plan: Callable[[Roles, Leg], Plan]
    value: Callable[[Plan, Leg], Array]
    batch: int  # How many legs are best valued side by side.
