"""An optax optimiser as a value: one built again with the same arguments shares its programs."""

import functools
import types
from typing import Any

from jaxcos.calibration.marquardt import Marquardt


def as_value(optimizer: Any) -> "Marquardt | Optax":
    """The `optimizer` argument of `calibrate`, as the search takes it."""
    if optimizer is None:
        return Marquardt()
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), got {optimizer!r}")
    plain = getattr(optimizer.update, "on_vectors", None)
    if isinstance(plain, Marquardt) and isinstance(plain.damping, int | float):
        return plain
    return Optax(optax.with_extra_args_support(optimizer))


class Optax:
    """An optimiser that equals another made the same way, so that the two share a program.

    Optax's transformations are closures, and each call of `optax.lbfgs()` makes new ones.
    """

    def __init__(self, optimizer: Any) -> None:
        self.init, self.update = optimizer.init, optimizer.update
        self._key = _describe(optimizer, ())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optax) and self._key == other._key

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
