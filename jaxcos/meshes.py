"""Inputs that are sharded over a mesh with explicit axes, as `jax.make_mesh` makes by default."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes


def call_on_mesh(function: Callable[..., tuple[Any, Any]], *arguments: Any, like: Any = ()) -> Any:
    """`function(*arguments)`, with the compiler left to shard its loops and gathers.

    Of its two results, the first is sharded as the arrays in `like` broadcast together, and the
    second is replicated.
    """
    if jax.device_count() == 1:
        return function(*arguments)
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


def _shardings(tree: Any) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)]
