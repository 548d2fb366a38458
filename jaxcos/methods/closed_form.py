"""A quantity that a model gives in closed form, posed as a solver.

Some contracts need such a quantity beside their price, as a geometric Asian needs the mean of its
average. Posed as a solver, it gets the engine's batching, derivatives and compiled programs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Control, Execution, GridSolver, Scope, Trial, Verdict, Workload
from jaxcos.models.base import Model
from jaxcos.numerics.types import FloatArray


class ClosedFormTask(NamedTuple):
    maturity: FloatArray
    zeros: FloatArray  #: In the shape that the result should have.


@dataclasses.dataclass(frozen=True)
class ClosedForm(GridSolver):
    """`formula(model, maturity)`, evaluated once for each distinct maturity."""

    formula: Callable[[Any, Array], Array]

    scopes = {"maturity": Scope.ROW}

    @property
    def workload(self) -> Workload:
        return Workload.CLOSED_FORM

    def evaluate(
        self, model: Model, task: ClosedFormTask, grid: None, level: None, execution: Execution
    ) -> Trial:
        by_row = jax.vmap(lambda maturity: self.formula(model, maturity))(task.maturity)
        return Trial(by_row[:, None] + task.zeros)

    def judge(
        self, task: ClosedFormTask, grid: None, control: Control | None, trial: Trial
    ) -> Verdict:
        return Verdict(Solution.of(trial.value, 0.0, 0.0, terms=0, allowed=jnp.inf))
