"""The solvers of European payoffs: a method's series, and its contour integral.

Their values are undiscounted and on a forward of 1. Each is that of the out-of-the-money option,
which is the put below the forward and the call at or above it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.solver import FourierSolver, Scope, Solver, Workload
from jaxcos.methods.strip import Strip, find_strip
from jaxcos.models.base import Model, sum_of, summands
from jaxcos.numerics.trigonometric import streamed, tabulated
from jaxcos.numerics.types import BoolArray, FloatArray


class EuropeanTask(NamedTuple):
    maturity: FloatArray  #: Positive.
    z: FloatArray  #: ln(K/F), or NaN for an option that needs no value.
    settings: Settings
    #: A transform may ask for second derivatives later, so their settings are always passed too.
    second_order_settings: Settings

    def settings_for(self, second_order: bool) -> Settings:
        return self.second_order_settings if second_order else self.settings


def european_problem(
    method: Method,
    payoff: Payoff,
    maturity: FloatArray,
    z: FloatArray,
    *,
    wings: bool = False,
    model: Model | None = None,
    with_greeks: bool = False,
) -> tuple[tuple[Solver, ...], EuropeanTask]:
    """A method's solvers, in the order in which they are tried, and their task.

    With `wings`, small values are wanted to a relative accuracy too, as implied vols need. If the
    `model` is given and solves for its φ, the series does so only as finely as it needs, which
    is more finely `with_greeks`.
    """
    task = EuropeanTask(maturity, z, method.settings(wings, False), method.settings(wings, True))
    shared = method.without_settings()
    solvers: list[Solver] = []
    if method.has_series:
        # Only a method with a contour can recover from a coarse φ that turns out too coarse.
        coarse_forms: tuple[type[Model] | None, ...] = ()
        if model is not None and method.has_contour:
            settings = task.settings_for(second_order=with_greeks)
            coarse_forms = tuple(part._coarse_form(settings.budget) for part in summands(model))
        solvers.append(Series(shared, payoff, coarse_forms if any(coarse_forms) else ()))
    if method.has_contour:
        solvers.append(Contour(shared, payoff, wings))
    return tuple(solvers), task


@dataclasses.dataclass(frozen=True)
class _European(FourierSolver):
    method: Method
    payoff: Payoff

    scopes = {"maturity": Scope.ROW, "settings": Scope.ALL, "second_order_settings": Scope.ALL}

    @property
    def growth(self) -> int:
        return self.payoff.growth

    def is_wanted(self, task: EuropeanTask) -> BoolArray:
        return task.z == task.z  # Only NaN differs from itself.

    def wanting_only(self, task: EuropeanTask, wanted: BoolArray) -> EuropeanTask:
        return task._replace(z=jnp.where(wanted, task.z, jnp.nan))

    def choose_grid(self, phi: Phi) -> Strip:
        return find_strip(phi, self.method.coefficients_like(self.payoff))


@dataclasses.dataclass(frozen=True)
class Series(_European):
    """A series whose coefficients serve all the strikes of a maturity."""

    #: For each part of the model, the class that stands in for its own, if any does.
    coarse_forms: tuple[type[Model] | None, ...] = ()

    @property
    def workload(self) -> Workload:
        return Workload.SERIES

    def choose_grid(self, phi: Phi) -> Strip:
        return super().choose_grid(self._coarsened(phi))

    def _coarsened(self, phi: Phi) -> Phi:
        if not self.coarse_forms:
            return phi
        parts = [
            part if form is None else form(*jax.tree.leaves(part))
            for form, part in zip(self.coarse_forms, summands(phi.model), strict=True)
        ]
        return dataclasses.replace(phi, model=sum_of(parts))

    def pricer(
        self,
        phi: Phi,
        task: EuropeanTask,
        grid: Strip,
        *,
        second_order: bool,
        terms_at_once: int | None,
    ) -> Callable[[Array], Solution]:
        settings = task.settings_for(second_order)
        summation = partial(tabulated, longest=self.method.max_terms)
        if terms_at_once is not None:
            summation = partial(streamed, terms_at_once=terms_at_once)
        phi = grid.confine(self._coarsened(phi))
        return self.method.series(phi, self.payoff, grid, settings, summation)


@dataclasses.dataclass(frozen=True)
class Contour(_European):
    """A contour integral for each option. Its rows hold one option each."""

    wings: bool

    @property
    def workload(self) -> Workload:
        return Workload.CONTOUR

    def pricer(
        self,
        phi: Phi,
        task: EuropeanTask,
        grid: Strip,
        *,
        second_order: bool,
        terms_at_once: int | None,
    ) -> Callable[[Array], Solution]:
        settings = task.settings_for(second_order)
        confined = grid.confine(phi)
        return lambda z: self.method.contour(confined, self.payoff, grid, settings, z, self.wings)
