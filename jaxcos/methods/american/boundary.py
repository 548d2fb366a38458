"""A put's exercise boundaries, by Newton's method on their equations at the nodes.

The strike and the maturity are 1, so r, q and σ stand for rT, qT and σ√T. At the time to maturity τ
a boundary is ln B = ln X − η·y, where X = B(0), and η is 1 for an upper boundary and −1 for a lower
one. The unknown is g = y/(σ√τ) at the nodes. These span τ from 0 to a *horizon*, which is 1 unless
the boundary reaches that of the perpetual put earlier, or two boundaries meet.

With two boundaries for each option, the last axis holds all the upper ones and then all the lower.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxcos.methods.american.discretisation import Discretisation, Tables, tables_for
from jaxcos.methods.american.equations import BoundaryParameters, smooth_pasting, value_matching
from jaxcos.numerics.arrays import namespace, on_host, stop_gradient
from jaxcos.numerics.linear import dot, invert_batch
from jaxcos.numerics.loops import while_loop
from jaxcos.numerics.types import BoolArray, FloatArray

# This limits the time spent where Newton's method fails, which the boundary's error then shows.
_MAX_STEPS = 30
# The limit of g as τ → 0, for a boundary that starts at r/q and is therefore a parabola at first.
_PARABOLIC_G = 0.639
# An empirical margin on the error, since the residual is only sampled and its weights are rough.
_SAFETY_FACTOR = 3
# A boundary that does not exist is solved for this ordinary market, with q = 0, and then ignored.
_PLACEHOLDER_RATE = 0.05
_PLACEHOLDER_VOL = 0.3
# The first horizon for two boundaries has σ√τ this many times smaller than their initial gap, which
# is meant to be well before they meet.
_GAP_IN_DEVIATIONS = 10
# Boundaries that have all but stopped moving would otherwise give a division by 0.
_MIN_ELASTICITY = 0.02


class Boundary(NamedTuple):
    """ln B(τ) = ln X − η·z·Σₖ seriesₖ Tₖ(2z − 1), for z⁴ = min(τ/horizon, 1) and Chebyshev's Tₖ."""

    parameters: BoundaryParameters
    exists: BoolArray  #: Where this is false, the other fields hold placeholders.
    series: FloatArray
    horizon: FloatArray
    end: FloatArray  #: The τ at which two boundaries meet, or else 1.
    y: FloatArray  #: At the horizon.
    slope: FloatArray  #: dy/dτ at τ = 1, or 0 if the horizon is earlier.
    error: FloatArray  #: An estimate of the error that the boundary causes in any price.


class _NewtonState(NamedTuple):
    g: FloatArray
    horizon: FloatArray
    inverse_jacobian: FloatArray  #: Of the shape (nodes, nodes, boundaries).
    moving: BoolArray  #: Whether the last step was above the tolerance for any boundary.


