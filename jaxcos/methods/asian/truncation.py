"""One range that holds every ξₖ, by Chernoff's bound on sums of the increments of X = ln F.

ξₖ is the logarithm of the sum of the fixings after the date tₖ, over its expectation. yₖ is the
increment of X up to the next date, and 1 − wₖ is that date's share of the expectation.

The dates are sorted into a few blocks of time, and all dates of a block share three bounds.

- Jensen's inequality bounds the upper moments of ξₖ by those of X(last date) − X(tₖ).
- ξₖ is at least the logarithm of the geometric mean.
- ξₖ is at least yₖ + ln(1 − wₖ), since a later crash cannot undo the next fixing.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import DERIVATIVE_TOL_FACTOR, Phi
from jaxcos.methods.paths.tails import cf_error_of
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.strip import CHERNOFF_END_GAP, find_strip, largest_scale
from jaxcos.models.base import Model, is_user_defined
from jaxcos.models.dynamics import dynamics_of
from jaxcos.models.periods import Periods, has_explosion_test, has_moment, is_affine, log_moment
from jaxcos.numerics.arrays import namespace, single_precision, tree_where
from jaxcos.numerics.grid_search import logistic_grid
from jaxcos.numerics.types import FloatArray

# More blocks would tighten the bounds, but the work grows as the square of their number.
_BLOCKS = 6
# Chernoff's bound is tried at this many orders of moment. Under stochastic volatility each sum has
# its own strip of finite moments, whose edge only a finer grid comes close to.
_ORDERS = 64
_ORDERS_WITH_VARIANCE = 128
# The range extends no further than this from 0, since e^−40 is below float64's epsilon. What lies
# beyond is counted as an error.
_MAX_DISTANCE = 40.0
# This fraction of the range is added at each end. The spectral filter smooths a density that ends
# abruptly, and the mass that it spreads must not wrap around to the other end.
_MARGIN = 0.05
# The step in the model's parameters for a difference quotient of the moments. In each precision it
# is far above the rounding error, and small beside a usual parameter.
_FLOAT32_STEP = 1e-4
_FLOAT64_STEP = 1e-9


class GridInputs(NamedTuple):
    """What the grid needs of the dates, in shapes that do not depend on their number."""

    last_date: FloatArray
    later_forwards: FloatArray  #: The sum of the fixings' forwards, from each edge of a block on.
    shortest_step: FloatArray  #: Of those that take any time.
    longest_step: FloatArray
    least_share: FloatArray  #: The smallest 1 − wₖ.
    budget: FloatArray  #: The probability that each tail may have, on each date.

    @classmethod
    def of(cls, dates: FloatArray, forwards: FloatArray, budget: FloatArray) -> Self:
        xp, last_date = namespace(dates, forwards), dates[-1]
        is_later = dates >= _block_edges(last_date)[:, None]
        remaining_forwards = xp.cumsum(forwards[::-1])[::-1]
        steps = xp.diff(dates, prepend=0)
        return cls(
            last_date=last_date,
            later_forwards=xp.where(is_later, forwards, 0).sum(axis=1),
            shortest_step=xp.where(steps > 0, steps, np.inf).min(),
            longest_step=steps.max(),
            least_share=(forwards / remaining_forwards).min(),
            budget=budget,
        )


class TruncationRange(NamedTuple):
    """The range of ξ, which is one period of the Fourier series of its density."""

    start: FloatArray
    period: FloatArray
    tail_probability: FloatArray  #: A bound on the probability that one ξₖ is out of range.
    cf_error: FloatArray  #: The error that noise or a fault in φ may cause on one step.

    def frequencies(self, modes: int) -> FloatArray:
        return 2 * math.pi / self.period * namespace(self.period).arange(modes)


def find_range(model: Model, inputs: GridInputs) -> TruncationRange:
    """Return a range outside which each tail of each ξₖ is within the budget, if there is one."""
    increments = dynamics_of(model).increments
    if increments is None or has_explosion_test(model):
        strip_margins = jnp.full((2, 1), largest_scale())
        cf_error = jnp.zeros(())
    else:
        # `has_moment` tests only the variance, so the orders must stay in the strip of the rest.
        strip = find_strip(Phi(increments, inputs.last_date[None]), DIGITAL)
        strip_margins = jnp.concatenate(strip.margins())
        cf_error = cf_error_of(strip)

    # The moments of order −`down` bound the lower tail, and those of order 1 + `up` the upper.
    count = _ORDERS_WITH_VARIANCE if is_affine(model) else _ORDERS
    down, up = logistic_grid(jnp.linspace(0, 1, count), strip_margins, CHERNOFF_END_GAP)
    knots, weights = _bounding_sums(model, inputs)
    for_each_block = jax.vmap(_log_moments, (None, 0, 0, None))
    for_each_bound = jax.vmap(for_each_block, (None, 0, 0, 0))
    log_moments = for_each_bound(model, knots, weights, jnp.stack([1 + up, -down, -down]))
    upper, geometric, next_fixing = log_moments.max(axis=1)
    lower = jnp.minimum(geometric, next_fixing - down * jnp.log(inputs.least_share))

    # E[exp ξ] = 1 bounds the upper tail even if no higher moment is finite.
    above, upper_tail = _chernoff(jnp.append(upper, 0), jnp.append(1 + up, 1), inputs.budget)
    below, lower_tail = _chernoff(lower, down, inputs.budget)
    margin = _MARGIN * (below + above)
    usual = TruncationRange(
        -below - margin, below + above + 2 * margin, upper_tail + lower_tail, cf_error
    )

    # Only without volatility is E[√(F/F₀)] = 1. Then ξ is 0, whatever the strip of moments says.
    is_deterministic = model.log_cf(jnp.array([-0.5j]), inputs.last_date)[0].real == 0
    narrowest = TruncationRange(-1 / largest_scale(), 2 / largest_scale(), 0.0, cf_error)
    return tree_where(is_deterministic, narrowest, usual)


def _block_edges(last_date: FloatArray) -> FloatArray:
    return last_date * np.linspace(0, 1, _BLOCKS + 1)


def _bounding_sums(model: Model, inputs: GridInputs) -> tuple[Array, Array]:
    """Return the knots and the weights of the sums Σ weight·ΔX that bound ξ.

    ΔX is the increment between two knots. The first axis has the module's three bounds in order,
    and the second has the block in which the date lies.
    """
    edges, block = _block_edges(inputs.last_date), np.arange(_BLOCKS)
    # An increment counts in the geometric mean by the share of the forwards that come after it.
    # These ratios are the most that this share can be, for any date of the block.
    geometric = jnp.minimum(inputs.later_forwards[:-1] / inputs.later_forwards[1:, None], 1)
    weights = jnp.stack(jnp.broadcast_arrays(1.0, geometric, 1.0))

    # The third sum ends after one step. With events or a user's model the steps are not alike, so
    # the sum covers a step that starts anywhere in the block.
    are_alike = not is_user_defined(model) and dynamics_of(model).events is None
    step_starts = edges[:-1] if are_alike else edges[1:]
    step_ends = step_starts + inputs.longest_step
    one_step = jnp.where(np.arange(_BLOCKS + 1) > block[:, None], step_ends[:, None], edges)
    knots = jnp.stack(jnp.broadcast_arrays(edges, edges, jnp.minimum(one_step, inputs.last_date)))

    is_from_block_on = block >= block[:, None]
    return knots, jnp.where(is_from_block_on, weights, 0)


def _log_moments(model: Model, knots: Array, weights: Array, s: Array) -> Array:
    """Return a bound on ln E[exp(s Σ weight·ΔX)] for each order s, or infinity if there is none."""

    def periods(s: Array) -> Periods:
        return Periods(_BLOCKS, lambda k: (s * weights[-1 - k], knots[-2 - k], knots[-1 - k]))

    def with_parameters_shifted(shift: Array) -> Array:
        shifted_model = jax.tree.map(lambda parameter: parameter + shift, model)
        return log_moment(shifted_model, periods(s + 0j)).real

    # The range must serve derivatives too. One by a jump intensity of 0, for example, has tails of
    # which φ shows nothing. So each moment is raised by a share of its slope in the parameters.
    step = _FLOAT32_STEP if single_precision() else _FLOAT64_STEP
    logs, shifted = jax.vmap(with_parameters_shifted)(jnp.array([0, step]))
    slope = jnp.where(jnp.isnan(shifted), 0, jnp.abs(shifted - logs) / step)
    logs = jnp.maximum(logs, 0) + jnp.log1p(slope / DERIVATIVE_TOL_FACTOR)
    exists = has_moment(model, periods(s)) if is_affine(model) else True
    return jnp.where(~jnp.isnan(logs) & exists, logs, jnp.inf)


def _chernoff(log_moments: Array, s: Array, budget: Array) -> tuple[Array, Array]:
    """Return the distance beyond which a tail is within `budget`, and the bound on the tail there.

    The bound exceeds the budget only where the distance is cut off at `_MAX_DISTANCE`.
    """
    distance = jnp.minimum(jnp.min((log_moments - jnp.log(budget)) / s), _MAX_DISTANCE)
    return distance, jnp.exp(jnp.min(log_moments - s * distance))
