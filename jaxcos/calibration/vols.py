"""A model's vols at the quotes of a fit."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.calibration.targets import Targets
from jaxcos.engine.evaluate import evaluate
from jaxcos.engine.programs import Program
from jaxcos.methods.base import Method
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.models.validity import model_is_valid, require_single_model
from jaxcos.numerics.arrays import constant, epsilon, namespace, numpy_or_jit, on_host
from jaxcos.products.vols import vol_of_estimate, vol_with_slope

_FREQUENCIES = 4.0 ** np.arange(-1, 6)


def model_vols(model: Model, targets: Targets, method: Method) -> Any:
    """NaN if the model is invalid."""
    estimate, valid = _estimate(model, targets, method)
    return _nan_unless(valid, vol_of_estimate(estimate, targets.z, targets.maturity))


def vols_with_slopes(
    model: Model, targets: Targets, method: Method, leaves: tuple[int, ...]
) -> tuple[Any, Any, Any]:
    """`model_vols`, their Jacobian by `leaves`, and whether they are accurate enough to fit."""
    estimate, valid = _estimate(model, targets, method, leaves)
    vols, slope = vol_with_slope(estimate, targets.z, targets.maturity)
    accurate = valid
    if method.adaptive:
        # A price that misses the pricer's tolerance is harmless if its vol is right to 0.01 points.
        error = slope * (estimate.range_error + estimate.series_error)
        harmless = (vols > 0) & (error < max(1e-4, 1e5 * epsilon()))
        accurate = (estimate.converged | harmless | (targets.weight == 0)).all()
    return _nan_unless(valid, vols), (slope * estimate.columns[1:]).T, accurate


def is_distribution(model: Model, maturity: Any) -> Any:
    """Whether |φ| ≤ 1 at a few points: all that can be asked of a model that states no domain."""
    if on_host((model, maturity)):
        return np.asarray(_is_distribution_program(None, (model, maturity)))
    return _is_distribution(None, (model, maturity))


@partial(numpy_or_jit, static=(0,))
def _is_distribution(_: None, numbers: tuple[Model, Array]) -> Array:
    model, maturity = numbers
    require_single_model(model)
    log_cf = model.log_cf(jnp.asarray(_FREQUENCIES, complex), maturity)
    return jnp.all(log_cf.real <= 1e3 * epsilon())


_is_distribution_program = Program(_is_distribution)


def _estimate(
    model: Model, targets: Targets, method: Method, leaves: tuple[int, ...] = ()
) -> tuple[Solution, Any]:
    valid = model_is_valid(constant(model))
    if not model.domain:
        valid = valid & is_distribution(constant(model), targets.maturity.max())
    z, maturity = (
        namespace(valid, targets.z).where(valid & targets.real, targets.z, np.nan),
        targets.maturity,
    )
    if not on_host((model, targets)):
        return evaluate(
            model, maturity, z, method, wings=True, by_leaves=leaves, runs=targets.runs
        ), valid
    # The host's programs serve any number of quotes, so the padding need not be priced.
    count = targets.real.sum()
    found = evaluate(model, maturity[:count], z[:count], method, wings=True, by_leaves=leaves)
    return jax.tree.map(partial(_padded, size=len(z)), found), valid


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


@numpy_or_jit
def _nan_unless(valid: Any, vols: Any) -> Any:
    return vols * namespace(vols).where(valid, vols.dtype.type(1), np.nan)
