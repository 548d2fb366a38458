"""Recognise an optimiser that was built again with the same arguments."""

import functools
import types
from typing import Any

import jax


@jax.tree_util.register_static
class Recipe:
    """An optimiser that equals another made the same way, so that the two share a program.

    Optax's transformations are closures, and each call of `optax.lbfgs()` makes new ones.
    """

    def __init__(self, optimizer: Any) -> None:
        self.optimizer = optimizer
        self._key = _describe(optimizer, ())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class _Identity:
    """Holds on to its object, whose id could otherwise pass to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _describe(value: Any, parents: tuple[int, ...]) -> object:
    if value is None or isinstance(value, bool | int | float | str):
        return type(value), value
    if id(value) in parents:
        return parents.index(id(value))
    if isinstance(value, tuple | list):
        parts = list(value)
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif _is_library_closure(value):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    else:
        return _Identity(value)
    return type(value), tuple(_describe(part, (*parents, id(value))) for part in parts)


def _is_library_closure(value: Any) -> bool:
    """A user's function may read globals that have changed since, so it counts by identity."""
    if not isinstance(value, types.FunctionType) or "<locals>" not in value.__qualname__:
        return False
    return value.__globals__.get("__name__", "").partition(".")[0] in ("optax", "jaxcos")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that the enclosing call never set.
        return None
