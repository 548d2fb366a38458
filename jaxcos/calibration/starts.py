"""Where a fit starts.

The primary starts are the caller's instance or, for a class, its guesses from the quotes. The
fallback starts are tried only if the search from an instance fails. `xp` is `numpy` for concrete
values and `jax.numpy` for traced ones.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.calibration.sampling import kronecker_sequence, neutral_value, sampled_guesses
from jaxcos.calibration.space import Leaf, ParameterSpace, as_array, leaves
from jaxcos.calibration.targets import Targets, smile_features
from jaxcos.models.base import Model, sum_of, summands, supplies
from jaxcos.models.dynamics import is_events
from jaxcos.models.names import Parts, by_part
from jaxcos.models.validity import model_is_valid
from jaxcos.numerics.arrays import float_type, namespace, numpy_or_jit, on_host, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray, Namespace, PyTree

# To make a start valid, its parameters are multiplied by factors up to e⁸, about 3,000, either way.
_REPAIR_LOG_RANGE = 8

# The least typical size, for guesses near 0: of a positive parameter, of one that may be negative,
# and of any parameter of a model that has no guesses.
_MIN_TYPICAL_POSITIVE = 0.02
_MIN_TYPICAL_SIGNED = 0.1
_MIN_TYPICAL_UNGUESSED = 1
# A parameter is oversized beyond this many times its typical size: κ beyond 100 in Heston.
OVERSIZED = 50
# A bound within this many times the typical size says that the caller accepts any value up to it.
# A wider bound only stands in for infinity.
_DELIBERATE_BOUND = 500


class Starts(NamedTuple):
    vectors: FloatArray  # A row of free parameters for each start, the primary ones first.
    primary_count: IntArray
    typical_size: FloatArray  # The order of magnitude to expect of each free parameter.
    ordinary: FloatArray  # Rows of values at which undetermined parameters may be held.


def make_starts(primary: list[Model], fallbacks: list[Model], space: ParameterSpace) -> Starts:
    vectors = start_vectors(primary + fallbacks, space)
    xp, sizes = namespace(vectors), abs(vectors)
    if all(supplies(part, "first_guesses") for part in summands(primary[0])):
        # The model's guesses show its scales better than a start that may itself have diverged.
        ordinary = vectors[len(primary) :] if fallbacks else vectors
        low, _ = space.box()
        least = xp.where(low < 0, _MIN_TYPICAL_SIGNED, _MIN_TYPICAL_POSITIVE)
        typical_size = xp.fmax(abs(ordinary).max(axis=0), least)
    else:
        typical_size = xp.fmax(sizes.max(axis=0), _MIN_TYPICAL_UNGUESSED)
        # An instance is all that shows this model's scales. Where it may itself have diverged, the
        # neutral start, which comes last, stands in for it.
        is_large = sizes > OVERSIZED * _MIN_TYPICAL_UNGUESSED
        ordinary = xp.where(is_large, vectors[-1:], vectors)[:1] if fallbacks else vectors
    return Starts(vectors, np.int32(len(primary)), typical_size.astype(vectors.dtype), ordinary)


def is_oversized(space: ParameterSpace, vector: FloatArray, typical_size: FloatArray) -> BoolArray:
    """Which parameters are far beyond their typical size, on a side with no deliberate bound."""
    xp = namespace(vector)
    low, high = space.box()
    is_unbounded = xp.where(vector > 0, high, -low) > _DELIBERATE_BOUND * typical_size
    return (xp.abs(vector) > OVERSIZED * typical_size) & is_unbounded


def first_starts(parts: Parts, targets: Targets, fixed: Mapping[str, FloatArray]) -> list[Model]:
    """The primary starts of a sum of `parts`, each of which is an instance or a class."""
    by_parts = []
    for part, own, share in zip(parts, by_part(parts, fixed), _variance_shares(parts), strict=True):
        starts = [part] if isinstance(part, Model) else _guess_starts(part, targets, own, share)
        # The guesses carry no derivatives, so the fixed values, which may, are put in again.
        by_parts.append([jax.tree.map(as_array, with_fixed(start, own)) for start in starts])
    return _sums(by_parts)


def fallback_starts(start: Model, targets: Targets) -> list[Model]:
    """Models shaped like `start` to fall back on, made of its parts' guesses."""
    parts = summands(start)
    shares = _variance_shares(parts)
    return _sums([_fallbacks(part, targets, s) for part, s in zip(parts, shares, strict=True)])


def _variance_shares(parts: Parts) -> list[float]:
    """The share of the quotes' variance from which each part is guessed.

    Earlier parts get more, which also keeps two of one class from starting alike and staying so.
    Events add little to the whole, so they take none from the others.
    """
    weights = [0 if is_events(part) else len(parts) - i for i, part in enumerate(parts)]
    return [weight / sum(weights) if weight else 1.0 for weight in weights]


