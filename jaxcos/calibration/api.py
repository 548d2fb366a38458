"""`calibrate`: check the arguments, run the fit, and hand back a `Fit`."""

import dataclasses
import numbers
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcos import checks
from jaxcos.calibration.coordinates import Coordinates
from jaxcos.calibration.diagnosis import diagnose
from jaxcos.calibration.doubts import STATUSES
from jaxcos.calibration.fit import Fit, with_plain_numbers
from jaxcos.calibration.implicit import solve
from jaxcos.calibration.losses import DEFAULT_METHOD, Loss, quotes_for
from jaxcos.calibration.optimizers import as_value
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.search import Budget, search
from jaxcos.calibration.space import as_array, check_names, leaves, make_space
from jaxcos.calibration.starts import guess_starts, make_starts, reserve_starts, with_fixed
from jaxcos.calibration.status import Status
from jaxcos.calibration.targets import Targets, make_targets
from jaxcos.calibration.uncertainty import assess
from jaxcos.engine.devices import call_on_mesh
from jaxcos.market.quotes import Quotes
from jaxcos.methods.base import Method
from jaxcos.models.base import Model, field_names
from jaxcos.models.validity import check_model, require_one_asset
from jaxcos.numerics.arrays import (
    is_traced,
    namespace,
    numpy_or_jit,
    on_host,
    standard_promotion,
    stop_gradient,
)
from jaxcos.pricing.diagnosis import check_normalisation
from jaxcos.pricing.tolerance import choose_method

if TYPE_CHECKING:
    import optax

MAX_STEPS, PRIOR_WEIGHT = 500, 1e-4


@standard_promotion
def calibrate(
    model: Model | type[Model],
    quotes: Quotes,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    loss: Loss = "vol",
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    feller: bool = False,
    prior: Model | Fit | None = None,
    prior_weight: float = PRIOR_WEIGHT,
    max_steps: int | None = None,
    method: Method = DEFAULT_METHOD,
) -> Fit:
    """Fit a model to quotes by weighted least squares.

    It works under `jit`, `vmap` and `shard_map`. The fitted model, `rmse` and `residuals` are
    differentiable by the quotes and by every other number given. A concrete call that does not
    converge warns, as does one that ends at a minimum not worth using: see `Fit.message`.

    Args:
        model: A class, which finds its own starts, or an instance to start from. If the search
            from an instance strays, the class's starts are tried too.
        optimizer: Any optax optimiser. The default is `levenberg_marquardt()`.
        loss: "vol" for errors in implied vol, "price" for errors in price over the quote's vega,
            or a function `(model_vols, quotes)` that gives each quote's error.
        fixed: Parameters to hold, as {"kappa": 2.0}.
        bounds: As {"rho": (-0.9, 0.0)}. None leaves that side at the model's own limit.
        feller: Whether to keep 2κθ ≥ σ².
        prior: An earlier model or fit. The objective gains `prior_weight` times the sum of the
            parameters' squared relative changes from it.
        max_steps: For each start. By default 500, or 5,000 for an optimiser that is passed.

    >>> import jaxcos as jc
    >>> quotes = jc.Quotes(strike=[90, 110], maturity=0.5, forward=100, implied_vol=[0.22, 0.18])
    >>> fit = jc.calibrate(jc.Black, quotes)
    >>> print(f"{fit.model.sigma:.4f} {fit.rmse:.4f} {fit.converged}")
    0.2000 0.0200 True
    """
    # A search that the caller cuts short is not one that strayed.
    limited = max_steps is not None or optimizer is not None
    if max_steps is None:
        max_steps = MAX_STEPS if optimizer is None else 5000
    optimizer = as_value(optimizer)
    choose_method(method, None, 1e-8)
    weight = as_array(checks.as_real("prior_weight", prior_weight))
    if not is_traced(weight) and not (weight.ndim == 0 and 0 <= weight < np.inf):
        raise ValueError(f"prior_weight must be a finite number >= 0, got {prior_weight}")
    if not is_traced(max_steps):
        if not isinstance(max_steps, numbers.Integral) or not 0 < max_steps < 2**31:
            raise ValueError(f"max_steps must be a positive integer, got {max_steps!r}")
        max_steps = int(max_steps)
    targets, fixed = make_targets(quotes), {} if fixed is None else fixed
    starts = _starts(model, targets, fixed)
    if on_host((starts, targets)):
        check_normalisation(starts[0], targets.maturity)
    space = make_space(starts[0], fixed, {} if bounds is None else bounds, feller)
    prior = _checked_prior(prior.model if isinstance(prior, Fit) else prior, starts[0])
    problem = Problem(space, targets, quotes_for(loss, quotes), prior, weight, loss, method)
    budget = Budget(max_steps, np.bool_(limited))
    _, fit = call_on_mesh(
        lambda *posed: (None, _fit(optimizer, isinstance(model, Model), *posed)),
        *(problem, starts, budget),
    )
    return _finish(fit, problem, starts[0], len(quotes))


