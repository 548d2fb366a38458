"""One out-of-the-money quote a strike, with its vol, checked against the table's own vols."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.chain.state import Chain
from jaxcos.market.options.values import unused_vols
from jaxcos.market.quotes import black_vol
from jaxcos.market.tables.names import COLUMNS

_WIDEST_SPREAD = 0.1  # Of the vol, for an option in the money to be kept.
# Of the at-the-money vol. Deep in the money, a slightly wrong forward passes for a steep wing.
_STEEPEST = 1.5
_PRICE_ERROR = 0.005  # Relative, where no spread tells it.


def add_vols(chain: Chain) -> None:
    if chain.quoted_in_vols:
        options = chain.options
        if "call" in options:  # Either side's vol will do where there is no other.
            has_other = options.duplicated(["maturity", "strike"], keep=False)
            chain.drop("in the money", has_other & ~is_out(options))
        if chain.has_prices:
            _compare(chain, vols_of(chain.options), chain.options["implied_vol"].to_numpy())
        chain.options = chain.options.drop(columns=["price", "bid", "ask", "call"], errors="ignore")
    else:
        _turn_lone_side(chain)
        # At the forward itself a put is no more in the money than a call.
        options = chain.options
        chain.drop("in the money", ~is_out(options) & (options["strike"] != options["forward"]))
        chain.options = options = chain.options.assign(implied_vol=vols_of(chain.options))
        chain.drop("no implied vol", ~options["implied_vol"].between(0, np.inf, "neither"))
        if (column := unused_vols(chain.table)) is not None:
            _compare(chain, chain.options["implied_vol"].to_numpy(), column[chain.options.index])
    chain.drop("duplicate", chain.options.duplicated(["maturity", "strike"]))


def vols_of(options: pd.DataFrame, **changes: Any) -> np.ndarray:
    """The Black vol of each `price`, or NaN."""
    columns = {str(name): column for name, column in options.items()} | changes
    return black_vol({name: np.asarray(column) for name, column in columns.items()})


def at_the_money(options: pd.DataFrame) -> pd.DataFrame:
    """Each expiry's option nearest the forward, by maturity."""
    distance = (options["strike"] / options["forward"] - 1).abs()
    return options.loc[distance.groupby(options["maturity"]).idxmin()]


def is_out(options: pd.DataFrame) -> pd.Series:
    return options["call"] == (options["strike"] >= options["forward"])


def is_alone(options: pd.DataFrame) -> pd.Series:
    """Whether each option's expiry has only calls, or only puts."""
    return options.groupby("maturity")["call"].transform("nunique") == 1


def _turn_lone_side(chain: Chain) -> None:
    """In an expiry of calls or of puts alone, parity turns those in the money into the other."""
    options = chain.options
    inside = options[is_alone(options) & ~is_out(options)]
    if inside.empty:
        return
    price = inside["price"]
    bid, ask = (
        inside.get("bid", price * (1 - _PRICE_ERROR)),
        inside.get("ask", price * (1 + _PRICE_ERROR)),
    )
    low, high = (vols_of(inside, price=side) for side in (bid, ask))
    central = at_the_money(options)
    usual = inside["maturity"].map(dict(zip(central["maturity"], vols_of(central), strict=True)))
    is_tight = (low > 0) & (high - low < _WIDEST_SPREAD * (high + low) / 2)
    inside = inside[is_tight & (high < _STEEPEST * usual) & (low > usual / _STEEPEST)]
    intrinsic = inside["discount"] * (inside["strike"] - inside["forward"]).abs()
    turned = {name: inside[name] - intrinsic for name in ("price", "bid", "ask") if name in inside}
    chain.options = options = options.copy()
    for name, values in (turned | {"call": ~inside["call"]}).items():
        options.loc[inside.index, name] = values
    if len(inside):
        chain.table.notes.append(
            f"{len(inside)} options in the money, whose prices still determine a vol, were turned "
            "into the other type by put–call parity. Their vols depend closely on the forward."
        )


def _compare(chain: Chain, computed: np.ndarray, written: np.ndarray) -> None:
    """The vols of the prices against a column's, near the money and for each expiry."""
    options, table = chain.options, chain.table
    years = options["maturity"]
    near = np.abs(np.log(options["strike"] / options["forward"])) < 1.5 * computed * np.sqrt(years)
    both = pd.DataFrame({"computed": computed, "written": written}, options.index)
    both = both[near & (written > 1e-3)]
    if len(both) < 3:
        return
    if (both["written"] / both["computed"]).median() > 10:
        both = both.assign(written=both["written"] / 100)
    expiries = both.assign(ratio=both["written"] / both["computed"]).groupby(years).median()
    # Vendors differ in their rates and forwards, and by a few days in how they count time.
    excess = np.abs(np.log(expiries["ratio"])) / (0.15 + np.log1p(2 / 365 / expiries.index) / 2)
    if (excess > 1).mean() <= 0.5 and excess.max() < 3:
        return
    worst = excess.idxmax()
    column = table.names("implied_vol") or table.names("bid_vol", "ask_vol")
    # A column of one value is a placeholder, and no evidence.
    is_settled = both["written"].nunique() == 1 or any(
        field.endswith(("bid", "price", "vol")) for field in table.chosen
    )
    (table.notes if is_settled else table.doubts).append(
        f"The prices give vols near {expiries['computed'][worst]:.1%} in {worst * 365:.0f} days, "
        f"where {column} has {expiries['written'][worst]:.1%}. Check quote_date= (--quote-date) "
        f"and the prices' unit, or choose 'implied_vol', 'price' or 'bid' and 'ask' in {COLUMNS}."
    )
