"""Each option's forward and discount factor: from the user, the table, put–call parity or carry.

A forward by carry is spot × exp(−dividend × T) / discount.
"""

import numpy as np
import pandas as pd

from jaxcos.market.chain.american.equivalent import american_forwards
from jaxcos.market.chain.parity import ByMaturity, Pairs, parity_carry
from jaxcos.market.chain.rates import LOWEST_RATE, smooth_forward_rates, zigzag_error
from jaxcos.market.chain.state import Chain
from jaxcos.market.tables.names import COLUMNS_OPTION

# With fewer pairs, one stale quote could overrule a stated forward.
_MIN_PAIRS_TO_CHECK = 3
# The scatter of parity's forwards is measured on this many strikes nearest the money.
_PAIRS_FOR_SCATTER = 7
# Quotes are not simultaneous, so parity may be off by this share of the forward in a correct table.
_TIMING_ERROR = 0.003
# Early exercise may add this share for each year of maturity.
_EARLY_EXERCISE_ERROR = 0.015
# A yearly carry of up to this is plausible, as for a stock that is hard to borrow.
_PLAUSIBLE_CARRY = 0.3
# If the implied rate has a standard error above one point, a note asks the user for the rate.
_NOTEWORTHY_RATE_ERROR = 0.01


def add_forwards(chain: Chain, american: bool) -> None:
    """Adds the columns "forward" and "discount", and drops the options for which none is found."""
    options, table, market = chain.options, chain.table, chain.market
    notes, maturity = table.notes, options["maturity"]
    pairs = chain.pairs
    discount = _stated_discount(chain, has_pairs=bool(pairs))
    if discount is not None and not _user_chose_rates(chain):
        discount = _without_zigzags(chain, discount)
    can_use_carry = bool(market.spot) or ("spot" in table and discount is not None)
    # A user who passes a dividend is asking for forwards by carry.
    prefers_carry = can_use_carry and market.dividend is not None
    forward = None if prefers_carry else chain.stated("forward")
    from_table = forward is not None and not market.forward
    if from_table and market.spot:
        notes.append("Forwards come from the table, not from the spot given.")
    if forward is None:
        forward = pd.Series(np.nan, index=options.index)

    # The forwards that the prices imply fill any gaps, and serve to check the stated ones.
    stated_discounts = None if discount is None else chain.median_by_maturity(discount)
    if american:
        implied = american_forwards(chain, pairs, stated_discounts)
        source = "the agreement of calls' and puts' vols"
    else:
        implied = parity_carry(pairs, chain.parity_rates, stated_discounts)
        source = "put–call parity"
    implied_forwards, implied_discounts, rate_error = implied
    if implied_forwards and forward.isna().any() and not prefers_carry:
        forward = forward.fillna(maturity.map(implied_forwards))
        unused = ", not from the spot given" if market.spot else ""
        notes.append(f"Forwards come from {source}{unused}.")
    if discount is None and implied_discounts:
        rates = [-np.log(factor) / years for years, factor in implied_discounts.items()]
        discount = np.exp(-maturity * np.interp(maturity, list(implied_discounts), rates))
        notes.append(f"Discount factors come from {source}.")
        if rate_error > _NOTEWORTHY_RATE_ERROR:
            notes.append(
                f"The prices cannot fix the interest rate, which is {rates[-1]:.1%} give or take "
                f"{rate_error:.1%}: pass rate= (--rate)."
            )
        elif min(rates) < LOWEST_RATE:
            notes.append(
                f"The prices imply interest rates down to {min(rates):.1%}, as large cash "
                "dividends or stale quotes can make them: pass rate= (--rate)."
            )
    if discount is None:
        discount = pd.Series(1.0, index=options.index)
        notes.append("Nothing gives the interest rate, so it was taken as 0: see rate= (--rate).")
    if can_use_carry and forward.isna().any():
        forward = _fill_by_carry(chain, forward, discount)
    elif market.dividend is not None:
        notes.append("The dividend given was not used: it needs a spot and a rate.")
    if (market.forward or market.discount) and maturity.nunique() > 1:
        notes.append("The one forward or discount given was used for every expiry.")

    chain.options = options.assign(forward=forward, discount=discount)
    if from_table or market.forward or prefers_carry:
        _check_against_parity(chain, pairs, implied_forwards | chain.coin_forwards, from_table)
    unknown = ~(chain.column("forward") > 0) | np.isnan(chain.column("discount"))
    chain.drop("no forward", unknown)
    if unknown.any():
        days = sorted({round(years * 365) for years in maturity[unknown]})
        notes.append(f"The expiries in {days} days lack a forward or a rate, and were left out.")
    _check_against_spot(chain, has_implied_forwards=bool(implied_forwards))


def _user_chose_rates(chain: Chain) -> bool:
    """Whether the user gave the rates or discount factors, or named their column."""
    is_given = chain.market.rate is not None or bool(chain.market.discount)
    return is_given or not {"rate", "discount"}.isdisjoint(chain.table.user_fields)


def _stated_discount(chain: Chain, has_pairs: bool) -> pd.Series | None:
    """The stated discount factors. A faulty column is passed over if the prices can replace it."""
    try:
        return chain.stated_discount()
    except ValueError as error:
        if not has_pairs or _user_chose_rates(chain):
            raise
        chain.table.notes.append(f"The table's interest rates were not used, since {error}.")
        return None


