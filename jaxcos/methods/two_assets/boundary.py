"""The boundary of exercise, and Gauss–Legendre panels that follow it.

Given a variable x, a leg is a put whose log-moneyness is the curve's height h(x). Little variance
may be left in that put, which then bends sharply where h crosses 0. So the line is cut where h
enters and leaves the put's range, and each piece gets as many panels as its frequencies need.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.leg import MAX, MIN
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, float_type
from jaxcos.numerics.loops import varying_like

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# One panel integrates a wave of this many radians to rounding.
_PHASE = 160
# What a unit of ln(B/C) counts for in radians, since ln(B + C) has branch points at ±iπ.
_BEND = 6
_MOST_PANELS = 1 << 14


class Curve(NamedTuple):
    """h(x) = ln of b·exp(slope_b·x + offset_b) joined with the same in c. B/C rises with x."""

    b: Any
    c: Any
    slope_b: Any
    slope_c: Any
    offset_b: Any
    offset_c: Any
    join: Any

    @property
    def kinked(self) -> Array:
        return (self.join == MAX) | (self.join == MIN)

    def height_and_slope(self, x: Array, right: Any) -> tuple[Array, Array]:
        """By the formula that holds to the `right` of the kink, or to its left."""
        takes_b = right == (self.join == MAX)
        b = jnp.where(self.kinked & ~takes_b, 0, self.b)
        c = jnp.where(self.kinked & takes_b, 0, self.c)
        power_b, power_c = self.slope_b * x + self.offset_b, self.slope_c * x + self.offset_c
        # An amount of 0 still has a derivative, so it stays outside the exponential.
        log_b, log_c = (jnp.log(lax.stop_gradient(amount)) for amount in (b, c))
        top = lax.stop_gradient(jnp.maximum(power_b + log_b, power_c + log_c))
        most = 0.9 * math.log(np.finfo(x.dtype).max)
        part_b = b * jnp.exp(jnp.minimum(power_b - top, most))
        part_c = c * jnp.exp(jnp.minimum(power_c - top, most))
        total = part_b + part_c
        return top + el.log(total), (self.slope_b * part_b + self.slope_c * part_c) / total

    def where_ratio_is(self, ratio: Any) -> Array:
        """The x at which B/C has this value."""
        gap = jnp.maximum(self.slope_b - self.slope_c, epsilon() ** 2)
        log_ratio = jnp.log(jnp.abs(ratio * self.c / self.b))  # An amount may be −0.
        return (log_ratio + self.offset_c - self.offset_b) / gap


class Pieces(NamedTuple):
    """Three pieces on each side of the curve's kink or lowest point."""

    edges: Any
    rise: Any  # Each one's width times its steepest slope.
    bend: Any  # Its width in ln(B/C), if the curve is not straight.
    worthless: Any  # Whether h is above the put's range there.
    linear: Any  # Whether it is below.
    kinked: Any  # Whether there is a kink between the two ends.

    @classmethod
    def blank(cls) -> "Pieces":
        zeros, no = jnp.zeros(6), jnp.zeros(6, bool)
        return cls(jnp.zeros(7), zeros, zeros, no, no, no[0])


def cut(curve: Curve, low: Any, high: Any, lowest: Array, highest: Array) -> Pieces:
    """The pieces from x = `low` to `high`, for a put that is curved from `lowest` to `highest`."""
    turns = (curve.slope_b > 0) & (curve.slope_c < 0)
    middle = curve.where_ratio_is(jnp.where(curve.kinked, 1, -curve.slope_c / curve.slope_b))
    middle = jnp.where(curve.kinked | turns, jnp.clip(middle, low, high), high)
    # If B/C never moves there is no kink to follow, even where B and C are equal.
    fixed = curve.slope_b - curve.slope_c <= 8 * epsilon() * jnp.abs(curve.slope_b)
    middle = jnp.where(curve.kinked & fixed, jnp.where(curve.c > curve.b, high, low), middle)
    start, end = jnp.stack([low, middle])[:, None], jnp.stack([middle, high])[:, None]
    right, levels = np.array([[False], [True]]), jnp.stack([lowest, highest])[None]

    def above(x: Array) -> Array:
        return curve.height_and_slope(x, right)[0] > levels

    starts_above, ends_above = above(jnp.stack([start, end]))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = state
        return jnp.where(above(x + step) == starts_above, x + step, x), 0.5 * step

    step = jnp.where(starts_above == ends_above, 0, 0.5 * (end - start))
    state = varying_like((start + jnp.zeros_like(step), step), (curve, levels))
    roots, _ = lax.fori_loop(0, np.finfo(step.dtype).nmant - 2, halve, state)
    edges = jnp.hstack([start, roots.min(1, keepdims=True), roots.max(1, keepdims=True), end])

    width = jnp.diff(edges)
    height, slope = curve.height_and_slope(jnp.hstack([edges, edges[:, 1:] - 0.5 * width]), right)
    rise = width * jnp.maximum(jnp.abs(slope[:, :3]), jnp.abs(slope[:, 1:4]))
    bend = jnp.where(curve.kinked, 0, width * jnp.abs(curve.slope_b - curve.slope_c))
    each = rise, bend, height[:, 4:] > highest, height[:, 4:] < lowest
    kinked = curve.kinked & (low < middle) & (middle < high)
    return Pieces._make([jnp.append(edges[0], edges[1, 1:]), *map(jnp.ravel, each), kinked])


def integrate(
    panel: Callable[[Array, Array, Array, Array], Array],
    zero: Array,
    curve: Curve,
    pieces: Pieces,
    frequency_x: Any,
    frequency_h: Any,
) -> Array:
    """The sum of `panel(nodes, weights, heights, linear)`, for waves up to these frequencies."""
    width = jnp.diff(pieces.edges)
    phase = frequency_x * width + jnp.where(pieces.linear, 1, 1 + frequency_h) * pieces.rise
    needed = jnp.ceil(lax.stop_gradient(phase + _BEND * pieces.bend) / _PHASE)
    needed = jnp.where(pieces.worthless, 0, needed)
    feasible = needed.sum() <= _MOST_PANELS
    counts = jnp.where(feasible, needed, 0).astype("int32")
    ends = jnp.cumsum(counts)
    # Second derivatives are right only if the nodes move with the kink.
    safe = Curve._make(jnp.where(pieces.kinked, x, i + 1.0) for i, x in enumerate(curve))
    kink = jnp.where(pieces.kinked, safe.where_ratio_is(1), 0)
    starts = pieces.edges + (kink - lax.stop_gradient(kink))
    nodes, weights = (x.astype(float_type()) for x in (0.5 + 0.5 * _NODES, 0.5 * _WEIGHTS))

    def add(i: Array, total: Array) -> Array:
        piece = (i >= ends[:-1]).sum()
        size = width[piece] / jnp.maximum(counts[piece], 1)
        x = starts[piece] + size * (i - (ends - counts)[piece] + nodes)
        height = curve.height_and_slope(x, piece >= 3)[0]
        return total + panel(x, size * weights, height, pieces.linear[piece])

    start = varying_like(jnp.where(feasible, zero, np.nan), (curve, pieces))
    return lax.fori_loop(0, ends[-1], add, start)
