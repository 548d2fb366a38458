"""Heston's variance v at Chebyshev nodes: the matrix that moves one Fourier mode back in time.

The expectation of f(v) e^(wy), where y is the log return of the forward, is a function of the same
form. Its factor f evolves by the generator

    A f = ½ w(w − 1) v f + (κθ − (κ − ρσw) v) f′ + ½ σ² v f″.

A step is exp(A Δt), with A collocated at the nodes. Unlike the transition density, this has no
singularity where Feller's condition fails, and none as σ or Δt goes to 0.
"""

from typing import NamedTuple

import numpy as np

from jaxcos.models.dynamics import SquareRootVariance
from jaxcos.numerics import chebyshev
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.linear import dot
from jaxcos.numerics.types import BoolArray, ComplexArray, FloatArray

# A call's measure can make κ negative. The variance's growth is then taken as at most e^8, since
# nodes over a wider range would resolve none of it.
_MAX_LOG_GROWTH = 8
#: The scale of the nodes is at least this, so that they differ even if the variance stays at 0.
MIN_VARIANCE = 1e-8
# The range has this relative margin in √v, so that it has a width even if σ is 0.
_MARGIN = 0.25
# An end node keeps its correlation if the drift there exceeds this multiple of σ². It is the value
# above which the drift of √v at v = 0 is positive, and carries paths away from that end.
_STRONG_DRIFT = 0.25


class VarianceGenerator(NamedTuple):
    """The matrices, between nodes, in A = w(w − 1) `half_variance` + w `mixed` + `diffusion`."""

    half_variance: FloatArray  #: ½ v.
    mixed: FloatArray  #: ρσv ∂/∂v, which comes from the correlation.
    diffusion: FloatArray  #: The variance's own generator, κ(θ − v) ∂/∂v + ½ σ²v ∂²/∂v².
    weights_at_v0: FloatArray  #: The weights that interpolate from the nodes to today's variance.

    def matrices(self, w: ComplexArray) -> ComplexArray:
        """Return A for each w, with the axes (mode, node, node)."""
        w = w[:, None, None]
        return w * (w - 1) * self.half_variance + w * self.mixed + self.diffusion


class _NodeRange(NamedTuple):
    low: FloatArray
    high: FloatArray
    scale: FloatArray  #: The nodes are those of Chebyshev in ln(v + scale).


def collocate(
    model: SquareRootVariance, maturity: FloatArray, is_call: BoolArray, count: int
) -> VarianceGenerator:
    """Return the generator at `count` nodes. The nodes themselves carry no derivative."""
    xp = namespace(maturity)
    low, high, scale = _node_range(stop_gradient(model), stop_gradient(maturity), is_call, count)
    # The nodes are dense at a low variance, since only there do the high modes survive a step.
    log_width = xp.log((high + scale) / (low + scale))
    shifted = (low + scale) * xp.exp(log_width * chebyshev.nodes(count))
    v = xp.maximum(shifted - scale, 0)[:, None]
    d_dv = chebyshev.differentiation(count) / (log_width * shifted)[:, None]

    # Where the range is cut off, the variance has no diffusion and never drifts outwards, so that
    # no boundary condition is needed. An end at v = 0 needs none anyway.
    node = np.arange(count)[:, None]
    is_cut_off = (node == count - 1) | ((node == 0) & (low > 0))
    diffuses = ~is_cut_off
    # A call is valued with the asset as numeraire, which adds ρσv to the drift.
    numeraire_drift = xp.where(is_call, model.rho * model.sigma, 0)
    drift = model.kappa * (model.theta - v) + numeraire_drift * v
    # An abrupt change at one node would spoil the polynomial everywhere. So an outward drift fades
    # over a few nodes, and an end with a strong drift keeps its correlation. The width of the fade
    # is empirical: a wider one is smoother, but alters the model at more nodes.
    fade = np.exp(-((node / (0.8 + count / 16)) ** 2))
    exits_at_bottom = drift[0] < 0
    exits_at_top = drift[-1] > 0
    drift = drift * (1 - fade * exits_at_bottom - fade[::-1] * exits_at_top)
    is_correlated = diffuses | (xp.abs(drift) > _STRONG_DRIFT * model.sigma**2)

    # The numeraire's drift is taken out again where the mixed term supplies it, through w.
    first_order = (drift - is_correlated * numeraire_drift * v) * d_dv
    second_order = 0.5 * model.sigma**2 * diffuses * v * dot(d_dv, d_dv)
    position_of_v0 = xp.log((model.v0 + scale) / (low + scale)) / log_width
    return VarianceGenerator(
        half_variance=0.5 * v * np.eye(count),
        mixed=model.rho * model.sigma * is_correlated * v * d_dv,
        diffusion=first_order + second_order,
        weights_at_v0=chebyshev.interpolation(count, position_of_v0),
    )


def effective_time(kappa: FloatArray, time: FloatArray) -> FloatArray:
    """Return (1 − e^(−κ time))/κ, the time over which shocks to the variance add up."""
    xp = namespace(kappa, time)
    reversion = xp.maximum(kappa * time, -_MAX_LOG_GROWTH)
    return time * xp.where(
        reversion == 0, 1, -xp.expm1(-reversion) / (reversion + (reversion == 0))
    )


def _node_range(
    model: SquareRootVariance, maturity: FloatArray, is_call: BoolArray, count: int
) -> _NodeRange:
    """Return a range that holds the variance's mean path, and some standard deviations of √v.

    √v has the volatility σ/2. More nodes cover more deviations, so that comparing two levels also
    tests the range.
    """
    xp = namespace(maturity)
    kappa = model.kappa - xp.where(is_call, model.rho * model.sigma, 0)
    time = effective_time(kappa, maturity)
    mean = model.v0 + (model.kappa * model.theta - kappa * model.v0) * time
    least = xp.clip(mean, 0, model.v0)
    greatest = xp.maximum(xp.maximum(model.v0, mean), MIN_VARIANCE)
    # There are 3 deviations for 12 nodes and 4.5 for 48, and beyond that they grow half as fast.
    # The numbers are empirical: they trade the mass that is cut off against the nodes' spacing.
    deviations = 2.5 + min(count / 24, 1 + count / 48)
    width = deviations * 0.5 * model.sigma * xp.sqrt(time)
    low = xp.maximum((1 - _MARGIN) * xp.sqrt(least) - width, 0) ** 2
    high = ((1 + _MARGIN) * xp.sqrt(greatest) + width) ** 2
    return _NodeRange(low, high, scale=greatest)
