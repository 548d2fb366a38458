"""Which parameters are fitted and between which bounds, and the model that they make."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.calibration import feller
from jaxcos.checks import Interval
from jaxcos.engine.programs import Program
from jaxcos.models.base import Model, field_names, interval
from jaxcos.numerics.arrays import epsilon, float_type, is_traced, namespace, on_host


class Leaf(NamedTuple):
    name: str
    value: Any
    domain: Interval
    constant: bool


def leaves(model: Model, prefix: str = "") -> Iterator[Leaf]:
    """The pytree's leaves in order. Those of a model within a model are named `outer.inner`."""
    for name in field_names(model):
        value, constant = getattr(model, name), name in model.constants
        if isinstance(value, Model):
            for leaf in leaves(value, f"{prefix}{name}."):
                yield leaf._replace(constant=leaf.constant or constant)
        else:
            for path, part in jax.tree.leaves_with_path(value):
                full = prefix + name + jax.tree_util.keystr(path)
                yield Leaf(full, part, interval(model, name), constant)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Models as vectors of their free parameters. Values are traced, and only names are static."""

    held: dict[str, Any]
    bounds: dict[str, tuple[Any, Any]]  # Of each free leaf, and in its shape.
    tree: Any = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    # The suffixes of the factors under Feller's condition.
    feller: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def box(self) -> tuple[Array, Array]:
        """The bounds on a vector."""
        bounds = dict(self.bounds)
        for name in filter(None, (feller.yielding(end, self.bounds) for end in self.feller)):
            zeros = np.zeros(np.shape(bounds[name][0]), float_type())
            bounds[name] = zeros, zeros + 1
        low, high = (self.join({n: pair[end] for n, pair in bounds.items()}) for end in (0, 1))
        return low, high

    def model(self, vector: Array) -> Model:
        values = self.held | self.split(vector)
        for suffix in self.feller:
            values |= feller.from_share(suffix, values, self.bounds)
        return self.tree.unflatten([values[name] for name in self.names])

    def vector(self, model: Model) -> Array:
        """The inverse of `model`, for the nearest model inside the bounds."""
        given, xp = self.by_name(model), np if on_host((self, model)) else jnp
        values = self.held | {name: xp.clip(given[name], *b) for name, b in self.bounds.items()}
        for suffix in self.feller:
            values |= feller.to_share(suffix, values, self.bounds)
        return self.join(values)

    @property
    def free_leaves(self) -> tuple[int, ...]:
        return tuple(i for i, name in enumerate(self.names) if name in self.bounds)

    def jacobian(self, vector: Array) -> Any:
        """Of the free parameters by `vector`, which holds them all but for Feller's shares."""
        if not self.feller:
            return np.eye(len(vector), dtype=vector.dtype)
        if on_host((self, vector)):
            return np.asarray(_jacobian_program(None, (self, vector)))
        return _jacobian(None, (self, vector))

    def spread(self, vector: Array, held: Any) -> Model:
        """A figure for each free parameter, as a model with `held` in the other places."""
        values: dict[str, Any]
        values = {n: np.full(np.shape(v), held, vector.dtype) for n, v in self.held.items()}
        values |= self.split(vector)
        return self.tree.unflatten([values[name] for name in self.names])

    def by_name(self, model: Model) -> dict[str, Any]:
        return dict(zip(self.names, jax.tree.leaves(model), strict=True))

    def join(self, values: Mapping[str, Any]) -> Array:
        parts = [values[name] for name in self.names if name in self.bounds]
        xp = namespace(*parts)
        return xp.concatenate([xp.ravel(part) for part in parts])

    def split(self, vector: Array) -> dict[str, Array]:
        parts, end = {}, 0
        for name in (name for name in self.names if name in self.bounds):
            shape = np.shape(self.bounds[name][0])
            start, end = end, end + math.prod(shape)
            parts[name] = vector[start:end].reshape(shape)
        return parts


def _jacobian(_: None, numbers: tuple[Space, Array]) -> Array:
    space, vector = numbers
    return jax.jacfwd(lambda v: space.join(space.by_name(space.model(v))))(vector)


_jacobian_program = Program(_jacobian)


def make_space(
    start: Model, fixed: Mapping[str, Any], bounds: Mapping[str, Any], with_feller: bool
) -> Space:
    """The space of models shaped like `start`, which already has its `fixed` values."""
    named = {leaf.name: leaf for leaf in leaves(start)}
    check_names("bounds", bounds, list(named))
    held, free = {}, {}
    for name, leaf in named.items():
        low, high = _bounds(leaf, bounds.get(name, (None, None)))
        if leaf.constant or name in fixed:
            held[name] = value = as_array(leaf.value)
            outside = name in bounds and (value < low) | (value > high)
            if not is_traced(outside) and np.any(outside):
                raise ValueError(f"{name} is held at {value}, outside its bounds {bounds[name]}")
        else:
            free[name] = low, high
    if not free:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    suffixes = feller.factors(type(start).__name__, held, free) if with_feller else ()
    return Space(held, free, jax.tree.structure(start), tuple(named), suffixes)


def check_names(argument: str, given: Any, names: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict keyed by parameter name, got {given!r}")
    for name in given:
        if name not in names:
            raise ValueError(f"{argument} has {name!r}, but the parameters are {', '.join(names)}")


def as_array(value: Any) -> Any:
    """One strong type for every number, so that none compiles a program of its own."""
    return (jnp if is_traced(value) else np).asarray(value, float_type())


def _bounds(leaf: Leaf, given: Any) -> tuple[Any, Any]:
    """The given bounds within the domain, whose open ends move a little inside."""
    label, shape = f"bounds[{leaf.name!r}]", np.shape(leaf.value)
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be a pair (low, high), got {given!r}") from None
    low = -math.inf if low is None else checks.as_real(label, low)
    high = math.inf if high is None else checks.as_real(label, high)
    if {np.shape(low), np.shape(high)} - {(), shape}:
        raise ValueError(f"{label} must hold scalars or arrays of the shape {shape}")
    xp: Any = jnp if is_traced(low) or is_traced(high) else np
    margin = max(1e-6, 1e3 * epsilon()) * leaf.domain.open
    low = xp.maximum(xp.broadcast_to(low, shape), leaf.domain.low + margin)
    high = xp.minimum(xp.broadcast_to(high, shape), leaf.domain.high - margin)
    if xp is np and not np.all(low < high):
        raise ValueError(
            f"{label} is {given}, which leaves no room in the domain {leaf.domain[:2]}: "
            "low must be below high, and one value is held with fixed="
        )
    return as_array(low), as_array(high)