def solve_boundary(
    r: FloatArray, q: FloatArray, sigma: FloatArray, discretisation: Discretisation
) -> Boundary:
    """Return the exercise boundaries of puts with σ > 0."""
    xp = namespace(r)
    tables = tables_for(discretisation, r.dtype)
    parameters, exists, has_two, gap = _set_up(r, q, sigma, discretisation.boundaries)
    # The boundary is taken as the perpetual put's once their distance has decayed by this exponent.
    exponent = 2 * discretisation.digits
    max_horizon = _time_to_perpetual(stop_gradient(parameters), exponent)
    g, horizon, inverse_jacobian = _newton(
        stop_gradient(parameters), stop_gradient(gap), max_horizon, discretisation, tables
    )
    scaled = parameters.in_units_of(horizon)

    def chord_step(g: FloatArray) -> FloatArray:
        residual, _ = smooth_pasting(scaled, g, tables.at_nodes)
        return g - (inverse_jacobian * residual[None]).sum(1)

    g = _with_derivatives(chord_step, g)
    # The last node is at the horizon.
    y = scaled.sigma * g[-1]
    slope = scaled.sigma * (g[-1] / 2 + dot(tables.to_slope[-1:], g)[0]) / horizon
    end = xp.ones_like(y)
    boundaries_meet = horizon < max_horizon
    if discretisation.boundaries == 2:
        # The horizon has no derivatives. This Newton step from it gives the meeting time its own.
        closing_speed = xp.where(boundaries_meet, stop_gradient(_sum_of_both(slope)), 1)
        meeting_time = horizon + (gap - _sum_of_both(y)) / closing_speed
        end = xp.where(boundaries_meet, xp.minimum(meeting_time, 1), 1)

    # Holding the boundary constant beyond the horizon ignores the rest of its decay.
    truncation_error = xp.minimum(y, 1) * (math.exp(-exponent) / exponent)
    error = _residual_error(stop_gradient(scaled), stop_gradient(g), horizon, tables)
    error += xp.where((horizon < 1) & ~boundaries_meet, truncation_error, 0)
    # At a negative rate, discounting makes an error grow.
    error = error * xp.exp(xp.maximum(-parameters.r, 0))
    error = xp.where(exists, error, xp.where(has_two, xp.inf, 0))
    series = scaled.sigma[None] * dot(tables.to_series, g)
    slope = xp.where(horizon < 1, 0, slope)
    return Boundary(parameters, exists, series, horizon, end, y, slope, stop_gradient(error))


def _set_up(
    r: FloatArray, q: FloatArray, sigma: FloatArray, boundaries: int
) -> tuple[BoundaryParameters, BoolArray, BoolArray, FloatArray]:
    """Return four things for each of an option's `boundaries`.

    They are its parameters; whether it exists and is solved for; whether the option has two; and
    the gap ln(q/r) between those two at τ = 0, which is huge where there is only one.
    """
    xp = namespace(r)
    eta = xp.concatenate([xp.ones_like(r), -xp.ones_like(r)][:boundaries])
    r, q, sigma = (xp.tile(array, boundaries) for array in (r, q, sigma))
    # Exercise gains r − qS in a unit of time, for some S between 0 and 1. A gain that is well below
    # the rounding of the strike cannot show in the price.
    negligible = xp.finfo(r.dtype).eps / 16
    has_two = (r < -negligible) & (r - q > negligible)
    exists = xp.where(has_two, boundaries == 2, (eta > 0) & (xp.maximum(r, r - q) > negligible))
    r = xp.where(exists, r, _PLACEHOLDER_RATE)
    q = xp.where(exists, q, 0)

    # A single boundary starts at min(1, r/q). Of two, the upper starts at 1 and the lower at r/q.
    is_one_of_two = has_two & exists
    needs_ratio = is_one_of_two | (q > r)
    log_ratio = xp.log(xp.where(needs_ratio, r, 1) / xp.where(needs_ratio, q, 1))
    eta = xp.where(exists, eta, 1)
    sigma = xp.where(exists, sigma, _PLACEHOLDER_VOL)
    log_start = xp.where(is_one_of_two & (eta > 0), 0, log_ratio)
    gap = xp.where(is_one_of_two, -log_ratio, 1 / negligible)
    return BoundaryParameters(r, q, sigma, eta, log_start), exists, has_two, gap


def _time_to_perpetual(parameters: BoundaryParameters, exponent: float) -> FloatArray:
    """Return the τ ≤ 1 in which the distance to the perpetual boundary falls by e^(−exponent)."""
    r, q, sigma = parameters.r, parameters.q, parameters.sigma
    # The discounted density of the time at which the spot first hits a level decays at this rate.
    decay_rate = r + 0.5 * ((r - q) / sigma - sigma / 2) ** 2
    return 1 / namespace(r).maximum(decay_rate / exponent, 1)


