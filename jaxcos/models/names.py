"""What a model and its fields are called in arguments, files and messages.

A field of a sum keeps its own name, unless two parts share that. It is then qualified by its
part, as `kou.sigma`. Parts of one class are numbered, as `heston_1` and `heston_2`.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxcos.models.base import Model, Parameter, field_names, summands

#: The parts of a sum, or their classes. Any other model is its own only part.
Parts: TypeAlias = Sequence[Model | type[Model]]


class Place(NamedTuple):
    """Where a field is."""

    part: int
    field: str


def title(model: Model | Parts) -> str:
    """The name of the model's class, or of each part's, as "Heston + Events"."""
    parts = summands(model) if isinstance(model, Model) else model
    return " + ".join(cls.__name__ for cls in _classes(parts))


def classes_of(model: Model) -> tuple[type[Model], ...]:
    return tuple(map(type, summands(model)))


def places(parts: Parts) -> dict[str, Place]:
    """Every field by its name, in the order of the pytree."""
    found = [Place(i, field) for i, part in enumerate(parts) for field in field_names(part)]
    if len(parts) == 1:
        return {place.field: place for place in found}
    uses, labels = Counter(place.field for place in found), _labels(parts)
    return {
        field if uses[field] == 1 else f"{labels[part]}.{field}": Place(part, field)
        for part, field in found
    }


def values_by_name(model: Model) -> dict[str, Parameter]:
    parts = summands(model)
    return {name: getattr(parts[part], field) for name, (part, field) in places(parts).items()}


def by_part(parts: Parts, values: Mapping[str, Parameter]) -> list[dict[str, Parameter]]:
    """Values that have their standard names, as a dict for each part with that part's own names."""
    split: list[dict[str, Parameter]] = [{} for _ in parts]
    for name, (part, field) in places(parts).items():
        for given, value in values.items():
            # A name may go on into the field, as `inner.kappa` does into a model within a model.
            if given == name or given.startswith((f"{name}.", f"{name}[")):
                split[part][field + given.removeprefix(name)] = value
    return split


def standard_name(parts: Parts, given: str) -> str:
    """The name in `places` of a field that was `given` in any form, or else `given` itself.

    A field of a sum may always be qualified. One that must be, and is not, is a ValueError.
    """
    by_place = {place: name for name, place in places(parts).items()}
    if len(parts) == 1 or given in by_place.values():
        return given
    label, _, field = str(given).partition(".")
    for part, known in enumerate(_labels(parts)):
        if plain(label) == plain(known) and Place(part, field) in by_place:
            return by_place[Place(part, field)]
    if meant := [name for place, name in by_place.items() if place.field == given]:
        raise ValueError(f"several parts have a {given}: write {' or '.join(meant)}")
    return given


def plain(name: str) -> str:
    """A class's name in lower case and without hyphens or underscores, for comparison."""
    return name.lower().replace("-", "").replace("_", "")


def _labels(parts: Parts) -> list[str]:
    """The name of each part's class in snake case, with a number if it is not the only such."""
    names = [
        re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower() for cls in _classes(parts)
    ]
    return [
        name if names.count(name) == 1 else f"{name}_{names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


def _classes(parts: Parts) -> list[type[Model]]:
    return [part if isinstance(part, type) else type(part) for part in parts]
