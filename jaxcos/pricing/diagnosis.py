"""Messages for the faults of a `log_cf` that a user wrote."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.formulas import Formula
from jaxcos.methods import inexact
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.faults import find_breaks, mass_and_mean, misnormalisation
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.two_assets.faults import NORMALISATION_POINTS, breaks_on_rays, guarded_log_cf
from jaxcos.models.base import Model, is_inexact, is_user_defined
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.arrays import float_type, single_precision
from jaxcos.numerics.types import FloatArray

# A model is checked at this many of a call's maturities, which one small program can hold.
_MATURITIES = 8
# A fault is named as a likely cause once its effect reaches this share of the tolerance.
_NOTABLE_SHARE = 1e-3


def check_normalisation(model: Model, maturity: FloatArray) -> None:
    """Raise ValueError if a concrete model's φ is not that of a martingale's log return."""
    if not is_user_defined(model) or not (times := _sample_maturities(maturity)).size:
        return
    # A smaller gap from 1 may be rounding. It is added to the error, and not raised.
    limit = 1e-3 if single_precision() else 1e-6
    if isinstance(model, TwoAssetModel):
        return _check_both_assets(model, times, limit)
    name = type(model).__name__
    mass, mean, mass_gap, mean_gap = _NORMALISATION(model, times)
    if mass_gap.real.max() > limit:
        worst = mass_gap.real.argmax()
        raise ValueError(
            f"{name}.log_cf has φ(0) = {_number(mass[worst])} at maturity {times[worst]:.6g}, but "
            "φ(0) is a probability, and 1 unless there is default. It must return ln φ and not φ, "
            "and jumps enter it as intensity × (their φ − 1)"
        )
    if mean_gap.real.max() > limit:
        worst = mean_gap.real.argmax()
        raise ValueError(
            f"{name}.log_cf has φ(−i) ≠ 1: it is {_number(mean[worst])} at maturity "
            f"{times[worst]:.6g}, so the forward is not the mean. Leave rates and dividends out, "
            "and correct the drift: where it returns psi(u), return psi(u) - 1j * u * psi(-1j)"
        )


def likely_causes(model: Model, maturity: FloatArray, tolerance: float) -> str:
    """Sentences on what in a concrete model's φ may have made it miss the tolerance."""
    if not is_user_defined(model) or not (times := _sample_maturities(maturity)).size:
        return ""
    if is_inexact(model) and (text := _of_numerical_cf(model, times, tolerance)):
        return text
    overflow, jump, by_overflow, by_jump = _BREAKS(model, times)
    name, text = type(model).__name__, ""
    if by_jump.max() > _NOTABLE_SHARE * tolerance:
        worst = by_jump.argmax()
        text += (
            f". {name}.log_cf jumps at u = {jump[worst]:.4g} for maturity {times[worst]:.6g}, as "
            "it does where a complex logarithm, power or root changes branch. Rewrite it so that "
            "their arguments do not wind round 0: for Heston, with exp(−dT) in place of exp(dT)"
        )
    if by_overflow.max() > _NOTABLE_SHARE * tolerance:
        worst = by_overflow.argmax()
        text += (
            f". {name}.log_cf overflows or is NaN beyond u = {overflow[worst]:.3g} for maturity "
            f"{times[worst]:.6g}, before φ has died away. Take the large factor out of the "
            "logarithm, as in log(cosh(x)) = x + log1p(exp(−2x)) − log(2) for Re x ≥ 0"
        )
    return text


def _of_numerical_cf(model: Model, times: np.ndarray, tolerance: float) -> str:
    """A sentence on the error that a model states for its own `log_cf`, if that matters."""
    error, beyond, max_frequency = _SCHEME_ERROR(model, times)
    worst, name = (error + beyond).argmax(), type(model).__name__
    if error[worst] + beyond[worst] < _NOTABLE_SHARE * tolerance:
        return ""
    fault = f"accounts for up to {error[worst]:.1g} of the forward"
    if beyond[worst] > error[worst]:
        fault = f"shows a breakdown beyond u = {max_frequency[worst]:.3g}, before φ has died away,"
    return (
        f". {name}.log_cf_error {fault} at maturity {times[worst]:.6g}. Solve for φ more finely, "
        "or pass a larger tol"
    )


def _check_both_assets(model: TwoAssetModel, times: np.ndarray, limit: float) -> None:
    values = _TWO_ASSET_NORMALISATION(model, times)
    for place, row in zip(("0, 0", "−i, 0", "0, −i"), values, strict=True):
        if (wrong := ~(np.abs(row - 1) <= limit)).any():
            raise ValueError(
                f"{type(model).__name__}.log_cf has φ({place}) = {_number(row[wrong][0])} at "
                f"maturity {times[wrong][0]:.6g}, where it must be 1. Return ln φ, leave rates and "
                "dividends out, and correct the drifts: where it returns psi(u1, u2), return "
                "psi(u1, u2) - 1j * u1 * psi(-1j, 0) - 1j * u2 * psi(0, -1j)"
            )


def _sample_maturities(maturity: FloatArray) -> np.ndarray:
    """A fixed number of the positive maturities, from the shortest to the longest."""
    times = np.unique(np.asarray(maturity, float_type()))
    times = times[times > 0]
    return times[np.linspace(0, len(times) - 1, _MATURITIES).astype(int)] if len(times) else times


def _number(value: complex) -> str:
    return f"{value.real if abs(value.imag) < 1e-9 else complex(value):.7g}"


def _normalisation(model: Model, maturity: Array) -> Array:
    require_single_model(model)
    logs = jax.vmap(lambda time: mass_and_mean(model, time), out_axes=1)(maturity)
    return jnp.concatenate([jnp.exp(logs), jnp.stack(misnormalisation(*logs))])


def _two_asset_normalisation(model: TwoAssetModel, maturity: Array) -> Array:
    require_single_model(model)
    logs = jax.vmap(
        lambda time: guarded_log_cf(model, jnp.array(NORMALISATION_POINTS), time), out_axes=1
    )(maturity)
    return jnp.exp(logs)


def _breaks(model: Model, maturity: Array) -> Array:
    if isinstance(model, TwoAssetModel):
        return jnp.stack(jax.vmap(lambda time: breaks_on_rays(model, time))(maturity))
    return jnp.stack(jax.vmap(lambda time: find_breaks(model, time, PUT.decay))(maturity))


def _scheme_error(model: Model, maturity: Array) -> Array:
    return jnp.hstack(inexact.on_real_axis(Phi(model, maturity), PUT)).T


_NORMALISATION = Formula(_normalisation, lengths=(_MATURITIES,))
_TWO_ASSET_NORMALISATION = Formula(_two_asset_normalisation, lengths=(_MATURITIES,))
_BREAKS = Formula(_breaks, lengths=(_MATURITIES,))
_SCHEME_ERROR = Formula(_scheme_error, lengths=(_MATURITIES,))
