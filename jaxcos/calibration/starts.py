"""Where a fit starts."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.calibration.space import Leaf, Space, leaves
from jaxcos.calibration.targets import Targets, smile_features
from jaxcos.calibration.vols import is_distribution
from jaxcos.models.base import Model, field_names, interval
from jaxcos.models.validity import model_is_valid
from jaxcos.numerics.arrays import (
    float_type,
    namespace,
    numpy_or_jit,
    on_host,
    standard_promotion,
    stop_gradient,
)

_CANDIDATES = 512
_BLIND_STARTS = 4
_BLIND_SIZE = 0.4
# Times a parameter's usual size: where it is remote, and where a bound is too wide to sanction it.
_REMOTE, _WIDE = 50, 500


class Starts(NamedTuple):
    """Vectors of free parameters. Those after the first `given` are for a search that strays."""

    vectors: Array
    given: Any
    usual: Array  # An ordinary size for each parameter.


def make_starts(given: list[Model], reserves: list[Model], space: Space) -> Starts:
    vectors = start_vectors(given + reserves, space)
    xp, sizes = namespace(vectors), abs(vectors)
    if type(given[0]).first_guesses.__code__ is Model.first_guesses.__code__:
        usual = xp.fmax(sizes.max(axis=0), 1)
    else:
        # The model's guesses know its scales better than a start that may itself have run off.
        guessed = sizes[len(given) :] if reserves else sizes
        usual = xp.fmax(guessed.max(axis=0), xp.where(space.box()[0] < 0, 0.1, 0.02))
    return Starts(vectors, np.int32(len(given)), usual.astype(vectors.dtype))


def is_remote(space: Space, vector: Array, usual: Array) -> Array:
    """Which parameters are far beyond their usual size, on a side that no bound has closed."""
    xp, (low, high) = namespace(vector), space.box()
    return (xp.abs(vector) > _REMOTE * usual) & (xp.where(vector > 0, high, -low) > _WIDE * usual)


def with_fixed(model: Model, fixed: Mapping[str, Any]) -> Model:
    """`model` with `fixed` values. If a constant changes length, arrays of that length follow."""
    named = list(leaves(model))
    resized = {
        np.shape(leaf.value): np.shape(fixed[leaf.name])
        for leaf in named
        if leaf.constant and leaf.name in fixed and np.ndim(leaf.value) == 1
    }

    def value_of(name: str, value: Any) -> Any:
        if name in fixed:
            # Only a model with constants, such as start times, has a value for each of them.
            if np.ndim(fixed[name]) > np.ndim(value) and not any(leaf.constant for leaf in named):
                raise ValueError(f"fixed[{name!r}] must be one number; a batch goes through vmap")
            return fixed[name]
        shape = resized.get(np.shape(value), np.shape(value))
        if shape == np.shape(value) or len(shape) != 1:
            return value
        return value[np.minimum(np.arange(shape[0]), len(value) - 1)]

    return jax.tree.unflatten(jax.tree.structure(model), [value_of(*leaf[:2]) for leaf in named])


@partial(numpy_or_jit, static=(0,))
def guess_starts(cls: type[Model], targets: Targets, fixed: Mapping[str, Any]) -> list[Model]:
    """The model's own guesses, or else the best of a blind search."""
    targets, fixed = stop_gradient((targets, fixed))
    features, ends = smile_features(targets), (targets.maturity.min(), targets.maturity.max())
    guesses = cls.first_guesses(*features) or _blind_guesses(cls, ends, fixed, *features[:2])
    return [with_fixed(guess, fixed) for guess in guesses]


def reserve_starts(start: Model, targets: Targets) -> list[Model]:
    """Models shaped like `start` to fall back on: its class's guesses, or else a neutral one."""
    xp: Any = np if on_host((start, targets)) else jnp
    start, targets = stop_gradient((start, targets))
    try:
        guesses = type(start).first_guesses(*smile_features(targets))
    except TypeError:  # A subclass with more fields has inherited guesses that do not build it.
        guesses = ()
    tree: Any = jax.tree.structure(start)
    named = list(leaves(start))
    rows = [jax.tree.leaves(guess) for guess in guesses if tree == jax.tree.structure(guess)]

    def shaped(leaf: Leaf, value: Any) -> Any:
        if leaf.constant:
            return leaf.value
        shape, value = np.shape(leaf.value), xp.asarray(value, float_type())
        return value if value.shape == shape else xp.full(shape, value.mean())

    rows = rows or [[_neutral(leaf) for leaf in named]]
    return [tree.unflatten(list(map(shaped, named, row))) for row in rows]


