"""The jumps' term J of the pricing equation, as a matrix between the nodes in S.

A function that is linear between nodes is a straight line plus an option at each node, as many as
its slope changes there. Jumps and the drift that offsets them leave a straight line as it is. So
J u is the sum over the nodes of that change in slope, times what the jumps are expected to pay on
the out-of-the-money option. This is exact for jumps of any size, however uneven the nodes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.finite_differences.asset import AssetNodes, Stencil
from jaxcos.models.jumps import PoissonJumps
from jaxcos.numerics.linear import dot


class JumpTerm(NamedTuple):
    kink: Stencil
    payoffs: Array  #: From the node of each row, on the option that is struck at that of a column.
    drift: Array  #: The drift of S that offsets the jumps, which J includes.

    @classmethod
    def of(cls, jumps: PoissonJumps, nodes: AssetNodes) -> Self:
        x = jnp.log(nodes.spot)
        log_strike = x.T - x
        payoffs = jumps.expected_payoff(log_strike, jnp.where(log_strike > 0, 1.0, -1.0))
        # A node's own option is a mixture of call and put, in the shares that give the drift the
        # same difference for u_S as the rest of the equation has.
        call, put = jumps.expected_payoff(jnp.zeros(2), jnp.array([1.0, -1.0]))
        share_of_put = nodes.slope.forward / jnp.where(nodes.is_inner, nodes.kink.forward, 1)
        own = call + share_of_put * (put - call)
        index = jnp.arange(len(payoffs), dtype=np.int32)
        payoffs = jnp.where(index[:, None] == index, own, payoffs)
        return cls(nodes.kink, jnp.where(nodes.is_inner, payoffs, 0), put - call)

    def __call__(self, u: Array) -> Array:
        return dot(self.payoffs, self.kink(u))
