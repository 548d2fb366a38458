"""Each contract as a holding of cash and the two assets, plus the legs that a method values."""

from typing import Any, NamedTuple

import numpy as np

from jaxcos.methods.two_assets.leg import ALONE, CASH, FIRST, MAX, MIN, SUM
from jaxcos.numerics.arrays import constant, float_type, namespace
from jaxcos.products.two_assets import Basket, BestOf
from jaxcos.products.two_assets.pairs import PairInputs


class Options(NamedTuple):
    """Options along the last axis, with harmless values in place of invalid ones.

    An option's forward value is Σ holding × amounts + Σ count × leg. Three rows are for cash and
    the two assets.
    """

    maturity: Any
    rate: Any
    dividend: Any  # Two rows.
    per_spot: Any  # Each asset's amount per unit of its spot.
    amounts: Any  # Three rows: the strike, and the weighted forwards.
    valid: Any
    holding: Any  # Three rows.
    payoff: Any  # Three rows: the holding that the option is if nothing moves.
    # The rest have a row for each leg.
    count: Any
    signs: Any  # Three rows for each, which turn the amounts into the leg's own.
    numeraire: Any
    join: Any


def take_apart(shape: tuple[int, ...], inputs: PairInputs) -> Options:
    contract, given = inputs.contract, inputs.numbers()
    if isinstance(contract, Basket):
        given |= {f"weights[{i}]": contract.weights[i] for i in range(2)}
    xp = namespace(*given.values(), inputs.call)
    call = xp.broadcast_to(inputs.call, shape).ravel()
    valid = xp.ones(call.shape, bool)
    for name, value in given.items():
        value = xp.broadcast_to(xp.asarray(value, float_type()), shape).ravel()
        sound = inputs.allowed(name).holds(value)
        given[name], valid = xp.where(sound, value, 1), valid & sound
    strike, maturity, rate, *rest = given.values()
    spot, dividend = xp.stack(rest[:2]), xp.stack(rest[2:4])
    per_spot = xp.exp((rate - dividend) * maturity) * (xp.stack(rest[4:]) if rest[4:] else 1)
    amounts = xp.concatenate([strike[None], per_spot * spot])
    valid &= xp.isfinite(amounts).all(0)
    side = xp.where(call, 1, -1).astype(float_type())
    if isinstance(contract, Basket):
        parts = _basket(constant(amounts), side)
    else:
        parts = _extreme(constant(amounts), side, isinstance(contract, BestOf))
    typed = (xp.asarray(part, float_type()) for part in parts)
    return Options(maturity, rate, dividend, per_spot, amounts, valid, *typed)


def _basket(amounts: Any, side: Any) -> tuple[Any, ...]:
    """One amount's sign differs from the others'. If it is paid and not received, use parity."""
    xp, whole = namespace(amounts), side * np.array([[-1], [1], [1]], float_type())
    sign = xp.sign(whole * amounts)
    alone = ((sign[:, None] * sign[None] > 0).sum(1) == 1) & (sign.min(0) * sign.max(0) < 0)
    numeraire, uncertain = xp.argmax(alone, 0), alone.any(0)
    is_numeraire = np.arange(3)[:, None] == numeraire
    received = (is_numeraire * sign).sum(0)
    payoff = whole * ((whole * amounts).sum(0) > 0)
    holding = xp.where(uncertain, whole * (received < 0), payoff)
    signs = whole * received * xp.where(is_numeraire, 1, -1)
    return holding, payoff, uncertain[None], signs[None], numeraire[None], SUM + 0 * side[None]


def _extreme(amounts: Any, side: Any, best: bool) -> tuple[Any, ...]:
    """The put is a leg. The call adds the better or worse asset, through (S₁ − S₂)⁺, less K."""
    xp, (strike, first, second) = namespace(amounts), amounts
    one, call = xp.ones_like(side), side > 0
    takes_first = (first > second) == best
    whole = side * xp.stack([-one, one * takes_first, one * ~takes_first])
    payoff = whole * ((whole * amounts).sum(0) > 0)
    holding = call * xp.stack([-one, one * (not best), one * best])
    count = xp.stack([one * (strike > 0), one * call * (1 if best else -1)])
    signs = one * np.array([[1, 1, 1], [0, 1, 1]], float_type())[..., None]
    numeraire, join = xp.stack([CASH * one, FIRST * one]), MAX if best else MIN
    return holding, payoff, count, signs, numeraire, xp.stack([join * one, ALONE * one])
