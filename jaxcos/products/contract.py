"""What every contract is: an immutable value whose levels and times can be traced."""

import dataclasses
import numbers
from typing import Any, dataclass_transform

import jax
import numpy as np

from jaxcos import checks
from jaxcos.products.inputs import Inputs


class Count(int):
    """A number of dates. Like a flag, it is part of a pytree's structure and not a leaf."""


@dataclass_transform(frozen_default=True)
class Contract:
    """Base class of contracts. A subclass's annotated fields are the leaves of its pytree.

    Fields annotated as `bool`, and a count of `dates`, are static.
    """

    def check(self, inputs: Inputs) -> None:
        """Raise ValueError if the contract cannot go with these options and their market."""
        if inputs.market.spot is None:
            raise ValueError(
                f"{type(self).__name__} options need spot (with rate and dividend), not forward. "
                "A future is a spot whose dividend equals the rate"
            )

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register_pytree(cls)

    def __post_init__(self) -> None:
        for field in _fields(self):
            vars(self)[field.name] = _converted(field, getattr(self, field.name))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))


def _fields(contract: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(contract)


def _identity(contract: Any) -> tuple[Any, ...]:
    leaves, tree = jax.tree.flatten(contract)
    return tree, *((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)


def _converted(field: dataclasses.Field[Any], value: Any) -> Any:
    if field.type is bool:
        if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
            raise ValueError(f"{field.name} must be True or False, got {value!r}")
        return bool(value)
    if field.name == "dates" and isinstance(value, numbers.Integral) and value is not True:
        return Count(int(value))
    convert = checks.as_real if field.default is None else checks.required
    number = convert(field.name, value)
    if isinstance(number, np.ndarray):
        number = number.copy()
        number.flags.writeable = False
    return number


def _register_pytree(cls: type[Contract]) -> None:
    names = [field.name for field in _fields(cls)]
    flags = {field.name for field in _fields(cls) if field.type is bool}

    def flatten_with_keys(contract: Contract) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(contract)
        static = {n: fields[n] for n in names if n in flags or type(fields[n]) is Count}
        children = [(jax.tree_util.GetAttrKey(n), fields[n]) for n in names if n not in static]
        return children, tuple(static.items())

    def unflatten(static: Any, children: Any) -> Contract:
        # JAX fills pytrees with axes and placeholders too, which must pass unconverted.
        contract, fields = object.__new__(cls), dict(static)
        moving = [name for name in names if name not in fields]
        vars(contract).update(fields, **dict(zip(moving, children, strict=True)))
        return contract

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten)
