"""Strikes in the forward's currency, where the table gives percentages or deltas."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcos.market.arguments import DELTA_HELP, DeltaConvention
from jaxcos.market.chain.state import Chain

_NORMAL = NormalDist()
_ATM = {"dns": "the delta-neutral straddle", "atmf": "the forward", "atms": "the spot"}


def absolute_strikes(chain: Chain, convention: DeltaConvention | None) -> None:
    table = chain.table
    column = table.fields.get("strike")
    if "delta" in table:
        _from_deltas(chain, convention)
    elif convention:
        raise ValueError("delta= (--delta) is for vols by delta, but this table has strikes")
    elif column and (column.has_percent_signs() or column.is_named_percent()):
        options, spot = chain.options, chain.stated("spot")
        level = options["forward"] if spot is None else spot
        unit = 1 if column.has_percent_signs() or options["strike"].median() < 5 else 100
        chain.options = options.assign(strike=options["strike"] / unit * level)
        table.notes.append(
            f"Strikes are percentages of the {'forward' if spot is None else 'spot'}."
        )
    strike, forward = chain.options["strike"], chain.options["forward"]
    if (strike / forward).min() > 3 or (strike / forward).max() < 1 / 3:
        raise ValueError(
            f"the strikes, {strike.min():g} to {strike.max():g}, are nowhere near the forward of "
            f"{forward.median():g}: check spot= (--spot) or forward= (--forward) and the strikes' "
            "unit. Relative strikes need % signs"
        )


def _from_deltas(chain: Chain, convention: DeltaConvention | None) -> None:
    if convention is None:
        raise ValueError(
            f"the vols are by delta: name the convention with delta= (--delta), as {DELTA_HELP}"
        )
    options = chain.options
    spot: Any = chain.stated("spot")
    of_spot, adjusted, atm = convention
    if spot is None and (of_spot or atm == "atms"):
        raise ValueError("this delta= (--delta) needs the spot: pass spot= (--spot)")
    if of_spot and not chain.has_rate:
        raise ValueError("spot deltas need the domestic interest rate: pass rate= (--rate)")
    forward = options["forward"]
    foreign_discount = forward * options["discount"] / spot if of_spot else 1.0
    delta = chain.table.numbers("delta")[options.index] / foreign_discount
    total = options["implied_vol"] * np.sqrt(options["maturity"])
    moneyness = [_log_moneyness(d, s, adjusted) for d, s in zip(delta, total, strict=True)]
    strike = forward * np.exp(moneyness)
    if atm != "dns":
        strike = strike.where(delta != 0, forward if atm == "atmf" else spot)
    if strike.isna().any():
        years = options["maturity"][strike.isna()].min()
        raise ValueError(
            f"no strike has the delta quoted at {years:.3g} years: check delta= (--delta), since "
            "long expiries are usually quoted by forward delta"
        )
    chain.options = options.assign(strike=strike)
    chain.table.notes.append(
        f"Strikes come from {'premium-adjusted ' * adjusted}{'spot' if of_spot else 'forward'} "
        f"deltas, and ATM is {_ATM[atm]}."
    )


def _log_moneyness(delta: float, total: float, adjusted: bool) -> float:
    """k = ln(K/F) at a forward delta of ±N(±d₁), or ±eᵏN(±d₂) if adjusted for the premium.

    `total` is σ√T. A delta of 0 stands for the straddle whose delta is 0.
    """
    if delta == 0:
        return total**2 / (-2 if adjusted else 2)
    if abs(delta) >= 1:
        return math.nan
    sign = math.copysign(1, delta)
    k = total**2 / 2 - sign * total * _NORMAL.inv_cdf(abs(delta))
    if not adjusted:
        return k
    # ln|delta| is concave in k, so from here Newton's method finds the larger of a call's roots.
    for _ in range(100):
        d = -sign * (k / total + total / 2)
        chance = math.erfc(-d / math.sqrt(2)) / 2
        if chance == 0 or sign * (slope := 1 - sign * _NORMAL.pdf(d) / (total * chance)) >= 0:
            break
        k -= (step := (k + math.log(chance / abs(delta))) / slope)
        if abs(step) < 1e-13:
            return k
    return math.nan
