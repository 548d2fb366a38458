"""`calibrate`: check the arguments, and set up the problem and its starts."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcos import checks
from jaxcos.calibration.assembly import finish_fit, run_fit
from jaxcos.calibration.fit import Fit
from jaxcos.calibration.losses import DEFAULT_TOL, Loss, quotes_for
from jaxcos.calibration.optimizers import as_optimizer
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.search import StepLimit
from jaxcos.calibration.space import Bounds, Leaf, as_array, leaves, make_space, with_standard_names
from jaxcos.calibration.starts import first_starts
from jaxcos.calibration.targets import Targets, make_targets
from jaxcos.engine.devices import call_on_mesh
from jaxcos.market.quotes import Quotes, years_to
from jaxcos.methods.base import Method
from jaxcos.models.base import Model, summands
from jaxcos.models.dynamics import is_events
from jaxcos.models.events import Events
from jaxcos.models.names import Parts, by_part, classes_of, standard_name, title
from jaxcos.models.validity import check_model, require_one_asset
from jaxcos.numerics.arrays import (
    is_traced,
    on_host,
    standard_promotion,
)
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.pricing.diagnosis import check_normalisation
from jaxcos.pricing.tolerance import choose_method
from jaxcos.term_structure.calendar import as_days, is_date

if TYPE_CHECKING:
    import optax

# Levenberg–Marquardt usually needs tens of steps. The rest are for flat valleys, such as the one
# that Bates's model has on a chain of calls alone.
MAX_STEPS = 500
# An optimiser that the caller passes may be of first order, and then needs many more steps.
_MAX_STEPS_OF_OPTAX = 5000
# At this weight, doubling one parameter costs as much as an RMSE of one vol point, 0.01².
PRIOR_WEIGHT = 1e-4


@standard_promotion
def calibrate(
    model: Model | type[Model] | tuple[type[Model], ...],
    quotes: Quotes,
    *,
    events: FloatArray | Sequence[datetime.date | str] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    loss: Loss = "vol",
    fixed: Mapping[str, FloatArray] | None = None,
    bounds: Bounds | None = None,
    feller: bool = False,
    prior: Model | Fit | None = None,
    prior_weight: float = PRIOR_WEIGHT,
    max_steps: int | None = None,
    method: Method | None = None,
    tol: float | None = None,
) -> Fit:
    """Fit a model to quotes by weighted least squares.

    If the quotes have one expiry, or the search runs off or fails to converge, parameters that the
    quotes do not determine are held at ordinary values where that costs little. `Fit.held` says
    which.

    The call works under `jit`, `vmap` and `shard_map`. The fitted model, `rmse` and `residuals`
    are differentiable by the quotes, the fixed values, the bounds and the prior.

    Args:
        model: A model class, which finds its own starts, or an instance to start from. If the
            search from an instance stalls or diverges, the class's starts are tried too. A tuple of
            classes, as `(Heston, Kou)`, stands for their sum.
        quotes: The European options to fit, with their weights.
        events: Times in years of jumps on known dates, such as earnings; or those dates, if the
            quotes were read with theirs. The fit is then of `model + Events(times, vols)`, with a
            vol for each.
        optimizer: Any optax optimiser. The default is `levenberg_marquardt()`.
        loss: "vol" for errors in implied vol, "price" for errors in price over the quote's vega,
            or a function `(model_vols, quotes)` that gives each quote's error.
        fixed: Parameters to hold at given values, as `{"kappa": 2.0}`. Here and in `bounds`, a
            name that two parts of a sum share is qualified, as "kou.sigma".
        bounds: The least and greatest value of some parameters, as `{"rho": (-0.9, 0.0)}`. None
            leaves that side at the model's own limit.
        feller: Whether to keep Feller's condition, 2κθ ≥ σ².
        prior: An earlier model or fit to pull the parameters towards.
        prior_weight: The objective gains this weight times the sum of the parameters' squared
            relative changes from `prior`.
        max_steps: The most steps from each start. The default is 500, or 5,000 if `optimizer` is
            given.
        method: The pricing method. The default is `AdaptiveCOS(tol=1e-8)`.
        tol: The tolerance of the prices, for the default method. It is not the optimiser's
            stopping rule. Give `tol` or `method`, not both.

    Returns:
        The fitted model, its errors, and whether it converged. A fit that did not converge is
            returned too.

    Raises:
        TypeError: If `model`, `quotes`, `optimizer`, `prior` or `method` is of the wrong type.
        ValueError: If a name is no parameter of the model, a value is outside its domain, nothing
            is left to fit, or both `tol` and `method` are given.

    Warns:
        AccuracyWarning: If a concrete call does not converge, or ends at a minimum that is not
            worth using. The text is `Fit.message`. A traced call cannot warn.

    Examples:
        >>> import jaxcos as jc
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> fit = jc.calibrate(jc.Black, quotes)
        >>> print(f"{fit.model.sigma:.4f} {fit.rmse:.4f} {fit.converged}")
        0.2000 0.0200 True
    """
    limit = _step_limit(max_steps, has_optimizer=optimizer is not None)
    stepper = as_optimizer(optimizer)
    method = choose_method(method, tol, DEFAULT_TOL)
    weight = _checked_prior_weight(prior_weight)
    targets = make_targets(quotes)
    parts, fixed = _checked_parts(
        model, _event_times(events, quotes), {} if fixed is None else fixed
    )
    starts = _checked_starts(parts, targets, fixed)
    if on_host((starts, targets)):
        check_normalisation(starts[0], targets.maturity)
    space = make_space(starts[0], fixed, {} if bounds is None else bounds, feller)
    prior = _checked_prior(prior, starts[0])
    problem = Problem(space, targets, quotes_for(loss, quotes), prior, weight, loss, method)

    def run(problem: Problem, starts: list[Model], limit: StepLimit) -> tuple[None, Fit]:
        # `call_on_mesh` shards the first result and replicates the second, as a fit must be.
        return None, run_fit(stepper, isinstance(model, Model), problem, starts, limit)

    _, fit = call_on_mesh(run, problem, starts, limit)
    return finish_fit(fit, problem, starts[0], quotes)


def _step_limit(max_steps: IntArray | None, has_optimizer: bool) -> StepLimit:
    set_by_caller = np.bool_(max_steps is not None or has_optimizer)
    if max_steps is None:
        max_steps = _MAX_STEPS_OF_OPTAX if has_optimizer else MAX_STEPS
    if not is_traced(max_steps):
        # The search counts its steps in 32 bits.
        if not isinstance(max_steps, numbers.Integral) or not 0 < int(max_steps) < 2**31:
            raise ValueError(f"max_steps must be a positive integer, got {max_steps!r}")
        max_steps = int(max_steps)
    return StepLimit(max_steps, set_by_caller)


def _checked_prior_weight(prior_weight: FloatArray) -> FloatArray:
    weight = as_array(checks.as_real("prior_weight", prior_weight))
    if not is_traced(weight) and not (weight.ndim == 0 and 0 <= weight < np.inf):
        raise ValueError(f"prior_weight must be a finite number >= 0, got {prior_weight}")
    return weight


def _event_times(events: FloatArray | None, quotes: Quotes) -> FloatArray:
    """A vector of years, which is empty if there are no events."""
    if events is None:
        return ()
    if not is_traced(events):
        events = [
            years_to(quotes, as_days("events", event).item()) if is_date(event) else event
            for event in (events if isinstance(events, list | tuple) else np.atleast_1d(events))
        ]
    return checks.vector("events", events)


def _checked_parts(
    model: object, times: FloatArray, fixed: Mapping[str, FloatArray]
) -> tuple[Parts, dict[str, FloatArray]]:
    """The instances and classes whose sum is fitted, and `fixed` with the events' times added."""
    parts: list[Model | type[Model]] = []
    if isinstance(model, Model):
        parts += summands(model)
    else:
        parts += model if isinstance(model, tuple) else [model]  # type: ignore[list-item]
        if not parts or not all(isinstance(cls, type) and issubclass(cls, Model) for cls in parts):
            raise TypeError(
                f"model must be a Model class or instance, such as Heston, got {model!r}"
            )
    for part in parts:
        require_one_asset(part)

    if len(times):
        if any(map(is_events, parts)):
            raise ValueError(
                "the model has Events already: leave out events=, or give the model without them"
            )
        checks.POSITIVE.check("events", times)
        parts.append(Events)
    fixed = with_standard_names("fixed", fixed, parts)
    fixed = {name: as_array(checks.as_real(f"fixed[{name!r}]", v)) for name, v in fixed.items()}
    if len(times):
        fixed[standard_name(parts, "events.times")] = as_array(times)
    return parts, fixed


