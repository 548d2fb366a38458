"""What a model supplies: the discounted expectation, over one step, of each Fourier mode.

Coefficients have the axes (row of options, node of variance, mode). Without a variance there is one
node, and a step multiplies each mode by φ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.ladder import Exponent
from jaxcos.methods.paths.task import Put, Schedule, Task
from jaxcos.methods.paths.variance import Variance, collocate
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics import elementary as el
from jaxcos.numerics import stiff
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import each, when

_MODES_TOGETHER = 64


class Step(NamedTuple):
    factors: Any  # For each mode.
    matrices: Any = None  # For each mode, between the nodes.

    def __call__(self, c: Any) -> Any:
        if self.matrices is not None:
            c = dot(self.matrices, c.transpose(2, 1, 0)).transpose(2, 1, 0)
        return c * self.factors


class Transition:
    """A model's steps for the modes e^(iux) of a `Put`. Each is damped by exp(−`damping`)."""

    def __init__(
        self, model: Model, log_cf: Exponent, task: Task, u: Any, damping: Any, nodes: int
    ) -> None:
        put, dynamics, self._xp = Put.of(task), dynamics_of(model), namespace(u)
        self._w = self._xp.where(task.call, 1 - 1j * u, 1j * u)
        self._rate = 1j * u * (put.rate - put.dividend) - put.rate
        self.nodes, self._damping, self._elapsed = nodes, damping, task.elapsed
        self._variance: Variance | None = None
        self._until: Callable[[Any], Any] | None = None
        if dynamics.variance is not None:
            self._variance = collocate(dynamics.variance, task.maturity, task.call, nodes)
        if (increments := dynamics.increments) is not None:
            if dynamics.is_stationary:
                self._rate = self._rate + log_cf(increments, -1j * self._w, 1.0)
            else:
                self._until = lambda time: log_cf(increments, -1j * self._w, time)

    def along(self, schedule: Schedule) -> Callable[[Any], Step]:
        """The function from a step's number to that step. Steps of one length are made once."""
        if self._until is not None or schedule.lengths is None:
            return lambda i: self._between(schedule.time(i), schedule.time(i + 1))
        factors = self._factors(schedule.lengths[:, None], 0)
        matrices = None if self._variance is None else self._matrices(schedule.lengths)

        def step(i: Any) -> Step:
            kind = 0 if schedule.kinds is None else schedule.kinds[i]
            return Step(factors[kind], None if matrices is None else matrices[kind])

        return step

    def today(self, c: Any) -> Any:
        """The coefficients at today's variance."""
        if self._elapsed is not None and self._until is None:
            change = c * self._rate
            if self._variance is not None:
                change += Step(1, self._variance.generator(self._w))(c)
            c = c - self._elapsed * change
        return c[:, 0] if self._variance is None else dot(self._variance.today + 0j, c)

    def _between(self, start: Any, end: Any) -> Step:
        xp = self._xp
        if self._until is None:
            matrices = None if self._variance is None else self._matrices((end - start)[None])[0]
            return Step(self._factors(end - start, 0), matrices)
        times = xp.stack([start, end])
        if self._elapsed is not None:
            times = xp.where(times > 0, times - self._elapsed, 0)
        # A user's formula need not hold at time 0.
        logs = xp.where(times[:, None] > 0, each(self._until, xp.where(times > 0, times, 1)), 0)
        return Step(self._factors(times[1] - times[0], logs[1] - logs[0]))

    def _factors(self, length: Any, exponent: Any) -> Any:
        exponent = exponent + length * self._rate - (length > 0) * self._damping
        return np.exp(exponent) if self._xp is np else el.exp(exponent)

    def _matrices(self, lengths: Any) -> Any:
        """Made a few at a time, which keeps them in the cache."""
        xp, variance, modes, nodes = self._xp, self._variance, len(self._w), self.nodes
        assert variance is not None
        # They grow with the resolution, so that comparing two tests the exponential too.
        squarings = modes.bit_length() - 4
        eye = xp.broadcast_to(xp.eye(nodes, dtype=self._w.dtype), (_MODES_TOGETHER, nodes, nodes))

        def block(pairs: Any) -> Any:
            w, length = pairs[0], pairs[1, 0].real
            generator = length * variance.generator(w)
            return when(length > 0, lambda _: stiff.exponential(generator, squarings), eye)

        w = self._w.reshape(-1, _MODES_TOGETHER)
        pairs = xp.stack(xp.broadcast_arrays(w, lengths[:, None, None] + 0j), axis=2)
        blocks = each(block, pairs.reshape(-1, 2, _MODES_TOGETHER))
        return blocks.reshape(len(lengths), modes, nodes, nodes)
