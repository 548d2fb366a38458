"""What every call on a model does around its own formula: check, run, warn and hand back."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from jaxcos import checks
from jaxcos.engine.devices import call_on_mesh, to_host
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.validity import check_model, require_one_asset
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit, on_host, standard_promotion
from jaxcos.numerics.types import BoolArray, IntArray, Shape
from jaxcos.pricing.diagnosis import check_normalisation, likely_causes
from jaxcos.pricing.inputs import Inputs
from jaxcos.pricing.options import OptionBatch, make_harmless
from jaxcos.products.two_assets import TwoAssetContract

Result = TypeVar("Result")
#: From a model and options to a result, and to whether each of its entries met the tolerance.
Pricing = Callable[[Model, OptionBatch], tuple[Result, BoolArray]]


def run(
    pricing: Pricing[Result], model: Model, inputs: Inputs, method: Method, note: str = ""
) -> Result:
    """The result of `pricing` on checked and harmless inputs, with a warning if it is inaccurate.

    Concrete inputs are brought to the host, so that all but the engine's programs runs in NumPy.
    The `note` is added to the warning.
    """
    check_model(model)
    if not isinstance(inputs.contract, TwoAssetContract):
        require_one_asset(model)
    inputs.check()
    shape = inputs.shape()
    model, inputs = to_host((model, inputs))

    def with_failures(model: Model, inputs: Inputs) -> tuple[Result, IntArray]:
        options = make_harmless(model, inputs, shape)
        with np.errstate(all="ignore"):
            result, converged = pricing(model, options)
        # A method with no tolerance has none to miss, so only invalid entries count against it.
        is_good = converged if method.adaptive else options.valid
        # Under a plain `grad` the mask is concrete, and on the host it needs no program.
        return result, _count_false(shape, to_host(is_good))

    if is_concrete := on_host((model, inputs)):
        check_normalisation(model, inputs.maturity)
        result, failures = with_failures(model, inputs)
    else:
        lenient = standard_promotion(with_failures)
        result, failures = call_on_mesh(lenient, model, inputs, like=_by_option(inputs))
    if not is_traced(failures) and (count := int(failures)):
        causes = likely_causes(model, inputs.maturity, method.requested_tol) if is_concrete else ""
        checks.warn(
            f"{count} of the values missed the tolerance of {method!r}; "
            f"for prices, price_with_error tells which and by how much{note}{causes}"
        )
    return result


def as_jax(result: Result) -> Result:
    """The result in JAX's arrays, which is what every public function returns."""
    return jax.device_put(result) if on_host(result) else result


def _by_option(inputs: Inputs) -> object:
    """The inputs that broadcast to the result, and so decide how it is sharded."""
    terms = [getattr(inputs.contract, name) for name in inputs.contract._per_option]
    return inputs.strike, inputs.maturity, inputs.market, inputs.call, terms


@partial(numpy_or_jit, static=(0,))
def _count_false(shape: Shape, mask: BoolArray) -> IntArray:
    xp = namespace(mask)
    return xp.count_nonzero(xp.logical_not(mask)) * (math.prod(shape) // max(np.size(mask), 1))
