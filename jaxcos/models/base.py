"""What every model is: an immutable pytree of parameters with a log characteristic function.

Throughout this package X = ln(F_T/F_0) is the log return of the forward, φ(u) = E[exp(iuX)] is its
characteristic function, and w = iu, so that φ(u) = E[exp(wX)].
"""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxcos.checks import Interval
from jaxcos.models import affine
from jaxcos.models.mistakes import explained
from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.pytrees import hash_of_leaves, register_fields
from jaxcos.numerics.types import BoolArray

if TYPE_CHECKING:
    from jaxcos.models.dynamics import JumpDiffusion
    from jaxcos.models.heston import Heston
    from jaxcos.models.jumps import DatedJumps, NormalJumps
    from jaxcos.models.square_root import VarianceFactor

#: In a gradient, or in `Greeks.parameters`, a field holds the derivative by that parameter.
Parameter: TypeAlias = Annotated[Any, "a float, or an array of floats in NumPy or JAX"]

CORRELATION = Interval(-1.0, 1.0)

_AFFINE_MEMBERS = ("affine_state", "affine_step")
#: The members that describe one particular `log_cf`, and would be wrong for any other.
_FACTS_OF_PHI = (
    "independent_increments",
    "moment_strip",
    "log_cf_envelope",
    "contour_angle",
    "analytic_cumulants",
    *_AFFINE_MEMBERS,
    "heston_and_jumps",
    "lognormal_vols",
    "_for_each_variance",
    "_normal_jumps",
    "_jump_diffusion",
    "_dated_jumps",
    "_current_variance",
)


