"""One quote of each option, all of one series: two together would make the smile zigzag."""

import numpy as np
import pandas as pd

from jaxcos.market.chain.parity import Pairs, paired
from jaxcos.market.chain.state import Chain
from jaxcos.market.tables.names import COLUMNS

_MINUTE = 1 / 1440
_FEWEST_IN_A_SERIES = 3


def drop_earlier_snapshots(chain: Chain) -> None:
    options = chain.options
    same = _option(options) + [name for name in ("root", "morning", "adjusted") if name in options]
    latest = options.groupby(same, dropna=False)["age"].transform("min")
    if (earlier := options["age"] > latest + _MINUTE).any():
        chain.table.notes.append("Of an option's quotes at several times, the latest was kept.")
    chain.drop("duplicate", earlier)


def drop_marked_series(chain: Chain) -> None:
    """Adjusted options, and one of a morning- and an afternoon-settled series on the same date.

    Whole days suit the afternoon's, so it stays unless it is much the smaller.
    """
    notes = chain.table.notes
    if "adjusted" in chain.options and chain.options["adjusted"].nunique() == 2:
        notes.append("Options adjusted after a corporate action were left out.")
        chain.drop("adjusted", chain.options["adjusted"])
    if "morning" in chain.options:
        morning = chain.options["morning"]
        share = morning.groupby(chain.options["maturity"]).transform("mean")
        if (other := morning != (share > 2 / 3)).any():
            notes.append("Where two series share an expiry, as SPX and SPXW do, only one was kept.")
        chain.drop("duplicate", other)


def drop_second_forward(chain: Chain) -> None:
    """Where parity shows two forwards in one expiry, the series unlike the rest of the chain."""
    if not chain.has_prices:
        return
    options, levels, splits = chain.options, {}, {}
    for years, pairs in paired(options).items():
        forwards = pairs.strike + pairs.difference
        # Discounting and early exercise tilt these forwards a little, away from the money.
        tilt = -np.expm1(-0.25 * years) * np.abs(pairs.difference) + pairs.width / 2
        first = _around_median(forwards, tilt, np.ones(len(forwards), bool))
        second = _around_median(forwards, tilt, ~first)
        if second.sum() >= 0.8 * np.sum(~first) and _is_series(Pairs(*(c[second] for c in pairs))):
            splits[years] = [(np.median(forwards[s]), pairs.rows[s]) for s in (first, second)]
        else:
            levels[years] = np.median(forwards)
    for years, both in splits.items():
        known = (
            levels[min(levels, key=lambda other: abs(other - years))] if levels else chain.spot()
        )
        if known:
            both.sort(key=lambda series: abs(series[0] - known))
        (kept, ours), (other, theirs) = both
        (chain.table.notes if known else chain.table.doubts).append(
            f"The expiry in {years * 365:.0f} days has two series, with forwards near {kept:.4g} "
            f"and {other:.4g}. The second was left out, as if adjusted after a corporate action"
            + ("." if known else ": pass spot= (--spot) to choose between them.")
        )
        strikes = options["strike"][options["maturity"] == years]
        to_ours, to_theirs = (_distance(strikes, strikes[rows[:, 0]]) for rows in (ours, theirs))
        unwanted = strikes.index[to_theirs < to_ours].union(theirs.ravel())
        chain.drop("adjusted", chain.options.index.isin(unwanted))


def drop_repeats(chain: Chain) -> None:
    """Of several quotes of one option, the main root's is kept, then the latest and tightest."""
    same = _option(chain.options)
    has_repeats = chain.options.duplicated(same).any()
    if has_repeats:
        _drop_unmarked_series(chain, same)
    options = chain.options
    order = options.filter(["age"]).assign(spread=options.get("ask", 0) - options.get("bid", 0))
    if has_repeats and "root" in options:
        roots = options.groupby(["maturity", "root"], dropna=False)["strike"]
        order.insert(0, "rarity", -roots.transform("size"))
    chain.options = options.loc[order.sort_values([*order], kind="stable").index]
    chain.drop("duplicate", chain.options.duplicated(same))


def _drop_unmarked_series(chain: Chain, same: list[str]) -> None:
    """Where much of an expiry is quoted twice, the dearer series has more time: the afternoon's."""
    options, table = chain.options, chain.table
    value = options["implied_vol" if chain.quoted_in_vols else "price"]
    quotes = value.groupby([options[name] for name in same])
    dearest = quotes.transform("max")
    ratio = dearest / quotes.transform("min")
    remedy = (
        f"If one of the columns {table.header} tells underlyings, days, types or series apart, "
        f"name it in {COLUMNS}"
    )
    if (ratio > 1.25).mean() > 0.25:
        raise ValueError(f"many options appear more than once at quite different values. {remedy}")
    if "call" not in options or "age" in options:
        return
    twice = (ratio > 1).groupby(options["maturity"])
    doubled = (twice.transform("mean") > 0.4) & (twice.transform("sum") >= 2 * _FEWEST_IN_A_SERIES)
    if doubled.any():
        gaps = ratio[doubled & (ratio > 1)].groupby(options["maturity"]).median()
        (table.doubts if gaps.max() > 1.15 else table.notes).append(
            "Where two unmarked series share an expiry, only options quoted in both were kept, at "
            f"the dearer quote, as an afternoon-settled series has. {remedy}."
        )
        chain.drop("duplicate", doubled & ((value < dearest) | (quotes.transform("size") == 1)))


def _option(options: pd.DataFrame) -> list[str]:
    return [name for name in ("maturity", "strike", "call") if name in options]


def _around_median(forwards: np.ndarray, slack: np.ndarray, among: np.ndarray) -> np.ndarray:
    if not among.any():
        return among
    middle = np.flatnonzero(among)[np.argsort(forwards[among])[among.sum() // 2]]
    reach = 0.02 * abs(forwards[middle]) + slack + slack[middle]
    return among & (np.abs(forwards - forwards[middle]) <= reach)


def _is_series(pairs: Pairs) -> bool:
    """Whether the pairs obey a parity of their own. Stale prices come near one, by chance."""
    strike, difference, width, _ = pairs
    if len(np.unique(strike)) < _FEWEST_IN_A_SERIES:
        return False
    misfit = difference - np.polynomial.Polynomial.fit(strike, difference, 1)(strike)
    is_straight = np.mean(np.abs(misfit) < width / 2 + 0.001 * strike) > 0.8
    # Last prices go stale in the wings, so without spreads it must have a middle of its own.
    return bool(is_straight and (width.any() or difference.min() < 0 < difference.max()))


def _distance(strikes: pd.Series, others: pd.Series) -> np.ndarray:
    """From each strike to the nearest of the others."""
    edges = np.array([-np.inf, *np.sort(others), np.inf])
    above = np.searchsorted(edges, strikes)
    return np.minimum(edges[above] - strikes.to_numpy(), strikes.to_numpy() - edges[above - 1])
