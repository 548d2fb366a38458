"""Derivatives of a price, as prices under derivatives of φ.

A price is linear in φ. So its derivative by a parameter or the maturity is the same sum over that
derivative of φ. It depends on z through e^((growth − w)z), so its derivative by z is the sum over
(growth − w)φ. These functions lie along φ's leading axis, and are called columns here.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.methods.characteristic import SLACK, Phi
from jaxcos.numerics import elementary as el
from jaxcos.numerics.rows import sampled

# From the leaves of (model, maturity) to columns, and the logarithm of the first.
Columns = Callable[[list[Array]], tuple[Array, Array]]


class Level(NamedTuple):
    """One round of differentiation.

    It turns the columns so far into a block of them for each direction: unchanged first, then by
    each element of its leaves, then by z.
    """

    leaves: tuple[int, ...]  # Which leaves of (model, maturity).
    strike: bool  # Whether by z too.


class GreekColumns(NamedTuple):
    """The columns of `greeks`, for a value V = F·v(z) and a shift s of the model's volatility."""

    value: Any
    by_forward: Any  # ∂V/∂F.
    by_forward_twice: Any  # −F ∂²V/∂F².
    by_parameter: Any  # A row for each element of the model's leaves.
    by_maturity: Any
    by_vol: Any = None
    by_vol_and_forward: Any = None
    by_vol_twice: Any = None

    @classmethod
    def of(cls, columns: Any, parameters: int) -> "GreekColumns":
        rest = (columns[i] for i in range(3 + parameters, len(columns)))
        return cls(columns[0], columns[1], columns[2], columns[3 : 3 + parameters], *rest)


@dataclasses.dataclass(frozen=True)
class Differentiated(Phi):
    """φ, or the columns of the Greeks, after some `levels` of differentiation."""

    growth: int
    greeks: bool
    levels: tuple[Level, ...]

    def moments(self, w: Array, shift: Array) -> tuple[Array, Array]:
        leaves, tree = jax.tree.flatten((self.model, self.maturity))

        def value(leaves: list[Array]) -> tuple[Array, Array]:
            return Phi(*jax.tree.unflatten(tree, leaves)).moments(w, shift)

        def at_vol(leaves: list[Array]) -> tuple[Array, Array]:
            model, maturity = jax.tree.unflatten(tree, leaves[:-1])
            return Phi(model.shift_vol(leaves[-1]) or model, maturity).moments(w, shift)

        function = _greeks(at_vol, self._has_vol) if self.greeks else value
        for level in self.levels:
            function = _differentiate(function, level)
        columns, exponent = function(leaves)
        _, by_strike, by_forward = self._kinds
        for factor, powers in ((self.growth - w, by_strike), (w, by_forward)):
            for power in range(powers.max()):
                columns = el.pick(powers > power, columns * factor, columns)
        return columns, exponent

    @property
    def at_zero(self) -> np.ndarray:
        return self._at(0)

    @property
    def at_minus_i(self) -> np.ndarray:
        return self._at(1)

    @property
    def count(self) -> int:
        return self._kinds.shape[1]

    def log_bound(self, w: Array) -> Array:
        """Raised by what differentiation multiplies φ with.

        Ranges and terms chosen from this serve the derivatives too, even by a parameter such as a
        jump intensity of 0, of which the value itself shows nothing.
        """
        leaves, tree = jax.tree.flatten((self.model, self.maturity))
        levels = (Level(tuple(range(len(leaves))), True),) * (2 * self.greeks) + self.levels
        moving = {i for level in levels for i in level.leaves}

        def bound_after(step: Any) -> Array:
            moved = [leaf + step if i in moving else leaf for i, leaf in enumerate(leaves)]
            return Phi(*jax.tree.unflatten(tree, moved), reach=self.reach).log_bound(w)

        radius = jnp.abs(w.real) + jnp.abs(w.imag)
        if moving:
            # Only the slope's size matters, and a difference adds nothing to compile.
            step = 1e-9 if radius.dtype.itemsize == 8 else 1e-4
            bound, moved = sampled(jax.vmap(bound_after), jnp.array([0, step], radius.dtype))
            slope = jnp.where(jnp.isfinite(bound), (moved - bound) / step, 0)
            slope = jnp.abs(jnp.where(jnp.isnan(slope), jnp.inf, slope))
        else:
            bound = bound_after(0.0)
        slack, factor = SLACK ** (1 / len(levels)), jnp.ones_like(radius)
        for level in levels:
            factor *= 1 + ((slope if level.leaves else 0) + (radius if level.strike else 0)) / slack
        return bound + el.log(factor)

    @cached_property
    def _has_vol(self) -> bool:
        return self.model.shift_vol(0.0) is not None

    @cached_property
    def _kinds(self) -> np.ndarray:
        """For each column: 1 if no leaf has moved in it, and its powers of growth − w and of w."""
        sizes = [leaf.size for leaf in jax.tree.leaves(self.model)] + [1]
        kinds = np.array([[1, 0, 0]])
        if self.greeks:
            by_vol = [[0, 0, 0], [0, 0, 1], [0, 0, 0]] * self._has_vol
            kinds = np.array([[1, 0, 0], [1, 0, 1], [1, 1, 1], *[[0, 0, 0]] * sum(sizes), *by_vol])
        for leaves, strike in self.levels:
            by_leaves = [kinds * np.array([0, 1, 1])] * sum(sizes[i] for i in leaves)
            kinds = np.concatenate([kinds, *by_leaves, *[kinds + np.array([0, 1, 0])] * strike])
        return kinds.T[..., None, None]

    def _at(self, w: int) -> np.ndarray:
        """The columns at w = 0 or 1, where φ is 1 whatever the parameters."""
        unmoved, by_strike, by_forward = self._kinds
        factor = (self.growth - w) ** by_strike * w**by_forward
        return (unmoved * factor).astype(self.maturity.dtype)