def _neutral(leaf: Leaf) -> float:
    low, high, _ = leaf.domain
    if high - low < np.inf:
        return 0.5 * (low + high)
    return high - _BLIND_SIZE if high < np.inf else max(low, 0) + _BLIND_SIZE


def start_vectors(starts: list[Model], space: Space) -> Any:
    """A row for each start. One that fixed values or bounds made invalid moves until it is not."""
    xp: Any = np if on_host((starts, space)) else jnp
    vectors = xp.stack([space.vector(start) for start in starts])
    if type(starts[0]).conditions is Model.conditions:
        return vectors
    spread = np.linspace(0, 8, _CANDIDATES)[:, None]
    factors = np.exp(spread * _scatter(vectors.shape[1])).astype(float_type())
    low, high = space.box()

    def is_valid(vector: Array) -> Any:
        return model_is_valid(space.model(vector))

    def nearest_valid(vector: Array) -> Array:
        candidates = xp.clip(vector[None] * factors, low[None], high[None])
        if xp is np:
            return next(filter(is_valid, candidates), candidates[0])
        return candidates[jnp.argmax(jax.vmap(is_valid)(candidates))]

    return (
        np.stack([*map(nearest_valid, vectors)]) if xp is np else jax.vmap(nearest_valid)(vectors)
    )


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _blind_guesses(
    cls: type[Model], maturities: Any, fixed: Mapping[str, Any], short_vol: Array, long_vol: Array
) -> list[Model]:
    """Of many scattered models, those whose variance is nearest to that of the quotes.

    A field's default, if it has one, is the centre of its scatter. A candidate costs a few values
    of φ, since −8 ln E[√(F_T/F_0)] is the variance of a lognormal and near it for other laws.
    """
    scatter, columns = _scatter(len(field_names(cls))), []
    for field, noise in zip(dataclasses.fields(cls), scatter.T, strict=True):  # type: ignore[arg-type]
        low, high, _ = interval(cls, field.name)
        default = fixed.get(field.name, field.default)
        if field.name in fixed or field.name in cls.constants:
            if default is dataclasses.MISSING:
                raise ValueError(f"{field.name} is never fitted: give its value in fixed=")
            column = jnp.broadcast_to(
                jnp.asarray(default, float), (_CANDIDATES, *np.shape(default))
            )
        elif default is not dataclasses.MISSING:
            column = jnp.clip(np.multiply.outer(np.exp(noise), default), low, high)
        elif high - low < np.inf:
            column = jnp.asarray(low + (high - low) * (0.5 + 0.45 * noise))
        else:
            size = _BLIND_SIZE * np.exp(4 * noise)
            column = jnp.asarray(high - size if high < np.inf else max(low, 0) + size)
        columns.append(column)

    ends = jnp.stack(maturities)

    def misfit(*values: Array) -> Array:
        model = cls(*values)
        half = jax.vmap(lambda end: model.log_cf(jnp.full(1, -0.5j), end)[0].real)(ends)
        ratio = -8 * half / (ends * jnp.stack([short_vol, long_vol]) ** 2)
        sound = model_is_valid(model) & is_distribution(model, ends[1]) & (ratio > 0).all()
        return jnp.where(sound, jnp.sum(jnp.log(ratio) ** 2), jnp.inf)

    # Of equally good candidates, the less extreme are likelier to lead somewhere.
    scores = jax.vmap(misfit)(*columns) + jnp.asarray(2 * (scatter**2).sum(axis=1), float)
    best = lax.top_k(-scores, _BLIND_STARTS)[1]
    return [cls(*(column[best[i]] for column in columns)) for i in range(_BLIND_STARTS)]


def _scatter(dimensions: int) -> np.ndarray:
    """A Kronecker sequence, which starts at the origin and fills (−1, 1) evenly on every axis."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (1 + dimensions))
    steps = root ** -np.arange(1.0, 1 + dimensions)
    return 2 * ((0.5 + np.outer(np.arange(_CANDIDATES), steps)) % 1) - 1
