"""The chain as it is being cleaned: the options that are left, and a count of the others."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxcos.market.arguments import LARGEST_BARE_RATE, LARGEST_DISCOUNT, Market
from jaxcos.market.tables.names import COLUMNS
from jaxcos.market.tables.table import Table
from jaxcos.market.tables.vendors import TITLE_SPOT


@dataclasses.dataclass
class Chain:
    options: pd.DataFrame  # Indexed by the table's rows.
    table: Table
    market: Market
    rows_dropped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    # If prices were in coin, the forwards that parity gave before they were converted.
    coin_forwards: dict[float, float] = dataclasses.field(default_factory=dict)
    # What exercise of an American option delivers today, by maturity. Empty for futures.
    delivered: dict[float, float] = dataclasses.field(default_factory=dict)

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: len(rows) for reason, rows in self.rows_dropped.items()}

    @property
    def quoted_in_vols(self) -> bool:
        """Meaningful until the vols of prices are added."""
        return "implied_vol" in self.options

    @property
    def has_prices(self) -> bool:
        return {"price", "call"} <= {*self.options}

    @property
    def has_rate(self) -> bool:
        given = self.market.rate is not None or self.market.discount is not None
        return given or "rate" in self.table or "discount" in self.table

    def drop(self, reason: str, unwanted: Any) -> None:
        if unwanted.any():
            self.rows_dropped.setdefault(reason, []).extend(self.options.index[unwanted].tolist())
            self.options = self.options[~unwanted]
        if self.options.empty:
            message = f"no usable quotes: dropped {self.losses(reason)}."
            raise ValueError(" ".join([message, *self.table.notes, *self.table.doubts]))

    def scale_prices(self, factor: pd.Series) -> None:
        names = [name for name in ("bid", "ask", "price") if name in self.options]
        self.options = self.options.assign(**{name: self.options[name] * factor for name in names})

    def losses(self, reason: str) -> str:
        """The counts, and what may help with those of one reason."""
        counts = ", ".join(f"{count} {name}" for name, count in self.dropped.items())
        if reason in ("no bid", "no ask") and "price" in self.table:
            return f"{counts}. To use {self.table.names('price')}, give it as 'price' in {COLUMNS}"
        return counts + {
            "expired": ". Check quote_date= (--quote-date)",
            "no forward": ". Put–call parity gives none: pass spot= (--spot) and rate= (--rate), "
            "or forward= (--forward)",
            "no implied vol": ". Check that prices, strikes and forwards are in the same unit",
            "in the money": ". Those need a narrow spread and the right forward: check spot= "
            "(--spot) and dividend= (--dividend)",
        }.get(reason, f". Check the columns, which {COLUMNS} can name")

    def stated(self, name: str) -> pd.Series | None:
        """Each option's spot, rate, dividend, forward or discount, as the user or table has it."""
        if (value := getattr(self.market, name)) is not None:
            return pd.Series(value, index=self.options.index)
        if name in self.options:
            return self.options[name]
        return self._column(name) if name in self.table else None

    def stated_discount(self) -> Any:
        by_rate = self.market.rate is not None or "discount" not in self.table
        if self.market.discount or "discount" in self.options or not by_rate:
            return self.stated("discount")
        rate = self.stated("rate")
        return None if rate is None else np.exp(-rate * self.options["maturity"])

    def evidence(self, name: str) -> pd.Series | None:
        """`stated`, or None if the column is faulty: that is reported where it is needed."""
        with contextlib.suppress(ValueError):
            return self.stated(name)
        return None

    def spot(self) -> float | None:
        """The underlying's price, as evidence: a title's will do."""
        if (spots := self.evidence("spot")) is not None and spots.notna().any():
            return float(spots.median())
        match = TITLE_SPOT.search(self.table.title)
        return (float(match[1]) or None) if match else None

    def _column(self, field: str) -> pd.Series:
        cells, options = self.table.fields[field], self.options
        column = pd.Series(self.table.numbers(field))
        values = column[options.index]
        if field in ("rate", "dividend"):
            is_bare = not cells.has_percent_signs()
            if is_bare and (cells.is_named_percent() or self.table.vendor.rates_in_percent):
                values = values / 100
            elif is_bare and values.abs().max() > LARGEST_BARE_RATE:
                raise ValueError(
                    f"column {cells.name!r} reaches {values.abs().max():g}, which looks like a "
                    f"percentage or an amount: put % in its name, or pass {field}= (--{field})"
                )
        else:
            values = values.where(values > 0)
            by_expiry = values.groupby(options["maturity"])
            if field == "discount" and values.max() > LARGEST_DISCOUNT:
                raise ValueError(
                    f"column {cells.name!r} reaches {values.max():g}, which is no discount factor: "
                    "correct it, or pass rate= (--rate)"
                )
            if (by_expiry.max() > 1.1 * by_expiry.min()).any():
                raise ValueError(
                    f"column {cells.name!r} varies by over 10% within one expiry. If the table has "
                    f"several underlyings or days, name that column in {COLUMNS}"
                )
        # Spreadsheets often state an expiry's figure, or the spot, on its first row only.
        values = values.fillna(values.groupby(options["maturity"]).transform("median"))
        return values.fillna(column[column > 0].median()) if field == "spot" else values
