"""What a fit minimises: each quote's error under a loss, weighted, squared and summed.

z is ln(K/F), and the total vol is vol·√T. Prices and vegas are undiscounted and in units of the
forward. `xp` is `numpy` for concrete values and `jax.numpy` for traced ones.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.calibration.targets import Targets, make_targets
from jaxcos.calibration.vols import model_vols
from jaxcos.engine.devices import to_host
from jaxcos.market.quotes import Quotes
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.validity import model_is_valid, require_model, require_one_asset
from jaxcos.numerics.arrays import namespace, numpy_or_jit, on_host, standard_promotion
from jaxcos.numerics.black import log_vega, otm_price
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.call import as_jax
from jaxcos.pricing.diagnosis import check_normalisation
from jaxcos.pricing.tolerance import choose_method

Loss: TypeAlias = str | Callable[[Array, Quotes], Array]

# The tolerance of a fit's prices. It is looser than that of `price`, because a fit prices every
# quote at each step, and no quote is known nearly so well.
DEFAULT_TOL = 1e-8
# The least vega that a price error is divided by, relative to F√T. Without a floor, the error of
# one far quote could outweigh all the others.
_MIN_VEGA = 1e-4


def residuals(
    model: Model,
    quotes: Quotes,
    *,
    loss: Loss = "vol",
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """Each quote's error under `loss`, times the square root of its share of the weights.

    The function is pure and differentiable, for an optimisation loop of your own.

    Args:
        model: The model to price the quotes with.
        quotes: The European options to compare with, and their weights.
        loss: "vol" for errors in implied vol, "price" for errors in price over the quote's vega,
            or a function `(model_vols, quotes)` that gives each quote's error.
        method: The pricing method. The default is `AdaptiveCOS(tol=1e-8)`.
        tol: The tolerance of the prices, for the default method. Give `tol` or `method`, not both.

    Returns:
        One entry for each quote. They are NaN for a model outside its domain, so that an optimiser
            can reject the step.

    Raises:
        ValueError: If `loss` is unknown, every weight is 0, or both `tol` and `method` are given.

    Examples:
        >>> import jaxcos as jc
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> [round(error, 4) for error in jc.residuals(jc.Black(0.2), quotes).tolist()]
        [-0.0141, 0.0141]
    """
    return as_jax(_padded_residuals(model, quotes, loss, method, tol)[: len(quotes)])


def objective(
    model: Model,
    quotes: Quotes,
    *,
    loss: Loss = "vol",
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """The weighted mean squared error that `calibrate` minimises: the sum of `residuals`².

    The function is pure and differentiable, for an optimisation loop of your own.

    Args:
        model: The model to price the quotes with.
        quotes: The European options to compare with, and their weights.
        loss: "vol" for errors in implied vol, "price" for errors in price over the quote's vega,
            or a function `(model_vols, quotes)` that gives each quote's error.
        method: The pricing method. The default is `AdaptiveCOS(tol=1e-8)`.
        tol: The tolerance of the prices, for the default method. Give `tol` or `method`, not both.

    Returns:
        A scalar, which is NaN for a model outside its domain.

    Raises:
        ValueError: If `loss` is unknown, every weight is 0, or both `tol` and `method` are given.

    Examples:
        >>> import jaxcos as jc
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> print(f"{jc.objective(jc.Black(0.2), quotes, tol=1e-6):.5f}")
        0.00040
    """
    return as_jax((_padded_residuals(model, quotes, loss, method, tol) ** 2).sum())


def quotes_for(loss: Loss, quotes: Quotes) -> Quotes | None:
    """`quotes` if `loss` is a user's function, which takes them, and None if it is built in.

    The quotes are not padded, so a compiled program that takes them serves only their number.
    """
    if not callable(loss) and loss not in ("vol", "price"):
        raise ValueError(f'loss must be "vol", "price" or a function (vols, quotes), got {loss!r}')
    return quotes if callable(loss) else None


def weighted_errors(
    vols: FloatArray, targets: Targets, quotes: Quotes | None, loss: Loss
) -> FloatArray:
    """The error of each of the model's `vols`, times the square root of the quote's weight."""
    if callable(loss) and on_host((vols, targets, quotes)):
        # A user's function is written for JAX's arrays.
        return np.asarray(_weighted_errors(jax.device_put(vols), targets, quotes, loss))
    return _weighted_errors(vols, targets, quotes, loss)


def error_jacobian(
    vols: FloatArray, vol_jacobian: FloatArray, targets: Targets, quotes: Quotes | None, loss: Loss
) -> FloatArray:
    """The Jacobian of `weighted_errors` from that of the vols. Each has a row for each quote."""
    xp = namespace(vols, vol_jacobian, *targets.columns)
    used = targets.weight != 0
    if callable(loss):
        return xp.asarray(_error_jacobian_by_autodiff(vols, vol_jacobian, targets, quotes, loss))
    by_vol = xp.sqrt(targets.weight)
    if loss == "price":
        sqrt_maturity = xp.sqrt(targets.maturity)
        vega = sqrt_maturity * xp.exp(log_vega(targets.z, vols * sqrt_maturity))
        by_vol = by_vol * xp.where(vols > 0, vega, 0) / _quoted_vega(targets)
    return xp.where(used[:, None], by_vol[:, None] * vol_jacobian, 0)


@standard_promotion
def _padded_residuals(
    model: Model, quotes: Quotes, loss: Loss, method: Method | None, tol: float | None
) -> FloatArray:
    require_model(model)
    require_one_asset(model)
    method = choose_method(method, tol, DEFAULT_TOL)
    targets = make_targets(quotes)
    loss_quotes = quotes_for(loss, quotes)
    model = to_host(model)
    if on_host((model, targets)) and model_is_valid(model):
        check_normalisation(model, targets.maturity)
    with np.errstate(all="ignore"):
        return weighted_errors(model_vols(model, targets, method), targets, loss_quotes, loss)


@partial(numpy_or_jit, static=(3,))
def _weighted_errors(
    vols: FloatArray, targets: Targets, quotes: Quotes | None, loss: Loss
) -> FloatArray:
    xp, used = namespace(vols), targets.weight != 0
    # The vol of an unused quote may be NaN, which would reach the derivatives of the sum.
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
        sqrt_maturity = xp.sqrt(targets.maturity)
        model_price = otm_price(targets.z, vols * sqrt_maturity)
        quoted_price = otm_price(targets.z, targets.vol * sqrt_maturity)
        errors = (model_price - quoted_price) / _quoted_vega(targets)
    else:
        errors = vols - targets.vol
    # The inner `where` avoids the square root of 0, whose derivative is infinite.
    return xp.where(used, xp.sqrt(xp.where(used, targets.weight, 1)) * errors, 0)


def _quoted_vega(targets: Targets) -> FloatArray:
    """Black's vega at each quoted vol, with a floor."""
    xp = namespace(*targets.columns)
    sqrt_maturity = xp.sqrt(targets.maturity)
    by_total_vol = xp.exp(log_vega(targets.z, targets.vol * sqrt_maturity))
    return sqrt_maturity * xp.maximum(by_total_vol, _MIN_VEGA)


@partial(jax.jit, static_argnums=4)
def _error_jacobian_by_autodiff(
    vols: Array, vol_jacobian: Array, targets: Targets, quotes: Quotes | None, loss: Loss
) -> Array:
    def errors(vols: Array) -> Array:
        return _weighted_errors(vols, targets, quotes, loss)

    def column(d_vols: Array) -> Array:
        _, d_errors = jax.jvp(errors, (vols,), (d_vols,))
        return d_errors

    return jax.vmap(column, in_axes=1, out_axes=1)(vol_jacobian)
