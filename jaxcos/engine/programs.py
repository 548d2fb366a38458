"""Compiled functions of fixed shapes, which the host calls on NumPy values."""

import contextlib
import gc
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcos.engine import store
from jaxcos.numerics.arrays import float_type, standard_promotion

Item = TypeVar("Item")
_AIDS: dict[str, Any] = {
    "jax_disable_jit": jax.disable_jit,
    "jax_debug_nans": jax.debug_nans,
    "jax_debug_infs": jax.debug_infs,
}


class Program:
    """`function(key, numbers, *arrays)`, compiled once for each hashable `key`.

    `numbers` is a small pytree of floats, which travels as one vector. Where the user has turned
    JAX's cache on, the program is kept there.
    """

    def __init__(
        self, function: Callable[..., Any], options: Mapping[str, Any] | None = None
    ) -> None:
        def run(signature: Any, vector: Array, *arrays: Array) -> Any:
            key, tree, shapes = signature
            ends = np.cumsum([0, *map(math.prod, shapes)])
            leaves = [vector[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(shapes)]
            return function(key, jax.tree.unflatten(tree, leaves), *arrays)

        run.__name__ = run.__qualname__ = function.__name__.strip("_")
        self._name = f"{function.__module__}.{function.__name__}"
        self._jitted = jax.jit(
            standard_promotion(run), static_argnums=0, compiler_options=dict(options or {})
        )
        self._compiled: dict[Hashable, Any] = {}

    def __call__(self, key: Hashable, numbers: Any, *arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(numbers)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        flat = np.concatenate([np.ravel(leaf) for leaf in leaves]) if any(shapes) else leaves
        vector = np.array(flat, float_type())
        signature = (key, tree, shapes)
        types = tuple((x.shape, x.dtype) for x in (vector, *arrays))
        known = (signature, types, store.place())
        # It runs now, even if the caller is being traced.
        with jax.core.eval_context(), _checks_suspended():
            if (compiled := self._compiled.get(known)) is None:
                with _collector_paused():
                    compiled = self._compiled[known] = store.program(
                        (self._name, signature, types),
                        lambda: self._jitted.lower(signature, vector, *arrays),
                        classes=(key, numbers),
                    )
            return compiled(vector, *arrays)


def pipelined(launch: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[tuple[Item, Any]]:
    """Each item with its result. The next is launched first, so the device need not wait."""
    waiting = None
    for item in items:
        launched = item, launch(item)
        if waiting:
            yield waiting[0], jax.tree.map(np.asarray, waiting[1])
        waiting = launched
    if waiting:
        yield waiting[0], jax.tree.map(np.asarray, waiting[1])


def elementwise(
    program: Program, key: Hashable, numbers: Any, columns: Iterable[Any], lengths: tuple[int, ...]
) -> np.ndarray:
    """`program` on `columns` that broadcast together, in tiles of one of a few `lengths`.

    It takes the columns as the rows of one array, and gives results along its last axis.
    """
    arrays = np.broadcast_arrays(*columns)
    shape, size = arrays[0].shape, arrays[0].size
    flat = [array.reshape(-1) for array in arrays]
    length = next((n for n in lengths if size <= 8 * n), lengths[-1])

    def launch(start: int) -> Array:
        tile = np.ones((len(flat), length), float_type())
        for row, column in zip(tile, flat, strict=True):
            row[: min(length, size - start)] = column[start : start + length]
        return program(key, numbers, tile)

    results = [result for _, result in pipelined(launch, range(0, max(size, 1), length))]
    joined = np.concatenate(results, axis=-1)[..., :size]
    return joined.reshape(joined.shape[:-1] + shape)


def _checks_suspended() -> contextlib.ExitStack:
    """JAX's aids to debugging are for the user's code. Padding may hold any value."""
    suspended = contextlib.ExitStack()
    for name, switch in _AIDS.items():
        if getattr(jax.config, name):
            suspended.enter_context(switch(False))
    return suspended


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Looking for cycles among the objects that tracing makes would take a third of its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
