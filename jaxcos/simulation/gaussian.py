"""Sources whose log returns are normal, and so are drawn exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array

from jaxcos.models.base import Parameter
from jaxcos.models.jumps import DatedJumps
from jaxcos.numerics.arrays import safe_sqrt
from jaxcos.simulation.source import Move, Period


class Lognormal(NamedTuple):
    """Geometric Brownian motion, in one asset or in two with the correlation `rho`."""

    vols: Sequence[Parameter]
    rho: Parameter = 0.0

    def move(self, period: Period, variance: Array | None) -> Move:
        return Move(self.log_returns(period, period.end - period.start))

    def log_returns(self, period: Period, time: Array) -> list[Array]:
        """The returns over `time`, which stands for the period's length and may differ by path."""
        normals = list(jax.random.normal(period.key, (len(self.vols), period.paths)))
        if len(normals) == 2:
            independent = safe_sqrt((1 - self.rho**2).clip(0))
            normals[1] = self.rho * normals[0] + independent * normals[1]
        deviations = [vol * safe_sqrt(time) for vol in self.vols]
        return [s * (z - 0.5 * s) for s, z in zip(deviations, normals, strict=True)]


class EventJumps(NamedTuple):
    """Normal jumps at known times."""

    jumps: DatedJumps

    def move(self, period: Period, variance: Array | None) -> Move:
        total = self.jumps.variance(period.start, period.end)
        return Move(Lognormal([1.0]).log_returns(period, total))
