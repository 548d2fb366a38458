"""Keeping one out-of-the-money quote a strike, with its vol, checked against the table's vols."""

import numpy as np
import pandas as pd

from jaxcos.market.chain.arrays import occurrences
from jaxcos.market.chain.state import Chain
from jaxcos.market.options.values import MAX_PLACEHOLDER_VOL, vendor_vols
from jaxcos.market.quotes import black_vol
from jaxcos.market.tables.names import COLUMNS_OPTION

# The price of an option in the money is mostly intrinsic value, and may say little about its vol.
# Such an option is kept only if its bid and ask vols are within this share of their mean.
_MAX_VOL_SPREAD = 0.1
# Both vols must also be within this factor of the at-the-money vol, since deep in the money a
# slightly wrong forward would look like a steep wing of the smile.
_MAX_VOL_RATIO = 1.5
# A price without a bid and an ask is taken to be uncertain by this share, in either direction.
_PRICE_ERROR = 0.005

# Vols are compared with the vendor's within this many standard deviations of the money, where a
# price fixes its vol well, and only if there are enough of them for a median.
_COMPARED_DEVIATIONS = 1.5
_MIN_COMPARED = 3
# Vendors use their own rates and forwards, which may move a vol by about this share, and their way
# of counting time may differ by about this many years.
_VENDOR_VOL_TOLERANCE = 0.15
_VENDOR_TIME_TOLERANCE = 2 / 365


def add_vols(chain: Chain) -> None:
    """Leaves one option for each expiry and strike, with a positive "implied_vol"."""
    if chain.quoted_in_vols:
        _keep_quoted_vols(chain)
    else:
        _imply_vols_from_prices(chain)
    chain.drop("duplicate", occurrences(chain.column("maturity"), chain.column("strike")) > 0)


def implied_vols(options: pd.DataFrame, **changes: pd.Series | np.ndarray) -> np.ndarray:
    """The Black vol of each "price", or NaN, with any columns replaced by `changes`."""
    columns = {str(name): column for name, column in options.items()} | changes
    return black_vol({name: np.asarray(column) for name, column in columns.items()})


def nearest_the_money(options: pd.DataFrame) -> pd.DataFrame:
    """Each expiry's option whose strike is nearest the forward, in the order of maturity."""
    maturity, strike, forward = (options[n].to_numpy() for n in ("maturity", "strike", "forward"))
    order = np.lexsort((np.abs(strike / forward - 1), maturity))
    _, firsts = np.unique(maturity[order], return_index=True)
    return options.take(order[firsts])


def is_out_of_the_money(options: pd.DataFrame) -> np.ndarray:
    """True for calls struck at or above the forward, and for puts struck below it."""
    call, strike, forward = (options[name].to_numpy() for name in ("call", "strike", "forward"))
    return call == (strike >= forward)


def is_in_the_money(options: pd.DataFrame) -> np.ndarray:
    """True where the intrinsic value is positive. At the forward, that is so for neither type."""
    is_at_the_money = options["strike"].to_numpy() == options["forward"].to_numpy()
    return ~(is_out_of_the_money(options) | is_at_the_money)


def expiry_has_one_type(options: pd.DataFrame) -> np.ndarray:
    """Whether each option's expiry has only calls, or only puts."""
    maturity, call = options["maturity"].to_numpy(), options["call"].to_numpy()
    return ~np.isin(maturity, np.intersect1d(maturity[call], maturity[~call]))


def _keep_quoted_vols(chain: Chain) -> None:
    options = chain.options
    if "call" in options:
        # A call and a put have the same vol, so one in the money is kept if it is the only one.
        has_other = options.duplicated(["maturity", "strike"], keep=False)
        chain.drop("in the money", has_other & ~is_out_of_the_money(options))
    if chain.has_prices:
        quoted = chain.options["implied_vol"].to_numpy()
        _compare_with_vendor(chain, implied_vols(chain.options), quoted)
    chain.options = chain.options.drop(columns=["price", "bid", "ask", "call"], errors="ignore")


