"""Which components of a row share one series, and how far their payoffs lie apart.

Let B/A and C/A be those of a reference component, times exp(δb) and exp(δc). In the coordinates of
`coordinates`, the payoff is then the reference's at (t + τ, z + ζ), with τ = δb − δc and
ζ = δc − βτ. A translation only shifts the phase of each Fourier term. So a strip of strikes shares
φ and the payoff's coefficients, on a rectangle that is widened to hold every translated density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.two_assets.component import Combination, ComponentTask
from jaxcos.methods.two_assets.truncation import TruncationRange
from jaxcos.numerics.arrays import stop_gradient, take, tree_where

# A component joins the reference if it lies within this share of each side of the rectangle. The
# value is empirical: a larger one makes fewer series, each of them longer.
_MAX_SHIFT_SHARE = 0.6
# A derivative by an amount goes through its logarithm, which divides the series' error by that
# amount. So a component with a B/A or C/A below this is solved with its equals only.
_MIN_RATIO = 1e-3


class Group(NamedTuple):
    """The components that one series serves."""

    reference: Array  #: The index of the one whose payoff is expanded.
    is_included: Array  #: A mask over the row.
    has_translates: Array  #: Whether any of those differs from the reference.


def component_at(row: ComponentTask, index: Array) -> ComponentTask:
    """One component of a row, as scalars."""
    return jax.tree.map(lambda field: take(field.ravel(), index), row)


def reference_of(row: ComponentTask, group: Group) -> ComponentTask:
    """The component whose payoff is expanded.

    If it serves more than its equals, its amounts are held constant, and the derivatives
    of each component come from its own translation. A move of the payoff would cancel against the
    translations only to the series' accuracy, which is far too little for much larger amounts.
    """
    reference = component_at(row, group.reference)
    amounts = {name: getattr(reference, name) for name in ("cash", "first_asset", "second_asset")}
    amounts = tree_where(group.has_translates, stop_gradient(amounts), amounts)
    return reference._replace(**amounts)


def find_group(row: ComponentTask, index: Array, truncation: TruncationRange) -> Group:
    """The components that are cheaper to solve along with the one at `index` than on their own."""
    reference = component_at(row, index)
    is_alike = (
        (row.numeraire == reference.numeraire)
        & (row.combination == reference.combination)
        & (row.tol == reference.tol)
    )
    same_amounts = jnp.stack(row.amounts) == jnp.stack(reference.amounts)[:, None, None]
    is_equal = is_alike & same_amounts.all(axis=0)
    is_translate = is_alike & _is_translatable(row) & _is_translatable(reference) & ~is_equal

    sides = (truncation.high - truncation.low)[:, None]
    candidates = Group(index, is_translate, is_translate.any())
    shares = translations(row, candidates, truncation.beta) / sides
    is_near = is_translate & (jnp.abs(shares) <= _MAX_SHIFT_SHARE).all(axis=0)
    shares = jnp.where(is_near, shares, 0)
    # The work on m × n blocks goes as mn(m + n), and the blocks grow with the sides.
    growth = 1 + shares.max(axis=1) - shares.min(axis=1)
    is_cheaper = growth.prod() * growth.mean() < 1 + is_near.sum()
    joins = is_near & is_cheaper
    return Group(index, is_equal | joins, joins.any())


def translations(row: ComponentTask, group: Group, beta: Array) -> Array:
    """A row of τ and a row of ζ. They are 0 for the components outside the group."""
    reference = reference_of(row, group)
    is_moved = group.is_included & _is_translatable(row)
    delta_b, delta_c = (
        jnp.log(jnp.where(is_moved, own, 1) / jnp.where(is_moved, of_reference, 1))
        for own, of_reference in zip(_ratios(row), _ratios(reference), strict=True)
    )
    tau = delta_b - delta_c
    return jnp.concatenate([tau, delta_c - beta * tau])


def _ratios(task: ComponentTask) -> tuple[Array, Array]:
    """B/A and C/A. A C that is absent moves with B, as it does in `cf_arguments`."""
    a, b, c = task.amounts
    return b / a, jnp.where(task.combination == Combination.B_ALONE, b, c) / a


def _is_translatable(task: ComponentTask) -> Array:
    return jnp.minimum(*_ratios(task)) >= _MIN_RATIO
