"""φ times a payoff's transform, with the derivatives that one evaluation has to carry."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import elementary as el
from jaxcos.methods.tuning import Tuning
from jaxcos.models.base import Model

# Derivatives are held to this multiple of the tolerance.
DERIVATIVE_SLACK = 100.0


class Payoff(NamedTuple):
    """A payoff whose value is an integral of E[e^(wX)] e^((growth − w)z) `transform`(−w)."""

    growth: int  # 1 for a put, which grows like the strike; 0 for a probability.
    order: int  # Times it is differentiated by z before anything is asked of it.

    def transform(self, p: Array) -> Array:
        return el.reciprocal(p * (p + 1) if self.growth else p)

    def unit(self, z: Array, value: Array) -> Array:
        """What a tolerance is relative to: max(F, K), 1, or max(1, density)."""
        if self.order:
            return jnp.maximum(jnp.abs(value), 1)
        return jnp.exp(self.growth * jnp.maximum(z, 0))

    @property
    def decay(self) -> int:
        """The power of the frequency by which the transform falls."""
        return 1 + self.growth - self.order


PUT, DIGITAL, DENSITY = Payoff(1, 0), Payoff(0, 0), Payoff(0, 1)


class Level(NamedTuple):
    """One round of differentiation."""

    leaves: tuple[int, ...]  # By which leaves of (model, maturity).
    strike: bool  # Whether by z too.


class Request(NamedTuple):
    """The static part of an evaluation."""

    payoff: Payoff
    tuning: Tuning
    wings: bool = False  # Whether small values need relative accuracy.
    levels: tuple[Level, ...] = ()


@dataclasses.dataclass(frozen=True)
class Integrand:
    """A model and a request. Methods take maturities and a row of w = iu for each.

    Each level of differentiation turns the columns so far into one block of them per
    direction: unchanged first, then by each element of its leaves, then by z. Inside a loop,
    `trip` is its counter.
    """

    model: Model
    request: Request

    @property
    def payoff(self) -> Payoff:
        return self.request.payoff

    @property
    def has_envelope(self) -> bool:
        return type(self.model).log_cf_envelope is not Model.log_cf_envelope

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = [leaf.size for leaf in jax.tree.leaves(self.model)] + [1]
        orders, plain = np.array([self.payoff.order]), np.array([True])
        for leaves, strike in self.request.levels:
            directions = sum(sizes[i] for i in leaves)
            orders = np.concatenate([orders] * (1 + directions) + [orders + 1] * strike)
            plain = np.concatenate([plain] + [plain & False] * directions + [plain] * strike)
        return orders, plain

    def strike_orders(self, ndim: int) -> np.ndarray:
        """How often each column is differentiated by z, on the first of `ndim` axes."""
        return self._kinds[0].reshape(-1, *[1] * (ndim - 1))

    def plain(self, ndim: int) -> np.ndarray:
        """Whether each column is differentiated by z alone, and so keeps the terms without φ."""
        return self._kinds[1].reshape(-1, *[1] * (ndim - 1))

    def columns(self, w: Array, maturity: Array, shift: Array, trip: Array) -> tuple[Array, Array]:
        """E[e^(wX)] e^shift with its derivatives by parameters, and the logarithm of the first."""
        leaves, tree = jax.tree.flatten(el.in_loop((self.model, maturity), trip))

        def value(leaves: list[Array]) -> tuple[Array, Array]:
            model, maturity = jax.tree.unflatten(tree, leaves)
            exponent = _by_row(model.log_cf, w, maturity) + shift
            return el.exp(exponent)[None], exponent

        function: Callable[[list[Array]], tuple[Array, Array]] = value
        for level in self.request.levels:
            function = _differentiate(function, level)
        return function(leaves)

    def by_strike(self, columns: Array, rate: Array) -> Array:
        """Finish the derivatives by z of terms that depend on it as e^(rate·z)."""
        orders = self.strike_orders(columns.ndim)
        for order in range(orders.max()):
            columns = jnp.where(orders > order, columns * rate[None], columns)
        return columns

    def log_bound(self, w: Array, maturity: Array, trip: Array | None = None) -> Array:
        """A bound on ln|E[e^(wX)]|, raised by what differentiation multiplies it with.

        Ranges and terms chosen from this serve the derivatives too, even by a parameter such
        as a jump intensity of 0, of which the value itself shows nothing.
        """
        inputs = (self.model, maturity)
        leaves, tree = jax.tree.flatten(inputs if trip is None else el.in_loop(inputs, trip))

        levels, radius = self.request.levels, jnp.abs(w.real) + jnp.abs(w.imag)
        moving = {i for level in levels for i in level.leaves}

        def envelope(step: Any) -> Array:
            model, maturity = jax.tree.unflatten(
                tree, [leaf + step if i in moving else leaf for i, leaf in enumerate(leaves)]
            )
            bound = model.log_cf_envelope if self.has_envelope else model.log_cf
            return _by_row(bound, w, maturity).real

        if moving:
            # Only the slope's size matters, and a difference adds nothing to compile.
            step = 1e-9 if radius.dtype.itemsize == 8 else 1e-4
            bound, moved = el.stored(jax.vmap(envelope)(np.array([0, step], radius.dtype)))
            slope = jnp.where(jnp.isfinite(bound), (moved - bound) / step, 0)
            slope = jnp.where(jnp.isnan(slope), jnp.inf, slope)
        else:
            bound = envelope(0.0)
        factor = 1 + radius if self.payoff.order else 1.0
        for level in levels:
            slack = DERIVATIVE_SLACK ** (1 / len(levels))
            by_leaves = jnp.abs(slope) / slack if level.leaves else 0.0
            factor *= 1 + by_leaves + (radius / slack if level.strike else 0.0)
        return bound + el.log(jnp.asarray(factor)) if levels or self.payoff.order else bound


def _by_row(function: Callable, w: Array, maturity: Array) -> Array:
    """A model's method, which takes a vector of u and one maturity."""
    u = lax.complex(w.imag, -w.real).reshape(len(w), -1)
    return jax.vmap(function)(u, maturity).reshape(w.shape)