@dataclass_transform(frozen_default=True)
class Model:
    """Base class of models. Annotate the parameters as fields and write `log_cf`.

    A subclass becomes a frozen dataclass and a JAX pytree whose leaves are its parameters. Every
    other member is optional: it makes the model faster or safer, or lets it price more contracts.
    A class that defines `affine_step` or `heston_and_jumps` may leave out `log_cf`, which then
    follows from that member.

    A subclass that changes its parent's `log_cf` loses the inherited members that describe the
    parent's distribution. A subclass that only adds fields keeps them.

    `a + b` is the model whose log return is the sum of two independent ones. Its `parts` are the
    tuple of them, and it has whatever members they can supply together.

    Attributes:
        domain: The `(low, high)` of each parameter. Pricing checks it, and calibration stays
            inside it.
        constants: The names of the fields that are not parameters, and so are never fitted.
        independent_increments: True if ln F has independent increments, which need not be
            stationary. Such a model prices every contract on one asset but a continuous barrier.

    Examples:
        >>> import jaxcos as jc
        >>> class Lognormal(jc.Model):
        ...     sigma: float
        ...     def log_cf(self, u, maturity):
        ...         return -0.5 * self.sigma**2 * maturity * u * (u + 1j)
        >>> Lognormal(0.2).replace(sigma=0.3)
        Lognormal(sigma=0.3)
    """

    domain: ClassVar[Mapping[str, Interval | tuple[float, float]]] = {}
    constants: ClassVar[tuple[str, ...]] = ()
    independent_increments: ClassVar[bool] = False
    # What `field_names` and `is_user_defined` report, worked out once, when the class is made.
    _field_names: ClassVar[tuple[str, ...]] = ()
    _has_user_formula: ClassVar[bool] = False
    # What `+` makes. The module `sums` sets it, since that builds on this one.
    _sum_class: ClassVar["Callable[[tuple[Model, ...]], Model]"]

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """The logarithm of the characteristic function φ of ln(F_T/F_0).

        It must be written in `jax.numpy`. It is 0 at u = −i, since F is a martingale.

        Args:
            u: A complex array of frequencies.
            maturity: One time T, in years.

        Returns:
            ln E[exp(iu ln(F_T/F_0))], in the shape of `u`.

        Examples:
            >>> import jax.numpy as jnp, jaxcos as jc
            >>> print(f"{jc.Black(0.2).log_cf(jnp.array(1 + 0j), 1.0):.2f}")
            -0.02-0.02j
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_cf(u, maturity)")

    def conditions(self) -> Mapping[str, BoolArray]:
        """Requirements on several parameters together, which `domain` cannot state.

        Returns:
            A mapping from each requirement, in words for an error message, to whether it holds.

        Examples:
            >>> import jaxcos as jc
            >>> jc.NIG(alpha=3.0, beta=-4.0, delta=0.5).conditions()["-alpha < beta"]
            False
        """
        return {}

    def log_cf_error(self, u: Array, maturity: Parameter) -> Array | None:
        """An estimate of the absolute error of a `log_cf` that is solved numerically.

        Its effect becomes part of the error of every value. A subclass keeps this member, since a
        `log_cf` that builds on its parent's has the parent's error too.

        Args:
            u: A complex array of frequencies.
            maturity: One time, in years.

        Returns:
            The error at each `u`, or None if `log_cf` is exact but for rounding.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Black(0.2).log_cf_error(1 + 0j, 1.0) is None
            True
        """
        return None

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter] | None:
        """The range of powers s for which E[(F_T/F_0)^s] is finite.

        Args:
            maturity: One time T, in years.

        Returns:
            `(low, high)`, or None to have the range found numerically. Either end may be infinite,
                and may err towards [0, 1].

        Examples:
            >>> import jaxcos as jc
            >>> jc.Kou(0.2, 1.0, 0.3, eta_up=25.0, eta_down=10.0).moment_strip(1.0)
            (-10.0, 25.0)
        """
        return None

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array | None:
        """An upper bound on ln|φ(u)| that falls as Re u grows and is exact where Re u = 0.

        It is `log_cf(u, maturity).real` if |φ| falls steadily. Jumps of nearly one size make |φ|
        fall and then rise again, and the bound must cover those revivals.

        Args:
            u: A complex array of frequencies.
            maturity: One time, in years.

        Returns:
            The bound at each `u`, or None to have |φ| sampled densely.

        Examples:
            >>> import jax.numpy as jnp, jaxcos as jc
            >>> print(f"{jc.Black(0.2).log_cf_envelope(jnp.array(1 + 0j), 1.0):.2f}")
            -0.02
        """
        return None

    def contour_angle(self) -> Parameter:
        """How far a contour of integration may turn from the real axis with `log_cf` analytic.

        Returns:
            An angle in radians, from 0 to π/4. The default of 0 keeps contours level.

        Examples:
            >>> import jaxcos as jc
            >>> round(jc.Black(0.2).contour_angle(), 4)
            0.7854
        """
        return 0.0

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array] | None:
        """The first, second and fourth cumulants of ln(F_T/F_0), in closed form.

        Args:
            maturity: The time T, in years.

        Returns:
            `(c1, c2, c4)`, or None to have them found by differentiating `log_cf`.

        Examples:
            >>> import jaxcos as jc
            >>> [round(float(c), 4) for c in jc.Black(0.2).analytic_cumulants(1.0)]
            [-0.02, 0.04, 0.0]
        """
        return None

    def affine_state(self) -> Array | None:
        """Today's state v(0) of an affine model. It goes with `affine_step`.

        Returns:
            A vector with an entry for each variance factor, or None if the model is not affine.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7).affine_state().tolist()
            [0.04]
        """
        return None

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array] | None:
        """The joint transform, over one period, of the log return and the state of an affine model.

        With X = ln F and the state v, the results satisfy

            E[exp(iu (X(end) − X(start)) + coefficient·v(end)) | v(start)]
                = exp(constant + new_coefficient·v(start)).

        A model with this member and `affine_state` prices forward starts and geometric Asians.

        Args:
            u: A complex array of frequencies.
            coefficient: A complex array with the factors on its first axis, then the axes of `u`.
            start: The time at which the period starts, in years from today.
            end: The time at which it ends.

        Returns:
            `(constant, new_coefficient)`, in the shapes of `u` and `coefficient`, or None if the
                model is not affine.

        Examples:
            One step from today, with a coefficient of 0, gives `log_cf`:

            >>> import jax.numpy as jnp, jaxcos as jc
            >>> model, u = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7), jnp.array(2 + 0j)
            >>> constant, coefficient = model.affine_step(u, jnp.zeros(1, complex), 0.0, 1.0)
            >>> bool(jnp.isclose(constant + coefficient @ model.affine_state(), model.log_cf(u, 1)))
            True
        """
        return None

    def heston_and_jumps(self) -> "tuple[Heston, Model | None] | None":
        """The two parts of a model whose log return is Heston's plus an independent one.

        A model with this member prices every contract on one asset. For a continuous barrier its
        jumps must be None, a `Merton` or a `Kou`.

        Returns:
            `(heston, jumps)`, where `jumps` is None or a model with `independent_increments`. The
                default of None says that the model is no such sum.

        Examples:
            >>> import jaxcos as jc
            >>> bates = jc.Bates(0.04, 1.5, 0.06, 0.6, -0.7, 1.0, -0.1, 0.2)
            >>> heston, jumps = bates.heston_and_jumps()
            >>> jumps
            Merton(sigma=0.0, jump_intensity=1.0, jump_mean=-0.1, jump_vol=0.2)
        """
        return None

    def lognormal_vols(self) -> tuple[Parameter, ...] | None:
        """The constant volatilities of a model that is geometric Brownian motion.

        With this member, American options and options on two assets are priced by faster methods
        that hold for the lognormal distribution only.

        Returns:
            `(sigma,)` for one asset, `(sigma_1, sigma_2, rho)` for two, or None if the model is
                not lognormal.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Black(0.2).lognormal_vols()
            (0.2,)
        """
        return None

    def shift_vol(self, shift: Parameter) -> Self | None:
        """The model with its spot volatility raised. Vega is the derivative by this shift.

        Args:
            shift: The rise in volatility, 0.01 being one vol point.

        Returns:
            The shifted model, or None if the model has no vega.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Black(0.25).shift_vol(0.25)
            Black(sigma=0.5)
        """
        return None

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        """Starting points for calibration. The arguments describe the quotes, and may be traced.

        Args:
            short_vol: The at-the-money implied vol of the first expiry.
            long_vol: The at-the-money implied vol of the last expiry.
            skew: The typical slope of implied vol against ln(K/F).

        Returns:
            Models, the likeliest first. If there are none, calibration searches for a start.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Black.first_guesses(0.3, 0.2, -0.1)
            [Black(sigma=0.25)]
        """
        return ()

    def replace(self, **changes: Parameter) -> Self:
        """A copy of the model with some fields changed.

        Args:
            **changes: The new values, by the names of their fields.

        Returns:
            A model of the same class.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Black(0.2).replace(sigma=0.3)
            Black(sigma=0.3)
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _for_each_variance(self, function: "Callable[[VarianceFactor], Array]") -> Array | None:
        """`function` of each square-root variance of a built-in affine model, on a first axis.

        With `_normal_jumps`, this tells `periods` what `affine_step` cannot: where the moments
        explode, and which part of φ needs an envelope.
        """
        return None

    def _normal_jumps(self) -> "NormalJumps | None":
        """The jumps that a built-in affine model has beside its square-root variances."""
        return None

    def _jump_diffusion(self) -> "JumpDiffusion | None":
        """The coefficients of a built-in model's pricing equation, if no public member has them."""
        return None

    def _dated_jumps(self) -> "DatedJumps | None":
        """The jumps of a model that moves on known dates only."""
        return None

    def _current_variance(self) -> Parameter | None:
        """The square of the volatility that a built-in model's `shift_vol` raises."""
        return None

    def _coarse_form(self, error: float) -> "type[Model] | None":
        """A class with the same fields whose φ is cheaper, and usually adds at most this `error`.

        The error is that of a price on a unit forward. Only a φ that is solved for has such forms.
        """
        return None

    def _source_of_phi(self) -> "Model":
        """The model whose formulas this model's `log_cf` is made from."""
        return self

    def _summands(self) -> "tuple[Model, ...]":
        """The parts of a sum. Any other model is its own only part."""
        return (self,)

    def _supplies(self, member_name: str) -> bool:
        """What `supplies` says of an instance. For a sum it depends on the parts."""
        return supplies(type(self), member_name)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return sum_of([self, other])

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        # Model's own two methods keep instances frozen. Those that `dataclass` has just added
        # would make it fail on a subclass that the user decorates as a dataclass too.
        del cls.__setattr__, cls.__delattr__
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._field_names = tuple(field.name for field in fields)
        _derive_log_cf(cls)
        _drop_inherited_facts(cls)
        _wrap_methods(cls)
        cls._has_user_formula = any(
            supplies(cls, name) and not is_built_in(_owner(cls, name))
            for name in ("log_cf", *_AFFINE_MEMBERS, "heston_and_jumps")
        )
        register_fields(cls)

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
        return hash_of_leaves(self)


