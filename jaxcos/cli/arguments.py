"""Parsers for the values that both commands take, and the model that such values make."""

import argparse
import datetime
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxcos.models import MODELS, PARTS, names
from jaxcos.models.base import Model, sum_of
from jaxcos.numerics.types import FloatArray

#: A parameter's name and its value, which is a list for a piecewise parameter.
Assignment: TypeAlias = tuple[str, float | list[float]]

#: The class of a model, or of each part of a sum.
Classes: TypeAlias = tuple[type[Model], ...]

MODEL_HELP = f"one of {', '.join(MODELS)}; or a sum, as heston+kou or heston+events"


def model_classes(text: str, known: Mapping[str, type[Model]] = PARTS) -> Classes:
    """The classes named between plus signs, in any letter case and with or without hyphens."""
    by_name = {names.plain(name): cls for name, cls in known.items()}
    given = [name.strip() for name in text.split("+")]
    for name in given:
        if names.plain(name) not in by_name:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
    classes = tuple(by_name[names.plain(name)] for name in given)
    if len(classes) > 1 and not set(classes) <= set(PARTS.values()):
        raise argparse.ArgumentTypeError("only models of one asset add up")
    return classes


def dates_or_years(text: str) -> list[datetime.date | float]:
    """ISO dates or times in years, between commas."""

    def one(part: str) -> datetime.date | float:
        try:
            return datetime.date.fromisoformat(part)
        except ValueError:
            pass
        try:
            return number(part)
        except argparse.ArgumentTypeError:
            message = f"{part!r} is not a finite number of years, nor a date such as 2025-01-30"
            raise argparse.ArgumentTypeError(message) from None

    return [one(part.strip()) for part in text.removesuffix(",").split(",")]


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


def listed(value: FloatArray, digits: int) -> str:
    """Numbers in the form that `numbers` reads."""
    return ",".join(f"{x:.{digits}g}" for x in np.ravel(value))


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


def build_model(classes: Classes, values: Sequence[Assignment], base: Model | None) -> Model:
    """A model from its parameters, with those left out taken from `base`."""
    places, title = names.places(classes), names.title(classes)
    given = {names.standard_name(classes, name): value for name, value in values}
    for name, value in given.items():
        if name not in places:
            raise ValueError(f"{title} has no {name}; it has {', '.join(places)}")
        # Only a model with constants, such as start times, has a value for each of them.
        if isinstance(value, list) and not classes[places[name].part].constants:
            raise ValueError(f"{name} must be one number, with a point as its decimal mark")
    if base is not None:
        return base.replace(**given)
    if missing := [name for name in places if name not in given]:
        raise ValueError(f"{title} needs {' '.join(f'{name}=VALUE' for name in missing)}")
    by_part = names.by_part(classes, given)
    return sum_of([cls(**fields) for cls, fields in zip(classes, by_part, strict=True)])
