"""JAX's errors from inside a user's model, put in terms of that model."""

import dataclasses
import functools
import re
import traceback
from collections.abc import Callable
from typing import Any

from jax import errors

_SETTING = (
    "If it is a setting and not a parameter, declare it in the class as `name: ClassVar[int] = 3`, "
    "with a subclass for each value"
)
_CAUSES = {
    errors.TracerBoolConversionError: "branches on {}, whose value is unknown while jaxcos "
    f"compiles it. Use jnp.where(condition, a, b) in place of `if`, `max` or `min`. {_SETTING}",
    errors.TracerIntegerConversionError: "uses {} as an integer, but every field becomes a float "
    f"that can be differentiated. {_SETTING}",
    errors.TracerArrayConversionError: "passes {} to NumPy or SciPy, which JAX cannot compile. Use "
    "jax.numpy and jax.scipy in their place",
    errors.ConcretizationTypeError: "needs {} as a Python number, as `math`, `cmath`, `float` and "
    f"`int` do. Use jax.numpy in their place. {_SETTING}",
}


def explained(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of a user's model, whose errors name the field, the line and the remedy."""

    @functools.wraps(method)
    def explaining(model: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(model, *arguments, **keywords)
        except TypeError as error:
            if (cause := _cause(model, error)) is None:
                raise
            raise TypeError(f"{type(model).__name__}.{method.__name__} {cause}") from error

    return explaining


def not_a_number(owner: str, name: str, value: Any) -> TypeError:
    return TypeError(
        f"{owner} parameter {name} must be a real number or an array of them, got {value!r:.60}"
        + f". {_SETTING.replace('[int] = 3', f'[{type(value).__name__}] = ...')}"
        * (value is not None)
    )


def _cause(model: Any, error: TypeError) -> str | None:
    if isinstance(error.__cause__, TypeError) and not isinstance(error, tuple(_CAUSES)):
        return None  # A method that this one called has explained it.
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    line = (own[-1].line or "") if own else ""
    fields = [field.name for field in dataclasses.fields(model)]
    integers = [field.name for field in dataclasses.fields(model) if field.type in (int, "int")]
    named = [name for name in fields if re.search(rf"\bself\.{name}\b", line)]
    where = f" (line {own[-1].lineno}{f': {line}' * bool(line)})" if own else ""
    counted = type(error) is TypeError and "integer" in str(error) and bool(named or integers)
    for kind, cause in _CAUSES.items():
        # JAX words a float in place of a count in several ways.
        if isinstance(error, kind) or (kind is errors.TracerIntegerConversionError and counted):
            suspects = named or (integers if kind is errors.TracerIntegerConversionError else [])
            return cause.format(" or ".join(suspects) or "a parameter, u or the maturity") + where
    empty = [name for name in fields if getattr(model, name) is None]
    if empty and "None" in str(error):
        return f"failed with {' and '.join(empty)} set to None: give a number{where}"
    return None