def supplies(model: Model | type, member_name: str) -> bool:
    """Whether a model or a class provides an optional member, in place of `Model`'s default."""
    if isinstance(model, Model):
        return model._supplies(member_name)
    default = getattr(Model, member_name)
    member = getattr(model, member_name, default)
    if inspect.ismethod(default):  # A class method is bound anew at each look-up.
        return getattr(member, "__func__", member) is not default.__func__
    return member is not default


def summands(model: Model) -> tuple[Model, ...]:
    """The parts of a sum, none of which is a sum itself; or else the model alone."""
    return model._summands()


def sum_of(models: Sequence[Model]) -> Model:
    """The sum of one or more models."""
    parts = tuple(part for model in models for part in summands(model))
    return parts[0] if len(parts) == 1 else Model._sum_class(parts)


def field_names(model: Model | type[Model]) -> tuple[str, ...]:
    """The fields in order, which is also the order of the pytree's children."""
    return model._field_names


def interval(model: Model | type[Model], name: str) -> Interval:
    """The domain of one field: the whole line if the model states none."""
    return Interval(*model.domain.get(name, ()))


def is_built_in(cls: type) -> bool:
    """Whether the class is defined in this package."""
    return cls.__module__.partition(".")[0] == "jaxcos"


def is_user_defined(model: Model) -> bool:
    """Whether a user wrote a formula for the model's φ, which must then be checked for mistakes."""
    return model._source_of_phi()._has_user_formula


