"""What is asked of the engine, apart from numbers. Each distinct request is a program."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcos.engine.derivatives import Differentiated, Level
from jaxcos.engine.sizes import Sizes
from jaxcos.methods.base import Method, Settings
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import Payoff
from jaxcos.methods.solution import Solution
from jaxcos.methods.strip import Strip, find_strip
from jaxcos.models.base import Model
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.trigonometric import Summation


class Request(NamedTuple):
    method: Method
    payoff: Payoff
    sizes: Sizes
    wings: bool = False  # Whether small values need relative accuracy.
    greeks: bool = False  # Whether the columns are `GreekColumns`, and not the value alone.
    levels: tuple[Level, ...] = ()

    @property
    def has_derivatives(self) -> bool:
        return self.greeks or bool(self.levels)

    def phi(self, model: Model, maturity: Array) -> Phi:
        require_single_model(model)
        if not self.has_derivatives:
            return Phi(model, maturity)
        return Differentiated(model, maturity, self.payoff.growth, self.greeks, self.levels)

    def strip(self, phi: Phi) -> Strip:
        return find_strip(phi, self.method.coefficients_like(self.payoff))

    def series(
        self, phi: Phi, strip: Strip, settings: Settings, summation: Summation
    ) -> Callable[[Array], Solution]:
        return self.method.series(strip.confine(phi), self.payoff, strip, settings, summation)

    def contour(self, phi: Phi, strip: Strip, settings: Settings, z: Array) -> Solution:
        return self.method.contour(strip.confine(phi), self.payoff, strip, settings, z, self.wings)
