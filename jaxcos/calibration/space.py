"""Which parameters are fitted, between which bounds, and how a vector of them makes a model."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.calibration import feller
from jaxcos.checks import Interval
from jaxcos.engine.programs import Program
from jaxcos.models.base import Model, interval, summands
from jaxcos.models.names import Parts, places, standard_name, title
from jaxcos.numerics.arrays import epsilon, float_type, is_traced, namespace, on_host
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray, Namespace, PyTree

#: The `bounds` argument of `calibrate`: (low, high) by name, where None is the model's own limit.
Bounds: TypeAlias = Mapping[str, tuple[FloatArray | None, FloatArray | None]]

T = TypeVar("T")

# A model is invalid at an open end of its domain, so the bound lies this far inside, or a thousand
# rounding errors if that is further, as it is in float32.
_OPEN_END_MARGIN = 1e-6


class Leaf(NamedTuple):
    """One leaf of a model's pytree: a number, or an array such as a piecewise parameter."""

    name: str
    value: AnyArray
    domain: Interval
    is_constant: bool  # Whether the model lists it in `constants`, so that it is never fitted.


class Scalar(NamedTuple):
    """One number of a concrete model."""

    name: str  # The name of its leaf, as "kappa".
    label: str  # The name with the index, if the leaf is an array, as "kappa[1]".
    value: float
    is_constant: bool


def leaves(model: Model, prefix: str = "") -> Iterator[Leaf]:
    """The pytree's leaves in order. Those of a model within a model are named `outer.inner`."""
    parts = summands(model)
    for name, (index, field) in places(parts).items():
        part = parts[index]
        value, is_constant = getattr(part, field), field in part.constants
        if isinstance(value, Model):
            for leaf in leaves(value, f"{prefix}{name}."):
                yield leaf._replace(is_constant=leaf.is_constant or is_constant)
        else:
            for path, array in jax.tree.leaves_with_path(value):
                full_name = prefix + name + jax.tree_util.keystr(path)
                yield Leaf(full_name, array, interval(part, field), is_constant)


def scalars(model: Model) -> list[Scalar]:
    """Every number of a concrete model, in the order of its flattened leaves."""
    return [
        Scalar(
            leaf.name,
            f"{leaf.name}{list(index)}" if index else leaf.name,
            float(value),
            leaf.is_constant,
        )
        for leaf in leaves(model)
        for index, value in np.ndenumerate(np.asarray(leaf.value))
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ParameterSpace:
    """Models as vectors of their free parameters.

    Only the names are static, so new fixed values and bounds compile nothing. Under Feller's
    condition, one entry of each factor is a share of its feasible interval, as `feller` explains.
    """

    fixed: dict[str, FloatArray]  # The value of each leaf that is not fitted.
    bounds: dict[str, tuple[FloatArray, FloatArray]]  # For each free leaf, in the leaf's shape.
    tree: PyTree = dataclasses.field(metadata={"static": True})  # The model's tree definition.
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})  # Of all of its leaves.
    # The variance factors that must meet Feller's condition.
    feller_factors: tuple[feller.Factor, ...] = dataclasses.field(metadata={"static": True})

    @property
    def free_leaves(self) -> tuple[int, ...]:
        """The positions of the fitted leaves among all of the model's leaves."""
        return tuple(i for i, name in enumerate(self.names) if name in self.bounds)

    def box(self) -> tuple[FloatArray, FloatArray]:
        """The lower and the upper bounds on a vector."""
        lows = {name: low for name, (low, _) in self.bounds.items()}
        highs = {name: high for name, (_, high) in self.bounds.items()}
        for factor in self.feller_factors:
            if name := feller.dependent_parameter(factor, self.bounds):
                lows[name] = np.zeros(np.shape(lows[name]), float_type())
                highs[name] = np.ones_like(lows[name])
        return self.flatten(lows), self.flatten(highs)

    def is_share(self) -> BoolArray:
        """Which entries of a vector are shares under Feller's condition, and not parameters."""
        shares = {feller.dependent_parameter(each, self.bounds) for each in self.feller_factors}
        return self.flatten(
            {name: np.full(np.shape(low), name in shares) for name, (low, _) in self.bounds.items()}
        )

    def model(self, vector: FloatArray) -> Model:
        """The model that `vector` stands for."""
        values = self.fixed | self.unflatten(vector)
        for factor in self.feller_factors:
            values |= feller.from_share(factor, values, self.bounds)
        return self._build(values)

    def vector(self, model: Model) -> FloatArray:
        """The vector that stands for `model`, once that is moved inside the bounds."""
        xp = np if on_host((self, model)) else jnp
        given = self._by_name(model)
        clipped = {name: xp.clip(given[name], *ends) for name, ends in self.bounds.items()}
        values = self.fixed | clipped
        for factor in self.feller_factors:
            values |= feller.to_share(factor, values, self.bounds)
        return self.flatten(values)

    def free_parameters(self, model: Model) -> FloatArray:
        """The model's free parameters themselves, with no share in the place of any."""
        return self.flatten(self._by_name(model))

    def jacobian(self, vector: FloatArray) -> FloatArray:
        """The free parameters' Jacobian by `vector`: the identity, but for Feller's shares."""
        if not self.feller_factors:
            return np.eye(len(vector), dtype=vector.dtype)
        if on_host((self, vector)):
            return np.asarray(_jacobian_program(None, (self, vector)))
        return _jacobian(None, (self, vector))

    def as_model(self, figures: AnyArray, where_fixed: float | bool) -> Model:
        """A figure for each free parameter, such as its standard error, in a model's fields."""
        fixed = {
            name: np.full(np.shape(value), where_fixed, figures.dtype)
            for name, value in self.fixed.items()
        }
        return self._build(fixed | self.unflatten(figures))

    def flatten(self, values: Mapping[str, AnyArray]) -> AnyArray:
        """The free leaves among `values`, joined in one vector."""
        parts = [values[name] for name in self.names if name in self.bounds]
        xp = namespace(*parts)
        return xp.concatenate([xp.ravel(part) for part in parts])

    def unflatten(self, vector: AnyArray) -> dict[str, AnyArray]:
        """The inverse of `flatten`: each free leaf by name, in its own shape."""
        parts, start = {}, 0
        for name in self.names:
            if name in self.bounds:
                low, _ = self.bounds[name]
                shape = np.shape(low)
                end = start + math.prod(shape)
                parts[name] = vector[start:end].reshape(shape)
                start = end
        return parts

    def _by_name(self, model: Model) -> dict[str, FloatArray]:
        return dict(zip(self.names, jax.tree.leaves(model), strict=True))

    def _build(self, values: Mapping[str, AnyArray]) -> Model:
        return self.tree.unflatten([values[name] for name in self.names])


