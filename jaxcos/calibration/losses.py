"""What a fit minimises."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.calibration.targets import Targets, make_targets
from jaxcos.calibration.vols import model_vols
from jaxcos.engine.devices import to_host
from jaxcos.market.quotes import Quotes
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.validity import model_is_valid, require_model, require_one_asset
from jaxcos.numerics.arrays import namespace, numpy_or_jit, on_host, standard_promotion
from jaxcos.numerics.black import log_vega, otm_price
from jaxcos.pricing.call import as_jax
from jaxcos.pricing.diagnosis import check_normalisation
from jaxcos.pricing.tolerance import choose_method

Loss: TypeAlias = str | Callable[[Array, Quotes], Array]

DEFAULT_METHOD = AdaptiveCOS(tol=1e-8)
# Relative to F√T. Without a floor, one far quote's price error could outweigh all the others.
_LEAST_VEGA = 1e-4


def residuals(
    model: Model, quotes: Quotes, *, loss: Loss = "vol", method: Method = DEFAULT_METHOD
) -> Array:
    """Each quote's error under `loss`, times the square root of its share of the weights.

    It is pure and differentiable, and NaN for a model outside its domain, so that an optimiser
    can reject the step.
    """
    return as_jax(_residuals(model, quotes, loss, method)[: len(quotes)])


def objective(
    model: Model, quotes: Quotes, *, loss: Loss = "vol", method: Method = DEFAULT_METHOD
) -> Array:
    """The weighted mean squared error that `calibrate` minimises: the sum of `residuals`²."""
    return as_jax((_residuals(model, quotes, loss, method) ** 2).sum())


def quotes_for(loss: Loss, quotes: Quotes) -> Quotes | None:
    """The unpadded quotes if `loss` needs them, which ties the program to their number."""
    if not callable(loss) and loss not in ("vol", "price"):
        raise ValueError(f'loss must be "vol", "price" or a function (vols, quotes), got {loss!r}')
    return quotes if callable(loss) else None


def weighted_errors(vols: Any, targets: Targets, quotes: Quotes | None, loss: Loss) -> Any:
    if callable(loss) and on_host((vols, targets, quotes)):
        # A user's function is written for JAX's arrays.
        return np.asarray(_weighted_errors(jax.device_put(vols), targets, quotes, loss))
    return _weighted_errors(vols, targets, quotes, loss)


def error_slopes(
    vols: Any, slopes: Any, targets: Targets, quotes: Quotes | None, loss: Loss
) -> Any:
    """The Jacobian of `weighted_errors`, given that of the vols."""
    xp, used = namespace(vols, slopes, *targets[:4]), targets.weight != 0
    if callable(loss):
        return xp.asarray(_slopes_by_autodiff(vols, slopes, targets, quotes, loss))
    factor = xp.sqrt(targets.weight)
    if loss == "price":
        root = xp.sqrt(targets.maturity)
        vega = xp.where(vols > 0, root * xp.exp(log_vega(targets.z, vols * root)), 0)
        factor = factor * vega / _quoted_vega(targets)
    return xp.where(used[:, None], factor[:, None] * slopes, 0)


@standard_promotion
def _residuals(model: Model, quotes: Quotes, loss: Loss, method: Method) -> Any:
    require_model(model)
    require_one_asset(model)
    choose_method(method, None, 1e-8)
    targets, whole = make_targets(quotes), quotes_for(loss, quotes)
    if on_host((model := to_host(model), targets)) and model_is_valid(model):
        check_normalisation(model, targets.maturity)
    with np.errstate(all="ignore"):
        return weighted_errors(model_vols(model, targets, method), targets, whole, loss)


@partial(numpy_or_jit, static=(3,))
def _weighted_errors(vols: Any, targets: Targets, quotes: Quotes | None, loss: Loss) -> Any:
    xp, used = namespace(vols), targets.weight != 0
    vols = xp.where(used, vols, targets.vol)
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
        z, root = targets.z, xp.sqrt(targets.maturity)
        errors = (otm_price(z, vols * root) - otm_price(z, targets.vol * root)) / _quoted_vega(
            targets
        )
    else:
        errors = vols - targets.vol
    return xp.where(used, xp.sqrt(xp.where(used, targets.weight, 1)) * errors, 0)


def _quoted_vega(targets: Targets) -> Any:
    xp = namespace(*targets[:4])
    root = xp.sqrt(targets.maturity)
    return root * xp.maximum(xp.exp(log_vega(targets.z, targets.vol * root)), _LEAST_VEGA)


@partial(jax.jit, static_argnums=4)
def _slopes_by_autodiff(
    vols: Array, slopes: Array, targets: Targets, quotes: Any, loss: Loss
) -> Array:
    def along(direction: Array) -> Array:
        return jax.jvp(lambda v: _weighted_errors(v, targets, quotes, loss), (vols,), (direction,))[
            1
        ]

    return jax.vmap(along, 1, 1)(slopes)
