"""The arguments that the public functions share, and their reduction to forwards."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcos import checks
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import float_type, is_traced, namespace, numpy_or_jit


class Market(NamedTuple):
    """The market's keywords. One that was left out is None."""

    spot: Any = None
    rate: Any = None
    dividend: Any = None
    forward: Any = None
    discount: Any = None

    @classmethod
    def of(cls, *numbers: Any) -> "Market":
        self = cls._make(map(checks.as_real, cls._fields, numbers))
        if (self.spot is None) == (self.forward is None):
            raise ValueError("give either spot (with rate and dividend) or forward (with discount)")
        if self.spot is not None and self.discount is not None:
            raise ValueError("discount goes with forward; with spot, give rate")
        if self.spot is None and not (self.rate is None and self.dividend is None):
            raise ValueError("rate and dividend go with spot; with forward, give discount")
        return self


class Inputs(NamedTuple):
    """Options and their market, as the user gave them."""

    strike: Any
    maturity: Any
    market: Market
    call: Any
    contract: Any = None  # Where the function takes one.

    @classmethod
    def of(
        cls, strike: Any, maturity: Any, market: Market, call: Any = True, contract: Any = None
    ) -> "Inputs":
        strike, maturity = checks.required("strike", strike), checks.required("maturity", maturity)
        return cls(strike, maturity, market, _as_boolean(call), contract)

    def numbers(self) -> dict[str, Any]:
        named = {"strike": self.strike, "maturity": self.maturity, **self.market._asdict()}
        return {name: value for name, value in named.items() if value is not None}

    def allowed(self, name: str) -> checks.Interval:
        return checks.ARGUMENTS[name]

    def check(self) -> None:
        """Raise ValueError for a concrete argument that is not valid."""
        for name, value in self.numbers().items():
            self.allowed(name).check(name, value)
        if self.contract is not None:
            self.contract.check(self)

    def shape(self, *others: tuple[int, ...]) -> tuple[int, ...]:
        named = self.numbers() | {"call": self.call}
        shapes = {name: getattr(value, "shape", ()) for name, value in named.items()}
        try:
            return np.broadcast_shapes(*{*shapes.values(), *others})
        except ValueError:
            raise ValueError(f"the shapes do not broadcast: {shapes}") from None


class Options(NamedTuple):
    """Options on forwards, with harmless values in place of invalid ones."""

    strike: Any
    maturity: Any
    forward: Any
    discount: Any
    call: Any
    z: Any  # ln(K/F), in the shape of the result.
    valid: Any

    @property
    def in_the_money(self) -> Any:
        return self.call == (self.z < 0)

    @property
    def intrinsic(self) -> Any:
        """The undiscounted intrinsic value, which at K = F has the slope of the put's side."""
        xp, gain = namespace(self.z), self.forward - self.strike
        return xp.where(self.in_the_money, xp.where(self.call, gain, -gain), 0)


def on_forwards(inputs: Inputs, *shapes: tuple[int, ...]) -> Options:
    """Concrete inputs must have been checked. Traced ones that are not valid are masked."""
    options = _on_forwards(inputs, inputs.shape(*shapes))
    if isinstance(inputs.maturity, Array):
        return options
    # Maturities that are known stay so, for the engine to group.
    return options._replace(maturity=np.asarray(inputs.maturity, float_type()))


def _reduce(inputs: Inputs, shape: tuple[int, ...]) -> Options:
    given = inputs.numbers()
    xp = namespace(*given.values(), inputs.call)
    given, valid = {name: xp.asarray(value, float_type()) for name, value in given.items()}, True
    if xp is not np:
        for name, value in given.items():
            sound = checks.ARGUMENTS[name].holds(value)
            given[name], valid = xp.where(sound, value, 1.0), valid & sound
    strike, maturity = given["strike"], given["maturity"]
    forward, discount = forward_and_discount(given, maturity)
    z = np.log(strike / forward) if xp is np else el.log_ratio(strike, forward)
    z = z if z.shape == shape else xp.broadcast_to(z, shape)
    return Options(strike, maturity, forward, discount, inputs.call, z, valid & xp.isfinite(z))


_on_forwards = numpy_or_jit(_reduce, static=(1,))


def forward_and_discount(market: dict[str, Any], maturity: Any) -> tuple[Any, Any]:
    """From the keywords that were given."""
    if "spot" not in market:
        return market["forward"], market.get("discount", 1.0)
    xp = namespace(maturity, *market.values())
    rate, dividend = market.get("rate", 0.0), market.get("dividend", 0.0)
    return market["spot"] * xp.exp((rate - dividend) * maturity), xp.exp(-rate * maturity)


def _as_boolean(call: Any) -> Any:
    if call is True or call is False:
        return call
    if is_traced(call):
        return call.astype(float) > 0
    array = call if isinstance(call, Array) else np.asarray(call)
    if array.dtype != bool and (array.dtype.kind in "SU" or not np.isin(array, (0, 1)).all()):
        raise ValueError(f"call must be True, False or an array of them, got {call!r}")
    return array.astype(bool)
