"""What a solver is: the interface between the mathematics of pricing and the engine.

A solver values the options of a *task*, which is a named tuple whose fields are floats or pytrees
of floats. The solver is handed one batch of those options at a time, as a matrix. It chooses a
resolution for the tolerance, and gives values and errors at that resolution. Forming the batches,
looping, differentiating and compiling are left to the engine.

A solver is a frozen dataclass, since it is part of the key under which its programs are cached.
"""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jax import Array

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.types import BoolArray, ComplexArray, FloatArray, IntArray, PyTree

Task: TypeAlias = Annotated[Any, "a solver's own named tuple, which describes its options"]
TaskModel: TypeAlias = Annotated[Any, "a Model, or None if the task says all that is needed"]
Grid: TypeAlias = Annotated[Any, "a solver's own pytree, with what it fixes before it refines"]
Level: TypeAlias = Annotated[Any, "a solver's own pytree, which says how fine the resolution is"]
Size: TypeAlias = Annotated[Any, "a solver's own hashable value, with the lengths of its arrays"]


# The engine looks scopes up on every call, and a string hashes faster than a plain enum's member.
class Scope(enum.StrEnum):
    """Which options share the value of a task's field. It sets the field's shape in a batch."""

    ALL = "all options of the call share it, and it keeps its own shape"
    BATCH = "the options of a batch share it, and it is a scalar"
    ROW = "the options of a row share it, and it has the shape (rows,)"
    OPTION = "each option has its own, and it has the shape (rows, width)"


class Workload(enum.Enum):
    """The kind of work that a solver does, by which the engine sizes its batches."""

    SERIES = enum.auto()
    CONTOUR = enum.auto()
    RECURSION = enum.auto()
    FINITE_DIFFERENCES = enum.auto()
    COARSE_BOUNDARY = enum.auto()
    FINE_BOUNDARY = enum.auto()
    QUADRATURE = enum.auto()
    DOUBLE_SERIES = enum.auto()
    CLOSED_FORM = enum.auto()


@dataclasses.dataclass(frozen=True)
class Solver:
    """What the two kinds of solver, `FourierSolver` and `GridSolver`, have in common."""

    #: The scope of each field of the task. A field that is not listed has `Scope.OPTION`.
    scopes: ClassVar[Mapping[str, Scope]] = {}

    @property
    def workload(self) -> Workload:
        raise NotImplementedError

    def is_wanted(self, task: Task) -> BoolArray:
        """False for the options that need no value. Their solution is 0, with no error."""
        return True

    def wanting_only(self, task: Task, wanted: BoolArray) -> Task:
        """The batch with the other options no longer wanted, if that saves the solver any work."""
        return task


@dataclasses.dataclass(frozen=True)
class FourierSolver(Solver):
    """A solver whose values are linear in φ at one maturity, and whose resolution φ determines.

    The first two fields of its task are `maturity`, by row, and the log-strike `z`. A value depends
    on z only through a factor exp((growth − w)z) on φ. So the engine gets every derivative by
    passing a derivative of φ in the place of φ.
    """

    @property
    def growth(self) -> int:
        """The power of the strike with which the payoff grows."""
        raise NotImplementedError

    def choose_grid(self, phi: Phi) -> Grid:
        """What is known of φ at each maturity. Every array has a row for each."""
        raise NotImplementedError

    def pricer(
        self, phi: Phi, task: Task, grid: Grid, *, second_order: bool, terms_at_once: int | None
    ) -> Callable[[Array], Solution]:
        """The function that values a matrix of log-strikes, with a row for each maturity.

        `second_order` says that φ holds second derivatives, which need a finer resolution.
        `terms_at_once` is how many terms a step of a series should take, over all its rows. It is
        None if the function will serve several matrices, so that storing the terms first pays.
        """
        raise NotImplementedError


class Execution(NamedTuple):
    """How the engine is running one evaluation of a `GridSolver`."""

    #: `log_cf(model, u, time)`. Unlike the model's own method, it also serves code in NumPy.
    log_cf: Callable[[Model, ComplexArray, FloatArray], ComplexArray]
    #: One of the solver's `sizes`, or None in NumPy, where arrays can be as long as a level needs.
    size: Size = None
    #: Whether reverse mode may pass through, for which every loop needs a static length.
    reversible: bool = False


class Trial(NamedTuple):
    """The outcome of one evaluation."""

    value: FloatArray
    indicators: PyTree = None  #: Whatever else the solver needs in order to judge the error.


class Control(NamedTuple):
    """The state of a solver's error control, between two evaluations."""

    level: Level  #: The one to try next.
    unfinished: BoolArray  #: Whether to try it.
    history: PyTree = None  #: What the solver remembers of the earlier trials.


