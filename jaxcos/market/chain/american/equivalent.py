"""An American chain as the European one that has the same forwards, discounts and Black vols."""

import numpy as np

from jaxcos.market.chain.american.black import implied_vol
from jaxcos.market.chain.american.carry import american_carry, shows_early_exercise
from jaxcos.market.chain.american.fit import Expiries
from jaxcos.market.chain.american.pairs import Legs, legs_of, rough_forward
from jaxcos.market.chain.parity import Pairs, paired, parity_forwards
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import is_alone, is_out
from jaxcos.methods.american.value import Options, european_price

# The standard error up to which a rate counts as known.
_KNOWN_WITHIN = 0.01


def prices_are_american(chain: Chain) -> bool:
    # A stated rate that is wrong must not pass for early exercise, so the rate is left free.
    legs, known = _evidence(chain, paired(chain.options), {})
    return shows_early_exercise(legs, known, on_exchange="symbol" in chain.table)


def american_forwards(
    chain: Chain, pairs: dict[float, Pairs], discounts: dict[float, float] | None
) -> tuple[dict[float, float], dict[float, float]]:
    """`parity_forwards` for American options. It also sets `chain.delivered`."""
    sound = {years: pairs[years] for years in parity_forwards(pairs)[0]}
    legs, known = _evidence(chain, sound, discounts or {})
    has_spot = np.isfinite(known.spot).any()
    if not legs:
        if spot := chain.spot():
            chain.delivered = {0.0: spot}
        return {}, {}
    likely_future = not has_spot and bool(chain.market.forward or "forward" in chain.table)
    found, error = american_carry(legs, known, likely_future)

    def by_maturity(values: np.ndarray) -> dict[float, float]:
        return dict(zip(sound, values.tolist(), strict=True))

    if not found.are_futures().all():
        chain.delivered = by_maturity(found.spots())
    if _KNOWN_WITHIN < error < np.inf:
        chain.table.notes.append(
            f"The prices cannot fix the interest rate, which is {found.rate[-1]:.1%} give or take "
            f"{error:.1%}: pass rate= (--rate)."
        )
    factors = by_maturity(np.exp(-found.rate * found.maturity)) if error < np.inf else {}
    return by_maturity(found.forward), factors


@np.errstate(all="ignore")
def remove_early_exercise(chain: Chain) -> None:
    """Makes European the prices that can be kept. One at its intrinsic value becomes NaN."""
    options = chain.options
    rows = options[is_out(options) | is_alone(options) | (options["strike"] == options["forward"])]
    names = "strike", "maturity", "forward", "discount", "call", "price"
    strike, maturity, forward, discount, call, price = (rows[name].to_numpy() for name in names)
    if chain.market.spot and chain.market.dividend is not None:
        spot = np.full_like(forward, chain.market.spot)
    elif spots := chain.delivered:
        spot = np.interp(maturity, [*spots], [*spots.values()])
    else:
        spot = forward
        chain.table.notes.append("The underlying was taken as a future: see spot= (--spot).")
    rate = -np.log(discount) / maturity
    dividend = rate - np.log(forward / spot) / maturity
    terms = Options(spot, strike, maturity, rate, dividend, 0 * price, call)
    sigma, vega = implied_vol(price, terms, american=True)
    european, bumped = (european_price(terms._replace(sigma=sigma * x)) for x in (1, 1 + 1e-6))

    # The spread keeps its width in vol. Near the exercise boundary that exceeds any bound.
    stretch = np.maximum((bumped - european) / (sigma * 1e-6), 0) / np.maximum(vega, 1e-300)
    ceiling = discount * np.where(call, forward, strike)
    chain.options = options = options.copy()
    for name in {"price", "bid", "ask"} & {*options}:
        moved = european + (rows[name].to_numpy() - price) * stretch
        options.loc[rows.index, name] = np.clip(moved, 0, ceiling)


def _evidence(
    chain: Chain, pairs: dict[float, Pairs], discounts: dict[float, float]
) -> tuple[list[Legs], Expiries]:
    """Each expiry's calls and puts, and what is known of its market before any fit."""
    maturity = np.array([*pairs])
    legs = legs_of(chain.options, pairs.values())
    rate = unknown = np.full_like(maturity, np.nan)
    if rates := {years: -np.log(x) / years for years, x in discounts.items() if x > 0}:
        rate = np.interp(maturity, [*rates], [*rates.values()])
    spot = np.full_like(maturity, chain.spot() or np.nan)
    if (stated := chain.evidence("spot")) is not None:
        spot = stated.groupby(chain.options["maturity"]).median()[maturity].to_numpy()
    forward = np.array([*map(rough_forward, legs)])
    return legs, Expiries(maturity, forward, rate, spot, unknown)
