"""The solvers of American options under Black's model.

A coarse one takes every option, and a fine one takes those that then miss their tolerance.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxcos.methods.american.discretisation import COARSE, FINE, Discretisation
from jaxcos.methods.american.value import (
    BlackOptions,
    BoundaryInputs,
    exercise_boundary,
    price_on_boundary,
    take_boundaries,
)
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, GridSolver, Scope, Trial, Verdict, Workload
from jaxcos.numerics.arrays import epsilon, namespace, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.term_structure import TermStructure


class AmericanTask(NamedTuple):
    """The options of a row differ only in spot and strike, and so share an exercise boundary."""

    spot: FloatArray
    strike: FloatArray
    allowed: FloatArray  #: The error that each option may have; infinite if it needs no value.
    maturity: FloatArray  #: Positive.
    market: TermStructure  #: For a spot of 1. It must be flat.
    sigma: FloatArray
    call: FloatArray  #: 1 for calls and 0 for puts.

    def rates(self) -> tuple[FloatArray, FloatArray]:
        """Return the interest rate and dividend yield that give the discount and the forward."""
        rate = -self.market.log_discount(0.0, self.maturity) / self.maturity
        dividend = rate - self.market.log_growth(0.0, self.maturity) / self.maturity
        # Without a dividend a call has no boundary, so rounding must not leave a tiny dividend.
        # Subtracting it as a constant keeps the derivative by the dividend.
        is_rounding = abs(dividend) <= 2 * epsilon() * abs(rate)
        return rate, dividend - stop_gradient(namespace(dividend).where(is_rounding, dividend, 0))


@dataclasses.dataclass(frozen=True)
class BoundarySolver(GridSolver):
    """Prices at one discretisation. The model plays no part, since the task holds the vol."""

    discretisation: Discretisation

    scopes = dict.fromkeys(("maturity", "market", "sigma", "call"), Scope.ROW)

    @property
    def workload(self) -> Workload:
        return Workload.COARSE_BOUNDARY if self.discretisation == COARSE else Workload.FINE_BOUNDARY

    def is_wanted(self, task: AmericanTask) -> BoolArray:
        return task.allowed < np.inf

    def evaluate(
        self, model: object, task: AmericanTask, grid: None, level: None, execution: Execution
    ) -> Trial:
        rate, dividend = task.rates()
        by_row = BoundaryInputs(task.maturity, rate, dividend, task.sigma, call=task.call > 0)
        boundary = exercise_boundary(by_row, self.discretisation)
        rows, width = task.spot.shape
        if width > 1:
            row_of_option = np.repeat(np.arange(rows), width)
            boundary = take_boundaries(boundary, row_of_option, self.discretisation)
        by_option = jax.tree.map(lambda array: array.repeat(width), by_row)
        options = BlackOptions(task.spot.ravel(), task.strike.ravel(), **by_option._asdict())
        value, error = price_on_boundary(boundary, options, self.discretisation)
        return Trial(value.reshape(rows, width), error.reshape(rows, width))

    def judge(
        self, task: AmericanTask, grid: None, control: Control | None, trial: Trial
    ) -> Verdict:
        # NumPy may have worked in double precision, but the result is rounded to JAX's.
        error = trial.indicators + epsilon() * trial.value
        return Verdict(Solution.of(trial.value, 0.0, error, terms=0, allowed=task.allowed))


SOLVERS = (BoundarySolver(COARSE), BoundarySolver(FINE))
