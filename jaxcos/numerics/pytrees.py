"""Dataclasses as pytrees, for models and contracts alike."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxcos.numerics.types import PyTree

#: The names and values of the fields that belong to a pytree's structure.
StaticFields = tuple[tuple[str, object], ...]


def register_fields(cls: type[Any], is_static: Callable[[str, object], bool] | None = None) -> None:
    """Make the fields of a dataclass its children, except where `is_static(name, value)`.

    `jax.tree_util.register_dataclass` would call `__init__` on unflattening. JAX also fills pytrees
    with axes and placeholders, which the checks and conversions in `__init__` would reject.
    """
    names = tuple(field.name for field in dataclasses.fields(cls))

    def children_names(static: StaticFields) -> tuple[str, ...]:
        return tuple(name for name in names if name not in dict(static)) if static else names

    def flatten(instance: object) -> tuple[list[PyTree], StaticFields]:
        fields = vars(instance)
        static: StaticFields = ()
        if is_static is not None:
            static = tuple((name, fields[name]) for name in names if is_static(name, fields[name]))
        return [fields[name] for name in children_names(static)], static

    def flatten_with_keys(instance: object) -> tuple[list[tuple[Any, PyTree]], StaticFields]:
        children, static = flatten(instance)
        keys = map(jax.tree_util.GetAttrKey, children_names(static))
        return list(zip(keys, children, strict=True)), static

    def unflatten(static: StaticFields, children: Iterable[PyTree]) -> object:
        instance = object.__new__(cls)
        vars(instance).update(zip(children_names(static), children, strict=True))
        vars(instance).update(static)
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def have_equal_leaves(tree: PyTree, other: object) -> bool:
    """Whether two pytrees have one structure, and equal arrays throughout."""
    structure: PyTree = jax.tree.structure(tree)
    if structure != jax.tree.structure(other):
        return False
    return all(map(np.array_equal, jax.tree.leaves(tree), jax.tree.leaves(other)))


def hash_of_leaves(tree: PyTree) -> int:
    """A hash of a concrete pytree's numbers, which agrees with `have_equal_leaves`."""
    return hash(tuple(tuple(np.ravel(leaf).tolist()) for leaf in jax.tree.leaves(tree)))
