"""What the backward recursion fixes before it refines: the range of x, and each level's modes.

Nothing here is differentiated. Errors are fractions of the option's `value_bound`.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.convergence import COMPARED_LEVELS
from jaxcos.methods.paths import american
from jaxcos.methods.paths.put import (
    LEAST_NET_STRIKE,
    EquivalentPut,
    greatest_escrow,
    step_times,
    value_bound,
)
from jaxcos.methods.paths.resolutions import AMERICAN_DATES, MODES
from jaxcos.methods.paths.tails import Tails, accumulated_cf_error, find_tails
from jaxcos.methods.paths.task import PathTask, error_budget
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray

# A path that leaves the range may be off by twice the value's bound, on either of two sides. So the
# range takes a quarter of the error budget, the series takes half, and the rest is for rounding.
_TAIL_SHARE = 1 / 16
_SERIES_SHARE = 1 / 2
# The value jumps where the two ends of the range are joined, and the series oscillates there. So
# each end is at least this fraction of the range away from the spots, even if its tail is thin.
_MIN_MARGIN = 1 / 8
# The highest mode must have this many wavelengths between two barriers. A coarser series loses
# value on every date, so that several levels could agree on a price of 0.
_MIN_WAVELENGTHS = 3


class Steps(NamedTuple):
    count: FloatArray
    shortest: FloatArray  #: The length of the shortest.


class GridInputs(NamedTuple):
    """What the grid needs of a task, in shapes that depend on neither its options nor its dates."""

    maturity: FloatArray
    drift: FloatArray  #: The greatest drift a year that the rates give x over a step.
    drift_distances: FloatArray  #: The furthest that the rates lower x, and raise it, by any date.
    call: FloatArray
    budget: FloatArray  #: The least error that an option is allowed.
    lowest_x: FloatArray
    highest_strike: FloatArray  #: In x. It is 0, unless an escrow lowers the strike of a call.
    x_spread: FloatArray  #: The distance from the lowest to the highest x, in the widest row.
    has_strike: FloatArray  #: 1 if the value tends to 0 out of the money, and 0 for a rebate.
    corridor: FloatArray  #: The least distance in x between two barriers, or infinity.
    steps: Steps | None  #: None for an American, whose steps depend on the level.

    @classmethod
    def of(cls, task: PathTask) -> Self:
        xp, put, schedule = namespace(task.spot), EquivalentPut.of(task), task.schedule
        drift, drift_distances = _drifts(task, put)
        most = greatest_escrow(task)
        least_strike = 1.0 if most is None else xp.maximum(1 - most, LEAST_NET_STRIKE)
        return cls(
            maturity=task.maturity,
            drift=drift,
            drift_distances=drift_distances,
            call=task.call,
            budget=error_budget(task.allowed / value_bound(task)),
            lowest_x=put.x.min(),
            highest_strike=-task.call * xp.log(least_strike),
            x_spread=xp.ptp(put.x, axis=1).max(),
            has_strike=task.has_strike,
            corridor=np.inf if task.levels is None else task.levels.width.min(),
            steps=None if schedule is None else Steps(1.0 * schedule.count, schedule.shortest),
        )


class Grid(NamedTuple):
    """The range of x that all levels share, and what is known of each level beforehand."""

    lower_margin: FloatArray  #: How far the range extends under the lowest x of a row.
    period: FloatArray  #: The width of the range.
    single_spot_width: FloatArray  #: The width that the paths from one spot need.
    max_x: FloatArray  #: Beyond this x an option is worthless, to within the range's error.
    range_error: FloatArray  #: The probability of leaving the range, plus the error of φ itself.
    first_level: IntArray
    modes: IntArray  #: For each level.
    #: For each level, a bound on the error from truncating the series. It is infinite if there is
    #: none within the budget. An American uses it only to tell whether to filter.
    series_error: FloatArray
    #: The width in x of an American's time value if no level resolves it, and otherwise 0.
    unresolved_width: FloatArray


def choose_grid(model: Model, inputs: GridInputs, max_modes: np.ndarray) -> Grid:
    """Return the grid for levels that have at most `max_modes` each."""
    tails = find_tails(model, inputs.maturity, inputs.call > 0, inputs.budget * _TAIL_SHARE)
    distances = tails.distances + inputs.drift_distances
    # No path from above `max_x` falls to the strike, so the range need not extend to such spots.
    max_x = jnp.where(inputs.has_strike > 0, inputs.highest_strike + distances[0], np.inf)
    x_spread = jnp.clip(max_x - inputs.lowest_x, 0, inputs.x_spread)
    single_spot_width = distances.sum()
    min_margin = (x_spread + single_spot_width) * _MIN_MARGIN
    lower_margin, upper_margin = inputs.drift_distances + jnp.maximum(tails.distances, min_margin)
    period = x_spread + lower_margin + upper_margin

    if inputs.steps is None:
        finest_steps = Steps(AMERICAN_DATES[-1], inputs.maturity / AMERICAN_DATES[-1])
        modes, series_error = _american_modes(tails, inputs, period, max_modes)
        first_level, unresolved_width = american.first_level(
            tails.half_variance, inputs.drift, inputs.maturity / AMERICAN_DATES[: len(modes)]
        )
    else:
        finest_steps = inputs.steps
        modes = jnp.asarray(max_modes)
        if tails.log_modulus is None:
            series_error = jnp.full(len(modes), np.inf)
        else:
            series_error = _series_errors(tails, inputs.steps, period, inputs.budget)
        first_level = _first_level(modes, series_error, inputs.corridor, period)
        unresolved_width = jnp.zeros_like(period)

    cf_error = accumulated_cf_error(model, finest_steps.count, finest_steps.shortest)
    return Grid(
        lower_margin=lower_margin,
        period=period,
        single_spot_width=single_spot_width,
        max_x=max_x,
        range_error=tails.range_error + cf_error,
        first_level=first_level.astype("int32"),
        modes=modes,
        series_error=series_error,
        unresolved_width=unresolved_width,
    )


def misses_corridor(modes: IntArray, corridor: FloatArray, period: FloatArray) -> BoolArray:
    """Whether a series is too coarse for two barriers that are the distance `corridor` apart."""
    return modes * corridor < _MIN_WAVELENGTHS * period


def _drifts(task: PathTask, put: EquivalentPut) -> tuple[FloatArray, FloatArray]:
    """Return the `drift` and the `drift_distances` of `GridInputs`."""
    xp = namespace(task.spot)
    if task.market.is_flat:
        drift = put.log_growth(0.0, task.maturity) / task.maturity
        return drift, xp.maximum(np.array([-1, 1]) * drift * task.maturity, 0)
    # Rates that vary can carry x far away and back before maturity, so every date counts.
    times = step_times(task)
    growth, lengths = put.log_growth(0.0, times), xp.diff(times)
    drifts = xp.diff(growth) / xp.where(lengths > 0, lengths, np.inf)
    return drifts.max(), xp.stack([-growth.min(), growth.max()])


def _series_errors(tails: Tails, steps: Steps, period: Array, budget: Array) -> Array:
    """Return the truncation bound of all steps for each of `MODES`, or infinity if over budget."""
    highest_frequencies = 2 * math.pi / period * (MODES - 1)
    bounds = steps.count * tails.series_error(highest_frequencies, steps.shortest)
    return jnp.where(bounds <= budget * _SERIES_SHARE, bounds, np.inf)


def _first_level(modes: Array, series_error: Array, corridor: Array, period: Array) -> Array:
    """Return the first level that has a bound, or else the first that is worth comparing."""
    first_bounded = jnp.argmax(series_error < np.inf)
    first_resolved = misses_corridor(modes, corridor, period).sum()
    first_compared = jnp.minimum(first_resolved, len(modes) - COMPARED_LEVELS)
    return jnp.where(series_error[first_bounded] < np.inf, first_bounded, first_compared)


def _american_modes(
    tails: Tails, inputs: GridInputs, period: Array, max_modes: np.ndarray
) -> tuple[Array, Array]:
    """Return the `modes` and the `series_error` of `Grid`, for an American.

    Each level has the fewest modes that φ shows to be enough for its dates, up to its `max_modes`.
    """
    if tails.log_modulus is None:
        return jnp.asarray(max_modes), jnp.full(len(max_modes), np.inf)
    dates = AMERICAN_DATES[:, None]
    # The bounds have a row for each level, and a column for each of `MODES`.
    bounds = _series_errors(tails, Steps(dates, inputs.maturity / dates), period, inputs.budget)
    enough_modes = jnp.asarray(MODES)[jnp.argmax(bounds < np.inf, axis=1)]
    least_bound = jnp.where(max_modes[:, None] >= MODES, bounds, np.inf).min(axis=1)
    return jnp.where(least_bound < np.inf, enough_modes, max_modes), least_bound