def _jacobian(_static: None, arguments: tuple[ParameterSpace, Array]) -> Array:
    space, vector = arguments
    return jax.jacfwd(lambda v: space.free_parameters(space.model(v)))(vector)


_jacobian_program = Program(_jacobian)


def make_space(
    start: Model, fixed: Mapping[str, FloatArray], bounds: Bounds, with_feller: bool
) -> ParameterSpace:
    """The space of models shaped like `start`, which already has its `fixed` values."""
    by_name = {leaf.name: leaf for leaf in leaves(start)}
    bounds = with_standard_names("bounds", bounds, summands(start))
    fixed_values, free_bounds = {}, {}
    for name, leaf in by_name.items():
        low, high = _checked_bounds(leaf, bounds.get(name, (None, None)))
        if leaf.is_constant or name in fixed:
            fixed_values[name] = value = as_array(leaf.value)
            if name in bounds:
                outside = (value < low) | (value > high)
                if not is_traced(outside) and np.any(outside):
                    raise ValueError(
                        f"{name} is held at {value}, outside its bounds {bounds[name]}"
                    )
        else:
            free_bounds[name] = low, high
    if not free_bounds:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    factors = _variance_factors(start) if with_feller else ()
    feller.check_feasible(factors, fixed_values, free_bounds)
    tree = jax.tree.structure(start)
    return ParameterSpace(fixed_values, free_bounds, tree, tuple(by_name), factors)


def with_standard_names(argument: str, given: Mapping[str, T], parts: Parts) -> dict[str, T]:
    """`given`, the value of `argument`, keyed as `leaves` names the leaves of a sum of `parts`."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict keyed by parameter name, got {given!r}")
    if not given:
        return {}
    known = []
    for name, (index, field) in places(parts).items():
        part = parts[index]
        own = [leaf.name for leaf in leaves(part)] if isinstance(part, Model) else [field]
        known += [name + leaf[len(field) :] for leaf in own if re.split(r"[.[]", leaf)[0] == field]
    renamed = {standard_name(parts, name): value for name, value in given.items()}
    for name in renamed:
        if name not in known:
            raise ValueError(f"{argument} has {name!r}, but the parameters are {', '.join(known)}")
    return renamed


def _variance_factors(model: Model) -> tuple[feller.Factor, ...]:
    """The names of each `sigma`, `theta` and `kappa` that share a part and a suffix."""
    in_sum, factors = (leaf.name for leaf in leaves(model)), []
    for part in summands(model):
        by_own_name = {leaf.name: next(in_sum) for leaf in leaves(part)}
        for suffix in (name[len("kappa") :] for name in by_own_name if name.startswith("kappa")):
            own = [name + suffix for name in feller.Factor._fields]
            if all(name in by_own_name for name in own):
                factors.append(feller.Factor._make(by_own_name[name] for name in own))
    if not factors:
        raise ValueError(
            f"Feller's condition is about kappa, theta and sigma, which {title(model)} lacks"
        )
    return tuple(factors)


def as_array(value: FloatArray) -> FloatArray:
    """`value` as an array of the default float type, since each other type would compile anew."""
    return (jnp if is_traced(value) else np).asarray(value, float_type())


def _checked_bounds(
    leaf: Leaf, given: tuple[FloatArray | None, FloatArray | None]
) -> tuple[FloatArray, FloatArray]:
    """The intersection of the `given` bounds with the leaf's domain, in the leaf's shape."""
    label, shape, domain = f"bounds[{leaf.name!r}]", np.shape(leaf.value), leaf.domain
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be a pair (low, high), got {given!r}") from None
    low = -math.inf if low is None else checks.as_real(label, low)
    high = math.inf if high is None else checks.as_real(label, high)
    if any(np.shape(end) not in ((), shape) for end in (low, high)):
        raise ValueError(f"{label} must hold scalars or arrays of the shape {shape}")
    xp: Namespace = jnp if is_traced(low) or is_traced(high) else np
    margin = max(_OPEN_END_MARGIN, 1e3 * epsilon()) if domain.open else 0.0
    low = xp.maximum(xp.broadcast_to(low, shape), domain.low + margin)
    high = xp.minimum(xp.broadcast_to(high, shape), domain.high - margin)
    if xp is np and not np.all(low < high):
        raise ValueError(
            f"{label} is {given}, which leaves no room in the domain {(domain.low, domain.high)}: "
            "low must be below high, and one value is held with fixed="
        )
    return as_array(low), as_array(high)
