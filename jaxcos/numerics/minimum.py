"""The minimum of a function of a positive distance, on a fixed number of ever finer grids."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.numerics.hints import fusion_barrier, keep_fused
from jaxcos.numerics.loops import fold


def distance(place: Array, room: Array, closest: float) -> Array:
    """As `place` runs from 0 to 1, grow geometrically from near 0, then close in on `room`.

    The last distance leaves the share `closest` of the room.
    """
    start, end = -4 - jnp.maximum(jnp.log(room), 0), -math.log(closest)
    return keep_fused(room / (1 + jnp.exp(-start - (end - start) * place)))


def minimise(
    cost: Callable[[Array], Array], room: Array, closest: float, points: int, passes: int
) -> tuple[Array, Array, Array]:
    """Minimise a function of one valley over the distances up to each `room`.

    `cost(distances)` has a last axis of candidates. Returns the best distance, its cost, and
    roughly how far from it the cost has risen by 2.
    """
    offsets = (np.arange(points) - (points - 1) / 2).astype(room.dtype)

    def refine(trip: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, _, reach = state
        step = keep_fused(jnp.exp(trip.astype(room.dtype) * math.log(2 / (points + 1)))) * (
            1 / points
        )
        costs = fusion_barrier(
            cost(distance(centre[..., None] + step * offsets, room[..., None], closest))
        )
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        least = costs.min(axis=-1)
        # Two plain minima launch faster than `argmin`.
        best = jnp.where(costs == least[..., None], offsets, jnp.inf).min(axis=-1)
        walls = jnp.where(costs > least[..., None] + 2, jnp.abs(offsets - best[..., None]), jnp.inf)
        return centre + step * best, least, jnp.minimum(reach, step * walls.min(axis=-1))

    half = jnp.full_like(room, 0.5)
    centre, least, reach = fold(refine, passes, (half, half, half))
    best = distance(centre, room, closest)
    return best, least, best - distance(centre - reach, room, closest)


def at_least_cost(cost: Array, *values: Array) -> Array:
    """Columns of each of `values` where `cost` is least along its rows, stacked."""
    cost = fusion_barrier(cost)
    chosen = cost == cost.min(axis=1, keepdims=True)
    return jnp.where(chosen, jnp.stack(values), -jnp.inf).max(axis=2, keepdims=True)
