"""A curve of zero rates."""

import dataclasses
from typing import Self

import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import as_float, is_traced, namespace
from jaxcos.numerics.expansion import Expansion, Number, chain, value_of
from jaxcos.numerics.pytrees import hash_of_leaves, have_equal_leaves, register_fields
from jaxcos.numerics.times import just_after
from jaxcos.numerics.types import BoolArray, FloatArray

#: The times that pad a curve or a list of dividends are this many years on, and so never reached.
FAR_FUTURE = 1e3
# Rates to times under this many years are not checked for their unit. A spot that was quoted at
# another moment than its options can imply any yield over a few days.
_SHORT_END = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Continuously compounded zero rates, as the `rate` or the `dividend` of a `Market`.

    Rate × time is linear between the times, and from 0 to the first. So the forward rate is
    constant in between, and the last one goes on for ever. A curve is an immutable pytree, and a
    gradient by it is a curve that holds the risk to each rate.

    Attributes:
        times: Increasing times in years, above 0.
        rates: The zero rate to each time, as a decimal.

    Raises:
        ValueError: If the two differ in length, or concrete times are out of order.

    Examples:
        >>> import jaxcos as jc
        >>> market = jc.Market(100.0, rate=jc.Curve([1.0, 2.0], [0.02, 0.03]))
        >>> print(f"{market.discount(1.5):.6f}")  # A year at 2%, and half a year at 4%.
        0.960789
    """

    times: FloatArray
    rates: FloatArray

    def __post_init__(self) -> None:
        for name in ("times", "rates"):
            vars(self)[name] = checks.vector(f"a Curve's {name}", getattr(self, name))
        self._check()

    def __eq__(self, other: object) -> bool:
        return have_equal_leaves(self, other)

    def __hash__(self) -> int:
        return hash_of_leaves(self)

    def _check(self) -> None:
        shapes = np.shape(self.times), np.shape(self.rates)
        if len(shapes[0]) != 1 or shapes[0] != shapes[1] or 0 in shapes[0]:
            raise ValueError(
                "a Curve needs one or more times and a rate for each, got the shapes "
                f"{shapes[0]} and {shapes[1]}. A batch of curves goes through jax.vmap"
            )
        checks.POSITIVE.check("a Curve's times", self.times)
        checks.FINITE.check("a Curve's rates", self.rates)
        checks.check_increasing("a Curve's times", self.times)

    def _is_valid(self) -> BoolArray:
        """What `_check` asks of the values, for traced ones."""
        return checks.are_increasing_times(self.times) & checks.FINITE.holds(self.rates).all()

    def _largest_long_rate(self) -> float | None:
        """The largest rate beyond the short end, by which to judge the unit; None if traced."""
        if is_traced(self.times) or is_traced(self.rates):
            return None
        return float(np.abs(self.rates[self.times >= _SHORT_END]).max(initial=0))

    def _integral(self, time: Number) -> Number:
        """Zero rate × time. At one of the curve's times, its slope is that from the left."""
        now = value_of(time)
        xp = namespace(self.times, self.rates, now)
        starts = xp.concatenate([xp.zeros_like(self.times[:1]), self.times])
        integrals = xp.concatenate([starts[:1], self.times * self.rates])
        forward_rates = xp.diff(integrals) / xp.diff(starts)
        # JAX's default search is a loop, which is slow to compile and to run inside a solver's own.
        options = {} if xp is np else {"method": "compare_all"}
        piece = xp.minimum(xp.searchsorted(self.times, now, **options), len(self.times) - 1)
        value = integrals[piece] + forward_rates[piece] * (now - starts[piece])
        return chain(value, [time], [forward_rates[piece]]) if type(time) is Expansion else value

    def _padded(self, length: int) -> Self:
        """The same concrete curve with this many times."""
        assert not is_traced(self.times)
        added = self.times[-1] + FAR_FUTURE * (1 + np.arange(length - len(self.times)))
        times = np.append(self.times, added)
        return type(self)(times, np.append(self.rates, self._integral(as_float(added)) / added))


register_fields(Curve)


def rolled_curve(curve: Curve, elapsed: float) -> Curve:
    """A concrete curve as seen `elapsed` years later, with the same forward rate at each date."""
    ahead = curve.times[curve.times > just_after(elapsed)]
    # Past the last time the forward rate is flat, so any one time describes it.
    ends = ahead if len(ahead) else np.array([elapsed + 1])
    accrued = curve._integral(ends) - curve._integral(elapsed)
    return Curve(ends - elapsed, accrued / (ends - elapsed))
