"""Keeping one quote of each option, and one series of options in each expiry.

Two series can share an expiry date: one settled in the morning and one in the afternoon, or the
standard one and one adjusted after a corporate action. They differ in their time to run or their
forward, so a smile that mixed them would zigzag.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcos.market.chain.arrays import median, occurrences
from jaxcos.market.chain.parity import ByMaturity, Pairs
from jaxcos.market.chain.state import Chain
from jaxcos.market.tables.names import COLUMNS_OPTION

# Quotes within a minute (in days) of an option's latest belong to the same snapshot.
_SNAPSHOT_TOLERANCE = 1 / 1440
# The columns that order an option's quotes, first to last, and the note that each gives.
_AGES = {
    "quote_age": "Of an option's quotes at several times, the latest was kept.",
    "later_files": "Of an option's quotes in several files, that of the last file was kept.",
}
# Any two strikes lie on a line, so it takes three to show a put–call parity of their own.
_MIN_STRIKES_IN_A_SERIES = 3
# Pairs whose forwards differ by less than this share, beyond their spreads, are of one series.
_FORWARD_TOLERANCE = 0.02
# One series' forwards are allowed to spread as far as discounting at this high rate would cause.
_HIGH_RATE = 0.25
# A second series must explain this share of the pairs in question, which allows some stale ones.
_MIN_SHARE_EXPLAINED = 0.8
# Some hours more to run change a price only modestly. The user is warned if the dearer of an
# option's two quotes is typically over this multiple of the cheaper.
_SUSPECT_RATIO = 1.15
# If a quarter of the rows exceed this multiple, the table must mix underlyings, days or types.
_IMPLAUSIBLE_RATIO = 1.25
# An expiry has two unmarked series if over this share of its rows are options with two prices.
_MIN_SHARE_REPEATED = 0.4
# An expiry is of another series if ln F steps by more than this, plus the drift a year. The step
# lies between the seasonal ones of gas futures and that of a three-for-two split.
_MAX_FORWARD_STEP = 0.3
_MAX_FORWARD_DRIFT = 0.25
# The median of this many pairs at the money withstands two stale quotes.
_PAIRS_FOR_FORWARD = 5
# Their forwards must agree to this share of their strikes' range. Those forwards ignore
# discounting, which would scatter them this much only at a discount factor of 0.5.
_MAX_SCATTER = 1 / 8


class _Series(NamedTuple):
    forward: float
    rows: np.ndarray  # The index labels of its calls and of its puts, in two columns.


def drop_earlier_snapshots(chain: Chain) -> None:
    """Keeps the latest of the quotes that an option has at several times, or in several files."""
    series_keys = [name for name in ("root", "morning", "adjusted") if name in chain.options]
    for age, note in _AGES.items():
        options = chain.options
        if age in options:
            by_option = options.groupby(_option_keys(options) + series_keys, dropna=False)
            is_earlier = options[age] > by_option[age].transform("min") + _SNAPSHOT_TOLERANCE
            if is_earlier.any():
                chain.table.notes.append(note)
            chain.drop("duplicate", is_earlier)


def drop_marked_series(chain: Chain) -> None:
    """Drops the second series where a root or a flag in the table marks it.

    Adjusted options go if there are standard ones. A maturity in whole days is nearer the truth
    for afternoon settlement, so that series is kept unless the morning's has over twice its quotes.
    """
    notes = chain.table.notes
    if "adjusted" in chain.options and chain.options["adjusted"].nunique() == 2:
        notes.append("Options adjusted after a corporate action were left out.")
        chain.drop("adjusted", chain.options["adjusted"])
    if "morning" in chain.options:
        is_morning = chain.options["morning"]
        morning_share = is_morning.groupby(chain.options["maturity"]).transform("mean")
        keeps_morning = morning_share > 2 / 3
        is_unwanted = is_morning != keeps_morning
        if is_unwanted.any():
            notes.append("Where two series share an expiry, as SPX and SPXW do, only one was kept.")
        chain.drop("duplicate", is_unwanted)


def drop_series_with_other_forward(chain: Chain) -> None:
    """Drops unmarked adjusted series, which show as a second forward or as an outlying one."""
    options = chain.options
    pairs = chain.pairs
    _drop_second_forwards(chain, pairs)
    if chain.options is not options:
        pairs = chain.pairs
    _drop_outlying_expiries(chain, pairs)


def _drop_second_forwards(chain: Chain, pairs_by_years: dict[float, Pairs]) -> None:
    """Keeps one series of an expiry in which parity shows two forwards.

    The series kept is the one nearer to the forward of the nearest ordinary expiry, or to the spot.
    """
    options = chain.options
    single_forwards: ByMaturity = {}
    two_series: dict[float, list[_Series]] = {}
    for years, pairs in pairs_by_years.items():
        if found := _two_series(pairs, years):
            two_series[years] = found
        else:
            single_forwards[years] = median(pairs.forwards())
    for years, both in two_series.items():
        reference: float | None
        if single_forwards:
            reference = single_forwards[min(single_forwards, key=lambda other: abs(other - years))]
        else:
            reference = chain.spot()
        kept, other = both
        if reference and abs(other.forward - reference) < abs(kept.forward - reference):
            kept, other = other, kept
        ending = "." if reference else ": pass spot= (--spot) to choose between them."
        chain.table.report(
            f"The expiry in {years * 365:.0f} days has two series, with forwards near "
            f"{kept.forward:.4g} and {other.forward:.4g}. The second was left out, as if adjusted "
            f"after a corporate action{ending}",
            warn=not reference,
        )
        # An option outside any pair is assigned to the series that has the nearer strike.
        strikes = options["strike"][options["maturity"] == years]
        to_kept = _distance_to_nearest(strikes, strikes[kept.rows[:, 0]])
        to_other = _distance_to_nearest(strikes, strikes[other.rows[:, 0]])
        unwanted = strikes.index[to_other < to_kept].union(pd.Index(other.rows.ravel()))
        chain.drop("adjusted", chain.options.index.isin(unwanted))


def _drop_outlying_expiries(chain: Chain, pairs: dict[float, Pairs]) -> None:
    """Drops the expiries whose forwards no carry connects with those of the majority."""
    if "forward" in chain.table.user_fields:
        return
    forwards = _rough_forwards(chain, pairs)
    if len(forwards) < 3:
        return  # Of two that disagree, either may be the standard one.
    years, levels = np.array(list(forwards)), np.log(list(forwards.values()))
    # A carry that every step has is no outlier, however large, as in a time of high inflation.
    carries = np.diff(levels) / np.diff(years)
    drift = _MAX_FORWARD_DRIFT + max(carries.min(), -carries.max(), 0)
    middle = int(np.argsort(levels)[len(levels) // 2])
    neighbour_of = {}  # For each outlier, the nearest ordinary expiry on the side of the middle.
    for outwards in (range(middle + 1, len(years)), range(middle - 1, -1, -1)):
        last = middle
        for i in outwards:
            limit = _MAX_FORWARD_STEP + drift * abs(years[i] - years[last])
            if abs(levels[i] - levels[last]) > limit:
                neighbour_of[years[i]] = years[last]
            else:
                last = i
    if not 0 < len(neighbour_of) < len(years) / 2:
        return
    for outlier, neighbour in sorted(neighbour_of.items()):
        chain.table.notes.append(
            f"The expiry in {outlier * 365:.0f} days has a forward near {forwards[outlier]:.4g}, "
            f"against {forwards[neighbour]:.4g} in {neighbour * 365:.0f} days. It was left out as "
            "another series, such as one adjusted after a corporate action."
        )
    chain.drop("adjusted", chain.options["maturity"].isin(neighbour_of))


def _rough_forwards(chain: Chain, pairs: dict[float, Pairs]) -> ByMaturity:
    """Each expiry's forward in the order of maturity: by undiscounted parity, or else as stated."""
    stated = chain.stated_if_valid("forward")
    forwards = {} if stated is None else chain.median_by_maturity(stated)
    for years, expiry in pairs.items():
        near = expiry.nearest_the_money(_PAIRS_FOR_FORWARD)
        estimates = near.forwards()
        # With swapped types or a wrong unit, the estimates scatter as widely as the strikes.
        if median(np.abs(estimates - median(estimates))) <= _MAX_SCATTER * np.ptp(near.strike):
            forwards[years] = median(estimates)
    return {years: forwards[years] for years in sorted(forwards) if forwards[years] > 0}