def is_inexact(model: Model) -> bool:
    """Whether the model states an error for its `log_cf`."""
    return supplies(model, "log_cf_error")


def heston_and_jumps_of(model: Model) -> "tuple[Heston, Model | None]":
    """The model's `heston_and_jumps`, with a TypeError if a user's returns something else."""
    name = type(model).__name__
    match model.heston_and_jumps():
        case (heston, jumps) if _is_heston(heston):
            if jumps is None or (isinstance(jumps, Model) and jumps.independent_increments):
                return heston, jumps
            raise TypeError(
                f"{name}.heston_and_jumps must return as its jumps None or a model with "
                f"independent_increments = True, got a {type(jumps).__name__}"
            )
    raise TypeError(
        f"{name}.heston_and_jumps must return the pair (heston, jumps), where heston is a "
        "jaxcos.Heston with its own log_cf"
    )


def _is_heston(part: object) -> bool:
    """Whether this is Heston's model: the only built-in one whose parts include no jumps."""
    if not isinstance(part, Model) or is_user_defined(part):
        return False
    parts = part.heston_and_jumps()
    return parts is not None and parts[1] is None


def _owner(cls: type, name: str) -> type:
    """The class whose body defines the member that `cls` has under this name."""
    return next(ancestor for ancestor in cls.__mro__ if name in vars(ancestor))


def _overridden_bases(cls: type, name: str) -> list[type]:
    """The direct bases that supply a member which `cls` takes from elsewhere."""
    return [
        base
        for base in cls.__bases__
        if supplies(base, name) and _owner(base, name) is not _owner(cls, name)
    ]


def _derive_log_cf(cls: type[Model]) -> None:
    """Make `log_cf` follow from the class's dynamics, if it is missing or describes other ones."""
    if "log_cf" in vars(cls) or _overridden_bases(cls, "log_cf"):
        return
    for members, formula in (
        (_AFFINE_MEMBERS, affine.log_cf_of_one_step),
        (("heston_and_jumps",), _log_cf_of_parts),
    ):
        is_missing = not supplies(cls, "log_cf")
        is_outdated = any(_overridden_bases(cls, name) for name in members)
        if (is_missing or is_outdated) and all(supplies(cls, name) for name in members):
            cls.log_cf = formula  # type: ignore[method-assign, assignment]
            return


def _log_cf_of_parts(model: Model, u: Array, maturity: Parameter) -> Array:
    """ln φ of a model that gives `heston_and_jumps`, whose parts are independent."""
    heston, jumps = heston_and_jumps_of(model)
    diffusion = heston.log_cf(u, maturity)
    return diffusion if jumps is None else diffusion + jumps.log_cf(u, maturity)


def _drop_inherited_facts(cls: type[Model]) -> None:
    """A parent's facts about its own φ would be silently wrong for a subclass with another φ."""
    # A new step is taken from the inherited state, and a derived `log_cf` needs both members.
    keeps_affine = "affine_step" in vars(cls) or cls.log_cf is affine.log_cf_of_one_step
    for base in _overridden_bases(cls, "log_cf"):
        for name in _FACTS_OF_PHI:
            is_inherited = _owner(cls, name) in base.__mro__
            if is_inherited and not (keeps_affine and name in _AFFINE_MEMBERS):
                setattr(cls, name, getattr(Model, name))


def _wrap_methods(cls: type[Model]) -> None:
    """Give built-in formulas NumPy's promotion rules, and a user's formulas clearer errors."""
    wrap = standard_promotion if is_built_in(cls) else explained
    for name in ("log_cf", "log_cf_error", "shift_vol", "conditions", *_FACTS_OF_PHI):
        method = vars(cls).get(name)
        if inspect.isfunction(method) and supplies(cls, name):
            setattr(cls, name, wrap(method))


class AnalyticModel(Model):
    """A model whose |φ| falls steadily and whose singularities all lie on the imaginary axis."""

    def log_cf_envelope(self, u: Array, maturity: Parameter) -> Array:
        return self.log_cf(u, maturity).real

    def contour_angle(self) -> Parameter:
        return math.pi / 4
