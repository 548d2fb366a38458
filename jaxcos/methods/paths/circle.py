"""The range of x as a circle, and the coefficients of payoffs on parts of it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace


class Arc(NamedTuple):
    """Coefficients of functions that are 0 outside an interval."""

    one: Any  # Twice as many, as a product with it needs.
    put: Any  # Of 1 − e^x.


class Circle(NamedTuple):
    """x = start + t × period, for t from 0 to 1. Arrays have the axes (row, node, point)."""

    start: Any
    period: Any
    modes: int

    @property
    def frequencies(self) -> Any:
        return 2 * math.pi / self.period * np.arange(self.modes)

    @property
    def points(self) -> int:
        """So many samples give the first `modes` coefficients of a product exactly."""
        return 4 * self.modes

    def turn(self, x: Any) -> Any:
        return (x - self.start) / self.period

    def x(self, t: Any) -> Any:
        return self.start + t * self.period

    def arc(self, ends: Any) -> Arc:
        """Between the two values of t on the last axis."""
        xp, waves = namespace(ends), periodic.fourier_basis(-ends, 2 * self.modes)
        one = periodic.indicator_coefficients(
            ends[..., 0], ends[..., 1], waves[..., 0, :], waves[..., 1, :]
        )
        rise = xp.exp(xp.minimum(self.x(ends), 1))[..., None] * waves[..., : self.modes]
        share = (rise[..., 1, :] - rise[..., 0, :]) * (
            1 / (1 - 1j * self.frequencies) / self.period
        )
        return Arc(one, one[..., : self.modes] - share)

    def samples(self, c: Any) -> Any:
        return periodic.samples(c, self.points)

    def coefficients(self, samples: Any) -> Any:
        return periodic.coefficients(samples, self.modes)
