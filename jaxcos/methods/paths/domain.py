"""The range of x as one period of a Fourier series, and the coefficients of payoffs on it."""

import math
from typing import NamedTuple

import numpy as np

from jaxcos.numerics import periodic
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.types import ComplexArray, FloatArray

#: A put pays only where x < 0, so x is capped at this before e^x can overflow. The cap is not 0,
#: because a minimum that is tied at the strike would halve the derivative there.
MAX_LOG_MONEYNESS = 1


class IntervalCoefficients(NamedTuple):
    """The Fourier coefficients of two functions that are 0 outside one interval."""

    #: Of the constant 1. The first n coefficients of a product with it depend on 2n of these.
    indicator: ComplexArray
    put: ComplexArray  #: Of the put's exercise value, 1 − e^x.


class PeriodicDomain(NamedTuple):
    """The range x = start + t × period, for t from 0 to 1, whose two ends are joined.

    Arrays have the axes (row of options, node of the variance, point or mode).
    """

    start: FloatArray  #: Each row has its own.
    period: FloatArray
    modes: int

    @property
    def frequencies(self) -> FloatArray:
        """The u of each mode e^(iux)."""
        return 2 * math.pi / self.period * np.arange(self.modes)

    @property
    def points(self) -> int:
        """The number of samples on which a value is multiplied by an indicator function.

        A product of n modes with 2n has 3n. On 4n samples none of those aliases onto the first n.
        """
        return 4 * self.modes

    def to_unit(self, x: FloatArray) -> FloatArray:
        """Return the position t of a log-moneyness x."""
        return (x - self.start) / self.period

    def moneyness(self, t: FloatArray) -> FloatArray:
        """Return e^x at the position t, capped where a put is far out of the money."""
        x = self.start + t * self.period
        xp = namespace(x)
        return xp.exp(xp.minimum(x, MAX_LOG_MONEYNESS))

    def interval_coefficients(self, ends: FloatArray) -> IntervalCoefficients:
        """Return the exact coefficients on the interval between the two t on the last axis."""
        basis = periodic.fourier_basis(-ends, 2 * self.modes)
        indicator = periodic.indicator_coefficients(
            ends[..., 0], ends[..., 1], basis[..., 0, :], basis[..., 1, :]
        )
        # The antiderivative of e^x e^(−2πikt) in t is the same function over period × (1 − iu).
        integrand = self.moneyness(ends)[..., None] * basis[..., : self.modes]
        of_asset = (integrand[..., 1, :] - integrand[..., 0, :]) * (
            1 / (1 - 1j * self.frequencies) / self.period
        )
        return IntervalCoefficients(indicator, indicator[..., : self.modes] - of_asset)

    def samples(self, c: ComplexArray) -> FloatArray:
        """Return the values of a series at `points` evenly spaced t, starting from 0."""
        return periodic.samples(c, self.points)

    def coefficients(self, samples: FloatArray) -> ComplexArray:
        """Return the first `modes` coefficients of the function that has these `samples`."""
        return periodic.coefficients(samples, self.modes)
