"""Gauss–Legendre quadrature along the exercise boundary.

The integrand at x is a put whose log-moneyness is h(x), as `ExerciseBoundary` defines it. The put
is worthless above some range of h, and sure to be exercised below it. If little variance is left in
the put, that range is narrow and the integrand bends sharply inside it. So the line is split into
segments where h enters and leaves the range, and each segment gets as many panels as it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.boundary import ExerciseBoundary
from jaxcos.methods.two_assets.component import Combination
from jaxcos.numerics.arrays import epsilon, float_type
from jaxcos.numerics.loops import varying_like
from jaxcos.numerics.types import FloatArray

# The rule of one panel, on [−1, 1]. More nodes need fewer per radian of an oscillating integrand,
# but waste more on a short segment.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# That rule integrates a sinusoid to within rounding, if its phase changes by no more than this.
_RADIANS_PER_PANEL = 160
# ln(B + C) has branch points at ln(B/C) = ±iπ, which limit a panel's width even if nothing
# oscillates. So a unit of ln(B/C) counts as this many radians, and a panel spans at most 27 units.
_RADIANS_PER_LOG_RATIO = 6
# An integral that needs more panels is NaN. This keeps an extreme input from looping for very long.
_MAX_PANELS = 1 << 14
# Where h is monotonic it crosses each end of the put's range at most once, making three segments.
_SEGMENTS_PER_SIDE = 3
# Slopes that differ by no more than this many rounding errors are taken to be equal.
_EQUAL_SLOPES_EPSILONS = 8
# Any boundary with a finite kink would do. It stands in for one without, to keep NaN out of
# derivatives.
_PLACEHOLDER = ExerciseBoundary(
    b=1.0, c=1.0, slope_b=1.0, slope_c=0.0, offset_b=0.0, offset_c=0.0, combination=Combination.MAX
)


class Segments(NamedTuple):
    """Six intervals of x, three on each side of the kink or the minimum of h. Some may be empty."""

    edges: Array  #: The seven ends, in increasing order.
    h_change: Array  #: A bound on the change in h over each: its width times its steepest slope.
    log_ratio_change: Array  #: The change in ln(B/C) over each, or 0 if h is straight there.
    is_worthless: Array  #: Whether h is above the put's range in each.
    is_exercised: Array  #: Whether h is below that range, so that the put is linear in exp(h).
    contains_kink: Array  #: One truth value: whether h has a kink between the outer edges.


class Panel(NamedTuple):
    """The nodes of one panel, and what an integrand needs to know at them."""

    x: Array
    weights: Array
    log_moneyness: Array  #: h(x).
    is_exercised: Array  #: Whether the put is sure to be exercised on the whole panel.


class _Bisection(NamedTuple):
    x: Array  # The last point that is known to lie before the crossing.
    step: Array  # Half the width of the bracket that starts at `x`.


def find_segments(
    boundary: ExerciseBoundary, x_low: Array, x_high: Array, h_low: Array, h_high: Array
) -> Segments:
    """Split [x_low, x_high] into segments, for a put whose range of h is [h_low, h_high]."""
    middle = _kink_or_minimum(boundary, x_low, x_high)
    # From here on, the first axis holds the left and the right side of the middle.
    start = jnp.stack([x_low, middle])[:, None]
    end = jnp.stack([middle, x_high])[:, None]
    is_right = np.array([[False], [True]])
    crossings = _crossings(boundary, start, end, is_right, jnp.stack([h_low, h_high])[None])
    first_crossing = crossings.min(axis=1, keepdims=True)
    second_crossing = crossings.max(axis=1, keepdims=True)
    edges = jnp.hstack([start, first_crossing, second_crossing, end])

    width = jnp.diff(edges)
    midpoints = edges[:, 1:] - 0.5 * width
    h, slope = boundary.log_moneyness_and_slope(jnp.hstack([edges, midpoints]), is_right)
    edge_count = _SEGMENTS_PER_SIDE + 1
    slope_at_edges, h_at_midpoints = slope[:, :edge_count], h[:, edge_count:]
    # On each side h is convex or straight, so a segment is steepest at one of its ends.
    steepest = jnp.maximum(jnp.abs(slope_at_edges[:, :-1]), jnp.abs(slope_at_edges[:, 1:]))
    log_ratio_change = width * jnp.abs(boundary.slope_b - boundary.slope_c)
    return Segments(
        edges=jnp.append(edges[0], edges[1, 1:]),  # The two sides share the middle.
        h_change=jnp.ravel(width * steepest),
        log_ratio_change=jnp.ravel(jnp.where(boundary.has_kink, 0, log_ratio_change)),
        is_worthless=jnp.ravel(h_at_midpoints > h_high),
        is_exercised=jnp.ravel(h_at_midpoints < h_low),
        contains_kink=boundary.has_kink & (x_low < middle) & (middle < x_high),
    )


def _kink_or_minimum(boundary: ExerciseBoundary, x_low: Array, x_high: Array) -> Array:
    """A point of [x_low, x_high], on each side of which h is smooth and monotonic."""
    slope_b, slope_c = boundary.slope_b, boundary.slope_c
    # A sum of a rising and a falling term is least where slope_b·B + slope_c·C = 0.
    has_minimum = (slope_b > 0) & (slope_c < 0)
    x = boundary.x_at_ratio(jnp.where(boundary.has_kink, 1, -slope_c / slope_b))
    x = jnp.where(boundary.has_kink | has_minimum, jnp.clip(x, x_low, x_high), x_high)
    # If B/C is constant there is no kink to follow, even where B and C are equal. The whole
    # interval is then on the left side if C is the larger, and otherwise on the right.
    ratio_is_constant = slope_b - slope_c <= _EQUAL_SLOPES_EPSILONS * epsilon() * jnp.abs(slope_b)
    one_sided = jnp.where(boundary.c > boundary.b, x_high, x_low)
    return jnp.where(boundary.has_kink & ratio_is_constant, one_sided, x)


def _crossings(
    boundary: ExerciseBoundary, start: Array, end: Array, is_right: np.ndarray, levels: Array
) -> Array:
    """Where h crosses each level between `start` and `end`, or `start` if it does not cross."""

    def is_above(x: Array) -> Array:
        h, _ = boundary.log_moneyness_and_slope(x, is_right)
        return h > levels

    starts_above, ends_above = is_above(jnp.stack([start, end]))

    def bisect(_: Array, state: _Bisection) -> _Bisection:
        midpoint = state.x + state.step
        is_before_crossing = is_above(midpoint) == starts_above
        return _Bisection(jnp.where(is_before_crossing, midpoint, state.x), 0.5 * state.step)

    step = jnp.where(starts_above == ends_above, 0, 0.5 * (end - start))
    first = varying_like(_Bisection(start + jnp.zeros_like(step), step), (boundary, levels))
    # Each iteration gains one bit. The last two bits of the mantissa are lost in the rounding of h.
    iterations = np.finfo(step.dtype).nmant - 2
    return lax.fori_loop(0, iterations, bisect, first).x


def integrate(
    panel_sum: Callable[[Panel], Array],
    zero: Array,
    boundary: ExerciseBoundary,
    segments: Segments,
    frequency_x: FloatArray,
    frequency_h: FloatArray,
) -> Array:
    """The total of `panel_sum` over the panels of all segments where the put has a value.

    `zero` has the shape of the result. `frequency_x` and `frequency_h` are the highest angular
    frequencies with which the integrand depends on x directly, and on h inside the put's range.
    """
    width = jnp.diff(segments.edges)
    # The put always holds the factor exp(h), which counts as a frequency of 1.
    total_frequency_h = jnp.where(segments.is_exercised, 1, 1 + frequency_h)
    phase = frequency_x * width + total_frequency_h * segments.h_change
    radians = phase + _RADIANS_PER_LOG_RATIO * segments.log_ratio_change
    needed = jnp.ceil(lax.stop_gradient(radians) / _RADIANS_PER_PANEL)
    needed = jnp.where(segments.is_worthless, 0, needed)
    is_feasible = needed.sum() <= _MAX_PANELS
    counts = jnp.where(is_feasible, needed, 0).astype("int32")
    cumulative_counts = jnp.cumsum(counts)

    edges = segments.edges + _motion_of_kink(boundary, segments.contains_kink)
    unit_nodes = (0.5 + 0.5 * _NODES).astype(float_type())
    unit_weights = (0.5 * _WEIGHTS).astype(float_type())

    def add_panel(index: Array, total: Array) -> Array:
        segment = (index >= cumulative_counts[:-1]).sum()
        index_in_segment = index - (cumulative_counts - counts)[segment]
        panel_width = width[segment] / jnp.maximum(counts[segment], 1)
        x = edges[segment] + panel_width * (index_in_segment + unit_nodes)
        h, _ = boundary.log_moneyness_and_slope(x, right_of_kink=segment >= _SEGMENTS_PER_SIDE)
        panel = Panel(x, panel_width * unit_weights, h, segments.is_exercised[segment])
        return total + panel_sum(panel)

    start = varying_like(jnp.where(is_feasible, zero, np.nan), (boundary, segments))
    return lax.fori_loop(0, cumulative_counts[-1], add_panel, start)


def _motion_of_kink(boundary: ExerciseBoundary, contains_kink: Array) -> Array:
    """Zero, with the derivatives of the kink's position.

    The segments are found without derivatives. But the first derivative of the integrand jumps at
    the kink, so second derivatives of the integral are right only if the nodes move with the kink.
    """
    kinked = jax.tree.map(
        lambda own, placeholder: jnp.where(contains_kink, own, placeholder), boundary, _PLACEHOLDER
    )
    kink = jnp.where(contains_kink, kinked.x_at_ratio(1), 0)
    return kink - lax.stop_gradient(kink)
