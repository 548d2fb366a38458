"""The jumps' term J of the pricing equation, as a matrix between the nodes in S.

A function that is linear between nodes is a straight line plus an option at each node, as many as
its slope changes there. Jumps and the drift that offsets them leave a straight line as it is. So
J u is the sum over the nodes of that change in slope, times what the jumps are expected to pay on
the out-of-the-money option. This is exact for jumps of any size, however uneven the nodes.

An event is one jump that is certain to come, so the same sum gives all that it adds to u.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.finite_differences.asset import AssetNodes, Stencil
from jaxcos.models.jumps import NormalJumps, PoissonJumps
from jaxcos.numerics.arrays import safe_sqrt
from jaxcos.numerics.linear import dot
from jaxcos.numerics.types import FloatArray

# An event is small at a node if its deviation is under this many cells. About here, three nodes
# match its fourth moment too, and the sum over all nodes stops seeing where each one lies.
_SMALL_EVENT = 0.6


class JumpTerm(NamedTuple):
    kink: Stencil
    payoffs: Array  #: From the node of each row, on the option that is struck at that of a column.
    drift: Array  #: The drift of S that offsets the jumps, which J includes.

    @classmethod
    def of(cls, jumps: PoissonJumps, nodes: AssetNodes, escrow: FloatArray | None = None) -> Self:
        """With an `escrow`, the jumps multiply S less that, and the options are on the same."""
        share = nodes.risky_share(escrow)
        x = jnp.log(nodes.spot * jnp.where(share > 0, share, 1))
        log_strike = x.T - x
        payoffs = jumps.expected_payoff(log_strike, jnp.where(log_strike > 0, 1.0, -1.0))
        # A node's own option is a mixture of call and put, in the shares that give the drift the
        # same difference for u_S as the rest of the equation has.
        call, put = jumps.expected_payoff(jnp.zeros(2), jnp.array([1.0, -1.0]))
        share_of_put = nodes.slope.forward / jnp.where(nodes.is_inner, nodes.kink.forward, 1)
        own = call + share_of_put * (put - call)
        index = jnp.arange(len(payoffs), dtype=np.int32)
        payoffs = jnp.where(index[:, None] == index, own, payoffs)
        payoffs = jnp.where(nodes.is_inner & (share > 0), payoffs * jnp.transpose(share), 0)
        return cls(nodes.kink, payoffs, put - call)

    def __call__(self, u: Array) -> Array:
        return dot(self.payoffs, self.kink(u))


def before_event(variance: Array, nodes: AssetNodes, escrow: FloatArray | None, u: Array) -> Array:
    """Return the expectation of `u` over a normal jump in x that has this variance."""
    vol, curvature = safe_sqrt(variance), nodes.curvature(u)
    # Straight lines between nodes lie above a convex function by h²u″/12 on average. Lowering the
    # nodes by that much keeps them from adding variance to the jump. A payoff is discontinuous at
    # an absorbing barrier, and there the line misses half of the step, which is h²u″/2.
    is_absorbing = jnp.pad(nodes.is_absorbing, [(1, 1), (0, 0)])
    share = jnp.where(is_absorbing[:-2] | is_absorbing[2:], 1 / 2, 1 / 12)
    lowered = u - share * nodes.squared_cell * curvature
    jump = JumpTerm.of(NormalJumps(1.0, -variance / 2, vol), nodes, escrow)
    by_all_nodes = lowered + jump(lowered)
    # A jump that stays within a cell sees only the curvature, as one step of a trinomial tree does.
    of_spot = jnp.expm1(variance) * nodes.risky_share(escrow) ** 2
    by_neighbours = u + of_spot / 2 * curvature
    return jnp.where(of_spot < _SMALL_EVENT**2 * nodes.squared_cell, by_neighbours, by_all_nodes)
