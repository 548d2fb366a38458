"""The solver of arithmetic Asians. Its values are undiscounted puts on the mean, struck at 1."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcos.methods.asian.distribution import distribution_of_sum, expected_put
from jaxcos.methods.asian.truncation import GridInputs, TruncationRange, find_range
from jaxcos.methods.convergence import LevelRange
from jaxcos.methods.paths.resolutions import Size
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.series_solver import SeriesPathSolver, rounding_error
from jaxcos.methods.paths.spectral_filter import filter_exponent
from jaxcos.methods.paths.tails import MAX_SAMPLED_FREQUENCY, find_tails
from jaxcos.methods.paths.task import PathTask, error_budget
from jaxcos.methods.paths.transitions import Transition
from jaxcos.methods.solver import Execution, Trial
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import FloatArray, IntArray

# The number of modes at each level, from 64 to 262,144.
_MODES = 64 * 2 ** np.arange(13, dtype="int32")
# The nodes of a variance at each level, of which it has only these. The numbers are empirical:
# a step costs modes × nodes², and neither error should be far below the other.
_NODES = (14, 18, 24, 32, 40, 48, 56)
# Without stochastic volatility only these numbers of modes are compiled. A level takes the next
# that holds it. Fewer sizes compile sooner, and waste more work on unused modes.
_COMPILED_MODES = (128, 512, 4096, 32768, 262144)

# Limits on modes × dates, which bound the time of a level and the memory of its gradient.
_MAX_WORK = 2**24
_MAX_WORK_WITH_VARIANCE = 2**22
# A limit on modes × lengths of step under stochastic volatility, where each pair has a matrix
# exponential.
_MAX_MATRICES = 2**17
# Those limits never cut the modes below these, so that many dates still leave levels to compare.
_MODES_ALWAYS_ALLOWED = 2**14
_MODES_ALWAYS_ALLOWED_WITH_VARIANCE = 512

# Each of the two tails gets a 16th of the allowed error, which the dates share evenly. The bound on
# the series' truncation may be four times that of one tail.
_TAILS_PER_TOLERANCE = 16
_SERIES_PER_TAIL = 4
# The spectral filter multiplies the highest mode by e^−20, or about 2e-9, on each date. The value
# is empirical: a stronger filter leaves less oscillation, and resolves less with the same modes.
_FILTER_STRENGTH = 20
# Comparisons start no later than at this level, of 1,024 modes, since a φ that decays slowly would
# otherwise start them at the most costly levels.
_LATEST_FIRST_LEVEL = 4
# Comparing three levels costs 1 + 2 + 4 times the first. So a single run with a bound, this many
# levels higher and 8 times the cost of the first, is about as cheap.
_LEVELS_WORTH_A_BOUND = 3


class Grid(NamedTuple):
    """The range that all levels share, and where refinement starts."""

    truncation: TruncationRange
    first_level: IntArray
    #: A bound on that level's error from truncating the series, on one date. Infinite if none.
    series_error: FloatArray


@dataclasses.dataclass(frozen=True)
class Averaging(SeriesPathSolver):
    """The recursion on the distribution of the mean. A task's maturity must be its last date.

    Each level doubles the modes, and gives a variance more nodes. Where the φ of one step decays
    quickly, it bounds the error from truncating the series, and that bound chooses the modes.
    Elsewhere the series is filtered, and the error is estimated by comparing levels.
    """

    def grid_inputs(self, task: PathTask) -> GridInputs:
        schedule = _fixing_schedule(task)
        dates = schedule.time(np.arange(1, schedule.count + 1))
        budget = error_budget(task.allowed) / (_TAILS_PER_TOLERANCE * len(dates))
        return GridInputs.of(dates, task.market.forward(dates), budget)

    def choose_grid(self, model: Model, inputs: GridInputs) -> Grid:
        truncation = find_range(model, inputs)
        if self.has_variance or not dynamics_of(model).is_stationary:
            return Grid(truncation, jnp.zeros((), "int32"), jnp.array(np.inf))

        # Each ξₖ is one step's return plus an independent term, so its |φ| is at most that step's.
        # The first row of bounds is for the shortest step, and the second for the whole time.
        highest = 2 * math.pi / truncation.period * (_MODES - 1)
        tails = find_tails(model, inputs.last_date, jnp.array(False), inputs.budget)
        times = jnp.stack([inputs.shortest_step, inputs.last_date])
        bounds = tails.series_error(highest, times[:, None])
        # Beyond the frequencies at which φ was sampled, the decay of the put's own modes bounds it.
        bounds += jnp.where(highest > MAX_SAMPLED_FREQUENCY, 1 / highest, 0)
        is_enough = bounds <= _SERIES_PER_TAIL * inputs.budget
        enough_for_step, enough_for_whole_time = (~is_enough).sum(axis=1, dtype="int32")

        # |φ| can rise again at a higher frequency, as it does for jumps of nearly one size. So the
        # third of the levels that are compared must cover the φ of the whole time.
        first_compared = jnp.clip(enough_for_whole_time - 2, 0, _LATEST_FIRST_LEVEL)
        use_bound = enough_for_step <= first_compared + _LEVELS_WORTH_A_BOUND
        first_level = jnp.where(use_bound, enough_for_step, first_compared)
        return Grid(truncation, first_level, jnp.where(use_bound, bounds[0, first_level], np.inf))

    def evaluate(
        self, model: Model, task: PathTask, grid: Grid, level: IntArray, execution: Execution
    ) -> Trial:
        xp, schedule = namespace(task.spot), _fixing_schedule(task)
        level_modes = self.terms(task, grid, level)
        size = execution.size
        if size is None:
            size = self.sizes[level] if self.has_variance else Size(int(level_modes))
        modes = size.modes
        if isinstance(schedule.count, int):
            # No level has more, so a larger size would only cost memory.
            modes = min(modes, self._max_modes(schedule))

        # A compiled size may hold more modes than the level uses. The filter removes those, and
        # their frequency is set to 0, where φ cannot overflow.
        fraction = xp.arange(modes) / (modes if self.has_variance else level_modes)
        is_used = fraction < 1
        exponent = filter_exponent(fraction, _FILTER_STRENGTH, grid.series_error < np.inf)
        spectral_filter = xp.where(is_used, xp.exp(-exponent), 0)
        u = xp.where(is_used, grid.truncation.frequencies(modes), 0)
        transition = Transition(model, execution, task, -u, 0.0, size.nodes, with_rates=False)
        later = distribution_of_sum(transition, task, schedule, grid.truncation, spectral_filter)

        # A strike of 1 on the mean is the number of dates on the sum, less any fixing today.
        fixes_today = schedule.time(1) == 0
        strike = schedule.count - fixes_today * task.spot
        can_pay = strike > 0
        log_strike = xp.log(xp.where(can_pay, strike, 1) / (task.spot * later.forward))
        put = strike / schedule.count * expected_put(later.c, grid.truncation, log_strike)
        return Trial(xp.where(can_pay, put, 0))

    def level_range(self, task: PathTask, grid: Grid) -> LevelRange:
        schedule = _fixing_schedule(task)
        dates = int(schedule.count)
        for_each_option = namespace(task.spot).ones_like(task.spot)
        range_error = dates * (grid.truncation.tail_probability + grid.truncation.cf_error)
        return LevelRange(
            first=grid.first_level,
            last=np.count_nonzero(self._max_modes(schedule) >= _MODES) - 1,
            bound=dates * grid.series_error,
            range_error=for_each_option * range_error,
            rounding=for_each_option * rounding_error(task, dates),
        )

    def terms(self, task: PathTask, grid: Grid, level: IntArray) -> IntArray:
        return namespace(level).asarray(_MODES)[level]

    @property
    def sizes(self) -> tuple[Size, ...]:
        if self.has_variance:
            return tuple(Size(int(_MODES[level]), nodes) for level, nodes in enumerate(_NODES))
        return tuple(Size(modes) for modes in _COMPILED_MODES)

    @property
    def usual_size(self) -> int:
        return 3 if self.has_variance else 2  # 512 modes, or 4,096.

    def _max_modes(self, schedule: Schedule) -> int:
        """Return the most modes that the limits on work allow, as a power of two."""
        dates = int(schedule.count)
        if self.has_variance:
            lengths = schedule.length_count
            affordable = min(_MAX_WORK_WITH_VARIANCE // dates, _MAX_MATRICES // lengths)
            modes = max(affordable, _MODES_ALWAYS_ALLOWED_WITH_VARIANCE)
        else:
            modes = max(_MAX_WORK // dates, _MODES_ALWAYS_ALLOWED)
        power_of_two = 1 << (modes.bit_length() - 1)
        return min(power_of_two, self.sizes[-1].modes)


def _fixing_schedule(task: PathTask) -> Schedule:
    """Return the steps that end on a fixing. Listed dates have a further one, which is dropped."""
    schedule = task.schedule
    assert schedule is not None
    steps_after_last_fixing = 0 if schedule.knots is None else 1
    return schedule._replace(count=schedule.count - steps_after_last_fixing)
