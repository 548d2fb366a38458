"""The solvers of American options under Black's model: a coarse one, and a fine one for its misses."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.methods.american.scheme import COARSE, FINE, Scheme
from jaxcos.methods.american.value import Options, boundary_of_each, exercise_boundary, price_on
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, GridSolver, Scope, Trial, Verdict, Workload
from jaxcos.numerics.arrays import epsilon, namespace, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.term_structure import TermStructure


class AmericanTask(NamedTuple):
    """Options whose rows differ only in spot and strike, and so share an exercise boundary."""

    spot: FloatArray
    strike: FloatArray
    allowed: FloatArray  #: The error that each option may have; infinite if it needs no value.
    maturity: FloatArray  #: Positive.
    market: TermStructure  #: For a spot of 1. It must be flat.
    sigma: FloatArray
    call: FloatArray  #: 1 for calls and 0 for puts.

    def rates(self) -> tuple[FloatArray, FloatArray]:
        """The interest rate and the dividend yield that give the market's discount and forward."""
        rate = -self.market.log_discount(0.0, self.maturity) / self.maturity
        dividend = rate - self.market.log_growth(0.0, self.maturity) / self.maturity
        # Without a dividend a call has no boundary, so rounding must not leave a tiny one.
        is_rounding = abs(dividend) <= 2 * epsilon() * abs(rate)
        return rate, dividend - stop_gradient(namespace(dividend).where(is_rounding, dividend, 0))


@dataclasses.dataclass(frozen=True)
class BoundarySolver(GridSolver):
    """Present values at one scheme. The model plays no part, since the task holds the vol."""

    scheme: Scheme

    scopes = dict.fromkeys(("maturity", "market", "sigma", "call"), Scope.ROW)

    @property
    def workload(self) -> Workload:
        return Workload.COARSE_BOUNDARY if self.scheme == COARSE else Workload.FINE_BOUNDARY

    def is_wanted(self, task: AmericanTask) -> BoolArray:
        return task.allowed < np.inf

    def evaluate(
        self, model: object, task: AmericanTask, grid: None, level: None, execution: Execution
    ) -> Trial:
        by_row = task.maturity, *task.rates(), task.sigma, task.call > 0
        boundary = exercise_boundary(*by_row, self.scheme)
        rows, width = task.spot.shape
        if width > 1:
            boundary = boundary_of_each(boundary, np.repeat(np.arange(rows), width), self.scheme)
        by_option = jax.tree.map(lambda array: array.repeat(width), by_row)
        options = Options(task.spot.ravel(), task.strike.ravel(), *by_option)
        value, error = price_on(boundary, options, self.scheme)
        return Trial(value.reshape(rows, width), error.reshape(rows, width))

    def judge(
        self, task: AmericanTask, grid: None, control: Control | None, trial: Trial
    ) -> Verdict:
        # NumPy may have worked in double precision, but the result is rounded to JAX's.
        error = trial.indicators + epsilon() * trial.value
        return Verdict(Solution.of(trial.value, 0.0, error, terms=0, allowed=task.allowed))


SOLVERS = (BoundarySolver(COARSE), BoundarySolver(FINE))