def _imply_vols_from_prices(chain: Chain) -> None:
    _convert_by_parity(chain)
    chain.drop("in the money", is_in_the_money(chain.options))
    vols = implied_vols(chain.options)
    chain.options = chain.options.assign(implied_vol=vols)
    chain.drop("no implied vol", ~((vols > 0) & (vols < np.inf)))
    written = vendor_vols(chain.table)
    if written is not None:
        computed = chain.options["implied_vol"].to_numpy()
        _compare_with_vendor(chain, computed, written[chain.options.index])


def _convert_by_parity(chain: Chain) -> None:
    """In an expiry of only calls or only puts, turns options in the money into the other type.

    Without this, half of such an expiry's smile would be dropped.
    """
    options = chain.options
    is_candidate = expiry_has_one_type(options) & ~is_out_of_the_money(options)
    if not is_candidate.any():
        return
    candidates = options[is_candidate]
    bid = candidates.get("bid", candidates["price"] * (1 - _PRICE_ERROR))
    ask = candidates.get("ask", candidates["price"] * (1 + _PRICE_ERROR))
    bid_vol = implied_vols(candidates, price=bid)
    ask_vol = implied_vols(candidates, price=ask)
    central = nearest_the_money(options)
    atm_vols = dict(zip(central["maturity"], implied_vols(central), strict=True))
    atm_vol = candidates["maturity"].map(atm_vols)
    is_tight = (bid_vol > 0) & (ask_vol - bid_vol < _MAX_VOL_SPREAD * (ask_vol + bid_vol) / 2)
    is_plausible = (ask_vol < _MAX_VOL_RATIO * atm_vol) & (bid_vol > atm_vol / _MAX_VOL_RATIO)
    chosen = candidates[is_tight & is_plausible]

    intrinsic = chosen["discount"] * (chosen["strike"] - chosen["forward"]).abs()
    converted = options.copy()
    for name in ("price", "bid", "ask"):
        if name in chosen:
            converted.loc[chosen.index, name] = chosen[name] - intrinsic
    converted.loc[chosen.index, "call"] = ~chosen["call"]
    chain.options = converted
    if len(chosen):
        chain.table.notes.append(
            f"{len(chosen)} options in the money, whose prices still determine a vol, were turned "
            "into the other type by put–call parity. Their vols depend closely on the forward."
        )


def _compare_with_vendor(chain: Chain, computed: np.ndarray, written: np.ndarray) -> None:
    """Reports if the vols `computed` from the prices differ from those `written` in the table."""
    options, table = chain.options, chain.table
    years = options["maturity"]
    log_moneyness = np.log(options["strike"] / options["forward"])
    is_near = np.abs(log_moneyness) < _COMPARED_DEVIATIONS * computed * np.sqrt(years)
    both = pd.DataFrame({"computed": computed, "written": written}, options.index)
    both = both[is_near & (written > MAX_PLACEHOLDER_VOL)]
    if len(both) < _MIN_COMPARED:
        return
    # The ratio is near 1 for a column of decimals, and near 100 for one of percentages.
    if (both["written"] / both["computed"]).median() > 10:
        both = both.assign(written=both["written"] / 100)
    medians = both.assign(ratio=both["written"] / both["computed"]).groupby(years).median()
    # A price fixes σ√T, so a relative difference in T changes ln σ by half as much.
    tolerance = _VENDOR_VOL_TOLERANCE + np.log1p(_VENDOR_TIME_TOLERANCE / medians.index) / 2
    misfit = np.abs(np.log(medians["ratio"])) / tolerance
    # A misreading shows in most expiries, or grossly in one.
    if (misfit > 1).mean() <= 0.5 and misfit.max() < 3:
        return
    worst = misfit.idxmax()
    column = table.column_names("implied_vol") or table.column_names("bid_vol", "ask_vol")
    is_placeholder = both["written"].nunique() == 1
    user_has_chosen = any(field.endswith(("bid", "price", "vol")) for field in table.user_fields)
    # Beside bids and asks, a single price is usually the last trade's, which would be worse.
    prices = "'bid' and 'ask'" if "bid" in options else "'price'"
    table.report(
        f"The prices give vols near {medians['computed'][worst]:.1%} in {worst * 365:.0f} days, "
        f"where {column} has {medians['written'][worst]:.1%}. Check quote_date= (--quote-date) "
        f"and the prices' unit, or choose 'implied_vol' or {prices} in {COLUMNS_OPTION}.",
        warn=not (is_placeholder or user_has_chosen),
    )