class Verdict(NamedTuple):
    """A solver's judgement of one trial."""

    solution: Solution
    accepted: BoolArray = True  #: Whether this solution replaces the best one so far.
    control: Control | None = None


@dataclasses.dataclass(frozen=True)
class GridSolver(Solver):
    """A solver that evaluates on a grid, at finer and finer levels until its error is small enough.

    The engine calls `choose_grid` once, and then `evaluate` and `judge` in turn. It gets
    derivatives by differentiating `evaluate` alone, with the grid and the level frozen.
    """

    #: Whether the methods take the scalars of a single option, in place of a batch.
    takes_one_option: ClassVar[bool] = False
    #: Whether they take a batch of one row, of which a grid may serve only some options.
    takes_one_row: ClassVar[bool] = False
    #: Whether gradients are taken in reverse mode. The loops of `evaluate` must then allow it.
    reverse_mode: ClassVar[bool] = False
    #: Whether `evaluate` cannot run in NumPy, so that each level of a concrete task is a program's.
    needs_jax: ClassVar[bool] = False

    def grid_inputs(self, task: Task) -> PyTree:
        """What `choose_grid` needs of the task, or None if there is no grid to choose.

        `choose_grid` is always compiled. A solver that runs in NumPy gives a few numbers here,
        whose shapes do not depend on the task's, so that one program serves every task.
        """
        return None

    def choose_grid(self, model: Model, inputs: PyTree) -> Grid:
        """What all levels share, such as the range of the underlying."""
        raise NotImplementedError

    def served(self, grid: Grid) -> BoolArray:
        """For a solver that takes one row, the options whose values this grid gives.

        The first option that is wanted and its equals always count as served. The engine asks again
        for the options that are not.
        """
        raise NotImplementedError

    def first_level(self, task: Task, grid: Grid) -> Control | None:
        """Where refinement starts, or None for a solver that has only one resolution."""
        return None

    def evaluate(
        self, model: Model, task: Task, grid: Grid, level: Level, execution: Execution
    ) -> Trial:
        """The options' values at one level."""
        raise NotImplementedError

    def judge(self, task: Task, grid: Grid, control: Control | None, trial: Trial) -> Verdict:
        """The errors of the trial at `control.level`, and the level to try next."""
        raise NotImplementedError

    @property
    def sizes(self) -> Sequence[Hashable]:
        """The few array lengths, smallest first, among which a compiled program branches."""
        return (None,)

    def size_index(self, task: Task, grid: Grid, level: Level) -> IntArray:
        """The index in `sizes` of the first that can hold a level."""
        return 0

    def first_derivative_level(
        self, task: Task, grid: Grid, final: Level, solution: Solution, orders: np.ndarray
    ) -> Control | None:
        """Where the refinement of derivative columns starts, or None to take them at `final`.

        `solution` has the values from the `final` level, and `orders` each column's order.
        """
        return None

    def judge_derivatives(
        self, task: Task, grid: Grid, control: Control, trial: Trial, orders: np.ndarray
    ) -> Verdict:
        """Like `judge`, for a trial of columns. Its errors are added to those of the values."""
        raise NotImplementedError

    @property
    def second_order_is_cheap(self) -> bool:
        """Whether the inputs of second derivatives enter only the last operations of `evaluate`."""
        return False

    def gradient_level(self, task: Task, grid: Grid, final: Level) -> Level:
        """The level that reverse mode passes through, for values from the `final` one."""
        return final

    @property
    def gradient_sizes(self) -> Sequence[int]:
        """The indices in `sizes` that are compiled for reverse mode. One holds `gradient_level`."""
        return range(len(self.sizes))

    def with_fewer_sizes(self) -> Self:
        """A solver with the same values, for a traced gradient, which has much else to compile."""
        return self

    def extrapolated(self, value_at: Callable[[Level], Array], level: Level) -> Array:
        """What `judge` makes of the values up to a level, as a function that JAX differentiates."""
        return value_at(level)

    def split(self, task: Task, grid: Grid) -> IntArray:
        """For a concrete batch, labels that part the options which are cheaper to solve apart."""
        return 0

    def for_shared_program(self, task: Task) -> Task:
        """A concrete task, in a form that shares its programs with others.

        Derivatives are asked for by the numbers of the task's leaves, which must not change.
        """
        return task

    def shared_sizes(self, needed: int, with_derivatives: bool) -> Sequence[int]:
        """The indices in `sizes` that such a program holds, of which one is at least `needed`."""
        return (needed,)
