"""Search for the best moment or frequency, on a fixed number of ever finer grids."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods.base import single_precision
from jaxcos.methods.survey import Survey


def largest_scale() -> float:
    """The largest moment or frequency searched, whose fourth power must not overflow."""
    return 1e6 if single_precision() else 1e10


def rooms(found: Survey) -> tuple[Array, Array]:
    """How far the strip extends below 0 and above 1."""
    below, above = (jnp.clip(x, 1e-12, largest_scale()) for x in (-found.low, found.high - 1))
    return below, above


def distance(place: Array, room: Array, closest: float) -> Array:
    """As `place` runs from 0 to 1, grow geometrically from near 0, then close in on `room`.

    The last distance leaves the share `closest` of the room.
    """
    start, end = -4 - jnp.maximum(jnp.log(room), 0), -np.log(closest).item()
    return el.fused(room / (1 + jnp.exp(-start - (end - start) * place)))


def zoom(
    cost: Callable[[Array, Array], Array], room: Array, closest: float, points: int, passes: int
) -> tuple[Array, Array, Array]:
    """Minimise a function of one valley over the distances up to each `room`.

    `cost(distances, trip)` has a last axis of candidates. Returns the best distance, its cost, and
    roughly how far from it the cost has risen by 2.
    """

    def refine(state: Any, step: Any) -> tuple[Any, None]:
        centre, _, reach = state
        index = lax.broadcasted_iota(room.dtype, (*room.shape, points), room.ndim)
        offsets = el.in_loop(index, step) - (points - 1) / 2
        places = centre[..., None] + step * offsets
        costs = el.stored(cost(distance(places, room[..., None], closest), step))
        costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
        least = costs.min(axis=-1)
        # Two plain minima launch faster than `argmin`.
        best = jnp.where(costs == least[..., None], offsets, jnp.inf).min(axis=-1)
        walls = jnp.where(costs > least[..., None] + 2, jnp.abs(offsets - best[..., None]), jnp.inf)
        return (centre + step * best, least, jnp.minimum(reach, step * walls.min(axis=-1))), None

    steps = (2 / (points + 1)) ** np.arange(passes) / points
    half = jnp.full_like(room, 0.5)
    (centre, least, reach), _ = lax.scan(refine, (half, half, half), steps.astype(room.dtype))
    best = distance(centre, room, closest)
    return best, least, best - distance(centre - reach, room, closest)