def _without_zigzags(chain: Chain, discount: pd.Series) -> pd.Series:
    """The table's discount factors, smoothed if they are too noisy to give forward rates."""
    stated = {t: factor for t, factor in chain.median_by_maturity(discount).items() if factor > 0}
    maturity = np.array(list(stated))
    rate = -np.log(list(stated.values())) / maturity
    if not (error := zigzag_error(maturity, rate)):
        return discount
    factors = np.exp((rate - smooth_forward_rates(maturity, rate, error / maturity)) * maturity)
    chain.table.notes.append(
        f"The table's interest rates zigzag from one expiry to the next, so its discount factors "
        f"were smoothed, by up to {np.abs(factors - 1).max():.2%}. To keep them, name their column "
        f"in {COLUMNS_OPTION}."
    )
    return discount * np.interp(chain.column("maturity"), maturity, factors)


def _fill_by_carry(chain: Chain, forward: pd.Series, discount: pd.Series) -> pd.Series:
    """The forwards, with each missing one computed from the spot."""
    dividend = chain.stated("dividend")
    growth = np.exp(-chain.options["maturity"] * (0.0 if dividend is None else dividend)) / discount
    by_carry = chain.stated("spot") * growth
    which = "Forwards" if forward.isna().all() else "The other forwards"
    paying = "no dividend: see dividend= (--dividend)" if dividend is None else "the dividend"
    chain.table.notes.append(f"{which} come from the spot, the rate and {paying}.")
    return forward.fillna(by_carry)


def _check_against_parity(
    chain: Chain, pairs: dict[float, Pairs], implied: ByMaturity, from_table: bool
) -> None:
    """Compares the stated forwards with the `implied` ones, and reports a contradiction.

    A table's forwards that its prices contradict are replaced. The user's forwards are always kept.
    """
    options, table = chain.options, chain.table
    stated = options.groupby("maturity")["forward"].median()
    misfit = {
        years: abs(stated[years] - forward) / _parity_tolerance(pairs[years], years, forward)
        for years, forward in implied.items()
        if years in pairs and len(pairs[years].strike) >= _MIN_PAIRS_TO_CHECK
    }
    # The user's forwards get twice the tolerance, since a dividend yield is only an approximation.
    max_misfit = 1 if from_table else 2
    wrong = [years for years in misfit if misfit[years] > max_misfit]
    if not wrong:
        return
    worst = max(wrong, key=misfit.__getitem__)
    finding = (
        f"has a forward of {stated[worst]:.6g} in {worst * 365:.0f} days, where put–call parity "
        f"gives {implied[worst]:.6g}"
    )
    if not from_table:
        option = "forward= (--forward)" if chain.market.forward else "dividend= (--dividend)"
        table.warnings.append(f"The market given {finding}: leave out {option} to use parity.")
        return
    finding = f"Column {table.column_names('forward')} {finding}"
    if "forward" in table.user_fields:
        table.notes.append(f"{finding}. The column was used.")
    elif chain.quoted_in_vols:
        # The table's vols may have been computed from its own forwards, so those are kept.
        table.warnings.append(
            f"{finding}. If the column is right, give it as 'forward' in {COLUMNS_OPTION}."
        )
    else:
        is_mostly_wrong = len(wrong) > len(misfit) / 2
        replaced = implied if is_mostly_wrong else {years: implied[years] for years in wrong}
        forward = options["maturity"].map(replaced).fillna(options["forward"])
        chain.options = options.assign(forward=forward)
        if chain.coin_forwards:  # The prices were converted from coin at the wrong forwards.
            chain.scale_prices(forward / options["forward"])
        table.notes.append(
            f"{finding}. Parity was used for {len(replaced)} of {len(stated)} expiries: to use the "
            f"column, give it as 'forward' in {COLUMNS_OPTION}."
        )


def _parity_tolerance(pairs: Pairs, years: float, forward: float) -> float:
    """How far one expiry's forward by parity may lie from the true one, in currency."""
    near = pairs.nearest_the_money(_PAIRS_FOR_SCATTER)
    forwards = near.forwards()
    median_deviation = np.median(np.abs(forwards - np.median(forwards)))
    half_spread = np.median(near.spread) / 2
    systematic = forward * (_TIMING_ERROR + _EARLY_EXERCISE_ERROR * years)
    return systematic + half_spread + 2 * median_deviation


def _check_against_spot(chain: Chain, has_implied_forwards: bool) -> None:
    """Warns if no plausible carry leads from the spot to the first forward."""
    spot = chain.market_spot = chain.spot()
    if not spot or "forward" in chain.table.user_fields:
        return
    first = chain.options.iloc[int(chain.options["maturity"].argmin())]
    years, forward = first["maturity"], first["forward"]
    given_rates = [abs(rate) for rate in (chain.market.rate, chain.market.dividend) if rate]
    twice_the_rate = 2 * abs(np.log(first["discount"])) / years
    carry = max(_PLAUSIBLE_CARRY, sum(given_rates), twice_the_rate)
    # The spot may be from another time of day. Where prices back the forwards, a stale spot is the
    # likelier cause of a gap and does no harm, so the margin is wider.
    margin = 0.1 if has_implied_forwards else 0.02
    if abs(np.log(forward / spot)) > margin + carry * years:
        chain.market_spot = None
        if has_implied_forwards:
            # Forwards by carry from that spot would overrule the prices of calls and puts.
            remedy = "The spot may be stale or another underlying's: spot= (--spot) replaces it"
        else:
            remedy = (
                "If the forward is wrong, pass spot= (--spot), rate= (--rate) and dividend= "
                "(--dividend)"
            )
        chain.table.warnings.append(
            f"The forward in {years * 365:.0f} days, {forward:.6g}, is far from the spot of "
            f"{spot:.6g}. {remedy}."
        )
