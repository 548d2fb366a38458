"""The solver of Bermudans, Americans and barriers, as the engine sees it.

The engine calls `choose_grid` once, and then `evaluate` at one level after another, until the error
is within the tolerance. Every derivative, such as a barrier's vega, is that of `evaluate`.
"""

import dataclasses

import numpy as np

from jaxcos.methods.convergence import COMPARED_LEVELS, LevelRange
from jaxcos.methods.paths import resolutions
from jaxcos.methods.paths.american import american_put, unresolved_time_value
from jaxcos.methods.paths.domain import PeriodicDomain
from jaxcos.methods.paths.events import Exercise, KnockOut
from jaxcos.methods.paths.grid import Grid, GridInputs, choose_grid, misses_corridor
from jaxcos.methods.paths.put import LEAST_NET_STRIKE, EquivalentPut, greatest_escrow, value_bound
from jaxcos.methods.paths.recursion import roll_back
from jaxcos.methods.paths.resolutions import AMERICAN_DATES, MAX_MODES_PER_DATE, MODES, Size
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.series_solver import SeriesPathSolver, rounding_error
from jaxcos.methods.paths.spectral_filter import filter_exponent
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.paths.transitions import Transition
from jaxcos.methods.solver import Execution, Trial
from jaxcos.models.base import Model
from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.term_structure.dated import dividends_of

# The spectral filter multiplies the highest mode by e^−16, or about 1e-7, on each step. The value
# is empirical: a stronger filter leaves less oscillation, and resolves less with the same modes.
_FILTER_STRENGTH = 16
# The filter's exponent for the modes that an array holds but its level does not use. e^−1000 is 0.
_UNUSED_MODE_EXPONENT = 1e3
# The spots that are solved together span at most this many times the range that one of them needs.
# A wider group needs more modes, and narrower ones need more recursions.
_MAX_SPOT_SPREAD = 4
# This limit on a level's multiplications lets a value that misses its tolerance come in seconds.
_MAX_WORK_WITH_VARIANCE = 2e9