def _jvp(function: Callable, leaves: list[Array], moving: tuple[int, ...], tangents: list) -> Any:
    def of_moving(*values: Array) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function([changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    # Under `shard_map` a tangent must vary over the same devices as its primal.
    tangents = [jnp.zeros_like(leaves[i]) + t for i, t in zip(moving, tangents, strict=True)]
    return jax.jvp(of_moving, [leaves[i] for i in moving], tangents, has_aux=True)


def _differentiate(function: Callable, level: Level) -> Callable:
    def differentiated(leaves: list[Array]) -> tuple[Array, Array]:
        # The maturities move together, since each row depends on its own alone.
        shapes = [leaf.shape for leaf in leaves[:-1]] + [(1,)]
        moving = [shapes[i] for i in level.leaves]
        ends = np.cumsum([1, *map(math.prod, moving)])
        directions = np.eye(ends[-1] + level.strike, dtype=leaves[-1].dtype)
        unchanged, *parts, by_strike = np.split(directions, ends, axis=1)
        basis = [part.reshape(-1, *shape) for part, shape in zip(parts, moving, strict=True)]
        if moving:
            columns, slopes, exponent = jax.vmap(
                lambda tangents: _jvp(function, leaves, level.leaves, tangents),
                out_axes=(None, 0, None),
            )(basis)
        else:
            (columns, exponent), slopes = function(leaves), 0
        # The unchanged blocks are directions with no slope: joining them on would not vectorise.
        keep = (unchanged + by_strike.sum(axis=1, keepdims=True) > 0)[..., None, None]
        blocks = jnp.where(keep, columns[None], slopes)
        return blocks.reshape(-1, *columns.shape[1:]), exponent

    return differentiated