def _differentiate(function: Columns, level: Level) -> Columns:
    def differentiated(leaves: list[Array]) -> tuple[Array, Array]:
        count = sum(leaves[i].size if i < len(leaves) - 1 else 1 for i in level.leaves)
        directions = np.eye(1 + count + level.strike, count, -1)
        return _along(function, leaves, level.leaves, directions, len(leaves) - 1)

    return differentiated


def _greeks(at_vol: Columns, has_vol: bool) -> Columns:
    """`GreekColumns` before their factors of w, from φ with the shift of vol as its last leaf."""

    def greeks(leaves: list[Array]) -> tuple[Array, Array]:
        last, count = len(leaves), sum(leaf.size for leaf in leaves[:-1]) + 2
        leaves = [*leaves, jnp.zeros_like(leaves[-1], shape=())]
        directions = np.eye(count + 3, count, -3)[[*range(count + 2), *[-1, -1, -1] * has_vol]]

        def first_order(leaves: list[Array]) -> tuple[Array, Array]:
            return _along(at_vol, leaves, tuple(range(last + 1)), directions, last - 1)

        if not has_vol:
            return first_order(leaves)
        columns, by_vol, exponent = _jvp(first_order, leaves, (last,), [1.0])
        is_last = (np.arange(len(columns)) == len(columns) - 1)[:, None, None]
        return el.pick(is_last, by_vol, columns), exponent

    return greeks


def _along(
    function: Columns, leaves: list[Array], moving: tuple[int, ...], directions: Any, maturity: int
) -> tuple[Array, Array]:
    """A block of columns for each direction in the `moving` leaves; unchanged where it is 0."""
    # The maturities move together, since each row depends on its own alone.
    shapes = [(1,) if i == maturity else leaves[i].shape for i in moving]
    parts = np.split(directions.astype(leaves[-1].dtype), np.cumsum([*map(math.prod, shapes)]), 1)
    if moving:
        basis = [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=False)]
        columns, slopes, exponent = jax.vmap(
            lambda tangents: _jvp(function, leaves, moving, tangents), out_axes=(None, 0, None)
        )(basis)
    else:
        (columns, exponent), slopes = function(leaves), 0.0
    blocks = el.pick(directions.any(axis=1)[:, None, None, None], slopes, columns)
    return blocks.reshape(-1, *columns.shape[1:]), exponent


def _jvp(function: Columns, leaves: list[Array], moving: tuple[int, ...], tangents: Any) -> Any:
    def of_moving(*values: Array) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function([changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    # Under `shard_map` a tangent must vary over the same devices as its primal.
    tangents = [jnp.zeros_like(leaves[i]) + t for i, t in zip(moving, tangents, strict=True)]
    return jax.jvp(of_moving, [leaves[i] for i in moving], tangents, has_aux=True)
