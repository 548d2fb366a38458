"""The solver for a component under any joint φ, by a double Fourier series of the density.

The series is in the coordinates t and z of `coordinates`, on the rectangle that `truncation` finds.
It ends in a spectral filter, and so converges fast wherever the price is smooth in the amounts,
even if the distribution has no density. This module chooses the length of the series: it grows in
each coordinate until the terms near the filter's cutoff no longer matter. One series serves a group
of the components at a maturity, which `translation` chooses.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, Scope, TaskModel, Trial, Verdict, Workload
from jaxcos.methods.two_assets.component import ComponentSolver, ComponentTask
from jaxcos.methods.two_assets.coordinates import T_AXIS, Z_AXIS, cf_arguments, exercise_boundary
from jaxcos.methods.two_assets.faults import breaks_on_rays
from jaxcos.methods.two_assets.quadrature import find_segments
from jaxcos.methods.two_assets.revivals import revival_errors
from jaxcos.methods.two_assets.spectral_filter import BLOCK_SIZE, SpectralFilter
from jaxcos.methods.two_assets.summation import Discretisation, sum_series
from jaxcos.methods.two_assets.translation import (
    Group,
    component_at,
    find_group,
    reference_of,
    translations,
)
from jaxcos.methods.two_assets.truncation import (
    MIN_WIDTH_EPSILONS,
    TruncationRange,
    find_truncation_range,
)
from jaxcos.models.base import is_user_defined
from jaxcos.models.derived import Derived
from jaxcos.numerics.arrays import epsilon, single_precision

# The work on m × n blocks goes as mn(m + n), since the panels of each block grow with its
# frequencies. This much takes a few seconds.
_MAX_WORK = 250_000
# In float32, rounding outweighs what more terms add much sooner.
_MAX_WORK_IN_FLOAT32 = 16_000
# The number of blocks in a coordinate grows slowly, so as not to overshoot by much. It grows fast
# while the error is more than `_FAR_OFF` times that allowed, so as to need few trials.
_SLOW_GROWTH = 1.3
_FAST_GROWTH = 2
_FAR_OFF = 1e3
# A larger range error means that the rectangle or φ itself is wrong, which no more terms can mend.
_MAX_RANGE_ERROR = 1e-3
# Once the error has been within this many machine epsilons, a rise by this factor is taken for
# rounding noise, which more terms would only add to. A larger error may rise before it converges.
_NEAR_ROUNDING_EPSILONS = 1e3
_NOISY_RISE = 1.5
# At first, each side of the rectangle is at least this share of the other, and at least this long.
# Each block after the second shrinks that floor by exp(−`_FLOOR_DECAY`). The values are empirical:
# a higher floor gives more accurate derivatives, and a lower one resolves a kink with fewer terms.
_MIN_ASPECT_RATIO = 0.02
_MIN_SIDE = 1e-3
_FLOOR_DECAY = 1.2


class _Grid(NamedTuple):
    """What all levels share."""

    truncation: TruncationRange
    group: Group
    allowed_error: Array  # That of the series in each of its two coordinates, per unit of A.


class _Indicators(NamedTuple):
    errors: Array  # Of each component, from ending the series in t and in z, per unit of A.
    period: Array  # The sides of the rectangle.


@dataclasses.dataclass(frozen=True)
class DoubleSeries(ComponentSolver):
    """The solver for any `TwoAssetModel`.

    A level is the numbers of blocks of harmonics in t and in z. Each number grows until its own
    error is small. The history of the error control is the least error so far.
    """

    scopes = {"maturity": Scope.ROW}
    takes_one_row = True

    @property
    def workload(self) -> Workload:
        return Workload.DOUBLE_SERIES

    def grid_inputs(self, task: ComponentTask) -> ComponentTask:
        return task

    def choose_grid(self, model: TaskModel, inputs: ComponentTask) -> _Grid:
        first_wanted = jnp.argmax(self.is_wanted(inputs))
        task = component_at(inputs, first_wanted)
        truncation = find_truncation_range(model, task)
        # Each coordinate gets a fifth of the tolerance, which leaves over half for the range and
        # for rounding. The series need not be more accurate than rounding or the range allows.
        allowed_error = jnp.maximum(jnp.maximum(task.tol / 5, 8 * epsilon()), truncation.error / 4)
        if is_user_defined(model):
            origin = cf_arguments(task, beta=0.0, u=0.0, v=0.0)
            breaks = breaks_on_rays(model, task.maturity, origin)
            error = truncation.error + breaks.jump_error + breaks.overflow_error
            truncation = truncation._replace(error=error)
        return _Grid(truncation, find_group(inputs, first_wanted, truncation), allowed_error)

    def served(self, grid: _Grid) -> Array:
        return grid.group.is_included

    def first_level(self, task: ComponentTask, grid: _Grid) -> Control:
        is_wanted = self.is_wanted(task).any()
        blocks = jnp.where(is_wanted, jnp.ones(2), 0)
        return Control(level=blocks, unfinished=is_wanted, history=jnp.zeros(()) + np.inf)

    def evaluate(
        self, model: TaskModel, task: ComponentTask, grid: _Grid, level: Array, execution: Execution
    ) -> Trial:
        reference = reference_of(task, grid.group)
        moves = translations(task, grid.group, grid.truncation.beta)
        frozen_model, frozen_task, frozen_moves = lax.stop_gradient((model, reference, moves))
        discretisation = _discretise(frozen_task, grid.truncation, frozen_moves, blocks=level)
        value, errors = sum_series(model, reference, discretisation, moves)
        period = discretisation.period
        # No built-in model of two assets has jumps, so only a φ from elsewhere can revive.
        if is_user_defined(model) or isinstance(model, Derived):
            cutoff = SpectralFilter.for_blocks(level).cutoff
            revivals = revival_errors(
                frozen_model, frozen_task, discretisation.beta, period, cutoff
            )
            errors += revivals[:, None]
        return Trial(task.unit * value, _Indicators(errors, period))

    def judge(
        self, task: ComponentTask, grid: _Grid, control: Control | None, trial: Trial
    ) -> Verdict:
        assert control is not None
        blocks, least_error = control.level, control.history
        own_errors, period = trial.indicators
        errors = own_errors.max(axis=1)
        error = errors.sum()
        unit = task.unit
        # Rounding in the phases grows with the size of the rectangle. The factors are empirical.
        rounding_error = (4 + period.sum() / 3) * epsilon()
        solution = Solution.of(
            trial.value,
            range_error=unit * grid.truncation.error,
            series_error=unit * (own_errors.sum(axis=0) + rounding_error),
            terms=2 * BLOCK_SIZE**2 * blocks.prod(),  # A block holds both signs of one frequency.
            allowed=unit * task.tol,
        )

        next_blocks = _grow(blocks, errors, grid.allowed_error)
        is_far_from_rounding = least_error > _NEAR_ROUNDING_EPSILONS * epsilon()
        unfinished = (
            (errors > grid.allowed_error).any()
            & _is_affordable(next_blocks)
            & (grid.truncation.error < _MAX_RANGE_ERROR)
            & ((error < _NOISY_RISE * least_error) | is_far_from_rounding)
        )
        next_control = Control(next_blocks, unfinished, history=jnp.fmin(error, least_error))
        return Verdict(solution, accepted=error < least_error, control=next_control)


def _grow(blocks: Array, errors: Array, allowed_error: Array) -> Array:
    """The numbers of blocks to try next. Growth is slow if fast growth would cost too much."""
    slow_growth = jnp.where(errors > allowed_error, _SLOW_GROWTH, 1)
    growth = jnp.where(errors > _FAR_OFF * allowed_error, _FAST_GROWTH, slow_growth)
    preferred = jnp.ceil(blocks * growth)
    cheaper = jnp.ceil(blocks * jnp.minimum(growth, _SLOW_GROWTH))
    return jnp.where(_is_affordable(preferred), preferred, cheaper)


def _is_affordable(blocks: Array) -> Array:
    max_work = _MAX_WORK_IN_FLOAT32 if single_precision() else _MAX_WORK
    return blocks.prod() * blocks.sum() <= max_work


def _discretise(
    task: ComponentTask, truncation: TruncationRange, moves: Array, blocks: Array
) -> Discretisation:
    """Widen the truncation range as the translations and blocks need, and find its segments."""
    least_move, greatest_move = moves.min(axis=1), moves.max(axis=1)
    first_median, last_median = truncation.median + least_move, truncation.median + greatest_move
    min_sides = _min_sides(truncation, blocks)
    low = jnp.minimum(truncation.low + least_move, first_median - 0.5 * min_sides)
    high = jnp.maximum(truncation.high + greatest_move, last_median + 0.5 * min_sides)

    # The filter spreads the density's peak, which must not spill over an edge and wrap round. So
    # every median stays at least that spread away from both edges.
    spread = SpectralFilter.for_blocks(blocks).spread
    longer_tail = jnp.maximum(high - first_median, last_median - low)
    period = jnp.maximum(high - low, longer_tail / (1 - spread))
    period = jnp.maximum(period, (last_median - first_median) / (1 - 2 * spread))
    low = jnp.minimum(low, first_median - spread * period)
    high = low + period

    # The exercise boundary z = −h(t) is inside the rectangle while h is between these two limits.
    boundary = exercise_boundary(task, truncation.beta)
    segments = find_segments(
        boundary, low[T_AXIS], high[T_AXIS], h_low=-high[Z_AXIS], h_high=-low[Z_AXIS]
    )
    return Discretisation(truncation.beta, low, period, blocks, segments)


def _min_sides(truncation: TruncationRange, blocks: Array) -> Array:
    """Floors on the two sides of the rectangle.

    Derivatives across a very thin rectangle would be lost in rounding. So a side may be short only
    if a kink of the price is close, which shows as a need for more blocks.
    """
    # The boundary's slope is at most 1 + |β|, which converts a length in z to one in t, and back.
    conversion = (1 + jnp.abs(truncation.beta)) ** jnp.array([-1.0, 1.0])
    other_side = (truncation.high - truncation.low)[::-1]
    first_floor = jnp.maximum(_MIN_ASPECT_RATIO * conversion * other_side, _MIN_SIDE)
    floor = first_floor * jnp.exp(-_FLOOR_DECAY * jnp.maximum(blocks - 2, 0))
    return jnp.maximum(floor, MIN_WIDTH_EPSILONS * epsilon())