@dataclasses.dataclass(frozen=True)
class Recursion(SeriesPathSolver):
    """The backward recursion on a Fourier series.

    Each level doubles the modes and an American's dates, and gives a variance more nodes. Where φ
    bounds the error from truncating the series, that bound chooses the modes. Elsewhere the series
    is filtered, and the error is estimated by comparing levels.
    """

    is_exercised: bool  #: True for a Bermudan or an American, and False for a barrier.
    is_american: bool

    def grid_inputs(self, task: PathTask) -> GridInputs:
        return GridInputs.of(task)

    def choose_grid(self, model: Model, inputs: GridInputs) -> Grid:
        if self.has_variance:
            max_modes = np.array([size.modes for size in self.sizes], "int32")
        elif self.is_american:
            max_modes = MAX_MODES_PER_DATE * AMERICAN_DATES
        else:
            max_modes = MODES
        return choose_grid(model, inputs, max_modes)

    def evaluate(
        self, model: Model, task: PathTask, grid: Grid, level: IntArray, execution: Execution
    ) -> Trial:
        xp, put, schedule = namespace(task.spot), EquivalentPut.of(task), task.schedule
        size = execution.size or self._exact_size(grid, level)
        x = xp.minimum(put.x, grid.max_x)
        # The domain is held fixed, so the spot enters only where the series is summed.
        start = stop_gradient(x).min(axis=1)[:, None, None] - grid.lower_margin
        domain = PeriodicDomain(start, grid.period, size.modes)
        u, exponent = self._frequencies_and_filter(domain, grid, level)

        if schedule is None:
            # An American has no dates that stay fixed, so passing time only shortens its maturity.
            later = task.from_later_day()
            transition = Transition(model, execution, later, u, exponent, size.nodes)
            value = american_put(
                transition,
                domain,
                EquivalentPut.of(later),
                x,
                maturity=later.maturity,
                dates=xp.asarray(AMERICAN_DATES)[level],
                max_dates=size.max_dates,
                reversible=execution.reversible,
                special_times=_special_times(task, transition),
            )
            return Trial(put.unit * value)

        event: Exercise | KnockOut
        if task.levels is None or task.payments is None:
            event = Exercise(domain, put, task.maturity)
        else:
            event = KnockOut(domain, put, task.levels, task.payments, task.maturity)
        transition = Transition(model, execution, task, u, exponent, size.nodes)
        c = roll_back(transition, event, schedule)
        return Trial(put.unit * periodic.values(c, domain.to_unit(x[:, None])[:, 0]))

    def level_range(self, task: PathTask, grid: Grid) -> LevelRange:
        xp, schedule, bound = namespace(task.spot), task.schedule, value_bound(task)
        first, last = grid.first_level, len(grid.modes) - 1
        if self.has_variance:
            last = self._last_affordable(schedule)
            first = xp.minimum(first, last + 1 - COMPARED_LEVELS)
        # A path that leaves the range gets a wrong value in place of the right one, and each of the
        # two is within the bound.
        range_error = 2 * bound * grid.range_error
        if task.levels is None and (most := greatest_escrow(task)) is not None:
            range_error += xp.maximum(most - (1 - LEAST_NET_STRIKE), 0)

        if schedule is None:
            rounding = bound * rounding_error(task, int(AMERICAN_DATES[-1]))
            # No level reduces the time value that all of them miss, so it counts with the rounding.
            rounding += unresolved_time_value(bound, xp.log(task.spot), grid.unresolved_width)
            return LevelRange(
                first, last, np.inf, range_error, rounding, task.exercise_gain(task.spot)
            )

        rounding = bound * rounding_error(task, int(schedule.count))
        series_error = grid.series_error[grid.first_level]
        if task.levels is not None:
            # If even the last level misses the gap between two barriers, the value may be anything.
            is_missed = misses_corridor(grid.modes[last], task.levels.width[:, None], grid.period)
            rounding += xp.where(is_missed & (series_error == np.inf), bound, 0)
        return LevelRange(first, last, bound * series_error, range_error, rounding)

    def terms(self, task: PathTask, grid: Grid, level: IntArray) -> IntArray:
        return grid.modes[level]

    def split(self, task: PathTask, grid: Grid) -> IntArray:
        """Spots so far apart that most of the range would lie between them are solved apart."""
        x = np.log(task.spot)
        return (x - x.min(axis=-1, keepdims=True)) // (_MAX_SPOT_SPREAD * grid.single_spot_width)

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            return resolutions.sizes_with_variance(self.is_exercised, self.is_american)
        return resolutions.sizes_without_variance(self.is_american)

    @property
    def usual_size(self) -> int:
        if self.has_variance:
            return 3  # 256 modes for early exercise, and 512 for a barrier.
        return 2 if self.is_american else 1  # 2,048 modes, or 1,024.

    def _last_affordable(self, schedule: Schedule | None) -> int:
        """Return the last level under stochastic volatility whose work is within the limit."""
        modes, nodes, dates = np.transpose(self.sizes).astype(float)
        if schedule is None:
            # An American is three Bermudans, with all, three quarters and half of its dates.
            steps, lengths = 2.25 * dates, 3
        else:
            steps, lengths = int(schedule.count), schedule.length_count
        # A step multiplies by each mode's matrix. Making that costs about as much for each node.
        work = modes * nodes**2 * (steps + lengths * nodes)
        return max(int(np.count_nonzero(work <= _MAX_WORK_WITH_VARIANCE)), COMPARED_LEVELS) - 1

    def _exact_size(self, grid: Grid, level: int) -> Size:
        """Return the size of a level with no spare modes, which NumPy can use."""
        return self.sizes[level] if self.has_variance else Size(int(grid.modes[level]))

    def _frequencies_and_filter(
        self, domain: PeriodicDomain, grid: Grid, level: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the frequency of each mode, and the exponent of the spectral filter on it.

        A compiled size may hold more modes than the level uses. The filter removes those, and their
        frequency is set to 0, where φ cannot overflow.
        """
        xp = namespace(domain.start)
        used_modes = domain.modes if self.has_variance else grid.modes[level]
        fraction = np.arange(domain.modes) / used_modes
        is_used = fraction < 1
        exponent = filter_exponent(fraction, _FILTER_STRENGTH, grid.series_error[level] < np.inf)
        return (
            xp.where(is_used, domain.frequencies, 0),
            xp.where(is_used, exponent, _UNUSED_MODE_EXPONENT),
        )


def _special_times(task: PathTask, transition: Transition) -> FloatArray | None:
    """Return the times of events and dividends, counted from the day that `elapsed` leads to."""
    dated = transition.events, dividends_of(task.market)
    times = [each.times for each in dated if each is not None]
    if not times:
        return None
    return namespace(*times).concatenate(times) - task.elapsed_or_zero
