"""What a model gives the recursion: the discounted expectation of each Fourier mode over a step.

With independent increments, the expectation of e^(iux) is the same mode times φ(u). Under Heston's
variance a mode's coefficient is also a function of the variance, held at a few nodes, and a step
multiplies it by a matrix as well. Coefficients have the axes (row of options, node, mode), with one
node if there is no variance.

Only here do the model's parameters enter a value, so every derivative by them starts here.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcos.methods.paths.put import EquivalentPut
from jaxcos.methods.paths.schedule import Schedule
from jaxcos.methods.paths.task import PathTask
from jaxcos.methods.paths.variance import VarianceGenerator, collocate
from jaxcos.methods.solver import Execution
from jaxcos.models.base import Model
from jaxcos.models.dynamics import dynamics_of
from jaxcos.numerics import elementary as el
from jaxcos.numerics import matrix_exponential
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import apply_if_any, map_rows
from jaxcos.numerics.types import ComplexArray, FloatArray, IntArray

# The matrices of this many modes are made together, few enough to stay in the processor's cache.
# Every number of modes is a multiple of it.
_MODES_PER_BLOCK = 64


class Step(NamedTuple):
    """The map from the value's coefficients at the end of a step to those at its start."""

    factors: ComplexArray  #: One for each mode.
    matrices: ComplexArray | None = None  #: One for each mode, between the nodes of the variance.

    def __call__(self, c: ComplexArray) -> ComplexArray:
        if self.matrices is not None:
            c = dot(self.matrices, c.transpose(2, 1, 0)).transpose(2, 1, 0)
        return c * self.factors


