"""The sum `a + b` of independent models, which has whatever its parts can supply together."""

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from jaxcos.models import affine, names
from jaxcos.models.base import (
    Model,
    Parameter,
    heston_and_jumps_of,
    is_user_defined,
    sum_of,
    supplies,
)
from jaxcos.models.dynamics import (
    JumpDiffusion,
    has_one_variance,
    is_jump_diffusion,
    jump_diffusion_of,
)
from jaxcos.models.periods import Periods, is_affine, log_moment
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics.arrays import safe_sqrt
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.types import BoolArray

if TYPE_CHECKING:
    from jaxcos.models.heston import Heston


class Sum(Model):
    """The model whose log return is the sum of independent ones, so that ln φ adds.

    Its parameters are those of its parts, under the names that `names` gives them. Pickles name
    this class and its module.
    """

    parts: tuple[Model, ...]

    @property
    def independent_increments(self) -> bool:  # type: ignore[override]
        return all(part.independent_increments for part in self.parts)

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return _total(part.log_cf(u, maturity) for part in self.parts)

    def conditions(self) -> Mapping[str, BoolArray]:
        combined: dict[str, BoolArray] = {}
        for part in self.parts:
            for condition, holds in part.conditions().items():
                combined[condition] = combined.get(condition, True) & holds
        return combined

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array | None:
        errors = [part.log_cf_error(u, maturity) for part in self.parts]
        stated = [abs(error) for error in errors if error is not None]
        return _total(stated) if stated else None

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        return common_strip(part.moment_strip(maturity) for part in self.parts)

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array | None:
        if not self._supplies("log_cf_envelope"):
            return None
        return _total(part.log_cf_envelope(u, maturity) for part in self.parts)

    def contour_angle(self) -> Parameter:
        return functools.reduce(jnp.minimum, (part.contour_angle() for part in self.parts))

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array] | None:
        by_part = [part.analytic_cumulants(maturity) for part in self.parts]
        if any(cumulants is None for cumulants in by_part):
            return None
        c1, c2, c4 = map(_total, zip(*by_part, strict=True))
        return c1, c2, c4

    def affine_state(self) -> Array | None:
        if not self._supplies("affine_step"):
            return None
        return jnp.concatenate(
            [affine.todays_state(part) for part in self.parts if is_affine(part)]
        )

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array] | None:
        if not self._supplies("affine_step"):
            return None
        u, remaining = jnp.asarray(u, complex), jnp.asarray(coefficient, complex)
        constants, coefficients = [], []
        for part in self.parts:
            if is_affine(part):
                own, remaining = jnp.split(remaining, [len(affine.todays_state(part))])
                constant, own = affine.take_step(part, u, own, start, end)
                coefficients.append(own)
            else:
                constant = log_moment(part, Periods(1, lambda _: (times_i(u), start, end)))
            constants.append(constant)
        return _total(constants), jnp.concatenate(coefficients)

    def heston_and_jumps(self) -> "tuple[Heston, Model | None] | None":
        if not self._supplies("heston_and_jumps"):
            return None
        [with_variance] = self._dependent_parts()
        heston, jumps = heston_and_jumps_of(with_variance)
        others = [part for part in self.parts if part.independent_increments]
        return heston, sum_of(others if jumps is None else [jumps, *others])

    def lognormal_vols(self) -> tuple[Parameter, ...] | None:
        if not self._supplies("lognormal_vols"):
            return None
        return (safe_sqrt(_total(jump_diffusion_of(part).vol ** 2 for part in self.parts)),)

    def shift_vol(self, shift: Parameter) -> Self | None:
        """The parts' spot vols all grow by one factor, so that the total rises by `shift`.

        If a part has a vega but does not say what its spot variance is, as a user's model does not,
        the first part with a vega takes the whole shift.
        """
        with_vega = [i for i, part in enumerate(self.parts) if part.shift_vol(0.0) is not None]
        if not with_vega:
            return None
        variances: list[Parameter] = [self.parts[i]._current_variance() for i in with_vega]
        shifts = {with_vega[0]: shift}
        if len(with_vega) > 1 and not any(variance is None for variance in variances):
            total = _total(variances)
            for i, variance in zip(with_vega, variances, strict=True):
                share = variance / jnp.where(total > 0, total, 1)
                shifts[i] = shift * safe_sqrt(jnp.where(total > 0, share, 1 / len(with_vega)))
        parts = [
            part.shift_vol(shifts[i]) if i in shifts else part for i, part in enumerate(self.parts)
        ]
        return type(self)(tuple(parts))  # type: ignore[arg-type]

    def replace(self, **changes: Parameter) -> Self:
        parts, places = list(self.parts), names.places(self.parts)
        for given, value in changes.items():
            if (name := names.standard_name(parts, given)) not in places:
                raise TypeError(f"{names.title(self)} has no {given}; it has {', '.join(places)}")
            part, field = places[name]
            parts[part] = parts[part].replace(**{field: value})
        return type(self)(tuple(parts))

    def _jump_diffusion(self) -> JumpDiffusion | None:
        if not self._supplies("_jump_diffusion"):
            return None
        return functools.reduce(JumpDiffusion.plus, map(jump_diffusion_of, self.parts))

    def _source_of_phi(self) -> Model:
        return next(filter(is_user_defined, self.parts), self)

    def _summands(self) -> tuple[Model, ...]:
        return self.parts

    def _supplies(self, member_name: str) -> bool:
        parts = self.parts
        match member_name:
            case "log_cf_error" | "shift_vol" | "conditions":
                return any(supplies(part, member_name) for part in parts)
            case "affine_state" | "affine_step":
                dependent = self._dependent_parts()
                return bool(dependent) and all(supplies(part, member_name) for part in dependent)
            case "heston_and_jumps":
                return [has_one_variance(part) for part in self._dependent_parts()] == [True]
            case "_jump_diffusion":
                return len(self._dependent_parts()) <= 1 and all(map(is_jump_diffusion, parts))
        return supplies(Sum, member_name) and all(supplies(part, member_name) for part in parts)

    def _dependent_parts(self) -> list[Model]:
        """The parts whose increments depend on the past, as they do through a variance."""
        return [part for part in self.parts if not part.independent_increments]

    def __post_init__(self) -> None:
        for part in self.parts:
            if isinstance(part, TwoAssetModel):
                raise TypeError(f"only models of one asset add up, and not {type(part).__name__}")

    def __getattr__(self, given: str) -> Parameter:
        """A part's field, so that `fit.model.kappa` goes on working when events are added."""
        # Pickling and copying ask for attributes before the instance has its parts.
        if "parts" in vars(self) and not given.startswith("_"):
            values = names.values_by_name(self)
            if given in values:
                return values[given]
            shared = [i for i, part in enumerate(self.parts) if given in vars(part)]
            if shared:
                raise AttributeError(
                    f"several parts have a {given}: use parts[{shared[0]}].{given}"
                )
        raise AttributeError(f"this sum of models has no {given}")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.parts == other.parts

    __hash__ = Model.__hash__


Model._sum_class = Sum


def common_strip(
    strips: Iterable[tuple[Parameter, Parameter] | None],
) -> tuple[Parameter, Parameter] | None:
    """The powers that lie in all of these moment strips, or None if one of them is unknown."""
    lows, highs = [], []
    for strip in strips:
        if strip is None:
            return None
        lows.append(strip[0])
        highs.append(strip[1])
    return functools.reduce(jnp.maximum, lows), functools.reduce(jnp.minimum, highs)


def _total(terms: Iterable[Parameter]) -> Parameter:
    """The sum, without the addition of 0 with which `sum` begins."""
    first, *others = terms
    return sum(others, first)
