"""Where a call runs: through the host, or on the devices that hold its inputs."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from jaxcos.numerics.arrays import float_type, is_traced
from jaxcos.numerics.types import AnyArray, PyTree

# Beyond this many numbers, a round trip from an accelerator costs more than it can save.
_LARGE = 1 << 16


def default_device() -> jax.Device:
    """The device that `jax.default_device` names, or else the first of the default backend."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def default_platform() -> str:
    """The kind of `default_device()`, such as "cpu", found without listing the devices."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def belongs_on_host(tree: PyTree) -> bool:
    """Whether all of `tree` is concrete, and none of it was placed on devices for a reason."""
    return not any(map(_stays_on_device, jax.tree.leaves(tree)))


def to_host(tree: PyTree) -> PyTree:
    """`tree` with a NumPy array of floats or booleans for each array that belongs on the host."""
    leaves, structure = jax.tree_util.tree_flatten(tree)
    converted = [_to_host(leaf) for leaf in leaves]
    # Usually no leaf changes, and rebuilding the tree would be most of this function's time.
    is_unchanged = all(map(operator.is_, leaves, converted))
    return tree if is_unchanged else jax.tree.unflatten(structure, converted)


def call_on_mesh(
    function: Callable[..., tuple[PyTree, PyTree]], *arguments: PyTree, like: PyTree = ()
) -> tuple[PyTree, PyTree]:
    """`function(*arguments)`, for inputs that may be sharded on a mesh with explicit axes.

    The compiler is left to shard its loops and gathers. Of its two results, the first is sharded as
    the arrays in `like` broadcast together, and the second is replicated.
    """
    meshes = [sharding.mesh for sharding in _shardings(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)

    # Shardings broadcast as shapes do: they align at the last axis, and any split axis stays split.
    specs = [tuple(sharding.spec) for sharding in _shardings(like)]
    rank = max(map(len, specs), default=0)
    aligned = zip(*((None,) * (rank - len(spec)) + spec for spec in specs), strict=True)
    spec = PartitionSpec(*(next(filter(None, axes), None) for axes in aligned))
    out = (NamedSharding(mesh, spec), NamedSharding(mesh, PartitionSpec()))
    return auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)(*arguments)


def may_be_split(tree: PyTree) -> bool:
    """Whether the compiler may be splitting traced arrays between devices, outside `shard_map`."""
    meshes = {sharding.mesh for sharding in _shardings(tree)}
    return any(mesh.shape[axis] > 1 for mesh in meshes for axis in mesh.auto_axes) or any(
        mesh.explicit_axes for mesh in meshes
    )


def _stays_on_device(leaf: AnyArray) -> bool:
    """Whether an array is traced, sharded, large on an accelerator or put on another device."""
    if type(leaf) in (float, np.ndarray) or not isinstance(leaf, Array):
        return False
    if is_traced(leaf) or len(leaf.devices()) > 1 or jax.typeof(leaf).sharding.mesh.explicit_axes:
        return True
    (device,) = leaf.devices()
    large = leaf.size > _LARGE and device.platform != "cpu"
    return large or (leaf.committed and device != default_device())


def _to_host(leaf: AnyArray) -> AnyArray:
    if type(leaf) in (float, bool) or _stays_on_device(leaf):
        return leaf
    array = np.asarray(leaf)
    return array if array.dtype == bool else array.astype(float_type(), copy=False)


def _shardings(tree: PyTree) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)]