class Transition:
    """A model's steps for the modes e^(iux) of a task's `EquivalentPut`.

    Args:
        model: It has independent increments, or Heston's variance, or both.
        execution: It evaluates the model's ln φ, for NumPy or for JAX.
        task: It gives the market, the maturity, and whether the options are calls.
        u: The frequency of each mode.
        filter_exponent: The spectral filter. A step multiplies a mode by exp(−filter_exponent).
        nodes: The number of nodes of the variance, or 1 if there is no variance.
        with_rates: If False, the steps are those of y, and neither drift nor discount.
    """

    def __init__(
        self,
        model: Model,
        execution: Execution,
        task: PathTask,
        u: FloatArray,
        filter_exponent: FloatArray,
        nodes: int,
        with_rates: bool = True,
    ) -> None:
        dynamics = dynamics_of(model)
        is_call = task.call > 0
        self.nodes = nodes
        self._xp = namespace(u)
        self._put = EquivalentPut.of(task) if with_rates else None
        self._filter_exponent = filter_exponent
        self._elapsed = task.elapsed
        self._iu = 1j * u
        # A mode is multiplied by the model's E[e^(wy)], which is φ(−iw). A call has the asset as
        # its numeraire, which changes w to 1 − w.
        self._w = self._xp.where(is_call, 1 - self._iu, self._iu)

        self.events = dynamics.events
        self._variance: VarianceGenerator | None = None
        if dynamics.variance is not None:
            self._variance = collocate(dynamics.variance, task.maturity, is_call, nodes)

        # Stationary increments are described by ln φ over one year, which is their Lévy exponent.
        # Others need ln φ as a function of the time from today.
        self._levy_exponent: ComplexArray = 0.0
        self._log_cf_until: Callable[[FloatArray], ComplexArray] | None = None
        if dynamics.increments is not None:
            log_cf_until = partial(execution.log_cf, dynamics.increments, -1j * self._w)
            if dynamics.is_stationary:
                self._levy_exponent = log_cf_until(1.0)
            else:
                self._log_cf_until = log_cf_until

    def along(self, schedule: Schedule) -> Callable[[IntArray], Step]:
        """Return the function from a step's number to that step.

        What the steps of one length have in common is computed once, outside the loop over dates.
        """
        lengths = schedule.lengths
        has_flat_rates = self._put is None or self._put.market.is_flat
        factors_by_length = matrices_by_length = None
        if lengths is not None and has_flat_rates and self._log_cf_until is None:
            factors_by_length = self._factors(0.0, lengths[:, None])
        if lengths is not None and self._variance is not None:
            matrices_by_length = self._matrices(lengths)

        def step(i: IntArray) -> Step:
            length_index = 0 if schedule.kinds is None else schedule.kinds[i]
            start, end = schedule.time(i), schedule.time(i + 1)
            if factors_by_length is None:
                factors = self._factors(start, end)
            else:
                factors = factors_by_length[length_index]
            if self.events is not None:
                variance = self.events.variance(start, end)
                factors = factors * self._exp(0.5 * variance * self._w * (self._w - 1))
            if self._variance is None:
                return Step(factors)
            if matrices_by_length is None:
                return Step(factors, self._matrices((end - start)[None])[0])
            return Step(factors, matrices_by_length[length_index])

        return step

    def today(self, c: ComplexArray) -> ComplexArray:
        """Return the coefficients at today's variance, with the axes (row, mode).

        Theta is the derivative by the task's `elapsed` time, which is 0. Only the first derivative
        is wanted, so it is enough to undo a step of that length to first order.
        """
        elapsed = self._elapsed
        if elapsed is not None:
            change = c * (elapsed * self._levy_exponent + self._rates_exponent(0.0, elapsed))
            if self._variance is not None:
                change += elapsed * Step(1, self._variance.matrices(self._w))(c)
            c = c - change
        if self._variance is None:
            return c[:, 0]
        return dot(self._variance.weights_at_v0 + 0j, c)

    def _factors(self, start: FloatArray, end: FloatArray) -> ComplexArray:
        """Return what a step multiplies each mode by, apart from the variance and events."""
        xp, length = self._xp, end - start
        exponent = self._rates_exponent(start, end) + length * self._levy_exponent
        if self._log_cf_until is not None:
            times = xp.stack([start, end])
            if self._elapsed is not None:
                times = xp.where(times > 0, times - self._elapsed, 0)
            # ln φ is 0 at time 0, where a user's formula need not hold.
            log_cfs = map_rows(self._log_cf_until, xp.where(times > 0, times, 1))
            log_cfs = xp.where(times[:, None] > 0, log_cfs, 0)
            exponent += log_cfs[1] - log_cfs[0]
        # A step that takes no time, as one that pads a calendar, must leave the value as it is.
        takes_time = length > 0
        return self._exp(exponent - takes_time * self._filter_exponent)

    def _exp(self, exponent: ComplexArray) -> ComplexArray:
        return np.exp(exponent) if self._xp is np else el.exp(exponent)

    def _rates_exponent(self, start: FloatArray, end: FloatArray) -> ComplexArray:
        """Return the market's part of the logarithm of a step's factors: drift and discounting."""
        if self._put is None:
            return 0 * self._iu
        return self._iu * self._put.log_growth(start, end) + self._put.log_discount(start, end)

    def _matrices(self, lengths: FloatArray) -> ComplexArray:
        """Return exp(length × generator), with the axes (length, mode, node, node)."""
        xp, variance = self._xp, self._variance
        modes, nodes = len(self._w), self.nodes
        assert variance is not None
        # There are 3 squarings for 64 modes, and one more for each doubling. So comparing two
        # levels also tests the accuracy of the exponential.
        squarings = modes.bit_length() - 4
        identity = xp.broadcast_to(
            xp.eye(nodes, dtype=self._w.dtype), (_MODES_PER_BLOCK, nodes, nodes)
        )

        def exponentials(w_and_length: ComplexArray) -> ComplexArray:
            w = w_and_length[0]
            length = w_and_length[1, 0].real
            exponent = length * variance.matrices(w)
            return apply_if_any(
                length > 0, lambda _: matrix_exponential.exponential(exponent, squarings), identity
            )

        # `map_rows` takes one array, so each block of w is stacked with copies of its length.
        w_by_block = self._w.reshape(-1, _MODES_PER_BLOCK)
        stacked = xp.stack(xp.broadcast_arrays(w_by_block, lengths[:, None, None] + 0j), axis=2)
        blocks = map_rows(exponentials, stacked.reshape(-1, 2, _MODES_PER_BLOCK))
        return blocks.reshape(len(lengths), modes, nodes, nodes)
