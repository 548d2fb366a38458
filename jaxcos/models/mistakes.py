"""JAX's errors from inside a user's model, put in terms of that model."""

import dataclasses
import functools
import re
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax import errors

if TYPE_CHECKING:
    from jaxcos.models.base import Model

_SETTING = (
    "If it is a setting and not a parameter, declare it in the class as `name: ClassVar[int] = 3`, "
    "with a subclass for each value"
)
# What a method does wrong when JAX raises each error. The braces take the names of the fields.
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
    """Wrap a method of a user's model, so that its errors name the field, line and remedy."""

    @functools.wraps(method)
    def explaining(model: "Model", *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(model, *arguments, **keywords)
        except TypeError as error:
            cause = _cause(model, error)
            if cause is None:
                raise
            raise TypeError(f"{type(model).__name__}.{method.__name__} {cause}") from error

    return explaining


def not_a_number(owner: str, name: str, value: object) -> TypeError:
    """The error for the field `name` of the class `owner`, whose `value` is not numeric."""
    message = (
        f"{owner} parameter {name} must be a real number or an array of them, got {value!r:.60}"
    )
    if value is not None:
        message += ". " + _SETTING.replace("[int] = 3", f"[{type(value).__name__}] = ...")
    return TypeError(message)


def _cause(model: "Model", error: TypeError) -> str | None:
    """What the user's method did to raise `error`, as the end of a sentence; None if unknown."""
    if isinstance(error.__cause__, TypeError) and not isinstance(error, tuple(_CAUSES)):
        return None  # Another method of the model raised the error, and has explained it.
    source, location = _failing_line(error)
    fields = dataclasses.fields(model)  # type: ignore[arg-type]
    on_the_line = [field.name for field in fields if re.search(rf"\bself\.{field.name}\b", source)]
    integers = [field.name for field in fields if field.type in (int, "int")]

    kind = next((kind for kind in _CAUSES if isinstance(error, kind)), None)
    # For a float in place of a count, JAX often raises a plain TypeError, in several wordings.
    if type(error) is TypeError and "integer" in str(error) and (on_the_line or integers):
        kind = errors.TracerIntegerConversionError
    if kind is not None:
        suspects = on_the_line or (integers if kind is errors.TracerIntegerConversionError else [])
        culprit = " or ".join(suspects) or "a parameter, u or the maturity"
        return _CAUSES[kind].format(culprit) + location

    unset = [field.name for field in fields if getattr(model, field.name) is None]
    if unset and "None" in str(error):
        return f"failed with {' and '.join(unset)} set to None: give a number{location}"
    return None


def _failing_line(error: TypeError) -> tuple[str, str]:
    """The last line that ran in the file of the user's method, and words that point to it."""
    _wrapper, *frames = traceback.extract_tb(error.__traceback__)
    if not frames:
        return "", ""
    last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    if not last.line:  # An interactive session keeps no source.
        return "", f" (line {last.lineno})"
    return last.line, f" (line {last.lineno}: {last.line})"