def _first_guess(parameters: BoundaryParameters, sqrt_tau: np.ndarray) -> FloatArray:
    """Return g from its asymptotic form for small τ, blended into the perpetual put's."""
    r, q, sigma, eta, log_start = parameters.as_rows()
    xp = namespace(r)
    deviation = sigma * sqrt_tau
    # As τ → 0, g² grows as −2 ln of the gain from exercise. The empirical constants 1.5 and 0.15
    # keep g positive at larger τ, and serve only to save Newton steps.
    gain = xp.maximum(r - q, 0) * sqrt_tau / sigma + xp.abs(r) * sqrt_tau**2
    g = xp.sqrt(2 * xp.log(1.5 + 0.15 / gain)) + deviation / 2 + log_start / deviation
    g = xp.where(eta > 0, xp.maximum(g, _PARABOLIC_G), _PARABOLIC_G)

    # The perpetual boundary is 1/(1 + 1/a) = r/q/(1 + 1/b), for the roots −a and 1 + b of
    # σ²x(x − 1)/2 + (r − q)x = r. Whichever form is used has no cancellation.
    drift = xp.where(log_start < 0, q - r, r - q) / sigma - sigma / 2
    discriminant = drift**2 + 2 * xp.where(log_start < 0, q, r)
    root = xp.sqrt(xp.maximum(discriminant, 0)) + drift  # σa or σb
    has_perpetual = (discriminant > 0) & (root > 0) & (eta > 0)
    perpetual_g = xp.log1p(sigma / xp.where(has_perpetual, root, 1)) / deviation
    return xp.where(has_perpetual, -perpetual_g * xp.expm1(-g / perpetual_g), g)