def _finish(fit: Fit, problem: Problem, start: Model, count: int) -> Fit:
    """Cut off the padding, turn vectors into models, and warn of a concrete fit that failed."""
    traced, spread = any(map(is_traced, jax.tree.leaves(fit))), problem.space.spread
    fit = dataclasses.replace(
        fit,
        residuals=fit.residuals[:count],
        standard_errors=spread(fit.standard_errors, 0),
        at_bound=spread(fit.at_bound, False),
        undetermined=spread(fit.undetermined, False),
    )
    if traced:
        return fit
    if fit.status == Status.NO_START:
        check_model(start)
    if not fit.converged:
        checks.warn(f"the fit of {type(fit.model).__name__} {fit.message}")
    return with_plain_numbers(fit)


def _starts(model: Any, targets: Targets, fixed: Mapping[str, Any]) -> list[Model]:
    is_class = isinstance(model, type) and issubclass(model, Model)
    if not is_class and not isinstance(model, Model):
        raise TypeError(f"model must be a Model class or instance, such as Heston, got {model!r}")
    require_one_asset(model)
    names = field_names(model) if is_class else [leaf.name for leaf in leaves(model)]
    check_names("fixed", fixed, list(names))
    fixed = {name: as_array(checks.as_real(f"fixed[{name!r}]", v)) for name, v in fixed.items()}
    starts = guess_starts(model, targets, fixed) if is_class else [model]
    # The guesses were made without derivatives, which the fixed values keep.
    starts = [jax.tree.map(as_array, with_fixed(start, fixed)) for start in starts]
    if is_class:
        for name, value, (low, high, is_open), _ in leaves(starts[0]):
            if name in fixed and not is_traced(value):
                on_end = (value == low) | (value == high)
                if not np.all((low < value) & (value < high) | on_end & (not is_open)):
                    raise ValueError(f"fixed[{name!r}] is {value}, outside ({low:g}, {high:g})")
    else:
        check_model(starts[0])
    return starts


def _checked_prior(prior: Any, start: Model) -> Model | None:
    if prior is None:
        return None
    if type(prior) is not type(start):
        raise TypeError(f"prior must be a {type(start).__name__} or its Fit, got {prior!r:.80}")
    prior = jax.tree.map(as_array, prior)
    for before, now in zip(leaves(prior), leaves(start), strict=True):
        if before.value.shape != now.value.shape:
            raise ValueError(f"prior's {now.name} must have the shape {now.value.shape}")
    check_model(prior)
    return prior


@partial(numpy_or_jit, static=(0, 1))
def _fit(
    optimizer: Any, with_reserves: bool, problem: Problem, models: list[Model], budget: Budget
) -> Fit:
    """On concrete values the host takes the steps, and only the pricer is compiled."""
    space, targets = problem.space, problem.targets
    reserves = reserve_starts(models[0], targets) if with_reserves else []
    starts = make_starts(*stop_gradient((models, reserves, space)))
    xp = namespace(starts.vectors)
    solution = (search if xp is np else solve)(optimizer, problem, starts, budget)
    best, coordinates = solution.best, Coordinates(*space.box(), solution.scale)

    residuals = xp.where(targets.real, best.vols - targets.vol, 0)
    mean_square = xp.sum(residuals**2) / targets.real.sum(dtype=residuals.dtype)
    weighted = xp.sum(targets.weight * xp.where(targets.weight > 0, residuals, 0) ** 2)
    vector = coordinates.values(best.point)
    errors, at_bound, undetermined = assess(*stop_gradient((problem, coordinates, best)))
    doubt = diagnose(*stop_gradient((problem, residuals, vector, starts.usual, undetermined)))
    ended = (solution.status == Status.CONVERGED.value) | (
        solution.status == Status.INACCURATE.value
    )
    doubted = xp.asarray(np.array(STATUSES, np.int32))[doubt.cause]
    status = xp.where(ended & (doubt.cause > 0), doubted, solution.status)
    return Fit(
        model=space.model(vector),
        rmse=_root(mean_square),
        converged=status == Status.CONVERGED.value,
        steps=solution.steps,
        residuals=residuals,
        standard_errors=errors,
        at_bound=at_bound,
        undetermined=undetermined,
        status=status,
        weighted_rmse=_root(weighted),
        _doubt=doubt,
    )


def _root(square: Any) -> Any:
    """With a finite derivative at an exact fit."""
    xp, exact = namespace(square), square == 0
    return xp.where(exact, 0, xp.sqrt(xp.where(exact, 1, square)))
