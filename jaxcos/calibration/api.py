"""`calibrate`: check the arguments, run the compiled fit, and hand back a `Fit`."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcos import checks
from jaxcos.calibration.chart import Chart
from jaxcos.calibration.fit import Fit, Status, on_host
from jaxcos.calibration.implicit import solve
from jaxcos.calibration.losses import DEFAULT_METHOD, Loss, quotes_for
from jaxcos.calibration.marquardt import levenberg_marquardt
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.recipe import Recipe
from jaxcos.calibration.space import as_array, check_names, leaves, make_space
from jaxcos.calibration.starts import guess_starts, start_vectors, with_fixed
from jaxcos.calibration.table import Table, tabulate
from jaxcos.calibration.uncertainty import assess
from jaxcos.contracts import check_method
from jaxcos.market.quotes import Quotes
from jaxcos.meshes import call_on_mesh
from jaxcos.methods.base import Method
from jaxcos.models.base import Model, field_names

if TYPE_CHECKING:
    import optax

MAX_STEPS, PRIOR_WEIGHT = 500, 1e-4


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
    converge warns.

    Args:
        model: A class, which finds its own starts, or an instance to start from.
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
    recipe = _recipe(optimizer)
    if max_steps is None:
        max_steps = MAX_STEPS if optimizer is None else 5000
    posed = pose(model, quotes, loss, fixed, bounds, feller, prior, prior_weight, max_steps, method)
    _, fit = call_on_mesh(lambda posed: (None, _fit(recipe, posed)), posed)
    return finish(fit, posed, len(quotes))


class Posed(NamedTuple):
    """The checked arguments of the compiled fit."""

    problem: Problem
    starts: list[Model]
    max_steps: Any


def pose(
    model: Model | type[Model],
    quotes: Quotes,
    loss: Loss,
    fixed: Mapping[str, Any] | None,
    bounds: Mapping[str, tuple[Any, Any]] | None,
    feller: bool,
    prior: Model | Fit | None,
    prior_weight: float,
    max_steps: int,
    method: Method = DEFAULT_METHOD,
) -> Posed:
    check_method(method)
    weight = as_array(checks.as_real("prior_weight", prior_weight))
    if not checks.is_traced(weight) and not (weight.ndim == 0 and 0 <= weight < np.inf):
        raise ValueError(f"prior_weight must be a finite number >= 0, got {prior_weight}")
    if not checks.is_traced(max_steps):
        if not isinstance(max_steps, numbers.Integral) or not 0 < max_steps < 2**31:
            raise ValueError(f"max_steps must be a positive integer, got {max_steps!r}")
        max_steps = int(max_steps)
    table, fixed = tabulate(quotes), {} if fixed is None else fixed
    starts = _starts(model, table, fixed)
    space = make_space(starts[0], fixed, {} if bounds is None else bounds, feller)
    prior = _checked_prior(prior.model if isinstance(prior, Fit) else prior, starts[0])
    problem = Problem(space, table, quotes_for(loss, quotes), prior, weight, loss, method)
    return Posed(problem, starts, max_steps)


def fit_by_default(posed: Posed) -> Fit:
    """The step between `pose` and `finish`, which the command line keeps compiled on disk."""
    return _fit(_recipe(None), posed)


def finish(fit: Fit, posed: Posed, count: int) -> Fit:
    """Cut off the padding, turn vectors into models, and warn of a concrete fit that failed.

    Outside the compiled program this is free, whereas inside each slice is a kernel to compile.
    """
    traced, spread = any(map(checks.is_traced, jax.tree.leaves(fit))), posed.problem.space.spread
    fit = fit if traced else jax.device_get(fit)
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
        checks.check_model(posed.starts[0])
    if not fit.converged:
        checks.warn(f"the fit of {type(fit.model).__name__} {fit.message}")
    return on_host(fit)


def _starts(model: Any, table: Table, fixed: Mapping[str, Any]) -> list[Model]:
    is_class = isinstance(model, type) and issubclass(model, Model)
    if not is_class and not isinstance(model, Model):
        raise TypeError(f"model must be a Model class or instance, such as Heston, got {model!r}")
    names = field_names(model) if is_class else [leaf.name for leaf in leaves(model)]
    check_names("fixed", fixed, list(names))
    fixed = {name: as_array(checks.as_real(f"fixed[{name!r}]", v)) for name, v in fixed.items()}
    starts = guess_starts(model, table, fixed) if is_class else [model]
    # The guesses were made without derivatives, which the fixed values keep.
    starts = [jax.tree.map(as_array, with_fixed(start, fixed)) for start in starts]
    if is_class:
        for name, value, (low, high, is_open), _ in leaves(starts[0]):
            if name in fixed and not checks.is_traced(value):
                on_end = (value == low) | (value == high)
                if not np.all((low < value) & (value < high) | on_end & (not is_open)):
                    raise ValueError(f"fixed[{name!r}] is {value}, outside ({low:g}, {high:g})")
    else:
        checks.check_model(starts[0])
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
    checks.check_model(prior)
    return prior


def _recipe(optimizer: Any) -> Recipe:
    import optax

    if optimizer is None:
        optimizer = levenberg_marquardt()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), got {optimizer!r}")
    return Recipe(optax.with_extra_args_support(optimizer))


@jax.jit
def _fit(recipe: Recipe, posed: Posed) -> Fit:
    problem, starts, max_steps = posed
    space, table = problem.space, problem.table
    vectors = start_vectors(*lax.stop_gradient((starts, space)))
    solution = solve(recipe.optimizer, problem, vectors, max_steps)
    best, chart = solution.best, Chart(*space.box(), solution.scale)

    residuals = jnp.where(table.real, best.vols - table.vol, 0)
    mean_square = jnp.sum(residuals**2) / table.real.sum()
    exact = mean_square == 0
    errors, at_bound, undetermined = assess(*lax.stop_gradient((problem, chart, best)))
    return Fit(
        model=space.model(chart.values(best.point)),
        rmse=jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, mean_square))),
        converged=solution.status == Status.CONVERGED.value,
        steps=solution.steps,
        residuals=residuals,
        standard_errors=errors,
        at_bound=at_bound,
        undetermined=undetermined,
        status=solution.status,
    )