def drop_repeats(chain: Chain) -> None:
    """Keeps one quote of each option, by the commonest root, then by time, then by spread."""
    keys = _option_keys(chain.options)
    has_repeats = occurrences(*map(chain.column, keys)).any()
    if has_repeats:
        _drop_unmarked_series(chain, keys)
    elif not chain.quoted_in_vols:
        return  # The order decides only among repeats, and between a call's and a put's vol.
    options = chain.options
    spread = (
        chain.column("ask") - chain.column("bid") if "bid" in options else np.zeros(len(options))
    )
    criteria = [spread]  # The last decides first.
    if "quote_age" in options:
        criteria.append(chain.column("quote_age"))
    if has_repeats and "root" in options:
        by_root = options.groupby(["maturity", "root"], dropna=False)["strike"]
        criteria.append(-by_root.transform("size").to_numpy())
    chain.options = options.take(np.lexsort(criteria))
    if has_repeats:
        chain.drop("duplicate", occurrences(*map(chain.column, keys)) > 0)


def _drop_unmarked_series(chain: Chain, keys: list[str]) -> None:
    """Where much of an expiry is quoted twice, keeps the dearer quotes.

    The dearer series has more time to run, so it is the one that settles in the afternoon. An
    option that is quoted only once could belong to either series, and is dropped too.
    """
    options, table = chain.options, chain.table
    value = options["implied_vol" if chain.quoted_in_vols else "price"]
    by_option = value.groupby([options[name] for name in keys])
    dearest = by_option.transform("max")
    ratio = dearest / by_option.transform("min")
    remedy = (
        f"If one of the columns {table.header} tells underlyings, days, types or series apart, "
        f"name it in {COLUMNS_OPTION}"
    )
    if (ratio > _IMPLAUSIBLE_RATIO).mean() > 0.25:
        raise ValueError(f"many options appear more than once at quite different values. {remedy}")
    if "call" not in options or "quote_age" in options:
        return  # The repeats may then be a call and a put, or quotes at different times.
    is_repeated = ratio > 1
    by_expiry = is_repeated.groupby(options["maturity"])
    has_enough_repeats = by_expiry.transform("sum") >= 2 * _MIN_STRIKES_IN_A_SERIES
    has_two_series = (by_expiry.transform("mean") > _MIN_SHARE_REPEATED) & has_enough_repeats
    if has_two_series.any():
        median_ratios = ratio[has_two_series & is_repeated].groupby(options["maturity"]).median()
        table.report(
            "Where two unmarked series share an expiry, only options quoted in both were kept, at "
            f"the dearer quote, as an afternoon-settled series has. {remedy}.",
            warn=median_ratios.max() > _SUSPECT_RATIO,
        )
        is_quoted_once = by_option.transform("size") == 1
        chain.drop("duplicate", has_two_series & ((value < dearest) | is_quoted_once))


