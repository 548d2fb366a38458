"""What a model supplies: the discounted expectation, over one step, of each Fourier mode.

Coefficients have the axes (row of options, node of variance, mode). Without a variance there is one
node, and a step multiplies each mode by φ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import PathTask, Put
from jaxcos.methods.paths.variance import Variance, collocate
from jaxcos.methods.solver import Execution
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics import elementary as el
from jaxcos.numerics import matrix_exponential
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import apply_if, map_rows

_MODES_TOGETHER = 64


class Step(NamedTuple):
    factors: Any  # For each mode.
    matrices: Any = None  # For each mode, between the nodes.

    def __call__(self, c: Any) -> Any:
        if self.matrices is not None:
            c = dot(self.matrices, c.transpose(2, 1, 0)).transpose(2, 1, 0)
        return c * self.factors


class Transition:
    """A model's steps for the modes e^(iux) of a `Put`. Each is damped by exp(−`damping`).

    Without `with_rates`, the steps are those of the log forward: they neither drift nor discount.
    """

    def __init__(
        self,
        model: Model,
        execution: Execution,
        task: PathTask,
        u: Any,
        damping: Any,
        nodes: int,
        with_rates: bool = True,
    ) -> None:
        dynamics, self._xp = dynamics_of(model), namespace(u)
        self._put, self._iu = Put.of(task) if with_rates else None, 1j * u
        self._w = self._xp.where(task.call > 0, 1 - 1j * u, 1j * u)
        self.nodes, self._damping, self._elapsed = nodes, damping, task.elapsed
        self._variance: Variance | None = None
        # The independent increments have ln φ for a year if they are stationary, and otherwise
        # ln φ as a function of the time.
        self._levy_exponent: Any = 0.0
        self._log_cf_until: Callable[[Any], Any] | None = None
        if dynamics.variance is not None:
            self._variance = collocate(dynamics.variance, task.maturity, task.call > 0, nodes)
        if (increments := dynamics.increments) is not None:
            if dynamics.is_stationary:
                self._levy_exponent = execution.log_cf(increments, -1j * self._w, 1.0)
            else:
                self._log_cf_until = partial(execution.log_cf, increments, -1j * self._w)

    def along(self, schedule: Schedule) -> Callable[[Any], Step]:
        """The function from a step's number to that step. What steps share is made only once."""
        lengths = schedule.lengths
        is_stationary = self._log_cf_until is None and (
            self._put is None or self._put.market.is_flat
        )
        factors = matrices = None
        if lengths is not None and is_stationary:
            factors = self._factors(0.0, lengths[:, None])
        if lengths is not None and self._variance is not None:
            matrices = self._matrices(lengths)

        def step(i: Any) -> Step:
            kind = 0 if schedule.kinds is None else schedule.kinds[i]
            start, end = schedule.time(i), schedule.time(i + 1)
            own_factors = self._factors(start, end) if factors is None else factors[kind]
            if self._variance is None:
                return Step(own_factors)
            if matrices is None:
                return Step(own_factors, self._matrices((end - start)[None])[0])
            return Step(own_factors, matrices[kind])

        return step

    def today(self, c: Any) -> Any:
        """The coefficients at today's variance, once the `elapsed` time has passed.

        That time is 0, and only the first derivative by it is wanted. So it is enough to undo a
        step of that length to first order.
        """
        if (elapsed := self._elapsed) is not None:
            change = c * (elapsed * self._levy_exponent + self._of_rates(0.0, elapsed))
            if self._variance is not None:
                change += elapsed * Step(1, self._variance.generator(self._w))(c)
            c = c - change
        return c[:, 0] if self._variance is None else dot(self._variance.today + 0j, c)

    def _factors(self, start: Any, end: Any) -> Any:
        """What a step multiplies each mode by, apart from the variance's part."""
        xp, length = self._xp, end - start
        exponent = self._of_rates(start, end) + length * self._levy_exponent
        if self._log_cf_until is not None:
            times = xp.stack([start, end])
            if self._elapsed is not None:
                times = xp.where(times > 0, times - self._elapsed, 0)
            # A user's formula need not hold at time 0.
            logs = map_rows(self._log_cf_until, xp.where(times > 0, times, 1))
            logs = xp.where(times[:, None] > 0, logs, 0)
            exponent += logs[1] - logs[0]
        exponent = exponent - (length > 0) * self._damping
        return np.exp(exponent) if xp is np else el.exp(exponent)

    def _of_rates(self, start: Any, end: Any) -> Any:
        """The market's part of a step's exponent: the drift of x, and the discount."""
        if self._put is None:
            return 0 * self._iu
        return self._iu * self._put.log_growth(start, end) + self._put.log_discount(start, end)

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
            return apply_if(
                length > 0, lambda _: matrix_exponential.exponential(generator, squarings), eye
            )

        w = self._w.reshape(-1, _MODES_TOGETHER)
        pairs = xp.stack(xp.broadcast_arrays(w, lengths[:, None, None] + 0j), axis=2)
        blocks = map_rows(block, pairs.reshape(-1, 2, _MODES_TOGETHER))
        return blocks.reshape(len(lengths), modes, nodes, nodes)
