"""What a fit minimises."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos import checks
from jaxcos.black import log_vega, otm_price
from jaxcos.calibration.table import Table, tabulate
from jaxcos.contracts import check_method
from jaxcos.market.quotes import Quotes
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import Method, epsilon
from jaxcos.methods.evaluate import evaluate
from jaxcos.models.base import Model
from jaxcos.vols import vol_of_estimate

Loss: TypeAlias = str | Callable[[Array, Quotes], Array]

DEFAULT_METHOD = AdaptiveCOS(tol=1e-8)
# Relative to F√T. Without a floor, one far quote's price error could outweigh all the others.
_LEAST_VEGA = 1e-4
_FREQUENCIES = 4.0 ** np.arange(-1, 6)


def residuals(
    model: Model, quotes: Quotes, *, loss: Loss = "vol", method: Method = DEFAULT_METHOD
) -> Array:
    """Each quote's error under `loss`, times the square root of its share of the weights.

    It is pure and differentiable, and NaN for a model outside its domain, so that an optimiser
    can reject the step.
    """
    checks.require_model(model)
    check_method(method)
    table = tabulate(quotes)
    return _residuals(model, table, quotes_for(loss, quotes), loss, method)[: len(quotes)]


def objective(
    model: Model, quotes: Quotes, *, loss: Loss = "vol", method: Method = DEFAULT_METHOD
) -> Array:
    """The weighted mean squared error that `calibrate` minimises: the sum of `residuals`²."""
    return jnp.sum(residuals(model, quotes, loss=loss, method=method) ** 2)


def quotes_for(loss: Loss, quotes: Quotes) -> Quotes | None:
    """The unpadded quotes if `loss` needs them, which ties the program to their number."""
    if not callable(loss) and loss not in ("vol", "price"):
        raise ValueError(f'loss must be "vol", "price" or a function (vols, quotes), got {loss!r}')
    return quotes if callable(loss) else None


def model_vols(model: Model, table: Table, method: Method) -> tuple[Array, Array]:
    """The model's vols, NaN if it is invalid, and whether they are accurate enough to fit."""
    checks.require_single_model(model)
    valid = checks.model_is_valid(model)
    if not model.domain:
        valid &= is_distribution(lax.stop_gradient(model), table.maturity.max())
    z = jnp.where(valid & table.real, table.z, jnp.nan)
    estimate = evaluate(model, table.maturity, z, method, wings=True, runs=table.runs)
    vols = vol_of_estimate(estimate, table.z, table.maturity)
    vols *= jnp.where(valid, 1, jnp.nan)
    if not method.adaptive:
        return vols, valid
    # A price that misses the pricer's tolerance does no harm if its vol is right to 0.01 points.
    root = jnp.sqrt(table.maturity)
    vega = root * jnp.exp(log_vega(table.z, lax.stop_gradient(vols) * root) - estimate.log_scale)
    harmless = estimate.range_error + estimate.series_error < max(1e-4, 1e5 * epsilon()) * vega
    return vols, jnp.all(estimate.converged | harmless | (table.weight == 0))


def is_distribution(model: Model, maturity: Array) -> Array:
    """Whether |φ| ≤ 1 at a few points: all that can be asked of a model that states no domain."""
    log_cf = model.log_cf(jnp.asarray(_FREQUENCIES, complex), maturity)
    return jnp.all(log_cf.real <= 1e3 * epsilon())


def weighted_errors(vols: Array, table: Table, quotes: Quotes | None, loss: Loss) -> Array:
    used = table.weight != 0
    vols = jnp.where(used, vols, table.vol)
    if callable(loss):
        assert quotes is not None
        errors = loss(vols[: len(quotes)], quotes)
        if jnp.shape(errors) != (len(quotes),):
            raise ValueError(
                f"loss must return one error for each of the {len(quotes)} quotes, which the fit "
                f"then squares and sums; got the shape {jnp.shape(errors)}"
            )
        errors = jnp.pad(errors, (0, len(vols) - len(quotes)))
    elif loss == "price":
        root = jnp.sqrt(table.maturity)
        vega = root * jnp.maximum(jnp.exp(log_vega(table.z, table.vol * root)), _LEAST_VEGA)
        errors = (otm_price(table.z, vols * root) - otm_price(table.z, table.vol * root)) / vega
    else:
        errors = vols - table.vol
    return jnp.where(used, jnp.sqrt(jnp.where(used, table.weight, 1)) * errors, 0)


@partial(jax.jit, static_argnums=(3, 4))
def _residuals(model: Model, table: Table, quotes: Any, loss: Loss, method: Method) -> Array:
    return weighted_errors(model_vols(model, table, method)[0], table, quotes, loss)
