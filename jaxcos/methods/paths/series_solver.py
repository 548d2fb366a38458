"""What the two recursions on a Fourier series, `Recursion` and `Averaging`, have in common."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcos.methods.convergence import DerivativeLevels
from jaxcos.methods.paths.base import PathSolver
from jaxcos.methods.paths.resolutions import Size
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.solver import Grid, Workload
from jaxcos.numerics.arrays import epsilon, namespace
from jaxcos.numerics.types import FloatArray, IntArray

# An allowance, in machine epsilons, for the rounding that does not grow with the number of steps.
_ROUNDING_EPSILONS = 16
# An allowed error under this is well below the default tolerance under stochastic volatility.
_TIGHT_TOLERANCE = 2e-7


@dataclasses.dataclass(frozen=True)
class SeriesPathSolver(PathSolver):
    """A `PathSolver` on a Fourier series. Under stochastic volatility no levels share a size."""

    @property
    def workload(self) -> Workload:
        return Workload.RECURSION

    @property
    def sizes(self) -> Sequence[Size]:
        raise NotImplementedError

    @property
    def usual_size(self) -> int:
        """The index in `sizes` of one that holds most tasks."""
        raise NotImplementedError

    def size_index(self, task: PathTask, grid: Grid, level: IntArray) -> IntArray:
        modes = np.array([size.modes for size in self.sizes])
        return (self.terms(task, grid, level) > modes).sum(dtype="int32")

    def derivative_levels(self, task: PathTask, grid: Grid, final: IntArray) -> DerivativeLevels:
        xp, least = namespace(final, task.allowed), final
        if self.has_variance:
            # The previous level agreed with the final one, and costs a quarter as much. But a tight
            # tolerance is how a user asks for sharper Greeks, which that would not give.
            is_tight = task.allowed.min() < _TIGHT_TOLERANCE
            least = xp.where(is_tight, xp.maximum(final, self.usual_size), final - 1)
        # Derivatives at the last level would take many times as long as any value may.
        last = self.level_range(task, grid).last - 1
        least = xp.minimum(least, last)
        return DerivativeLevels(least - 1, least, last)

    def gradient_level(self, task: PathTask, grid: Grid, final: IntArray) -> IntArray:
        if not self.has_variance:
            return final
        return namespace(final).minimum(final, self.gradient_sizes[-1])

    @property
    def gradient_sizes(self) -> Sequence[int]:
        if self.has_variance:
            return self.usual_size, self.usual_size + 1
        return range(len(self.sizes))

    def for_shared_program(self, task: PathTask) -> PathTask:
        return task.padded(task.calendar)

    def shared_sizes(self, needed: int, with_derivatives: bool) -> Sequence[int]:
        if needed > self.usual_size:
            return (needed,)
        return range(self.usual_size + 1) if self.has_variance else (self.usual_size,)


def rounding_error(task: PathTask, steps: int) -> FloatArray:
    """Return an estimate of the rounding error that a recursion leaves in a value of at most 1.

    Each step adds one epsilon of the recursion's own precision, which in NumPy is always float64.
    φ and the result have JAX's precision.
    """
    return _ROUNDING_EPSILONS * epsilon() + np.finfo(task.spot.dtype).eps * steps