def _newton(
    parameters: BoundaryParameters,
    gap: FloatArray,
    max_horizon: FloatArray,
    discretisation: Discretisation,
    tables: Tables,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return g, the horizon and the inverse Jacobian. Two boundaries end where they meet."""
    xp = namespace(gap)
    # A step leaves an error of about its square, so the last needs only half of the digits. The
    # floor is a little above √ε, so that rounding noise cannot keep the iteration going.
    tolerance = max(10 ** (-discretisation.digits / 2), float(xp.finfo(gap.dtype).eps) ** 0.4)

    def step(state: _NewtonState) -> _NewtonState:
        horizon = state.horizon
        scaled = parameters.in_units_of(horizon)
        residual, jacobian = smooth_pasting(scaled, state.g, tables.at_nodes)
        inverse_jacobian = invert_batch(jacobian)
        # A step at most halves or doubles g, which therefore stays positive.
        change = xp.clip(-(inverse_jacobian * residual[None]).sum(1) / state.g, -0.5, 1)
        g = state.g * (1 + change)
        step_size = xp.abs(change).max(0)
        if discretisation.boundaries == 2:
            g, horizon, log_change = _move_horizon(scaled, g, horizon, gap, max_horizon, tables)
            step_size = xp.maximum(step_size, xp.abs(log_change))
        return _NewtonState(g, horizon, inverse_jacobian, (step_size > tolerance).any())

    first_horizon = max_horizon
    if discretisation.boundaries == 2:
        before_meeting = xp.minimum(gap / (_GAP_IN_DEVIATIONS * parameters.sigma), 1) ** 2
        first_horizon = xp.minimum(before_meeting, max_horizon)
    guess = _first_guess(parameters.in_units_of(first_horizon), tables.at_nodes.sqrt_tau)
    # Under `shard_map`, a loop's state must vary over the same devices from the start. So the zeros
    # and the true flag are computed from the guess.
    zeros = 0 * guess[None] * guess[:, None]
    start = _NewtonState(guess, first_horizon, zeros, moving=(guess == guess).any())
    final = while_loop(lambda state: state.moving, step, start, _MAX_STEPS)

    # Where the iteration failed, the guess stands. Its error shows the failure, and no NaN gets
    # into the derivatives of an option that a finer discretisation goes on to price.
    is_finite = xp.isfinite(final.g.sum(0) + final.inverse_jacobian.sum((0, 1)))
    g = xp.where(is_finite[None], final.g, guess)
    inverse_jacobian = xp.where(is_finite[None, None], final.inverse_jacobian, 0)
    return g, xp.where(is_finite, final.horizon, first_horizon), inverse_jacobian


def _move_horizon(
    scaled: BoundaryParameters,
    g: FloatArray,
    horizon: FloatArray,
    gap: FloatArray,
    max_horizon: FloatArray,
    tables: Tables,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Take a Newton step in ln τ towards the time at which two boundaries' y add up to their gap.

    Returns g extrapolated to the new nodes, the new horizon, and the change in its logarithm.
    """
    xp = namespace(g)
    # Locally g ∝ τ^power. The limits keep y ∝ τ^(power + ½) between constant and linear.
    power = xp.clip(dot(tables.to_slope, g) / g, -0.5, 0.5)
    y = scaled.sigma * g[-1]
    elasticity = xp.maximum(_sum_of_both(y * (power[-1] + 0.5)) / _sum_of_both(y), _MIN_ELASTICITY)
    # The horizon changes by a factor of e at most. Growth is damped further, since the upper
    # boundary's equation has no solution soon after the two meet.
    log_step = xp.maximum(xp.log(gap / _sum_of_both(y)) / elasticity, -1)
    damped_step = log_step / (1 + xp.maximum(log_step, 0))
    new_horizon = xp.minimum(horizon * xp.exp(damped_step), max_horizon)
    log_change = xp.log(new_horizon / horizon)
    return g * xp.exp(power * log_change[None]), new_horizon, log_change


def _with_derivatives(step: Callable[[FloatArray], FloatArray], root: FloatArray) -> FloatArray:
    """Return `root`, a constant, with the first and second derivatives that its equation implies.

    `step` is Newton's, with the Jacobian frozen at the root. Each such step makes one more order of
    derivatives exact, and needs no custom rule that a transformation could drop.
    """
    if on_host(root):
        return root
    root, _ = lax.scan(lambda x, _: (step(x), None), root, length=2)
    return root


def _residual_error(
    scaled: BoundaryParameters, g: FloatArray, horizon: FloatArray, tables: Tables
) -> FloatArray:
    """Return an estimate of the undiscounted error that the boundary causes in any price.

    Off the boundary the price solves Black's equation exactly. So its error is the expected
    residual of value matching where the spot first hits the boundary. That residual is sampled
    between the nodes and at the horizon.
    """
    xp = namespace(g)
    r, q, sigma = scaled.r[None], scaled.q[None], scaled.sigma[None]
    residual = value_matching(scaled, g, tables.between_nodes)
    between_nodes, at_horizon = residual[:-1], residual[-1]
    sqrt_tau = tables.at_nodes.sqrt_tau

    def change_since_previous_node(x: FloatArray) -> FloatArray:
        return xp.abs(xp.concatenate([x[:1], x[1:] - x[:-1]]))

    # The probability of a first hit between two nodes, from the worst spot. One term is from
    # diffusion, and one from the drift of the spot and the boundary towards each other.
    time_from_now = 1 / horizon[None] - tables.between_nodes.sqrt_tau[:-1] ** 2
    duration = change_since_previous_node(sqrt_tau**2)
    approach = xp.abs((r - q) / sigma - sigma / 2) * duration
    approach = approach + change_since_previous_node(sqrt_tau * g)
    probability = xp.minimum(duration / (2 * time_from_now) + approach / xp.sqrt(time_from_now), 1)
    # Where that probability is small it varies smoothly, so a residual that alternates in sign
    # averages out. The empirical fourth power restores the whole residual as it nears 1.
    averaged = xp.abs(dot(tables.smoothing, between_nodes)) + probability**4 * xp.abs(between_nodes)
    expected = (probability * averaged).sum(0) + xp.abs(at_horizon)
    return _SAFETY_FACTOR * xp.minimum(expected, xp.abs(residual).max(0))


def _sum_of_both(x: FloatArray) -> FloatArray:
    """Return the sum over an option's two boundaries, in the place of each of them."""
    return x + namespace(x).roll(x, len(x) // 2)
