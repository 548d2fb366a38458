"""Compiled functions of fixed shapes, which the host calls on NumPy values."""

import contextlib
import gc
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxcos.engine import store
from jaxcos.engine.overrides import Override
from jaxcos.engine.program_cache import ProgramCache
from jaxcos.engine.signatures import describe, nested_types
from jaxcos.numerics.arrays import float_type, standard_promotion
from jaxcos.numerics.types import AnyArray, PyTree, Shape

Item = TypeVar("Item")
#: The shape of each leaf of a pytree, and its kind: "float", "int32" or "bool".
Layout: TypeAlias = tuple[tuple[Shape, str], ...]

_FLOAT_TYPES = frozenset([float, np.float64, np.float32])
_FLOAT_SCALAR: Layout = (((), "float"),)
_KIND_BY_NUMPY_CODE = {"b": "bool", "i": "int32", "u": "int32"}
# In float32 the limit is where whole numbers stop being exact, and in float64 it is int32's.
_LARGEST_INTEGER = {np.float32: 2**24, np.float64: 2**31 - 1}

_config: Any = jax.config  # JAX adds the settings as attributes at run time.
_cache = ProgramCache()
#: Looking for cycles among the objects that tracing makes would take a third of its time.
garbage_collector_paused = Override(
    read=gc.isenabled, write=lambda enabled: gc.enable() if enabled else gc.disable(), value=False
)


class Program:
    """`function(key, numbers, *arrays)`, compiled once for each key and each set of shapes.

    `key` is hashable and static. `numbers` is a small pytree, whose leaves reach the function as
    arrays of the default float type, of int32 or of bool, according to their kind. They travel as
    one vector, because each argument of a compiled function adds to the time of a call. Where the
    user has turned JAX's persistent cache on, the program is kept in its folder.

    Args:
        function: What to compile.
        options: Options for the XLA compiler.
    """

    def __init__(
        self, function: Callable[..., PyTree], options: Mapping[str, object] | None = None
    ) -> None:
        self._function = function
        self._options = dict(options or {})

    def __call__(self, key: Hashable, numbers: PyTree, *arrays: AnyArray) -> PyTree:
        leaves, tree = jax.tree_util.tree_flatten(numbers)
        vector, layout = _pack(leaves)
        arguments = (vector, *arrays)
        array_types = tuple([(array.shape, array.dtype) for array in arguments])
        signature = (self, key, nested_types(key), tree, layout, array_types, store.placement())
        # The program runs now, even if the caller is being traced.
        with jax.core.eval_context(), _debugging_suspended():
            compiled = _cache.find(signature)
            if compiled is None:
                compiled = self._compile(signature, key, tree, layout, arguments)
            return compiled(*arguments)

    def _compile(
        self,
        signature: Hashable,
        key: Hashable,
        tree: PyTreeDef,
        layout: Layout,
        arguments: tuple[AnyArray, ...],
    ) -> Compiled:
        function = self._function
        array_types = [(array.shape, str(array.dtype)) for array in arguments]
        description = describe((key, tree, layout, array_types, self._options))
        name = f"{function.__module__}:{function.__qualname__}{description.text}"
        # "<lambda>" and "<locals>" mark a function that may share its name with others.
        has_user_code = bool(description.user_code) or "<" in function.__qualname__

        def lower() -> Lowered:
            # JAX keeps what it traces and compiles for as long as the function lives, so each
            # program is made from a function of its own, which does not outlive this call.
            def run(vector: Array, *arrays: Array) -> PyTree:
                return function(key, jax.tree.unflatten(tree, _unpack(vector, layout)), *arrays)

            run.__name__ = run.__qualname__ = function.__name__.strip("_")
            jitted = jax.jit(standard_promotion(run), compiler_options=self._options)
            return jitted.lower(*arguments)

        def build() -> Compiled:
            with garbage_collector_paused:
                return store.load_or_compile(name, lower, has_user_code)

        return _cache.add(signature, description.user_code, build)


def _pack(leaves: list[AnyArray]) -> tuple[np.ndarray, Layout]:
    """The leaves as one vector of floats, and the layout from which `_unpack` restores them."""
    dtype = float_type()
    if _FLOAT_TYPES.issuperset(map(type, leaves)):
        return np.array(leaves, dtype), _FLOAT_SCALAR * len(leaves)
    pieces: list[AnyArray] = []
    layout: list[tuple[Shape, str]] = []
    for leaf in leaves:
        if type(leaf) is float:
            pieces.append((leaf,))
            layout += _FLOAT_SCALAR
            continue
        array = np.asarray(leaf)
        piece = array.ravel()
        kind = _KIND_BY_NUMPY_CODE.get(array.dtype.kind, "float")
        if kind == "int32" and max(map(abs, piece.tolist()), default=0) > _LARGEST_INTEGER[dtype]:
            raise OverflowError(f"an integer in {leaf} is too large to pass to a program exactly")
        pieces.append(piece)
        layout.append((array.shape, kind))
    return np.concatenate(pieces, dtype=dtype, casting="unsafe"), tuple(layout)


def _unpack(vector: Array, layout: Layout) -> list[Array]:
    leaves = []
    start = 0
    for shape, kind in layout:
        end = start + math.prod(shape)
        leaf = vector[start:end].reshape(shape)
        leaves.append(leaf if kind == "float" else leaf.astype(kind))
        start = end
    return leaves


def pipelined(
    launch: Callable[[Item], Array], items: Iterable[Item]
) -> Iterator[tuple[Item, np.ndarray]]:
    """Each item with its result. The next is launched first, so the device need not wait."""
    waiting = None
    for item in items:
        launched = item, launch(item)
        if waiting:
            yield waiting[0], np.asarray(waiting[1])
        waiting = launched
    if waiting:
        yield waiting[0], np.asarray(waiting[1])


def _debugging_suspended() -> contextlib.AbstractContextManager[object]:
    """A context without JAX's debugging modes, which are meant for the user's own code.

    The padding of a program's arrays may hold NaN or infinity, which is not an error.
    """
    if not (_config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs):
        return contextlib.nullcontext()
    suspended = contextlib.ExitStack()
    for mode in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
        suspended.enter_context(mode(False))
    return suspended
