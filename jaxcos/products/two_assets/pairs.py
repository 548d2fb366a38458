"""The arguments of options on two assets, whose spot and dividend are pairs."""

from typing import Any

import jax
import numpy as np

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced, namespace
from jaxcos.products.inputs import Inputs, Market
from jaxcos.products.results import Greeks


class PairInputs(Inputs):
    """Its market holds a tuple of two for the spot, and another for the dividend."""

    __slots__ = ()

    def numbers(self) -> dict[str, Any]:
        spot, rate, dividend = self.market[:3]
        named = {"strike": self.strike, "maturity": self.maturity, "rate": rate}
        for name, pair in (("spot", spot), ("dividend", dividend)):
            named |= {f"{name}[{i}]": value for i, value in enumerate(pair)}
        return named

    def allowed(self, name: str) -> checks.Interval:
        own = {"strike": self.contract.strikes, "weights": checks.FINITE}
        return (checks.ARGUMENTS | own)[name.partition("[")[0]]


def pair_market(spot: Any, rate: Any, dividend: Any, forward: Any, discount: Any) -> Market:
    if spot is None or forward is not None or discount is not None:
        raise ValueError(
            "options on two assets need spot=(S1, S2), with rate and dividend=(q1, q2), and not "
            "forward or discount. A future is a spot whose dividend equals the rate"
        )
    rate = 0.0 if rate is None else checks.as_real("rate", rate)
    dividend = (0.0, 0.0) if dividend is None else _pair("dividend", dividend)
    return Market(_pair("spot", spot), rate, dividend)


def stacked(greeks: Greeks) -> Greeks:
    """With an axis for the assets in place of each tuple.

    On a mesh this comes last, since a call's results are all sharded as its options are.
    """
    named = {name: x for name, x in greeks._asdict().items() if type(x) is tuple}
    xp = namespace(*jax.tree.leaves(named))
    return greeks._replace(**{name: xp.array(x) for name, x in named.items()})


def _pair(name: str, value: Any) -> tuple[Any, ...]:
    """From a tuple or a list, or an array with the assets along its first axis."""
    if not isinstance(value, tuple | list) and not is_traced(value):
        value = np.asarray(value)
    if getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise ValueError(f"{name} must be a pair, with an entry for each asset, got {value}")
    return tuple(checks.required(f"{name}[{i}]", value[i]) for i in range(2))
