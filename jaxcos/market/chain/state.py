"""The state of a chain while it is cleaned: the options left, those dropped, and market data."""

import contextlib
import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcos.market.arguments import GivenMarket
from jaxcos.market.chain.market_columns import read_market_column
from jaxcos.market.chain.parity import (
    ByMaturity,
    Pairs,
    ParityRates,
    pairs_by_maturity,
    parity_rates,
)
from jaxcos.market.tables.names import COLUMNS_OPTION
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import TITLE_SPOT

# What may help when quotes were dropped for these reasons.
_REMEDIES = {
    "expired": "Check quote_date= (--quote-date)",
    "no bid": "Such strikes are usually too far from the money to matter in a fit",
    "stale": "Those have not traded for a month, so their quotes may be as old",
    "no forward": "Put–call parity gives none. If the types and the prices' unit are right, pass "
    "spot= (--spot) and rate= (--rate), or forward= (--forward) for a single expiry",
    "no implied vol": "Check that prices, strikes and forwards are in the same unit",
    "in the money": "Those need a narrow spread and the right forward: check spot= (--spot) and "
    "dividend= (--dividend)",
}


class _Derived:
    """What several steps work out from one frame of options. No step changes a frame in place."""

    def __init__(self, options: pd.DataFrame) -> None:
        self.options = options
        self.columns: dict[str, np.ndarray] = {}

    @cached_property
    def pairs(self) -> dict[float, Pairs]:
        return pairs_by_maturity(self.options)

    @cached_property
    def parity_rates(self) -> ParityRates:
        return parity_rates(self.pairs)


@dataclasses.dataclass
class Chain:
    """Each step of the cleaning takes a `Chain` and changes it in place."""

    options: pd.DataFrame  # As `read_options` gives them, indexed by their rows in the table.
    table: Table
    market: GivenMarket
    rows_dropped: dict[str, list[int]] = dataclasses.field(default_factory=dict)  # By reason.
    # If the prices were in coin, the forwards that parity gave before the prices were converted.
    coin_forwards: ByMaturity = dataclasses.field(default_factory=dict)
    # For American options, today's price of what exercise delivers. Empty for options on futures.
    exercise_spots: ByMaturity = dataclasses.field(default_factory=dict)
    market_spot: float | None = None  # The spot, unless the forwards contradict it.
    _last_derived: _Derived | None = None

    @property
    def pairs(self) -> dict[float, Pairs]:
        """Each expiry's strikes that have prices of both a call and a put."""
        return self._derived().pairs if self.has_prices else {}

    @property
    def parity_rates(self) -> ParityRates:
        return self._derived().parity_rates if self.has_prices else parity_rates({})

    @property
    def dropped(self) -> dict[str, int]:
        """How many options were dropped for each reason."""
        return {reason: len(rows) for reason, rows in self.rows_dropped.items()}

    @property
    def quoted_in_vols(self) -> bool:
        """Whether the quotes are vols and not prices. After `add_vols` it is always true."""
        return "implied_vol" in self.options

    @property
    def has_prices(self) -> bool:
        """Whether there are prices, and types that say which are of calls."""
        return "price" in self.options and "call" in self.options

    def column(self, name: str) -> np.ndarray:
        """A column of the options. On one day's rows, NumPy is many times faster than pandas."""
        columns = self._derived().columns
        if name not in columns:
            columns[name] = self.options[name].to_numpy()
        return columns[name]

    def drop(self, reason: str, unwanted: pd.Series | np.ndarray) -> None:
        """Drops the options in the mask `unwanted`, and raises a ValueError if none is left."""
        unwanted = np.asarray(unwanted)
        if unwanted.any():
            self.rows_dropped.setdefault(reason, []).extend(self.options.index[unwanted].tolist())
            self.options = self.options[~unwanted]
        if not len(self.options):
            message = f"no usable quotes: dropped {self.describe_dropped(reason)}."
            raise ValueError(" ".join([message, *self.table.notes, *self.table.warnings]))

    def scale_prices(self, factor: pd.Series) -> None:
        names = [name for name in ("bid", "ask", "price") if name in self.options]
        self.options = self.options.assign(**{name: self.options[name] * factor for name in names})

    def describe_dropped(self, reason: str) -> str:
        """Text with the counts of all dropped options, and a remedy for those of one `reason`."""
        counts = ", ".join(f"{count} {name}" for name, count in self.dropped.items())
        # Last trades are of different times and marks are extrapolated, so any bids and asks
        # that are left give better forwards and vols.
        if reason in ("no bid", "no ask") and self.options.empty:
            remedy = "The market may have been closed"
            if "price" in self.table:
                remedy = (
                    f"To use {self.table.column_names('price')}, whose prices may be stale, give "
                    f"it as 'price' in {COLUMNS_OPTION}"
                )
        else:
            remedy = _REMEDIES.get(reason, f"Check the columns, which {COLUMNS_OPTION} can name")
        return f"{counts}. {remedy}"

    def stated(self, name: str) -> pd.Series | None:
        """Each option's spot, rate, dividend, forward or discount, or None if nothing states it.

        The user's value comes first, then one that an earlier step found, then the table's column.
        """
        given = getattr(self.market, name)
        if given is not None:
            return pd.Series(given, index=self.options.index)
        if name in self.options:
            return self.options[name]
        if name in self.table:
            return read_market_column(self.table, name, self.options["maturity"])
        return None

    def stated_discount(self) -> pd.Series | None:
        """Each option's discount factor, as stated or from a stated rate, or None."""
        # A rate from the user overrides a column of discounts, which overrides one of rates.
        uses_column = "discount" in self.table and self.market.rate is None
        if self.market.discount or "discount" in self.options or uses_column:
            return self.stated("discount")
        rate = self.stated("rate")
        return None if rate is None else np.exp(-rate * self.options["maturity"])

    def stated_if_valid(self, name: str) -> pd.Series | None:
        """Like `stated`, but None for a faulty column. It serves checks, which can do without."""
        with contextlib.suppress(ValueError):
            return self.stated(name)
        return None

    def median_by_maturity(self, values: pd.Series) -> ByMaturity:
        """Each expiry's median of a column that has an entry for each option."""
        medians = values.groupby(self.options["maturity"]).median()
        return dict(zip(medians.index.tolist(), medians.tolist(), strict=True))

    def spot(self) -> float | None:
        """One price of the underlying, from the user, a column or the file's title, or None."""
        spots = self.stated_if_valid("spot")
        if spots is not None and spots.notna().any():
            return float(spots.median())
        match = TITLE_SPOT.search(self.table.title)
        return (float(match[1]) or None) if match else None

    def _derived(self) -> _Derived:
        if self._last_derived is None or self._last_derived.options is not self.options:
            self._last_derived = _Derived(self.options)
        return self._last_derived
