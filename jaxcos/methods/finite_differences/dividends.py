"""The value just before a cash dividend, from that just after it.

The spot drops by the amount under both models of dividends. They differ only in between, where an
escrow takes its share out of the diffusion and the jumps.
"""

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.finite_differences import events
from jaxcos.methods.finite_differences.asset import AssetNodes
from jaxcos.methods.paths.task import PathTask
from jaxcos.numerics.arrays import take

# The numbers of nodes that interpolate the value at the spot less the dividend. A cubic's error is
# of the fourth order, as is that of two extrapolated levels.
_CUBIC, _LINEAR = 4, 2
# In the tails a cell can be as wide as S itself. A cubic through such uneven nodes would magnify
# every kink, so from this width on, as a share of S, the value is taken to be linear.
_WIDE_CELL = 0.3


def before_dividend(
    task: PathTask, nodes: AssetNodes, paid: Array, is_acted_on: Array, u: Array
) -> Array:
    """Return the value before an amount is `paid`.

    `is_acted_on` says whether a date of exercise or monitoring follows the dividend at once.
    """
    after = jnp.maximum(nodes.spot - paid, 0)
    u = _continued(nodes, u, after)
    if task.is_american:
        is_call = (task.call > 0) & (paid > 0)
        return jnp.where(is_call, events.exercised(task, nodes, u, nodes.spot), u)
    if task.levels is None:
        return jnp.where(is_acted_on, events.exercised(task, nodes, u, after), u)
    is_watched = is_acted_on | (task.calendar is None)
    return jnp.where(is_watched, events.knocked_out_after(task, nodes, u, paid), u)


def _continued(nodes: AssetNodes, u: Array, spot: Array) -> Array:
    """Return `u` at each `spot`, continued under an absorbing barrier by its mirror image.

    The knock-out that follows is smoothed, and so needs a smooth value a few cells beyond it.
    """
    lowest = nodes.spot[0]
    is_mirrored = nodes.is_absorbing[0] & (spot < lowest)
    points = jnp.where(is_mirrored, 2 * lowest - spot, spot)[:, 0]
    cubic, linear = (nodes.interpolation(points, count) for count in (_CUBIC, _LINEAR))
    is_wide = take(nodes.squared_cell, linear.cell + 1) > _WIDE_CELL**2
    inside = jnp.where(is_wide, linear.of_rows(u), cubic.of_rows(u))
    return jnp.where(is_mirrored, 2 * u[:1] - inside, inside)
