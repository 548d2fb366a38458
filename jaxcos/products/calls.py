"""What every call on a model does around its own formula: check, estimate, warn and hand back."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcos import checks
from jaxcos.engine.devices import call_on_mesh, to_host
from jaxcos.engine.evaluate import evaluate
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import FLOAT32_TOL, Method
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.models.validity import check_model, model_is_valid, require_model, require_one_asset
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit, on_host, single_precision
from jaxcos.products.diagnosis import check_normalisation, likely_causes
from jaxcos.products.inputs import Options
from jaxcos.products.two_assets.pairs import PairInputs

Result = TypeVar("Result")

DEFAULT_METHOD = AdaptiveCOS()
_warned_of_float32 = False


def run_checked(
    formula: Callable[[Model, Any, Method], tuple[Result, Any]],
    model: Model,
    inputs: Any,
    method: Method,
) -> Result:
    """Call `formula`, which also counts its entries that are inaccurate, and warn of those."""
    require_model(model)
    if not isinstance(inputs, PairInputs):
        require_one_asset(model)
    check_method(method)
    check_model(model)
    inputs.check()
    model, inputs = to_host((model, inputs))
    if concrete := on_host((model, inputs)):
        check_normalisation(model, inputs.maturity)
        result, failures = formula(model, inputs, method)
    else:
        result, failures = call_on_mesh(
            lambda *x: formula(x[0], x[1], method), model, inputs, like=inputs
        )
    if not is_traced(failures) and (count := int(failures)):
        causes = likely_causes(model, inputs.maturity, method.requested_tol) if concrete else ""
        checks.warn(
            f"{count} of the values missed the tolerance of {method!r}; "
            f"for prices, price_with_error tells which and by how much{causes}"
        )
    return as_jax(result)


def as_jax(result: Result) -> Result:
    return jax.device_put(result) if on_host(result) else result


def check_method(method: Method) -> None:
    global _warned_of_float32
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as AdaptiveCOS(), got {method!r}")
    too_tight = method.adaptive and method.requested_tol < FLOAT32_TOL
    if too_tight and not _warned_of_float32 and single_precision():
        _warned_of_float32 = True
        checks.warn(
            f"JAX is in float32, so jaxcos works to {FLOAT32_TOL:g}, not {method.requested_tol:g}. "
            'Turn float64 on with jax.config.update("jax_enable_x64", True), '
            f"or pass method=AdaptiveCOS(tol={FLOAT32_TOL:g})"
        )


def estimate_options(
    model: Model, options: Options, method: Method, **request: Any
) -> tuple[Solution, Any]:
    """The method's estimate, with no work spent on invalid or expired options.

    It comes with whether the model is valid, which a concrete one is by now.
    """
    sound = True if on_host(model) else model_is_valid(jax.lax.stop_gradient(model))
    z = _worth_pricing(options.z, options.maturity, options.valid, sound)
    return evaluate(model, _positive(options.maturity), z, method, **request), sound


def verdict(estimate: Solution, options: Options, sound: Any, adaptive: bool) -> tuple[Any, ...]:
    """Which options are valid, which have converged, and how many to warn of."""
    valid = options.valid & sound
    converged = valid & (estimate.converged | (options.maturity == 0))
    return valid, converged, (~(converged if adaptive else valid)).sum(dtype="int32")


def nan_where_invalid(value: Any, valid: Any, sound: Any) -> Any:
    """A bad option leaves the others' gradients alone, while a bad model spoils its own."""
    xp = namespace(value, valid)
    if xp is np:
        return np.where(valid, value, np.nan)
    return xp.where(valid | ~sound, value, np.nan) * xp.where(sound, 1, np.nan)


@numpy_or_jit
def _worth_pricing(z: Any, maturity: Any, valid: Any, sound: Any) -> Any:
    return namespace(z, sound).where(valid & (sound & (maturity > 0)), z, np.nan)


@numpy_or_jit
def _positive(maturity: Any) -> Any:
    return namespace(maturity).where(maturity > 0, maturity, 1)
