"""Reading and checking a table's columns of spots, forwards, discount factors, rates and yields."""

import pandas as pd

from jaxcos.market.arguments import MAX_DECIMAL_RATE, MAX_DISCOUNT
from jaxcos.market.tables.names import COLUMNS_OPTION
from jaxcos.market.tables.table import Table

# A spot, forward or discount varies a little within an expiry if its rows were not quoted at the
# same instant. A larger ratio of the highest to the lowest means several underlyings or days.
_MAX_RATIO_WITHIN_EXPIRY = 1.1


def read_market_column(table: Table, field: str, maturity: pd.Series) -> pd.Series:
    """The column at the rows that index `maturity`, checked and with its gaps filled."""
    all_rows = pd.Series(table.numbers(field))
    values = all_rows[maturity.index]
    if field in ("rate", "dividend"):
        values = _as_decimal_rates(table, field, values)
    else:
        values = values.where(values > 0)
        _check_levels(table, field, values, maturity)
    # Spreadsheets often state an expiry's figure, or the spot, on its first row only.
    values = values.fillna(values.groupby(maturity).transform("median"))
    return values.fillna(all_rows[all_rows > 0].median()) if field == "spot" else values


def _as_decimal_rates(table: Table, field: str, values: pd.Series) -> pd.Series:
    cells = table.fields[field]
    if cells.has_percent_signs():
        return values
    if cells.is_named_percent() or table.vendor.rates_in_percent:
        return values / 100
    if values.abs().max() > MAX_DECIMAL_RATE:
        raise ValueError(
            f"column {cells.name!r} reaches {values.abs().max():g}, which looks like a "
            f"percentage or an amount: pass {field}= (--{field}), or put % in its name if it "
            "is a yearly percentage"
        )
    return values


def _check_levels(table: Table, field: str, values: pd.Series, maturity: pd.Series) -> None:
    """Raises a ValueError for implausible spots, forwards or discount factors."""
    name = table.fields[field].name
    if field == "discount" and values.max() > MAX_DISCOUNT:
        raise ValueError(
            f"column {name!r} reaches {values.max():g}, which is no discount factor: "
            "correct it, or pass rate= (--rate)"
        )
    by_expiry = values.groupby(maturity)
    if (by_expiry.max() > _MAX_RATIO_WITHIN_EXPIRY * by_expiry.min()).any():
        raise ValueError(
            f"column {name!r} varies by over 10% within one expiry. If the table has "
            f"several underlyings or days, name that column in {COLUMNS_OPTION}"
        )