def _option_keys(options: pd.DataFrame) -> list[str]:
    """The columns that together identify an option within a series."""
    return [name for name in ("maturity", "strike", "call") if name in options]


def _two_series(pairs: Pairs, years: float) -> list[_Series] | None:
    """The two series of one expiry, or None unless its pairs cluster around two forwards."""
    forwards = pairs.forwards()
    # K + C − P ignores discounting and early exercise, whose effect grows with |C − P|.
    discounting = -np.expm1(-_HIGH_RATE * years)
    tolerance = discounting * np.abs(pairs.call_minus_put) + pairs.spread / 2
    first = _cluster_at_median(forwards, tolerance, among=np.ones(len(forwards), bool))
    second = _cluster_at_median(forwards, tolerance, among=~first)
    explains_the_rest = second.sum() >= _MIN_SHARE_EXPLAINED * np.sum(~first)
    if not (explains_the_rest and _obeys_parity(pairs.take(second))):
        return None
    return [_Series(np.median(forwards[mask]), pairs.rows[mask]) for mask in (first, second)]


def _cluster_at_median(
    forwards: np.ndarray, tolerance: np.ndarray, among: np.ndarray
) -> np.ndarray:
    """The mask of those forwards in the mask `among` that agree with the median of them."""
    if not among.any():
        return among
    middle = np.flatnonzero(among)[np.argsort(forwards[among])[among.sum() // 2]]
    limit = _FORWARD_TOLERANCE * abs(forwards[middle]) + tolerance + tolerance[middle]
    return among & (np.abs(forwards - forwards[middle]) <= limit)


def _obeys_parity(pairs: Pairs) -> bool:
    """Whether C − P lies on a line in the strike, which tells a series from some stale prices."""
    strike, call_minus_put = pairs.strike, pairs.call_minus_put
    if len(np.unique(strike)) < _MIN_STRIKES_IN_A_SERIES:
        return False
    residual = call_minus_put - np.polynomial.Polynomial.fit(strike, call_minus_put, 1)(strike)
    tolerance = pairs.spread / 2 + 0.001 * strike  # The second term serves where spreads are 0.
    is_straight = np.mean(np.abs(residual) < tolerance) > _MIN_SHARE_EXPLAINED
    # Last-trade prices go stale in one wing together, and can lie on a line by chance. So without
    # spreads, a series must also have strikes on both sides of its own forward.
    straddles_forward = call_minus_put.min() < 0 < call_minus_put.max()
    return bool(is_straight and (pairs.spread.any() or straddles_forward))


def _distance_to_nearest(strikes: pd.Series, others: pd.Series) -> np.ndarray:
    """The distance from each strike to the nearest of the others."""
    edges = np.array([-np.inf, *np.sort(others), np.inf])
    above = np.searchsorted(edges, strikes)
    return np.minimum(edges[above] - strikes.to_numpy(), strikes.to_numpy() - edges[above - 1])
