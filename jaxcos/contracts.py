"""The market keywords that the public functions share, and the call that checks them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos import elementary as el
from jaxcos.meshes import call_on_mesh
from jaxcos.methods.base import FLOAT32_TOL, Method, single_precision
from jaxcos.methods.layout import Runs, group_concrete
from jaxcos.models.base import Model

Result = TypeVar("Result")
_warned_of_float32 = False


class Contracts(NamedTuple):
    """Options and their market as the user gave them. A keyword left out is None."""

    strike: Any
    maturity: Any
    spot: Any
    rate: Any
    dividend: Any
    forward: Any
    discount: Any
    call: Any

    @classmethod
    def of(cls, *numbers: Any, call: Any) -> "Contracts":
        self = cls._make([*map(checks.as_real, cls._fields, numbers), _as_boolean(call)])
        if (self.spot is None) == (self.forward is None):
            raise ValueError("give either spot (with rate and dividend) or forward (with discount)")
        if self.spot is not None and self.discount is not None:
            raise ValueError("discount goes with forward; with spot, give rate")
        if self.spot is None and not (self.rate is None and self.dividend is None):
            raise ValueError("rate and dividend go with spot; with forward, give discount")
        return self

    def numbers(self) -> dict[str, Any]:
        named = zip(self._fields[:-1], self, strict=False)
        return {name: value for name, value in named if value is not None}

    def check(self) -> None:
        for name, value in self.numbers().items():
            checks.check_argument(name, value)

    def resolve(self, *shapes: tuple[int, ...]) -> "Resolved":
        """Forwards and discounts, with harmless values in place of invalid ones."""
        given = {name: jnp.asarray(value, float) for name, value in self.numbers().items()}
        named = {name: value.shape for name, value in given.items()} | {"call": np.shape(self.call)}
        try:
            shape = np.broadcast_shapes(*named.values(), *shapes)
        except ValueError:
            raise ValueError(f"the shapes do not broadcast: {named}") from None

        valid = jnp.asarray(True)
        for name, value in given.items():
            value = _with_rank(value, len(shape))
            sound = checks.argument_is_valid(name, value)
            given[name], valid = jnp.where(sound, value, 1.0), valid & sound
        strike, maturity = given["strike"], given["maturity"]
        if "spot" in given:
            rate, dividend = given.get("rate", 0.0), given.get("dividend", 0.0)
            forward = given["spot"] * jnp.exp((rate - dividend) * maturity)
            discount = jnp.exp(-rate * maturity)
        else:
            forward, discount = given["forward"], given.get("discount", jnp.ones(()))
        z = jnp.broadcast_to(el.stored(el.log(strike / forward)), shape)
        call = _with_rank(jnp.asarray(self.call), len(shape))
        return Resolved(strike, maturity, forward, discount, call, z, valid & jnp.isfinite(z))


class Resolved(NamedTuple):
    strike: Array
    maturity: Array
    forward: Array
    discount: Array
    call: Array
    z: Array  # ln(K/F), in the shape of the result.
    valid: Array

    @property
    def in_the_money(self) -> Array:
        return self.call == (self.z < 0)

    @property
    def intrinsic(self) -> Array:
        """The undiscounted intrinsic value, which at K = F has the slope of the put's side."""
        gain = self.forward - self.strike
        return jnp.where(self.in_the_money, jnp.where(self.call, gain, -gain), 0)


def run_checked(
    program: Callable[..., tuple[Result, Array]],
    model: Model,
    contracts: Any,
    method: Method,
) -> Result:
    """Call a compiled `program`, which also counts its entries that are invalid or inaccurate.

    Inputs are examined on the host only if that count is unknown or not zero, which keeps a
    plain call nearly as fast as a jitted one.
    """
    checks.require_model(model)
    check_method(method)
    result, failures = call_on_mesh(
        lambda *arrays: program(*arrays, method), model, contracts, _runs(contracts), like=contracts
    )
    if checks.is_traced(failures) or (count := int(np.asarray(failures))):
        checks.check_model(model)
        contracts.check()
        if not checks.is_traced(failures):
            checks.warn(
                f"{count} of the values missed the tolerance of {method!r}; "
                "for prices, price_with_error tells which and by how much"
            )
    return result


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


def _runs(contracts: Contracts) -> Runs | None:
    """Rows of equal maturity, if there is a concrete maturity for every option."""
    maturity = contracts.maturity
    size = getattr(maturity, "size", 1)
    if size <= 1 or checks.is_traced(maturity):
        return None
    if any(getattr(value, "size", 1) > size for value in contracts):
        return None
    return group_concrete(np.asarray(maturity))


def _with_rank(value: Array, rank: int) -> Array:
    """Broadcasting made explicit, for users who turn implicit rank promotion off."""
    return value.reshape((1,) * (rank - value.ndim) + value.shape) if value.ndim else value


def _as_boolean(call: Any) -> Any:
    if call is True or call is False:
        return call
    if checks.is_traced(call):
        return call > 0
    array = call if isinstance(call, Array) else np.asarray(call)
    if array.dtype != bool and (array.dtype.kind in "SU" or not np.isin(array, (0, 1)).all()):
        raise ValueError(f"call must be True, False or an array of them, got {call!r}")
    return array.astype(bool)
