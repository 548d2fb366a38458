"""A model's characteristic function, in the form that the methods use.

With y = ln(F_T/F_0), the characteristic function is φ(u) = E[e^(iuy)]. The methods mostly write
w = iu, so that φ is the moment E[e^(wy)], Re w is the damping, and Im w is the frequency.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models.base import Model, is_inexact, is_user_defined, supplies
from jaxcos.numerics import elementary as el
from jaxcos.numerics.primitives import with_replaced
from jaxcos.numerics.types import FloatArray, PyTree

#: Derivatives of a value may be off by this multiple of the value's own tolerance. They converge
#: more slowly than the value, so the same tolerance would lengthen every series that has them.
DERIVATIVE_TOL_FACTOR = 100.0

#: Values for some leaves of a model, by the numbers of those leaves.
Parameters: TypeAlias = Mapping[int, Array]


def with_parameters(model: Model, parameters: Parameters) -> Model:
    """The model with those leaves replaced."""
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, with_replaced(leaves, parameters))


@dataclasses.dataclass(frozen=True)
class Phi:
    """A model's characteristic function φ, at a vector of maturities.

    Arguments have a row for each maturity. Values have a further, leading axis, whose entries are
    called columns. The first column is φ itself, and a subclass may add derivatives of φ. A price
    is linear in φ, so the same sum over those columns gives the derivatives of the price.
    """

    model: Model
    maturity: Array
    #: For each maturity, the frequency beyond which φ is taken to be 0, because the numerical
    #: scheme inside a user's `log_cf` has broken down. It is None if there is no such scheme.
    max_frequency: Array | None = dataclasses.field(default=None, kw_only=True)
    #: For a batch of models, the leaves that each row has of its own, along a first axis. `model`
    #: has NaN in their place, and `map_rows` gives each row's whole model.
    parameters: Parameters = dataclasses.field(default_factory=dict, kw_only=True)

    def __getitem__(self, rows: Array | slice) -> Self:
        """The function at the rows with these indices."""
        by_row = self.maturity, self.max_frequency, self.parameters
        maturity, max_frequency, parameters = jax.tree.map(lambda x: jnp.asarray(x)[rows], by_row)
        return dataclasses.replace(
            self, maturity=maturity, max_frequency=max_frequency, parameters=parameters
        )

    def map_rows(self, function: Callable[..., PyTree], *arrays: Array | None) -> PyTree:
        """`function(model, maturity, *rows of the arrays)` for each row, stacked."""

        def of_row(parameters: Parameters, *others: Array | None) -> PyTree:
            return function(with_parameters(self.model, parameters), *others)

        return jax.vmap(of_row)(self.parameters, self.maturity, *arrays)

    def elementwise(self, function: Callable[[Model, Array, Array], Array], w: Array) -> Array:
        """`function(model, u, maturity)` at u = −iw. It sees each row of u as a flat vector."""
        u = lax.complex(w.imag, -w.real).reshape(len(w), -1)
        values = self.map_rows(lambda model, maturity, u: function(model, u, maturity), u)
        return values.reshape(w.shape)

    def __call__(self, u: Array, origin: Array) -> Array:
        """The columns of φ(u) e^(−iu·origin), for real u."""
        values, _ = self.moments(el.times_i(u), el.times_i(-u * origin))
        return (
            values
            if self.max_frequency is None
            else el.complex_where(u > self.max_frequency, 0.0, values)
        )

    def moments(self, w: Array, shift: Array) -> tuple[Array, Array]:
        """The columns of E[e^(wy)] e^shift, and the logarithm of the first column.

        The shift is added to the exponent, since either factor alone may overflow.
        """
        exponent = self.elementwise(_log_cf, w) + shift
        return el.exp(exponent)[None], exponent

    @property
    def at_zero(self) -> FloatArray:
        """The columns of φ(0), the total probability."""
        return 1.0

    @property
    def at_minus_i(self) -> FloatArray:
        """The columns of φ(−i), the mean of F_T/F_0."""
        return 1.0

    @property
    def count(self) -> int:
        """The number of columns."""
        return 1

    @property
    def is_trusted(self) -> bool:
        """Whether the model is built in, so that its `log_cf` need not be checked for faults."""
        return not is_user_defined(self.model)

    @property
    def has_envelope(self) -> bool:
        """Whether the model states a bound on |φ| that falls as the frequency grows."""
        return supplies(self.model, "log_cf_envelope")

    @property
    def is_inexact(self) -> bool:
        """Whether the model solves for φ numerically, and states the error of doing so."""
        return is_inexact(self.model)

    def with_error(self, w: Array) -> tuple[Array, Array]:
        """ln|E[e^(wy)]| as the model computes it, and the error of ln φ that the model states."""

        def error(model: Model, u: Array, maturity: Array) -> Array:
            stated = model.log_cf_error(u, maturity)
            return jnp.zeros_like(u.real) + (0.0 if stated is None else jnp.abs(stated))

        return self.elementwise(_log_cf, w).real, self.elementwise(error, w)

    def log_bound(self, w: Array) -> Array:
        """A bound on ln|E[e^(wy)]|, from which ranges, numbers of terms and contours are chosen."""
        values = self.elementwise(_envelope if self.has_envelope else _log_cf, w).real
        if self.max_frequency is None:
            return values
        # `w` has a row for each maturity, and may have any number of further axes.
        max_frequency = self.max_frequency.reshape(-1, *[1] * (w.ndim - 1))
        return jnp.where(w.imag > max_frequency, -jnp.inf, values)


def _log_cf(model: Model, u: Array, maturity: Array) -> Array:
    return model.log_cf(u, maturity)


def _envelope(model: Model, u: Array, maturity: Array) -> Array:
    envelope = model.log_cf_envelope(u, maturity)
    assert envelope is not None
    return envelope
