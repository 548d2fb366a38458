"""Parsers for the values that both commands take, and the model that such values make."""

import argparse
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxcos.models import MODELS
from jaxcos.models.base import Model, field_names

#: A parameter's name and its value, which is a list for a piecewise parameter.
Assignment: TypeAlias = tuple[str, float | list[float]]

MODEL_HELP = f"one of {', '.join(MODELS)}"


def model_class(name: str, known: Mapping[str, type[Model]] = MODELS) -> type[Model]:
    """The model class with this name, in any letter case and with or without hyphens."""
    plain = name.lower().replace("-", "").replace("_", "")
    for cls in known.values():
        if cls.__name__.lower() == plain:
            return cls
    raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def numbers(text: str) -> list[float]:
    """Numbers between commas. A trailing comma is allowed, so that "1," is a list of one."""
    return [number(part) for part in text.removesuffix(",").split(",")]


def assignment(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE, as text."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def parameter(text: str) -> Assignment:
    """NAME=VALUE, where a value with commas is a list."""
    name, value = assignment(text)
    return name, numbers(value) if "," in value else number(value)


def bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    """NAME=LOW:HIGH or NAME=LOW,HIGH. An end that is left out is None."""
    name, value = assignment(text)
    ends = value.replace(",", ":").split(":")
    if len(ends) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=LOW:HIGH")
    return name, tuple(number(end) if end else None for end in ends)


def build_model(cls: type[Model], values: Sequence[Assignment], base: Model | None) -> Model:
    """A model from its parameters, with those left out taken from `base`."""
    given, names = dict(values), field_names(cls)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{cls.__name__} has no {unknown[0]}; it has {', '.join(names)}")
    # Only a model with constants, such as start times, has a value for each of them.
    lists = [name for name, value in given.items() if isinstance(value, list)]
    if lists and not cls.constants:
        raise ValueError(f"{lists[0]} must be one number, with a point as its decimal mark")
    if base is not None:
        return base.replace(**given)
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"{cls.__name__} needs {' '.join(f'{name}=VALUE' for name in missing)}")
    return cls(**given)
