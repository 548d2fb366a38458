"""Heston's variance, at nodes: the matrix that moves one Fourier mode back in time.

The mode f(v) e^(wy) stays that mode, and f follows the generator

    A f = ½ w(w − 1) v f + (κθ − (κ − ρσw) v) f′ + ½ σ² v f″.

A step is exp(A Δt), with A collocated at Chebyshev nodes. Unlike the transition density, this has
no singularity where Feller's condition fails, and none as σ or Δt goes to 0.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcos.models.dynamics import SquareRootVariance
from jaxcos.numerics import chebyshev
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.linear import dot


class Variance(NamedTuple):
    """A = w(w − 1) `half` + w `mixed` + `own`, and the weights of the nodes at v0."""

    half: Any
    mixed: Any
    own: Any
    today: Any

    def generator(self, w: Any) -> Any:
        w = w[:, None, None]
        return w * (w - 1) * self.half + w * self.mixed + self.own


def collocate(model: SquareRootVariance, maturity: Any, call: Any, count: int) -> Variance:
    xp = namespace(maturity)
    low, high, bend = _span(stop_gradient(model), stop_gradient(maturity), call, count)
    # Nodes are dense at low variance, where the high modes live.
    growth = xp.log((high + bend) / (low + bend))
    shifted = (low + bend) * xp.exp(growth * chebyshev.nodes(count))
    v = xp.maximum(shifted - bend, 0)[:, None]
    slope = chebyshev.differentiation(count) / (growth * shifted)[:, None]
    # At an end that paths do not reach, the variance only drifts, and never outwards.
    top, bottom = (np.arange(count)[:, None] == end for end in (count - 1, 0))
    inside = ~(top | (bottom & (low > 0)))
    tilt = xp.where(call, model.rho * model.sigma, 0)
    drift = model.kappa * (model.theta - v) + tilt * v
    # An abrupt change at one node would spoil the polynomial everywhere. So an outward drift fades
    # over a few nodes, and an end that the drift sweeps clean keeps its correlation.
    fade = np.exp(-((np.arange(count)[:, None] / (0.8 + count / 16)) ** 2))
    drift = drift * (1 - fade * (drift[0] < 0) - fade[::-1] * (drift[-1] > 0))
    tied = inside | (xp.abs(drift) > 0.25 * model.sigma**2)
    own = (drift - tied * tilt * v) * slope + 0.5 * model.sigma**2 * inside * v * dot(slope, slope)
    mixed = model.rho * model.sigma * tied * v * slope
    place = xp.log((model.v0 + bend) / (low + bend)) / growth
    return Variance(0.5 * v * np.eye(count), mixed, own, chebyshev.interpolation(count, place))


def _span(model: SquareRootVariance, maturity: Any, call: Any, count: int) -> tuple[Any, Any, Any]:
    """The lowest and highest node, and the variance below which nodes are even.

    √v has the volatility σ/2. More nodes span more of its deviations, so that comparing two
    resolutions also tests the span.
    """
    xp = namespace(maturity)
    decay = (model.kappa - xp.where(call, model.rho * model.sigma, 0)) * maturity
    decay = xp.where(xp.abs(decay) < 1e-3, 1e-3, xp.maximum(decay, -8))
    memory = -xp.expm1(-decay) / decay * maturity
    mean = model.v0 * xp.exp(-decay) + model.kappa * model.theta * memory
    least, most = xp.minimum(model.v0, mean), xp.maximum(xp.maximum(model.v0, mean), 1e-8)
    width = (2.5 + min(count / 24, 1 + count / 48)) * 0.5 * model.sigma * xp.sqrt(memory)
    low = xp.maximum(0.75 * xp.sqrt(least) - width, 0) ** 2
    high = (1.25 * xp.sqrt(most) + width) ** 2
    return low, high, most
