"""The value of a contract or of a component, with its errors; and how a solver gives one."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcos.engine.derivatives.partials import VOL_SHIFT, Partials, parameter_counts
from jaxcos.engine.solve import solve
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import Solver, Task
from jaxcos.models.base import Model, is_built_in, summands, supplies
from jaxcos.models.derived import Derived
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import namespace, numpy_or_jit
from jaxcos.numerics.expansion import Expansion, Number, frozen, value_of
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray
from jaxcos.pricing import risk_factors


class Valuation(NamedTuple):
    """Values and their errors. Each field broadcasts against the options.

    For Greeks, `value` is an `Expansion` in the variables of `risk_factors`.
    """

    value: Number
    range_error: FloatArray = 0.0
    series_error: FloatArray = 0.0
    terms: IntArray = 0
    #: What the tolerance is a fraction of, such as discount × max(F, K). A component needs none.
    unit: FloatArray = None

    def plus(self, other: "Valuation") -> Self:
        """The sum, whose errors add up and whose series is the longer of the two."""
        return self._replace(
            value=self.value + other.value,
            range_error=self.range_error + other.range_error,
            series_error=self.series_error + other.series_error,
            terms=namespace(self.terms, other.terms).maximum(self.terms, other.terms),
        )

    def times(self, weight: Number) -> Self:
        size = abs(frozen(weight))
        return self._replace(
            value=weight * self.value,
            range_error=size * self.range_error,
            series_error=size * self.series_error,
            unit=None if self.unit is None else size * self.unit,
        )

    def unless(self, condition: BoolArray, other: "Valuation") -> Self:
        """`other` where the condition holds, and this valuation elsewhere."""
        return self._replace(
            value=expansion.where(condition, other.value, self.value),
            range_error=expansion.where(condition, other.range_error, self.range_error),
            series_error=expansion.where(condition, other.series_error, self.series_error),
            terms=expansion.where(condition, other.terms, self.terms),
        )

    def clipped(self, low: Number, high: Number = np.inf) -> Self:
        """With an error that took the value outside its no-arbitrage bounds clipped away."""
        return self._replace(value=expansion.clip(self.value, low, high))


def solved(
    solvers: Sequence[Solver], model: Model | None, task: Task, with_greeks: bool
) -> Valuation:
    """The engine's solution of a task, as a valuation in the solver's own unit.

    For Greeks, some numbers of the task, or of a derived model, are expansions. The engine
    differentiates by each of those and by the model, and the chain rule joins the two.
    """
    if not with_greeks:
        columns, _, range_error, series_error, terms, _ = solve(solvers, model, task).unscaled()
        return Valuation(columns.squeeze(0), range_error, series_error, terms)

    leaves, tree = jax.tree.flatten((model, task), is_leaf=lambda leaf: type(leaf) is Expansion)
    plain_model, plain_task = jax.tree.unflatten(tree, map(value_of, leaves))
    moving = {i: leaf for i, leaf in enumerate(leaves) if type(leaf) is Expansion}
    # A derived model's leaves start with those of the user's model, which are the parameters.
    user_model = model.base if isinstance(model, Derived) else model
    counts = parameter_counts(user_model)
    arguments = [Expansion.of_variable(risk_factors.parameter(i), 0.0) for i in range(sum(counts))]
    if has_vega(user_model):
        moving = {VOL_SHIFT: Expansion.of_variable(risk_factors.VOL, 0.0)} | moving
    arguments += moving.values()

    second = tuple(i for i, leaf in moving.items() if leaf.has_second_order)
    partials = Partials((*range(len(counts)), *moving), second)
    solution = solve(solvers, plain_model, plain_task, partials)
    return _with_derivatives(tuple(partials.columns(counts)), solution, arguments)


def has_vega(model: Model | None) -> bool:
    """Whether the model has a volatility to shift."""
    if model is None or not supplies(model, "shift_vol"):
        return False
    # A user's `shift_vol` may still return None. Tracing it shows that, and compiles nothing.
    is_all_built_in = all(is_built_in(type(part)) for part in summands(model))
    return is_all_built_in or _unshifted.eval_shape(model) is not None


@jax.jit
def _unshifted(model: Model) -> Model | None:
    return model.shift_vol(0.0)


@partial(numpy_or_jit, static=(0,))
def _with_derivatives(
    layout: tuple[tuple[int, ...], ...], solution: Solution, arguments: list[Expansion]
) -> Valuation:
    """`layout` names the one or two arguments by which each column is differentiated."""
    columns, _, range_error, series_error, terms, _ = solution.unscaled()
    by_arguments = dict(zip(layout, columns, strict=True))
    slopes = [by_arguments[i,] for i in range(len(arguments))]
    curvatures = {(key[0], key[1]): column for key, column in by_arguments.items() if len(key) == 2}
    value = expansion.chain(columns[0], arguments, slopes, curvatures)
    return Valuation(value, range_error, series_error, terms)
