"""What every contract is: an immutable value whose levels and times can be traced."""

import dataclasses
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np

from jaxcos import checks
from jaxcos.numerics.pytrees import register_fields
from jaxcos.numerics.types import BoolArray, FloatArray, Shape


class Count(int):
    """A number of dates. Like a flag, it is part of a pytree's structure and not a leaf."""


@dataclass_transform(frozen_default=True)
class Contract:
    """Base class of contracts. A subclass's annotated fields, its terms, are its pytree's leaves.

    Fields annotated as `bool`, and a count of `dates`, are static. The members with an underscore
    say which terms are valid. They are for the package's own use.
    """

    #: The values that the strike may take.
    strikes: ClassVar[checks.Interval] = checks.POSITIVE
    #: The values that each numeric term may take.
    _domain: ClassVar[Mapping[str, checks.Interval]] = {}
    #: The terms that broadcast with the strike. Any other is the same for all options.
    _per_option: ClassVar[tuple[str, ...]] = ()

    def _check_form(self) -> None:
        """Raise ValueError for a fault that no term's domain shows, such as a wrong shape."""

    def _check_maturity(self, maturity: FloatArray) -> None:
        """Raise ValueError if concrete terms do not go with these concrete maturities."""

    def _conditions(self, maturity: FloatArray) -> BoolArray:
        """What the two checks above ask of the terms' values, as a mask for traced ones."""
        return True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        flags = {field.name for field in _fields(cls) if field.type is bool}
        register_fields(cls, lambda name, value: name in flags or type(value) is Count)

    def __post_init__(self) -> None:
        for field in _fields(self):
            vars(self)[field.name] = _converted(field, getattr(self, field.name))
        check_terms(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))


def check_terms(contract: Contract) -> None:
    """Raise ValueError if a concrete term is not valid, whatever the options."""
    for name, (value, domain) in numeric_terms(contract).items():
        domain.check(name, value)
    contract._check_form()


def numeric_terms(contract: Contract) -> dict[str, tuple[FloatArray, checks.Interval]]:
    """Each term that has a domain and was given as numbers, with that domain."""
    values = {name: getattr(contract, name) for name in contract._domain}
    return {
        name: (value, contract._domain[name])
        for name, value in values.items()
        if value is not None and type(value) is not Count
    }


def per_option_shapes(contract: Contract) -> dict[str, Shape]:
    return {name: np.shape(getattr(contract, name)) for name in contract._per_option}


def _fields(contract: Contract | type[Contract]) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(contract)  # type: ignore[arg-type]


def _identity(contract: Any) -> tuple[Hashable, ...]:
    leaves, tree = jax.tree.flatten(contract)
    return tree, *((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)


def _converted(field: dataclasses.Field[Any], value: object) -> bool | Count | FloatArray:
    """A term as a flag, a count, or numbers that the caller can no longer change."""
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
