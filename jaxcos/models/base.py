"""What every model is: an immutable pytree of parameters with a log characteristic function."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxcos.checks import Interval
from jaxcos.models.mistakes import explained
from jaxcos.numerics.arrays import standard_promotion

# A float or an array; in a gradient or in `Greeks.parameters`, the derivative by that field.
Parameter: TypeAlias = Any


CORRELATION = Interval(-1.0, 1.0)
_FACTS_OF_PHI = ("moment_strip", "log_cf_envelope", "contour_angle", "analytic_cumulants")


@dataclass_transform(frozen_default=True)
class Model:
    """Base class of models. Annotate the parameters as fields and write `log_cf`.

    Every other member is optional and makes the model faster or safer.

    >>> class Lognormal(Model):
    ...     sigma: float
    ...     def log_cf(self, u, maturity):
    ...         return -0.5 * self.sigma**2 * maturity * u * (u + 1j)
    >>> Lognormal(0.2).replace(sigma=0.3)
    Lognormal(sigma=0.3)
    """

    #: Each parameter's `(low, high)`. Pricing checks it and calibration stays inside it.
    domain: ClassVar[Mapping[str, Interval | tuple[float, float]]] = {}
    #: Fields that are not parameters, and so are never fitted.
    constants: ClassVar[tuple[str, ...]] = ()
    #: True if ln F has independent increments, alike or not. It opens the path contracts.
    independent_increments: ClassVar[bool] = False

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """ln E[exp(iu ln(F_T/F_0))] at each element of the complex array `u`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cf(u, maturity)")

    def conditions(self) -> Mapping[str, Any]:
        """Requirements that `domain` cannot state, as {what must hold: whether it does}."""
        return {}

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array | None:
        """How far `log_cf` may be from the truth at each `u`, if it is solved numerically.

        It becomes part of every value's error. None says that `log_cf` is exact but for rounding.
        A subclass keeps it, since one that builds on `log_cf` has that error too.
        """
        return None

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        """`(low, high)` between which E[(F_T/F_0)^s] is finite, at one maturity.

        Either end may be infinite, and may err towards [0, 1]. None has it found numerically.
        """
        return None

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array | None:
        """A bound on ln|φ(u)| that falls as Re u grows and is exact where Re u = 0.

        It is `log_cf(u, maturity).real` if |φ| has no ripples. None has |φ| sampled densely.
        """
        return None

    def contour_angle(self) -> Parameter:
        """How far from the real direction `u` may head with `log_cf` analytic, up to π/4."""
        return 0.0

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array] | None:
        """c1, c2 and c4 of ln(F_T/F_0) in closed form, if they are known."""
        return None

    def shift_vol(self, shift: Parameter) -> Self | None:
        """The model with its spot volatility raised by `shift`, which defines vega."""
        return None

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        """Starts for calibration, likeliest first.

        The arguments are the at-the-money vols of the first and last expiry, and the typical
        slope of vol against ln(K/F). They may be traced.
        """
        return ()

    def replace(self, **changes: Parameter) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _source_of_phi(self) -> "Model":
        """The model whose `log_cf` this one's is made from."""
        return self

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        # Model's own pair stands in, so that a subclass may also be decorated as a dataclass.
        del cls.__setattr__, cls.__delattr__
        if "log_cf" in vars(cls) and any(map(_has_log_cf, cls.__bases__)):
            _drop_inherited_facts(cls)
        guard: Any = standard_promotion if is_built_in(cls) else explained
        for name in ("log_cf", "log_cf_error", "shift_vol", "conditions", *_FACTS_OF_PHI):
            method = vars(cls).get(name)
            if inspect.isfunction(method) and method is not getattr(Model, name):
                setattr(cls, name, guard(method))
        _register_pytree(cls)

    def __post_init__(self) -> None:
        # Integers cannot be differentiated, and each scalar type would compile its own program.
        for name in field_names(self):
            value = getattr(self, name)
            if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
                vars(self)[name] = float(value)
            elif isinstance(value, list | tuple):
                traced = any(isinstance(item, jax.core.Tracer) for item in value)
                vars(self)[name] = (jax.numpy if traced else np).asarray(value, dtype=float)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"models are immutable: use replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError("models are immutable")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in field_names(self)
        )

    def __hash__(self) -> int:
        return hash(tuple(tuple(np.ravel(leaf).tolist()) for leaf in jax.tree.leaves(self)))


def field_names(model: Model | type[Model]) -> tuple[str, ...]:
    """The fields in order, which is also the order of the pytree's children."""
    return tuple(field.name for field in dataclasses.fields(model))  # type: ignore[arg-type]


def interval(model: Model | type[Model], name: str) -> Interval:
    """The domain of one field: the whole line if the model states none."""
    return Interval(*model.domain.get(name, ()))


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "jaxcos"


def is_user_defined(model: Model) -> bool:
    """Whether a user wrote its `log_cf`, which must then be checked before it is trusted."""
    classes = type(model._source_of_phi()).__mro__
    return not is_built_in(next(cls for cls in classes if "log_cf" in vars(cls)))


def is_inexact(model: Model) -> bool:
    """Whether it states an error for its `log_cf`."""
    return type(model).log_cf_error is not Model.log_cf_error


def _has_log_cf(cls: type) -> bool:
    return getattr(cls, "log_cf", Model.log_cf) is not Model.log_cf


def _drop_inherited_facts(cls: type[Model]) -> None:
    """A parent's facts about its own φ would be silently wrong for a subclass with another φ."""
    for name in (*_FACTS_OF_PHI, "independent_increments"):
        if name not in vars(cls):
            setattr(cls, name, getattr(Model, name))


def _register_pytree(cls: type[Model]) -> None:
    names = field_names(cls)
    keys = [jax.tree_util.GetAttrKey(name) for name in names]

    def flatten(model: Model) -> tuple[list[Any], None]:
        fields = vars(model)
        return [fields[name] for name in names], None

    def flatten_with_keys(model: Model) -> tuple[list[tuple[Any, Any]], None]:
        return list(zip(keys, flatten(model)[0], strict=True)), None

    def unflatten(_: None, children: Any) -> Model:
        # JAX fills pytrees with axes and placeholders too, which must pass unconverted.
        model = object.__new__(cls)
        vars(model).update(zip(names, children, strict=True))
        return model

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


class AnalyticModel(Model):
    """A model whose |φ| has no ripples and whose singularities all lie on the imaginary axis."""

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self.log_cf(u, maturity).real

    def contour_angle(self) -> Parameter:
        return math.pi / 4
