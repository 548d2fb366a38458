"""Running a closed formula on arrays of any shape, with nothing to compile for a new one."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine import sizes, tasks
from jaxcos.engine.partition import Part, partition
from jaxcos.engine.programs import Program, pipelined
from jaxcos.engine.sizes import Tile
from jaxcos.numerics.arrays import float_type, on_host, standard_promotion
from jaxcos.numerics.hints import NO_FUSION_OPTIONS
from jaxcos.numerics.types import AnyArray, FloatArray, PyTree

# A formula moves on to its next length once a call would take more tiles than this.
_MAX_TILES = 8


@dataclasses.dataclass(frozen=True)
class Formula:
    """An elementwise `function(*settings, shared, *arrays)`, which is written for JAX.

    The settings are hashable, `shared` is a small pytree such as a model, and the arrays have one
    shape. The result is one array whose last axes have that shape. Concrete arrays give a NumPy
    result, and go through the function in vectors of one of the fixed `lengths`.
    """

    function: Callable[..., Array]
    #: On a CPU. The default is about the least at which running a program outlasts launching it.
    lengths: tuple[int, ...] = (1024,)
    #: For a function of thousands of tiny operations, which XLA would take long to fuse.
    unfused: bool = False

    def __call__(
        self, shared: PyTree, *arrays: FloatArray, settings: tuple[Hashable, ...] = ()
    ) -> AnyArray:
        if not on_host((shared, arrays)):
            return _traced((self.function, settings), shared, arrays)
        shape = tasks.common_shape(list(arrays))
        size = math.prod(shape)
        if not size:
            # One entry is computed all the same, to learn the result's type and its first axes.
            one = self(shared, *[1.0] * len(arrays), settings=settings)
            return np.empty(one.shape + shape, one.dtype)

        lengths = sizes.formula_lengths(self.lengths)
        length = next((n for n in lengths if size <= _MAX_TILES * n), lengths[-1])
        flat_arrays = [tasks.flattened(array, shape) for array in arrays]
        program = _unfused_tile if self.unfused else _tile

        def launch(part: Part) -> Array:
            tile = np.array([part.by_option(array).ravel() for array in flat_arrays], float_type())
            return program((self.function, settings), shared, tile)

        flat = None
        for part, result in pipelined(launch, partition(shape, Tile(length, 1))):
            if flat is None:
                flat = np.empty((*result.shape[:-1], size), result.dtype)
            part.store(flat, result)
        assert flat is not None
        return flat.reshape(flat.shape[:-1] + shape)


_Key = tuple[Callable[..., Array], tuple[Hashable, ...]]


def _formula(key: _Key, shared: PyTree, arrays: Array | list[Array]) -> Array:
    function, settings = key
    return function(*settings, shared, *arrays)


_tile = Program(_formula)
_unfused_tile = Program(_formula, options=NO_FUSION_OPTIONS)


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _traced(key: _Key, shared: PyTree, arrays: tuple[Array, ...]) -> Array:
    return _formula(key, shared, jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in arrays)))
