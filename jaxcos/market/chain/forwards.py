"""Each option's forward and discount: from the user, the table, or put–call parity."""

import numpy as np
import pandas as pd

from jaxcos.market.chain.american.equivalent import american_forwards
from jaxcos.market.chain.parity import Pairs, paired, parity_forwards
from jaxcos.market.chain.state import Chain
from jaxcos.market.tables.names import COLUMNS


def add_forwards(chain: Chain, american: bool) -> None:
    """Adds `forward` and `discount`, and drops the options for which nothing gives them."""
    options, table, market = chain.options, chain.table, chain.market
    notes, maturity = table.notes, options["maturity"]
    discount = chain.stated_discount()
    can_carry = bool(market.spot) or ("spot" in table and discount is not None)
    carry_first = can_carry and market.dividend is not None
    forward = None if carry_first else chain.stated("forward")
    from_table = forward is not None and not market.forward
    if from_table and market.spot:
        notes.append("Forwards come from the table, not from the spot given.")
    if forward is None:
        forward = pd.Series(np.nan, index=options.index)

    pairs = paired(options) if chain.has_prices else {}
    known = None if discount is None else discount.groupby(maturity).median().to_dict()
    implied, discounts = (
        american_forwards(chain, pairs, known) if american else parity_forwards(pairs, known)
    )
    source = "the agreement of calls' and puts' vols" if american else "put–call parity"
    if implied and forward.isna().any() and not carry_first:
        forward = forward.fillna(maturity.map(implied))
        unused = ", not from the spot given" if market.spot else ""
        notes.append(f"Forwards come from {source}{unused}.")
    if discount is None and discounts:
        rates = [-np.log(factor) / years for years, factor in discounts.items()]
        discount = np.exp(-maturity * np.interp(maturity, [*discounts], rates))
        notes.append(f"Discount factors come from {source}.")
    if discount is None:
        discount = pd.Series(1.0, index=options.index)
        notes.append("Nothing gives the interest rate, so it was taken as 0: see rate= (--rate).")
    if can_carry and forward.isna().any():
        dividend = chain.stated("dividend")
        growth = np.exp(-maturity * (0.0 if dividend is None else dividend)) / discount
        which = "Forwards" if forward.isna().all() else "The other forwards"
        forward = forward.fillna(chain.stated("spot") * growth)
        paying = "no dividend: see dividend= (--dividend)" if dividend is None else "the dividend"
        notes.append(f"{which} come from the spot, the rate and {paying}.")
    elif market.dividend is not None:
        notes.append("The dividend given was not used: it needs a spot and a rate.")
    if (market.forward or market.discount) and maturity.nunique() > 1:
        notes.append("The one forward or discount given was used for every expiry.")

    chain.options = options.assign(forward=forward, discount=discount)
    if from_table or market.forward or carry_first:
        _against_parity(chain, pairs, implied | chain.coin_forwards, from_table)
    unknown = ~(chain.options["forward"] > 0) | chain.options["discount"].isna()
    chain.drop("no forward", unknown)
    if unknown.any():
        days = sorted({round(years * 365) for years in maturity[unknown]})
        notes.append(f"The expiries in {days} days lack a forward or a rate, and were left out.")
    _against_spot(chain, is_confirmed=bool(implied))


def _against_parity(
    chain: Chain, pairs: dict[float, Pairs], implied: dict[float, float], from_table: bool
) -> None:
    """A column gives way to prices that agree with each other. The user's forwards stand."""
    options, table = chain.options, chain.table
    used = options.groupby("maturity")["forward"].median()
    excess = {
        years: abs(used[years] - forward) / _doubt(pairs[years], years, forward)
        for years, forward in implied.items()
        if years in pairs and len(pairs[years].strike) > 2
    }
    # Forwards by carry are rough, since dividends are no steady yield.
    wrong = [years for years in excess if excess[years] > (1 if from_table else 2)]
    if not wrong:
        return
    worst = max(wrong, key=excess.__getitem__)
    found = (
        f"has a forward of {used[worst]:.6g} in {worst * 365:.0f} days, where put–call parity "
        f"gives {implied[worst]:.6g}"
    )
    column = f"Column {table.names('forward')} {found}"
    if not from_table:
        options_given = "forward= (--forward)" if chain.market.forward else "dividend= (--dividend)"
        table.doubts.append(f"The market given {found}: leave out {options_given} to use parity.")
    elif "forward" in table.chosen:
        table.notes.append(f"{column}. The column was used.")
    elif chain.quoted_in_vols:  # Its vols may well have been computed on its own forwards.
        table.doubts.append(f"{column}. If the column is right, give it as 'forward' in {COLUMNS}.")
    else:
        replaced = implied if len(wrong) > len(excess) / 2 else {t: implied[t] for t in wrong}
        forward = options["maturity"].map(replaced).fillna(options["forward"])
        chain.options = options.assign(forward=forward)
        if chain.coin_forwards:
            chain.scale_prices(forward / options["forward"])
        table.notes.append(
            f"{column}. Parity was used for {len(replaced)} of {len(used)} expiries: to use the "
            f"column, give it as 'forward' in {COLUMNS}."
        )


def _doubt(pairs: Pairs, years: float, forward: float) -> float:
    """How far parity may be off: by spreads, scatter, moves between quotes and early exercise."""
    near = np.argsort(np.abs(pairs.difference))[:7]
    each = pairs.strike[near] + pairs.difference[near]
    scatter = np.median(np.abs(each - np.median(each)))
    return forward * (0.003 + 0.015 * years) + np.median(pairs.width[near]) / 2 + 2 * scatter


def _against_spot(chain: Chain, is_confirmed: bool) -> None:
    """The first forward must be within a plausible carry of the spot."""
    if not (spot := chain.spot()) or "forward" in chain.table.chosen:
        return
    first = chain.options.iloc[int(chain.options["maturity"].argmin())]
    years, forward = first["maturity"], first["forward"]
    stated = [abs(rate) for rate in (chain.market.rate, chain.market.dividend) if rate]
    carry = max(0.3, sum(stated), 2 * abs(np.log(first["discount"])) / years)
    if abs(np.log(forward / spot)) > (0.1 if is_confirmed else 0.02) + carry * years:
        chain.table.doubts.append(
            f"The forward in {years * 365:.0f} days, {forward:.6g}, is far from the spot of "
            f"{spot:.6g}. If the forward is wrong, pass spot= (--spot), rate= (--rate) and "
            "dividend= (--dividend); if it is right, pass it as the spot."
        )
