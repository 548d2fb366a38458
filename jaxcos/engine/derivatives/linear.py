"""The derivatives of a `FourierSolver`, as values under derivatives of φ.

A value is linear in φ. So its derivative by a parameter or the maturity is the same sum over that
derivative of φ. The value depends on z through exp((growth − w)z), so its derivative by z is the
same sum over (growth − w)φ. All these functions are stacked along φ's first axis, and one sum gives
every column.
"""

import dataclasses
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.derivatives.partials import (
    VOL_SHIFT,
    Columns,
    Partials,
    parameter_counts,
    slope,
    unit_tangents,
    with_vol_shift,
)
from jaxcos.methods.characteristic import DERIVATIVE_TOL_FACTOR, Phi, with_parameters
from jaxcos.models.base import Model
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import single_precision
from jaxcos.numerics.fusion import computed_once, evaluate_once
from jaxcos.numerics.primitives import with_replaced
from jaxcos.numerics.types import FloatArray


def with_derivatives(phi: Phi, growth: int, rounds: tuple[Partials, ...]) -> Phi:
    """`phi`, with a further function along its first axis for each derivative."""
    if not rounds:
        return phi
    return _Differentiated(phi.model, phi.maturity, growth, rounds, parameters=phi.parameters)


@dataclasses.dataclass(frozen=True)
class _Differentiated(Phi):
    growth: int
    rounds: tuple[Partials, ...]

    def moments(self, w: Array, shift: Array) -> tuple[Array, Array]:
        def plain(values: list[Array]) -> tuple[Array, Array]:
            def log_cf(model: Model, u: Array, maturity: Array) -> Array:
                return with_vol_shift(model, values[VOL_SHIFT], self.rounds).log_cf(u, maturity)

            exponent = self._of_leaves(values[:VOL_SHIFT]).elementwise(log_cf, w) + shift
            return el.exp(exponent)[None], exponent

        function: Columns = plain
        for partials in self.rounds:
            function = self._differentiate(function, partials)
        columns, exponent = function([*self._leaves, jnp.zeros_like(self.maturity, shape=())])
        for power in range(self._orders_in_z.max()):
            columns = el.complex_where(
                self._orders_in_z > power, columns * (self.growth - w), columns
            )
        return columns, exponent

    @property
    def at_zero(self) -> np.ndarray:
        return self._at(0)

    @property
    def at_minus_i(self) -> np.ndarray:
        return self._at(1)

    @property
    def count(self) -> int:
        return len(self._inputs_by_column)

    def log_bound(self, w: Array) -> Array:
        """The bound on φ, raised by the factors that differentiation multiplies φ with.

        A range and terms that are chosen from this bound serve the derivatives too. That matters
        for a parameter such as a jump intensity of 0, of which the value itself shows nothing.
        """
        moving = {i for partials in self.rounds for i in partials.first} - {self._z}

        def bound_after(step: FloatArray) -> Array:
            moved = [x + step if i in moving else x for i, x in enumerate(self._leaves)]
            return self._of_leaves(moved).log_bound(w)

        by_z = jnp.abs(w.real) + jnp.abs(w.imag)
        by_parameters: FloatArray = 0.0
        if moving:
            # Only the size of the slope matters, and a difference adds nothing to compile. Its step
            # is near the square root of the rounding unit, which balances rounding and curvature.
            step = 1e-4 if single_precision() else 1e-9
            bound, moved = evaluate_once(jax.vmap(bound_after), jnp.array([0, step], by_z.dtype))
            by_parameters = jnp.where(jnp.isfinite(bound), (moved - bound) / step, 0)
            by_parameters = jnp.abs(jnp.where(jnp.isnan(by_parameters), jnp.inf, by_parameters))
        else:
            bound = bound_after(0.0)

        # Derivatives have a looser tolerance than values, by an equal factor for each order.
        slack = DERIVATIVE_TOL_FACTOR ** (1 / sum(partials.order for partials in self.rounds))
        factor = jnp.ones_like(by_z)
        for partials in self.rounds:
            size = by_z if self._z in partials.first else 0
            size += by_parameters if moving & {*partials.first} else 0
            factor *= (1 + size / slack) ** partials.order
        return bound + el.log(factor)

    def _differentiate(self, function: Columns, partials: Partials) -> Columns:
        """`function` with a block of its columns for each column of one round.

        Derivatives by z are left out here, since they are factors that come last.
        """
        inputs = partials.inputs(self._counts)
        blocks = [
            [direction for direction in column if inputs[direction] != self._z]
            for column in partials.columns(self._counts)
        ]
        is_first_order = np.array([len(block) == 1 for block in blocks])[:, None, None, None]
        is_second_order = np.array([len(block) == 2 for block in blocks])[:, None, None, None]
        assert {*partials.second} <= {self._z, VOL_SHIFT}

        def first_order(values: list[Array]) -> tuple[Array, Array]:
            directions = [block[0] if block else None for block in blocks]
            tangents = unit_tangents(
                directions, inputs, [*jax.tree.leaves(self.model), values[VOL_SHIFT]]
            )
            tangents.pop(self._z, None)
            if not tangents:
                columns, exponent = function(values)
                columns = computed_once(columns)
                return jnp.broadcast_to(columns, (len(blocks), *columns.shape)), exponent
            along = jax.vmap(lambda each: slope(function, values, each), out_axes=(None, 0, None))
            columns, slopes, exponent = along(tangents)
            return el.complex_where(is_first_order | is_second_order, slopes, columns), exponent

        def differentiated(values: list[Array]) -> tuple[Array, Array]:
            if is_second_order.any():
                columns, by_vol, exponent = slope(first_order, values, {VOL_SHIFT: 1.0})
                # Only one block is of second order in the model, so the others' are not computed.
                twice_by_vol = computed_once(by_vol[is_second_order.argmax()])
                columns = el.complex_where(is_second_order, twice_by_vol, columns)
            else:
                columns, exponent = first_order(values)
            return columns.reshape(-1, *columns.shape[2:]), exponent

        return differentiated

    @property
    def _leaves(self) -> list[Array]:
        """The model's leaves, with a first axis for those that vary by row, and the maturity."""
        return [*with_replaced(jax.tree.leaves(self.model), self.parameters), self.maturity]

    def _of_leaves(self, leaves: list[Array]) -> Phi:
        """φ without derivatives, at other values of `_leaves`."""
        *of_model, maturity = leaves
        shared = {i: leaf for i, leaf in enumerate(of_model) if i not in self.parameters}
        by_row = {i: of_model[i] for i in self.parameters}
        model = with_parameters(self.model, shared)
        return Phi(model, maturity, max_frequency=self.max_frequency, parameters=by_row)

    @cached_property
    def _counts(self) -> list[int]:
        return parameter_counts(self.model)

    @property
    def _z(self) -> int:
        """The number of the input z, which follows the model's leaves and the maturity."""
        return len(self._counts) + 1

    @cached_property
    def _inputs_by_column(self) -> list[list[int]]:
        """The inputs by which each column is differentiated, over all rounds."""
        columns: list[list[int]] = [[]]
        for partials in self.rounds:
            inputs = partials.inputs(self._counts)
            columns = [
                earlier + [inputs[direction] for direction in block]
                for block in partials.columns(self._counts)
                for earlier in columns
            ]
        return columns

    @cached_property
    def _orders_in_z(self) -> np.ndarray:
        return np.array([inputs.count(self._z) for inputs in self._inputs_by_column])[:, None, None]

    def _at(self, w: int) -> np.ndarray:
        """The columns at w = 0 or 1, where φ is 1 whatever the parameters and the maturity."""
        orders = np.array([len(inputs) for inputs in self._inputs_by_column])[:, None, None]
        by_z_alone = orders == self._orders_in_z
        return (by_z_alone * (self.growth - w) ** self._orders_in_z).astype(self.maturity.dtype)
