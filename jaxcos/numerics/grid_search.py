"""Minimisation over 0 < x < limit, by a fixed number of ever finer grids.

A typical x is the order of a moment in Chernoff's bound, and its limit is where the moments
explode. The minimum may lie at any scale, or very near the limit, so the grids are uniform in the
logit of x/limit. All shapes and loop counts are static, and many problems are solved side by side.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.hints import fusion_barrier, keep_fused
from jaxcos.numerics.loops import fused_for_loop

# The grids start at about e^−4 ≈ 0.02 times min(limit, 1). The value is empirical: a lower start
# finds smaller minimisers, and makes every grid coarser.
_LOG_START = -4
# The rise in cost that defines a minimum's width. If e^−cost is a Gaussian bell, the width is two
# of its standard deviations.
_RISE = 2


class _Search(NamedTuple):
    position: Array  # Of the best point so far, as an argument of `logistic_grid`.
    cost: Array  # At that point.
    width: Array  # The least change of position that was seen to raise the cost by _RISE.


def logistic_grid(position: Array, limit: Array, end_gap: float) -> Array:
    """Return the x at a `position` between 0 and 1 along a logistic grid on (0, limit).

    The grid grows geometrically from near 0, and then approaches `limit` geometrically. It ends at
    limit/(1 + end_gap).
    """
    first_logit = _LOG_START - jnp.maximum(jnp.log(limit), 0)
    last_logit = -math.log(end_gap)
    return keep_fused(limit / (1 + jnp.exp(-first_logit - (last_logit - first_logit) * position)))


def minimise(
    cost: Callable[[Array], Array],
    limit: Array,
    end_gap: float,
    points: int,
    passes: int,
    is_threshold: np.ndarray | bool = False,
) -> tuple[Array, Array, Array]:
    """Minimise a unimodal `cost(x)` over 0 < x < limit, for each element of `limit`.

    `cost` is called `passes` times, with `points` candidates along a new last axis, and a cost of
    NaN counts as infinite. `end_gap` is that of `logistic_grid`. Where `is_threshold` holds, the
    cost is infinite up to some x and rises from there, which lets the grids shrink faster.

    Returns the best x, its cost, and roughly how far from that x the cost has risen by 2.
    """
    offsets = (np.arange(points) - (points - 1) / 2).astype(limit.dtype)
    # Each grid divides the two cells beside the previous best point into points + 1. A threshold
    # lies in the lower of those cells, so its grid divides that one alone and ends at the point.
    shrinkage = np.where(is_threshold, 1 / points, 2 / (points + 1)).astype(limit.dtype)
    lowering = np.where(is_threshold, (points - 1) / 2, 0).astype(limit.dtype)

    def refine(i: Array, search: _Search) -> _Search:
        spacing = keep_fused(jnp.exp(i.astype(limit.dtype) * np.log(shrinkage))) * (1 / points)
        centre = search.position - jnp.where(i > 0, spacing * lowering, 0)
        positions = centre[..., None] + spacing[..., None] * offsets
        costs = fusion_barrier(cost(logistic_grid(positions, limit[..., None], end_gap)))
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        least = costs.min(axis=-1)
        # Two plain minima launch faster than `argmin`.
        best_offset = jnp.where(costs == least[..., None], offsets, jnp.inf).min(axis=-1)
        has_risen = costs > least[..., None] + _RISE
        cells_to_rise = jnp.where(has_risen, jnp.abs(offsets - best_offset[..., None]), jnp.inf)
        return _Search(
            position=centre + spacing * best_offset,
            cost=least,
            width=jnp.minimum(search.width, spacing * cells_to_rise.min(axis=-1)),
        )

    # The first grid is centred on [0, 1] and covers all of it. The first cost is never read.
    half = jnp.full_like(limit, 0.5)
    first = _Search(position=half, cost=half, width=half)
    final = fused_for_loop(refine, passes, first, width=limit.size * points)
    best = logistic_grid(final.position, limit, end_gap)
    return best, final.cost, best - logistic_grid(final.position - final.width, limit, end_gap)


def take_at_minimum(cost: Array, *values: Array) -> Array:
    """Return, for each row, the entry of each of `values` in the column where `cost` is least.

    `cost` and each of `values` have the shape (rows, columns), and the result has the shape
    (len(values), rows, 1). Where several columns have the least cost, the largest entry is taken.
    """
    # The cost is stored, so that the comparison sees the very numbers that the minimum saw.
    cost = fusion_barrier(cost)
    is_least = cost == cost.min(axis=1, keepdims=True)
    return jnp.where(is_least, jnp.stack(values), -jnp.inf).max(axis=2, keepdims=True)
