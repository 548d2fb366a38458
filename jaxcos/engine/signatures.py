"""What tells one compiled program from another, within a process and between processes."""

import dataclasses
import enum
import functools
import inspect
import sys
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.tree_util import PyTreeDef

from jaxcos.engine.source import PACKAGE

#: A class or a function.
Definition: TypeAlias = Callable[..., object]

_SCALAR_TYPES = frozenset([type(None), bool, int, float, complex, str, bytes])
_NUMPY_SCALAR_TYPES = frozenset(np.sctypeDict.values())
_STANDARD_TYPES = _SCALAR_TYPES | _NUMPY_SCALAR_TYPES | {tuple, list, dict, frozenset}


class Description(NamedTuple):
    """A value, in terms that mean the same in every process."""

    #: It determines the value only if `user_code` is empty.
    text: str
    #: The classes and functions in the value that are not at the top level of one of the package's
    #: modules. Such code can change while its name, and the package's source, stay the same.
    user_code: frozenset[Definition]


def nested_types(key: Hashable) -> tuple[type, ...]:
    """The type of `key` and of everything in its tuples, dataclasses and sets.

    Equality ignores these types: a named tuple equals any tuple of the same items, although its
    methods may compute something else. This function runs on every call of a program.
    """
    parts: list[object] = [key]
    for part in parts:  # The list grows as the loop runs, which is faster than recursion.
        if type(part) in _SCALAR_TYPES:
            continue
        if isinstance(part, (tuple, frozenset)):
            parts += part
        else:
            for name in getattr(type(part), "__dataclass_fields__", ()):
                parts.append(getattr(part, name, None))
    return tuple(map(type, parts))


def describe(value: object) -> Description:
    """The description of a static value, such as a program's key or a pytree's structure."""
    user_code: set[Definition] = set()
    return Description(_text(value, user_code), frozenset(user_code))


def _text(value: object, user_code: set[Definition]) -> str:
    """Text for `value` with no memory address in it. Any user's code is added to `user_code`."""
    kind = type(value)
    if kind in _SCALAR_TYPES or isinstance(value, np.dtype):
        return repr(value)
    if kind is np.ndarray or kind in _NUMPY_SCALAR_TYPES:
        array = np.asarray(value)  # Its `repr` would round the numbers and leave some out.
        return f"array({array.dtype}, {array.shape}, {array.tobytes().hex()})"
    if isinstance(value, PyTreeDef):
        return "tree" + _text((value.node_data(), value.children()), user_code)
    if isinstance(value, type) or inspect.isfunction(value) or _is_package_definition(value):
        return _name(value, user_code)  # type: ignore[arg-type]

    name = _name(kind, user_code)
    contents = _contents(value, is_trusted=kind not in user_code)
    if contents is None:
        user_code.add(kind)
        return name
    texts = [_text(item, user_code) for item in contents]
    if isinstance(value, frozenset):  # The order of a set differs between processes.
        texts.sort()
    return f"{name}({', '.join(texts)})"


def _contents(value: object, is_trusted: bool) -> list[object] | None:
    """The values that an instance is made of, or None if they cannot be listed."""
    if isinstance(value, enum.Enum):
        return [value.name, value.value]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return [*value.items()]
    if isinstance(value, tuple | list | frozenset):
        return [*value]
    for scalar_type in (int, float, str):
        if isinstance(value, scalar_type):
            return [scalar_type(value)]
    # The attributes of a user's object may lead anywhere, even back to the object.
    if is_trusted and hasattr(value, "__dict__"):
        return [*sorted(vars(value).items())]
    return None


def _name(definition: Definition, user_code: set[Definition]) -> str:
    if definition not in _STANDARD_TYPES and not _is_package_definition(definition):
        user_code.add(definition)
    return f"{definition.__module__}:{definition.__qualname__}"


def _is_package_definition(value: object) -> bool:
    """Whether `value` is the very class or function that its name has in the package.

    The name alone would not do, since `functools.wraps` copies it and closures share theirs.
    """
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not isinstance(module, str) or not isinstance(name, str):
        return False
    if module.partition(".")[0] != PACKAGE:
        return False
    try:
        return functools.reduce(getattr, name.split("."), sys.modules[module]) is value
    except (KeyError, AttributeError):
        return False