def _sums(by_parts: Sequence[list[Model]]) -> list[Model]:
    """As many sums as any part has starts. A part with fewer starts repeats them."""
    count = max(map(len, by_parts))
    return [sum_of([starts[i % len(starts)] for starts in by_parts]) for i in range(count)]


def _features(targets: Targets, share: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    short_vol, long_vol, skew = smile_features(targets)
    return share**0.5 * short_vol, share**0.5 * long_vol, skew


def with_fixed(model: Model, fixed: Mapping[str, FloatArray]) -> Model:
    """`model` with the `fixed` values.

    Fixing a constant at a new length, as a piecewise model's `start_times`, changes the number of
    pieces. Every array of the old length is then cut short, or extended with its last entry.
    """
    model_leaves = list(leaves(model))
    has_constants = any(leaf.is_constant for leaf in model_leaves)
    new_shapes = {
        np.shape(leaf.value): np.shape(fixed[leaf.name])
        for leaf in model_leaves
        if leaf.is_constant and leaf.name in fixed and np.ndim(leaf.value) == 1
    }

    def new_value(leaf: Leaf) -> FloatArray:
        name, value = leaf.name, leaf.value
        if name in fixed:
            # Only a model with constants, such as start times, has a value for each of them.
            if np.ndim(fixed[name]) > np.ndim(value) and not has_constants:
                raise ValueError(f"fixed[{name!r}] must be one number; a batch goes through vmap")
            return fixed[name]
        shape = new_shapes.get(np.shape(value), np.shape(value))
        if shape == np.shape(value) or len(shape) != 1:
            return value
        return value[np.minimum(np.arange(shape[0]), len(value) - 1)]

    return jax.tree.unflatten(jax.tree.structure(model), [new_value(leaf) for leaf in model_leaves])


@partial(numpy_or_jit, static=(0, 3))
def _guess_starts(
    cls: type[Model], targets: Targets, fixed: Mapping[str, FloatArray], share: float
) -> list[Model]:
    """The starts for a class: its own guesses, or else the best of a quasi-random sample."""
    targets, fixed = stop_gradient((targets, fixed))
    short_vol, long_vol, skew = _features(targets, share)
    first_and_last = (targets.maturity.min(), targets.maturity.max())
    guesses = cls.first_guesses(short_vol, long_vol, skew)
    if not guesses:
        guesses = sampled_guesses(cls, first_and_last, fixed, short_vol, long_vol)
    return [with_fixed(guess, fixed) for guess in guesses]


def _fallbacks(start: Model, targets: Targets, share: float) -> list[Model]:
    """Models shaped like one part of a start: its class's guesses, or else a neutral one."""
    xp: Namespace = np if on_host((start, targets)) else jnp
    start, targets = stop_gradient((start, targets))
    try:
        guesses = type(start).first_guesses(*_features(targets, share))
    except TypeError:  # A subclass with more fields has inherited guesses that do not build it.
        guesses = ()
    tree: PyTree = jax.tree.structure(start)
    start_leaves = list(leaves(start))
    rows = [jax.tree.leaves(guess) for guess in guesses if tree == jax.tree.structure(guess)]
    if not rows:
        rows = [[neutral_value(leaf.domain) for leaf in start_leaves]]

    def shaped_like(leaf: Leaf, guess: FloatArray) -> FloatArray:
        if leaf.is_constant:
            return leaf.value
        shape, guess = np.shape(leaf.value), xp.asarray(guess, float_type())
        return guess if guess.shape == shape else xp.full(shape, guess.mean())

    return [tree.unflatten(list(map(shaped_like, start_leaves, row))) for row in rows]


def start_vectors(starts: list[Model], space: ParameterSpace) -> FloatArray:
    """A row for each start. One that fixed values or bounds made invalid moves to a valid model."""
    xp: Namespace = np if on_host((starts, space)) else jnp
    vectors = xp.stack([space.vector(start) for start in starts])
    if not supplies(starts[0], "conditions"):
        # With no condition that links its parameters, a model is valid anywhere inside its bounds.
        return vectors
    # The first candidate is the start itself, and later ones lie ever further from it.
    points = kronecker_sequence(vectors.shape[1])
    log_range = np.linspace(0, _REPAIR_LOG_RANGE, len(points))[:, None]
    factors = np.exp(log_range * points).astype(float_type())
    low, high = space.box()

    def is_valid(vector: FloatArray) -> BoolArray:
        return model_is_valid(space.model(vector))

    def first_valid(vector: FloatArray) -> FloatArray:
        candidates = xp.clip(vector[None] * factors, low[None], high[None])
        if xp is np:
            return next(filter(is_valid, candidates), candidates[0])
        return candidates[jnp.argmax(jax.vmap(is_valid)(candidates))]

    if xp is np:
        return np.stack([first_valid(vector) for vector in vectors])
    return jax.vmap(first_valid)(vectors)
