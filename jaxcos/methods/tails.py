"""The range and the highest frequency that meet a tolerance, and the errors of given ones.

Here y = ln(F_T/F_0), z = ln(K/F), and [a, b] is the range of y that a series covers. The moment
E[e^(wy)] is the characteristic function φ(u) at w = iu, and is written M(s) for a real w = s.

The range error is bounded by Chernoff's inequality, P(y < a) ≤ M(−s) e^(sa), at the best s inside
the strip of finite moments. Below a, a payoff that grows with the strike K differs from its cosine
series by at most min(e^(2a − y), K), which gains a further factor of e^(a·min(s, 1)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.strip import CHERNOFF_END_GAP, Strip, largest_scale
from jaxcos.numerics import elementary as el
from jaxcos.numerics.grid_search import logistic_grid, minimise

# The terms from the frequency U on sum to at most this times |φ(U)| U^(1 − decay). For a put it is
# enough that |φ| does not rise again. For a digital, |φ| must fall at least like u^(−1/2), and for
# a density like u^(−3/2).
_TERM_FACTOR = 4 / math.pi
# The searches of `truncate` use this many grids of this many points. For a given number of values
# of φ, many small grids overshoot the frequency least.
_SEARCH_PASSES = 3
_SEARCH_POINTS = 8
# The moments that `range_error` tries in each tail. Each gives a bound, and more give a closer one.
_CHERNOFF_MOMENTS = 96
# `series_error` integrates over a geometric grid of frequencies with this ratio and length. It ends
# at 250,000 times the first frequency left out.
_REMAINDER_RATIO = 1.05
_REMAINDER_POINTS = 256
# Without an envelope, |φ| is sampled on a geometric grid of this length, which starts at the
# frequency of this term. The samples then lie about 2% apart.
_DENSE_SAMPLES = 384
_FEWEST_TERMS = 8
# The series goes on to this multiple of the last sample that matters, which is past the next one.
_FREQUENCY_MARGIN = 1.05


class Truncation(NamedTuple):
    """Where a series is cut off. Each field is a column, with a row for each maturity."""

    a: Array
    b: Array
    frequency: Array  #: The highest that is needed. It is infinite if φ does not decay enough.


def truncate(phi: Phi, payoff: Payoff, strip: Strip, budget: Array, longest: int) -> Truncation:
    """The range and frequency that leave at most `budget` in each tail and in the terms left out.

    `longest` is the most terms that the caller would sum. The searches for a, b and the frequency
    run side by side along one axis, so that the compiled program holds one copy of φ for all three.
    """
    log_budget = jnp.log(budget)
    upper_limits = jnp.hstack([*strip.margins(), jnp.full_like(strip.low, largest_scale())])
    for_a, for_b, for_frequency = np.eye(3, dtype=bool)[..., None]

    def cost(x: Array) -> Array:
        """The −a that the moment −x gives, the b that 1 + x gives, or x if it is high enough."""
        s = jnp.where(for_a, -x, jnp.where(for_b, 1 + x, 0))
        log_bound = _log_bound(phi, payoff, lax.complex(s, jnp.where(for_frequency, x, 0)))
        tail_rate = jnp.abs(s) + payoff.growth * jnp.clip(-s, 0, 1)
        quantile = (jnp.maximum(log_bound, 0) - log_budget) / tail_rate
        is_high_enough = _log_remainder(payoff, log_bound, x) <= log_budget
        return jnp.where(for_frequency, jnp.where(is_high_enough, x, jnp.inf), quantile)

    _, least, _ = minimise(
        cost,
        upper_limits,
        CHERNOFF_END_GAP,
        _SEARCH_POINTS,
        _SEARCH_PASSES,
        is_threshold=for_frequency[:, 0],
    )
    left, right, frequency = jnp.split(least, 3, axis=1)
    a = -left
    # M(1) = 1 gives P(y > b) ≤ e^(−b), which limits b even if no higher moment is finite.
    b = jnp.minimum(right, -2 * log_budget)
    if not phi.has_envelope:
        frequency = _frequency_by_sampling(phi, payoff, math.pi / (b - a), longest, log_budget)
    return Truncation(a, b, frequency)


def range_error(phi: Phi, payoff: Payoff, strip: Strip) -> Callable[[Array, Array, Array], Array]:
    """The function of (a, b, z) that bounds the error from the mass outside a ≤ z ≤ b."""
    # The moments tried are −down and 1 + up.
    down, up = (
        logistic_grid(jnp.linspace(0, 1, _CHERNOFF_MOMENTS), margin, CHERNOFF_END_GAP)[:, None]
        for margin in strip.margins()
    )
    log_moments = _log_bound(phi, payoff, jnp.concatenate([-down, 1 + up], 1).astype(complex))
    log_moments = jnp.where(jnp.isnan(log_moments), jnp.inf, jnp.maximum(log_moments, 0))
    left, right = jnp.split(log_moments, 2, axis=1)

    def error(a: Array, b: Array, z: Array) -> Array:
        a, b, x = a[..., None], b[..., None], z[..., None]
        below = jnp.min(left + down * a + payoff.growth * jnp.minimum(down, 1) * (a - x), axis=2)
        # A cosine series mirrors the payoff at b, so it is 0, like the payoff, up to y = 2b − z.
        above = jnp.min(right - (1 + up) * (2 * b - x), axis=2)
        return jnp.exp(payoff.growth * z) * jnp.minimum(jnp.exp(below) + jnp.exp(above), 1)

    return error


def series_error(phi: Phi, payoff: Payoff, spacing: Array, terms: Array) -> Array:
    """A bound, in the payoff's unit, on the terms from `terms` on, which lie `spacing` apart.

    It is the first of those terms, an integral over a geometric grid, and what lies beyond that.
    """
    u = terms * spacing * _REMAINDER_RATIO ** np.arange(_REMAINDER_POINTS)
    sizes = jnp.exp(_log_remainder(payoff, _log_bound(phi, payoff, el.times_i(u)), u))
    integral = (_REMAINDER_RATIO - 1) * jnp.nansum(sizes, axis=1, keepdims=True)
    return sizes[:, :1] / terms + integral + jnp.nan_to_num(sizes[:, -1:])


def _log_bound(phi: Phi, payoff: Payoff, w: Array) -> Array:
    """A bound on ln|E[e^(wy)]|, raised so that the bounds of a probability hold for a density."""
    return phi.log_bound(w) + payoff.log_excess(w)


def _log_remainder(payoff: Payoff, log_bound: Array, frequency: Array) -> Array:
    """The logarithm of the bound on the terms from `frequency` on, given `_log_bound` there."""
    return log_bound + math.log(_TERM_FACTOR) - payoff.extra_decay * el.log(frequency)


def _frequency_by_sampling(
    phi: Phi, payoff: Payoff, spacing: Array, longest: int, log_budget: Array
) -> Array:
    """The highest frequency at which φ still matters, for a model with no envelope of |φ|.

    Jumps can make |φ| rise again after it has fallen, so a search could stop too early. The samples
    run to twice the longest series, so that a φ that needs more terms than that is noticed.
    """
    u = spacing * np.geomspace(_FEWEST_TERMS, 2 * longest, _DENSE_SAMPLES)
    log_remainder = _log_remainder(payoff, _log_bound(phi, payoff, el.times_i(u)), u)
    # |φ| may peak between two samples, so a sample matters from 1/e of the budget on.
    matters = log_remainder > log_budget - 1
    # A formula may overflow to NaN at high frequencies. That is harmless only if the sample before
    # it was already negligible.
    overflows = jnp.isnan(log_remainder)
    previous_matters = jnp.pad(matters[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    matters |= overflows & previous_matters
    return _FREQUENCY_MARGIN * jnp.max(jnp.where(matters, u, u[:, :1]), axis=1, keepdims=True)