def _checked_starts(parts: Parts, targets: Targets, fixed: Mapping[str, FloatArray]) -> list[Model]:
    """The models to start from, with their `fixed` values: a class's guesses, or the instance."""
    fixed_by_part = by_part(parts, fixed)
    for part, own in zip(parts, fixed_by_part, strict=True):
        if isinstance(part, type) and is_events(part) and "times" not in own:
            raise ValueError(
                "the times of Events are never fitted: give them as events= (--events)"
            )
    starts = first_starts(parts, targets, fixed)
    for part, start, own in zip(parts, summands(starts[0]), fixed_by_part, strict=True):
        if isinstance(part, Model):
            check_model(start)
            continue
        # A guess that a fixed value makes invalid is moved later, so only that value is checked.
        for leaf in leaves(start):
            if leaf.name in own and not is_traced(leaf.value):
                _check_fixed_value(leaf)
    return starts


def _check_fixed_value(leaf: Leaf) -> None:
    value, low, high = leaf.value, leaf.domain.low, leaf.domain.high
    if not np.all(leaf.domain.holds(value)):
        raise ValueError(f"fixed[{leaf.name!r}] is {value}, outside ({low:g}, {high:g})")


def _checked_prior(prior: Model | Fit | None, start: Model) -> Model | None:
    given = prior.model if isinstance(prior, Fit) else prior
    if given is None:
        return None
    if not isinstance(given, Model) or classes_of(given) != classes_of(start):
        raise TypeError(f"prior must be a {title(start)} or its Fit, got {given!r:.80}")
    model = jax.tree.map(as_array, given)
    for of_prior, of_start in zip(leaves(model), leaves(start), strict=True):
        if of_prior.value.shape != of_start.value.shape:
            raise ValueError(f"prior's {of_start.name} must have the shape {of_start.value.shape}")
    check_model(model)
    return model
