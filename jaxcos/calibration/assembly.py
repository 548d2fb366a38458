"""From a checked problem to its `Fit`: run the search, judge the result, and assemble the fields.

`xp` is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

import dataclasses
from functools import partial

import jax
import numpy as np

from jaxcos import checks
from jaxcos.calibration.defects import STATUS_OF_DEFECT, Defect
from jaxcos.calibration.diagnosis import diagnose
from jaxcos.calibration.fit import Fit, with_plain_numbers
from jaxcos.calibration.implicit import with_derivatives
from jaxcos.calibration.optimizers import Optimizer
from jaxcos.calibration.problem import Problem
from jaxcos.calibration.search import StepLimit, search
from jaxcos.calibration.starts import fallback_starts, make_starts
from jaxcos.calibration.status import Status
from jaxcos.calibration.uncertainty import estimate_uncertainty
from jaxcos.market.quotes import Quotes
from jaxcos.models.base import Model
from jaxcos.models.names import title
from jaxcos.models.validity import check_model
from jaxcos.numerics.arrays import (
    is_traced,
    namespace,
    numpy_or_jit,
    safe_sqrt,
    stop_gradient,
    tree_where,
)


@partial(numpy_or_jit, static=(0, 1))
def run_fit(
    optimizer: Optimizer,
    with_fallbacks: bool,
    problem: Problem,
    models: list[Model],
    limit: StepLimit,
) -> Fit:
    """The fit from the starts `models`, with padded residuals and a vector for each uncertainty.

    On concrete values the search runs in Python and NumPy, and only the pricer is compiled.
    """
    space, targets = problem.space, problem.targets
    fallbacks = fallback_starts(models[0], targets) if with_fallbacks else []
    starts = make_starts(*stop_gradient((models, fallbacks, space)))
    xp = namespace(starts.vectors)
    constant = stop_gradient(problem)
    free, held, steps = search(optimizer, constant, starts, limit)

    # The free fit is the one diagnosed, since held parameters could hide a mistake in the quotes.
    size, can_hold = starts.typical_size, held.coordinates.is_held.any()
    uncertainty = estimate_uncertainty(constant, free.coordinates, free.best, size)
    diagnosis = diagnose(constant, free.best, size, uncertainty.undetermined, can_hold)
    has_defect = diagnosis.cause != Defect.NONE.value
    holds = can_hold & ~has_defect
    found = tree_where(holds, held, free)
    if xp is not np or holds:
        uncertainty = estimate_uncertainty(constant, found.coordinates, found.best, size)
    if xp is not np:
        found = with_derivatives(problem, found)
    # The search saw the bounds as constants, but the fit is differentiable by them.
    low, high = space.box()
    vector = found.coordinates._replace(low=low, high=high).values(found.best.point)

    residuals = xp.where(targets.is_quote, found.best.vols - targets.vol, 0)
    mean_square = xp.sum(residuals**2) / targets.is_quote.sum(dtype=residuals.dtype)
    weighted_square = xp.sum(targets.weight * xp.where(targets.weight > 0, residuals, 0) ** 2)

    # A defect sets the status only at a minimum. A search that ended short of one keeps its own.
    at_minimum = (found.status == Status.CONVERGED.value) | (
        found.status == Status.INACCURATE.value
    )
    statuses = np.array([STATUS_OF_DEFECT[defect] for defect in Defect], np.int32)
    status = xp.where(at_minimum & has_defect, xp.asarray(statuses)[diagnosis.cause], found.status)
    return Fit(
        model=space.model(vector),
        rmse=safe_sqrt(mean_square),
        converged=status == Status.CONVERGED.value,
        steps=steps,
        residuals=residuals,
        standard_errors=uncertainty.standard_errors,
        at_bound=uncertainty.at_bound,
        undetermined=uncertainty.undetermined,
        status=status,
        weighted_rmse=safe_sqrt(weighted_square),
        _doubt=diagnosis,
        held=found.coordinates.is_held,
    )


def finish_fit(fit: Fit, problem: Problem, start: Model, quotes: Quotes) -> Fit:
    """Cut off the padding, turn vectors into models, and warn of a concrete fit that failed."""
    traced = any(map(is_traced, jax.tree.leaves(fit)))
    fit = dataclasses.replace(
        fit,
        residuals=fit.residuals[: len(quotes)],
        standard_errors=problem.space.as_model(fit.standard_errors, where_fixed=0),
        at_bound=problem.space.as_model(fit.at_bound, where_fixed=False),
        undetermined=problem.space.as_model(fit.undetermined, where_fixed=False),
        held=problem.space.as_model(fit.held, where_fixed=False),
    )
    if traced:
        return fit
    if fit.status == Status.NO_START:
        # If the start is invalid, the error that says why is of more use than a warning.
        check_model(start)
    if not fit.converged:
        checks.warn(f"the fit of {title(fit.model)} {fit.message}")
    return with_plain_numbers(dataclasses.replace(fit, market=quotes.market))
