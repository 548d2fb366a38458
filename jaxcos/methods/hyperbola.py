"""The choice of a contour of integration for each of a column of options.

With y = ln(F_T/F_0) and z = ln(K/F), the integrand is E[e^(wy)] e^((growth − w)z) times the
payoff's transform at −w, which may have poles at w = 0 and w = 1. The contour is the hyperbola

    w(t) = vertex + size × (tilt × (cosh t − 1) + i sinh t).

It crosses the real axis at Lord and Kahl's (2007) optimal damping and leaves at an angle, as in
Andersen and Lake (2018), which turns oscillation into decay. The hyperbola and its parameter t are
Boyarchenko and Levendorskii's (2019).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.strip import Strip
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, single_precision
from jaxcos.numerics.fusion import evaluate_once
from jaxcos.numerics.grid_search import minimise, take_at_minimum
from jaxcos.numerics.types import FloatArray

#: The damping midway between the poles. E[e^(y/2)] ≤ 1 under every model, so a contour through
#: this point serves an absolute tolerance with no search.
MIDDLE = 0.5

# A contour ends where the integrand is under this share of a rounding error of its peak, or under
# this share of an absolute tolerance. The part cut off then adds little to the error.
_NEGLIGIBLE_ROUNDING = 1 / 8
_NEGLIGIBLE_TOLERANCE = 1e-3
# The points at which the integrand's size is sampled along each candidate contour. Without an
# envelope, |φ| may rise again after it has fallen, so more are needed.
_SAMPLES_WITH_ENVELOPE = 32
_SAMPLES_WITHOUT_ENVELOPE = 192
# A candidate's cost is its length in t, plus this weight times the logarithm of the integrand's
# growth along it, since growth loses digits to cancellation. The weight is empirical.
_GROWTH_WEIGHT = 2
# Costs are capped, and a later candidate's is raised a little. So no two are equal, even if both
# were infinite, and the vertical contour wins a draw.
_MAX_COST = 1e3
_ORDER_PENALTY = 1e-2
# The search for the saddle point uses this many grids of this many points. It comes within this
# share of the edge of the strip of finite moments, since a far strike's saddle lies close to it.
_SADDLE_PASSES = 4
_SADDLE_POINTS = 16
_SADDLE_END_GAP = 1e-3
# A strip that extends less than this beyond the pole leaves no useful saddle point.
_NARROWEST_MARGIN = 1e-2
# A hyperbola's size is at most these multiples of the distance to the nearest singularity and of
# the saddle's width, so that the nodes resolve both. They are empirical: a smaller size lengthens
# the contour, and a larger one needs a finer step.
_SIZE_PER_DISTANCE = 1.5
_SIZE_PER_WIDTH = 2


class Crossing(NamedTuple):
    """Where contours cross the real axis. Each field is a column, or a scalar that all share."""

    vertex: FloatArray  #: The real w at which the contour crosses, which is the damping.
    size: FloatArray  #: |dw/dt| there.
    log_peak: FloatArray  #: The logarithm of the integrand's modulus there, per unit of t.
    log_scale: FloatArray  #: The integrand is divided by exp of this, lest it underflow.


class Hyperbola(NamedTuple):
    """A contour for each option. `tail_error` and `mass` are divided by e^crossing.log_scale."""

    crossing: Crossing
    tilt: Array  #: The tangent of the asymptote's angle from the vertical.
    end: Array  #: The t beyond which the integrand is negligible.
    tail_error: Array  #: An estimate of the integral from there on.
    mass: Array  #: A rough value of the integral of the integrand's modulus.


def point_and_slope(crossing: Crossing, tilt: Array, t: Array) -> tuple[Array, Array]:
    """w(t) and w'(t)."""
    sinh, cosh = (crossing.size * part for part in el.sinh_and_cosh(t))
    w = lax.complex(crossing.vertex + tilt * (cosh - crossing.size), sinh)
    return w, lax.complex(tilt * sinh, cosh)


