"""Where a call runs: through the host, or on the devices that hold its inputs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from jaxcos.numerics.arrays import float_type, is_traced

# Beyond this many numbers, a round trip from an accelerator costs more than it can save.
_LARGE = 1 << 16


def belongs_on_host(tree: Any) -> bool:
    """Whether all of `tree` is concrete, and none of it was placed on devices for a reason."""
    return not any(map(_stays_put, jax.tree.leaves(tree)))


def to_host(tree: Any) -> Any:
    """`tree` with NumPy arrays in place of all of JAX's that belong on the host."""
    return jax.tree.map(_to_host, tree)


def call_on_mesh(function: Callable[..., tuple[Any, Any]], *arguments: Any, like: Any = ()) -> Any:
    """`function(*arguments)`, for inputs that may be sharded on a mesh with explicit axes.

    The compiler is left to shard its loops and gathers. Of its two results, the first is sharded as
    the arrays in `like` broadcast together, and the second is replicated.
    """
    meshes = [sharding.mesh for sharding in _shardings(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)

    specs = [tuple(sharding.spec) for sharding in _shardings(like)]
    rank = max(map(len, specs), default=0)
    aligned = zip(*((None,) * (rank - len(spec)) + spec for spec in specs), strict=True)
    spec = PartitionSpec(*(next(filter(None, axes), None) for axes in aligned))
    out = (NamedSharding(mesh, spec), NamedSharding(mesh, PartitionSpec()))
    return auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)(*arguments)


def _stays_put(leaf: Any) -> bool:
    if type(leaf) in (float, np.ndarray) or not isinstance(leaf, Array):
        return False
    if is_traced(leaf) or len(leaf.devices()) > 1 or jax.typeof(leaf).sharding.mesh.explicit_axes:
        return True
    (device,) = leaf.devices()
    large = leaf.size > _LARGE and device.platform != "cpu"
    return large or (leaf.committed and device != jax.local_devices()[0])


def _to_host(leaf: Any) -> Any:
    if type(leaf) in (float, bool) or _stays_put(leaf):
        return leaf
    array = np.asarray(leaf)
    return array if array.dtype == bool else array.astype(float_type(), copy=False)


def _shardings(tree: Any) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)]
