"""A range that holds every ξₖ, by Chernoff's bound on sums of the increments of X = ln F.

The dates are sorted into a few blocks of time, and each block has three bounds.

- Jensen's inequality bounds the upper moments of ξₖ by those of X(last date) − X(tₖ).
- ξₖ is at least the logarithm of the geometric mean.
- ξₖ is at least yₖ + ln(1 − wₖ), since a crash cannot undo the next fixing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import DERIVATIVE_TOL_FACTOR, Phi
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.strip import find_strip, largest_scale
from jaxcos.models.base import Model, is_user_defined
from jaxcos.models.dynamics import dynamics_of
from jaxcos.models.periods import Periods, has_explosion_test, has_moment, is_affine, log_moment
from jaxcos.numerics.arrays import namespace, single_precision, tree_where
from jaxcos.numerics.grid_search import logistic_grid

_BLOCKS = 6
_FARTHEST = 40.0
# Of the range, at each end. The filter blurs a law that ends abruptly.
_MARGIN = 0.05


class GridInputs(NamedTuple):
    """What is needed of the dates, in a size that does not depend on their number."""

    horizon: Any  # The last date.
    shares: Any  # The sum of the forwards, from each edge of a block on.
    shortest: Any  # Of the steps that take any time.
    longest: Any
    least: Any  # The smallest 1 − wₖ.
    budget: Any  # For each of the errors on one date.

    @classmethod
    def of(cls, times: Any, forwards: Any, budget: Any) -> "GridInputs":
        xp = namespace(times, forwards)
        shares = xp.where(times >= _edges(times[-1])[:, None], forwards, 0).sum(axis=1)
        least = (forwards / xp.cumsum(forwards[::-1])[::-1]).min()
        steps = xp.diff(times, prepend=0)
        shortest = xp.where(steps > 0, steps, np.inf).min()
        return cls(times[-1], shares, shortest, steps.max(), least, budget)


class Span(NamedTuple):
    start: Any
    period: Any
    outside: Any  # A bound on the probability that one ξₖ is out of range.
    cf_error: Any  # The error that noise or a fault in φ may cause on one step.


def find_span(model: Model, inputs: GridInputs) -> Span:
    increments = dynamics_of(model).increments
    if increments is None or has_explosion_test(model):
        margins, cf_error = jnp.full((2, 1), largest_scale()), jnp.zeros(())
    else:
        # `has_moment` tests the variance only, so the moments must stay in the strip of the rest.
        strip = find_strip(Phi(increments, inputs.horizon[None]), DIGITAL)
        margins, cf_error = jnp.concatenate(strip.margins()), (strip.noise + strip.cf_error).sum()
    # Under a variance each sum has its own strip, whose edge only a finer grid comes close to.
    moments = 128 if is_affine(model) else 64
    down, up = logistic_grid(jnp.linspace(0, 1, moments), margins, 0.01)
    over_blocks = jax.vmap(_log_moments, (None, 0, 0, None))
    logs = jax.vmap(over_blocks, (None, 0, 0, 0))(
        model, *_sums(model, inputs), jnp.stack([1 + up, -down, -down])
    )
    upper, geometric, one_step = logs.max(axis=1)
    lower = jnp.minimum(geometric, one_step - down * jnp.log(inputs.least))
    # E[exp ξ] = 1 bounds the upper tail even if no higher moment is finite.
    above, over = _quantile(jnp.append(upper, 0), jnp.append(1 + up, 1), inputs.budget)
    below, under = _quantile(lower, down, inputs.budget)
    margin = _MARGIN * (below + above)
    span = Span(-below - margin, below + above + 2 * margin, over + under, cf_error)
    # Only without volatility is E[√F] = 1. Then ξ is 0, whatever the strip of moments says.
    root = model.log_cf(jnp.array([-0.5j]), inputs.horizon)[0].real
    point = Span(-1 / largest_scale(), 2 / largest_scale(), 0.0, cf_error)
    return tree_where(root == 0, point, span)


def _edges(horizon: Any) -> Any:
    return horizon * np.linspace(0, 1, _BLOCKS + 1)


def _sums(model: Model, inputs: GridInputs) -> tuple[Array, Array]:
    """Knots, and the weights of the increments between them, for each bound and block."""
    edges, block = _edges(inputs.horizon), np.arange(_BLOCKS)
    later = block >= block[:, None]
    geometric = jnp.minimum(inputs.shares[:-1] / inputs.shares[1:, None], 1)
    # A user's steps need not be alike, so one that starts anywhere in the block is covered.
    ends = (edges[1:] if is_user_defined(model) else edges[:-1]) + inputs.longest
    one_step = jnp.where(np.arange(_BLOCKS + 1) > block[:, None], ends[:, None], edges)
    knots = jnp.stack(jnp.broadcast_arrays(edges, edges, jnp.minimum(one_step, inputs.horizon)))
    return knots, jnp.where(later, jnp.stack(jnp.broadcast_arrays(1.0, geometric, 1.0)), 0)


def _log_moments(model: Model, knots: Array, weights: Array, s: Array) -> Array:
    """A bound on ln E[exp(s Σ weight·ΔX)], which is infinite if there is none."""

    def periods(s: Array) -> Periods:
        return Periods(_BLOCKS, lambda k: (s * weights[-1 - k], knots[-2 - k], knots[-1 - k]))

    def after(step: Array) -> Array:
        return log_moment(jax.tree.map(lambda leaf: leaf + step, model), periods(s + 0j)).real

    # The range serves derivatives too, as by a jump intensity of 0, of which φ shows nothing.
    step = 1e-4 if single_precision() else 1e-9
    logs, moved = jax.vmap(after)(jnp.array([0, step]))
    slope = jnp.where(jnp.isnan(moved), 0, jnp.abs(moved - logs) / step)
    logs = jnp.maximum(logs, 0) + jnp.log1p(slope / DERIVATIVE_TOL_FACTOR)
    finite = ~jnp.isnan(logs) & (has_moment(model, periods(s)) if is_affine(model) else True)
    return jnp.where(finite, logs, jnp.inf)


def _quantile(logs: Array, s: Array, budget: Array) -> tuple[Array, Array]:
    """The distance that leaves `budget` beyond it, up to a limit, and what it does leave."""
    reach = jnp.minimum(jnp.min((logs - jnp.log(budget)) / s), _FARTHEST)
    return reach, jnp.exp(jnp.min(logs - s * reach))
