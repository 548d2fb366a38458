"""Turning an American chain into the European one with the same forwards, discounts and vols."""

import numpy as np

from jaxcos.market.chain.american.black import implied_vol
from jaxcos.market.chain.american.carry import american_carry
from jaxcos.market.chain.american.fit import ExpiryMarkets
from jaxcos.market.chain.american.pairs import PairQuotes, pair_quotes, rough_forward
from jaxcos.market.chain.american.style import shows_early_exercise
from jaxcos.market.chain.parity import (
    ByMaturity,
    ImpliedCarry,
    Pairs,
)
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import expiry_has_one_type, is_in_the_money
from jaxcos.methods.american.value import BlackOptions, european_price

# The relative step in the vol for a vega by finite differences, well above rounding in float64.
_VOL_BUMP = 1e-6


def prices_are_american(chain: Chain) -> bool:
    """Whether the prices of calls and puts show early exercise."""
    # A wrong stated rate must not be mistaken for early exercise, so the rate is left unknown.
    quotes, known = _fit_inputs(chain, chain.pairs, discounts={})
    is_listed = any(field in chain.table for field in ("symbol", "root", "underlying"))
    return shows_early_exercise(quotes, known, chain.parity_rates, is_listed)


def american_forwards(
    chain: Chain, pairs: dict[float, Pairs], discounts: ByMaturity | None
) -> ImpliedCarry:
    """The forwards and discount factors of American prices. Sets `chain.exercise_spots`."""
    # Put-call parity holds roughly even for American options. An expiry whose prices contradict it
    # has bad data, and is left out of the fit.
    usable = {years: pairs[years] for years in chain.parity_rates.maturity.tolist()}
    quotes, known = _fit_inputs(chain, usable, discounts or {})
    if not quotes:
        if spot := chain.spot():
            chain.exercise_spots = {0.0: spot}  # Interpolation extends it to every maturity.
        return ImpliedCarry({}, {}, np.inf)
    has_spot = np.isfinite(known.spot).any()
    has_forwards = bool(chain.market.forward or "forward" in chain.table)
    markets, rate_error = american_carry(quotes, known, likely_future=not has_spot and has_forwards)

    def by_maturity(values: np.ndarray) -> ByMaturity:
        return dict(zip(usable, values.tolist(), strict=True))

    if not markets.are_futures().all():
        chain.exercise_spots = by_maturity(markets.spots())
    found = by_maturity(np.exp(-markets.rate * markets.maturity)) if rate_error < np.inf else {}
    return ImpliedCarry(by_maturity(markets.forward), found, rate_error)


@np.errstate(all="ignore")
def remove_early_exercise(chain: Chain) -> None:
    """Replaces American prices, bids and asks by European ones with the same vols.

    A price at its intrinsic value has no vol, and becomes NaN. Options in the money are skipped if
    their expiry has both types, since they will be dropped.
    """
    options = chain.options
    rows = options[~is_in_the_money(options) | expiry_has_one_type(options)]
    names = "strike", "maturity", "forward", "discount", "call", "price"
    strike, maturity, forward, discount, call, price = (rows[name].to_numpy() for name in names)
    if chain.market.spot and chain.market.dividend is not None:
        spot = np.full_like(forward, chain.market.spot)
    elif spots := chain.exercise_spots:
        spot = np.interp(maturity, list(spots), list(spots.values()))
    else:
        spot = forward
        chain.table.notes.append("The underlying was taken as a future: see spot= (--spot).")
    rate = -np.log(discount) / maturity
    dividend = rate - np.log(forward / spot) / maturity
    terms = BlackOptions(
        spot, strike, maturity, rate, dividend, sigma=np.zeros_like(price), call=call
    )
    sigma, american_vega = implied_vol(price, terms, american=True)
    european = european_price(terms._replace(sigma=sigma))
    bumped = european_price(terms._replace(sigma=sigma * (1 + _VOL_BUMP)))
    european_vega = np.maximum((bumped - european) / (sigma * _VOL_BUMP), 0)

    # Scaling the spread by the ratio of the vegas keeps its width in vol. The American vega tends
    # to 0 at the exercise boundary, so the result is clipped to the bounds of a European price.
    vega_ratio = european_vega / np.maximum(american_vega, 1e-300)
    upper_bound = discount * np.where(call, forward, strike)
    converted = options.copy()
    for name in ("price", "bid", "ask"):
        if name in options:
            equivalent = european + (rows[name].to_numpy() - price) * vega_ratio
            converted.loc[rows.index, name] = np.clip(equivalent, 0, upper_bound)
    chain.options = converted


def _fit_inputs(
    chain: Chain, pairs: dict[float, Pairs], discounts: ByMaturity
) -> tuple[list[PairQuotes], ExpiryMarkets]:
    """Each expiry's calls and puts, and what is known of its market before any fit."""
    maturity = np.array(list(pairs))
    quotes = pair_quotes(chain.options, pairs.values())
    unknown = np.full_like(maturity, np.nan)
    rates = {years: -np.log(factor) / years for years, factor in discounts.items() if factor > 0}
    rate = np.interp(maturity, list(rates), list(rates.values())) if rates else unknown
    stated_spots = chain.stated_if_valid("spot")
    if stated_spots is None:
        spot = np.full_like(maturity, chain.spot() or np.nan)
    else:
        spot = stated_spots.groupby(chain.options["maturity"]).median()[maturity].to_numpy()
    forward = np.array([rough_forward(expiry) for expiry in quotes])
    return quotes, ExpiryMarkets(maturity, forward, rate, spot, dividend=unknown)
