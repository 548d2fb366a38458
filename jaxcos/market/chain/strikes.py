"""Converting strikes that are given as percentages or as deltas to the forward's currency."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxcos.market.arguments import DELTA_HELP, DeltaConvention
from jaxcos.market.chain.state import Chain
from jaxcos.market.options.frame import has_stated_rate

_NORMAL = NormalDist()
_ATM_NAMES = {"dns": "the delta-neutral straddle", "atmf": "the forward", "atms": "the spot"}
# Relative strikes lie around 1 as fractions and around 100 as percentages. They are taken as
# fractions if their median is under this.
_MAX_FRACTIONAL_STRIKE = 5
# If every strike is this many times above the forward, or below it, the two have different units.
_MAX_STRIKE_RATIO = 3
# Newton's method stops at a step in ln K near rounding. The limit on its steps is only a guard.
_NEWTON_TOLERANCE = 1e-13
_MAX_NEWTON_STEPS = 100


def make_strikes_absolute(chain: Chain, convention: DeltaConvention | None) -> None:
    """Converts any relative strikes, and raises a ValueError if none is near the forward."""
    table = chain.table
    column = table.fields.get("strike")
    if "delta" in table:
        _from_deltas(chain, convention)
    elif convention:
        raise ValueError("delta= (--delta) is for vols by delta, but this table has strikes")
    elif column and column.is_marked_percent():
        options, spot = chain.options, chain.stated("spot")
        level = options["forward"] if spot is None else spot
        is_small = options["strike"].median() < _MAX_FRACTIONAL_STRIKE
        unit = 1 if column.has_percent_signs() or is_small else 100
        chain.options = options.assign(strike=options["strike"] / unit * level)
        table.notes.append(
            f"Strikes are percentages of the {'forward' if spot is None else 'spot'}."
        )
    strike, forward = chain.options["strike"], chain.options["forward"]
    moneyness = strike / forward
    if moneyness.min() > _MAX_STRIKE_RATIO or moneyness.max() < 1 / _MAX_STRIKE_RATIO:
        raise ValueError(
            f"the strikes, {strike.min():g} to {strike.max():g}, are nowhere near the forward of "
            f"{forward.median():g}: check spot= (--spot) or forward= (--forward) and the strikes' "
            "unit. Relative strikes need % signs"
        )


def _from_deltas(chain: Chain, convention: DeltaConvention | None) -> None:
    """Sets each strike to the one that has the quoted delta at the quoted vol."""
    if convention is None:
        raise ValueError(
            f"the vols are by delta: name the convention with delta= (--delta), as {DELTA_HELP}"
        )
    options = chain.options
    spot = chain.stated("spot")
    if spot is None and (convention.is_spot_delta or convention.atm == "atms"):
        raise ValueError("this delta= (--delta) needs the spot: pass spot= (--spot)")
    if convention.is_spot_delta and not has_stated_rate(chain.table, chain.market):
        raise ValueError("spot deltas need the domestic interest rate: pass rate= (--rate)")
    forward = options["forward"]
    # A spot delta is the forward delta times the foreign currency's discount factor.
    foreign_discount: pd.Series | float = 1.0
    if convention.is_spot_delta and spot is not None:
        foreign_discount = forward * options["discount"] / spot
    forward_deltas = chain.table.numbers("delta")[options.index] / foreign_discount
    total_vols = options["implied_vol"] * np.sqrt(options["maturity"])
    log_moneyness = [
        _log_moneyness(delta, total_vol, convention.premium_adjusted)
        for delta, total_vol in zip(forward_deltas, total_vols, strict=True)
    ]
    strike = forward * np.exp(log_moneyness)
    if convention.atm != "dns":
        strike = strike.where(forward_deltas != 0, forward if convention.atm == "atmf" else spot)
    if strike.isna().any():
        years = options["maturity"][strike.isna()].min()
        raise ValueError(
            f"no strike has the delta quoted at {years:.3g} years: check delta= (--delta), since "
            "long expiries are usually quoted by forward delta"
        )
    chain.options = options.assign(strike=strike)
    kind = "spot" if convention.is_spot_delta else "forward"
    if convention.premium_adjusted:
        kind = f"premium-adjusted {kind}"
    chain.table.notes.append(
        f"Strikes come from {kind} deltas, and ATM is {_ATM_NAMES[convention.atm]}."
    )


def _log_moneyness(delta: float, total_vol: float, premium_adjusted: bool) -> float:
    """The k = ln(K/F) at which an option has this forward delta, or NaN if there is none.

    The delta is ±N(±d₁), or ±eᵏN(±d₂) if it is premium-adjusted, with + for a call. `total_vol` is
    σ√T. A delta of 0 stands for the strike of the delta-neutral straddle.
    """
    if delta == 0:
        return total_vol**2 / (-2 if premium_adjusted else 2)
    if abs(delta) >= 1:
        return math.nan
    sign = math.copysign(1, delta)
    k = total_vol**2 / 2 - sign * total_vol * _NORMAL.inv_cdf(abs(delta))
    if not premium_adjusted:
        return k
    # A call's premium-adjusted delta rises and then falls with k, and the quoted strike is the
    # larger root. ln|delta| is concave in k, so Newton's method from the unadjusted k finds it.
    for _ in range(_MAX_NEWTON_STEPS):
        signed_d2 = -sign * (k / total_vol + total_vol / 2)
        probability = math.erfc(-signed_d2 / math.sqrt(2)) / 2
        if probability == 0:
            break
        slope = 1 - sign * _NORMAL.pdf(signed_d2) / (total_vol * probability)
        if sign * slope >= 0:
            break  # The search has passed the largest delta that any call has.
        step = (k + math.log(probability / abs(delta))) / slope
        k -= step
        if abs(step) < _NEWTON_TOLERANCE:
            return k
    return math.nan