def choose_hyperbola(
    phi: Phi, payoff: Payoff, strip: Strip, z: Array, absolute: Array | None
) -> Hyperbola:
    """The contours on which the integrand becomes negligible soonest, for a column of z.

    They serve the `absolute` tolerance. If that is None, they keep the value's relative accuracy.
    """
    # At the middle, each pole doubles the transform. The size of 1/2, which is the distance to the
    # poles, takes one such factor away.
    log_peak = (payoff.growth - MIDDLE) * z + payoff.extra_decay * math.log(2)
    crossing = Crossing(vertex=MIDDLE, size=0.5, log_peak=log_peak, log_scale=0.0)
    if absolute is None:
        crossing = _optimal_damping(phi, payoff, strip, z, crossing)
    log_negligible = crossing.log_peak + math.log(_NEGLIGIBLE_ROUNDING * epsilon())
    if absolute is not None:
        log_tolerance = jnp.log(_NEGLIGIBLE_TOLERANCE * absolute)
        log_unit = payoff.growth * jnp.maximum(z, 0)
        log_negligible = jnp.maximum(log_negligible, log_tolerance + log_unit)

    # Candidate 0 is vertical. If the model is analytic in a cone, candidates 1 and 2 lean right and
    # left by half its angle, since the trapezoid rule needs analyticity on both sides of a contour.
    stated_angle = phi.model.contour_angle()
    candidates = 1 if isinstance(stated_angle, float) and stated_angle == 0 else 3
    cone_angle = phi.map_rows(lambda model, _: jnp.full((1, 1), model.contour_angle(), z.dtype))
    samples = _SAMPLES_WITH_ENVELOPE if phi.has_envelope else _SAMPLES_WITHOUT_ENVELOPE
    shape = (len(z), candidates, samples)
    # The indices are made to depend on z. XLA would otherwise move all the work on them out of the
    # loop over the options that need a contour, and do it in every call, even if none does.
    candidate, sample = (
        jnp.where(jnp.isnan(z)[..., None], 0, index) for index in np.indices(shape[1:], z.dtype)
    )
    tilts = jnp.where(candidate == 2, -0.5, 0.5 * candidate) * jnp.minimum(cone_angle, math.pi / 4)

    def log_size_at(t: Array) -> Array:
        """A bound on the integrand per unit of t, in which |dw/dt| is taken as size × e^t."""
        w, _ = point_and_slope(crossing, tilts.reshape(t.shape), t)
        return _log_integrand(phi, payoff, w, z) + jnp.log(crossing.size) + t

    log_sizes = evaluate_once(log_size_at, _parameter(sample / (samples - 1)).reshape(len(z), -1))
    log_sizes = jnp.where(jnp.isnan(log_sizes), -jnp.inf, log_sizes).reshape(shape)
    # A contour ends at the sample after the last one that is not negligible.
    end_sample = jnp.where(log_sizes > log_negligible[..., None], sample + 1, 0).max(axis=2)
    end = _parameter(jnp.minimum(end_sample / (samples - 1), 1))
    log_largest = jnp.maximum(log_sizes.max(axis=2), crossing.log_peak)
    cost = jnp.minimum(end + _GROWTH_WEIGHT * (log_largest - crossing.log_peak), _MAX_COST)
    cost += _ORDER_PENALTY * candidate[..., 0]
    log_tail = jnp.maximum(log_sizes[..., -1], log_negligible)
    tilt, end, log_tail, log_mass = take_at_minimum(cost, tilts[..., 0], end, log_tail, log_largest)
    tail_error = jnp.exp(log_tail - crossing.log_scale)
    mass = jnp.exp(log_mass - crossing.log_scale)
    return Hyperbola(crossing, tilt, end, tail_error, mass)


def _optimal_damping(
    phi: Phi, payoff: Payoff, strip: Strip, z: Array, middle: Crossing
) -> Crossing:
    """The crossing at the integrand's saddle point on the out-of-the-money side of the poles.

    The integrand there is about as small as the value, so the integral has little cancellation. A
    narrow strip or a large variance leaves nothing better than `middle`, which is then returned.
    """
    margin = jnp.where(z < 0, *strip.margins())

    def damping(from_pole: Array) -> Array:
        return jnp.where(z < 0, -from_pole, 1 + from_pole)

    def cost(from_pole: Array) -> Array:
        return _log_integrand(phi, payoff, damping(from_pole).astype(complex), z)

    minimum = minimise(cost, margin[:, 0], _SADDLE_END_GAP, _SADDLE_POINTS, _SADDLE_PASSES)
    from_pole, log_height, width = (x[:, None] for x in minimum)
    from_singularity = jnp.minimum(from_pole, margin - from_pole)
    size = jnp.minimum(_SIZE_PER_DISTANCE * from_singularity, _SIZE_PER_WIDTH * width)
    # Adding ln 2 takes the size of 1/2 out of the middle's peak, to compare like with like.
    is_better = (log_height < middle.log_peak + math.log(2)) & (margin >= _NARROWEST_MARGIN)
    saddle = Crossing(damping(from_pole), size, log_height + jnp.log(size), log_scale=log_height)
    return Crossing(*(jnp.where(is_better, *pair) for pair in zip(saddle, middle, strict=True)))


def _log_integrand(phi: Phi, payoff: Payoff, w: Array, z: Array) -> Array:
    """A bound on the logarithm of the integrand's modulus at w."""
    poles = payoff.log_squared_denominator(w)
    return phi.log_bound(w) + payoff.log_excess(w) + (payoff.growth - w.real) * z - 0.5 * poles


def _parameter(share: Array) -> Array:
    """The t of a sample. As `share` runs from 0 to 1, the samples start at t = 1 and thin out.

    They end at t = 40, or 20 in float32. An integrand that falls only like 1/w² is e^(−t) per unit
    of t, which is below rounding there.
    """
    last = 20 if single_precision() else 40
    return 1 + (last - 1) * share * (0.25 + 0.75 * share)
