"""The steps from a table's options to quotes, in their order."""

import pandas as pd

from jaxcos.checks import warn
from jaxcos.market.arguments import DeltaConvention, Market
from jaxcos.market.chain import checks, series, vols
from jaxcos.market.chain.american.equivalent import remove_early_exercise
from jaxcos.market.chain.exercise import is_american
from jaxcos.market.chain.forwards import add_forwards
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.strikes import absolute_strikes
from jaxcos.market.chain.units import settle_units
from jaxcos.market.chain.weights import NOTE, liquidity_weights
from jaxcos.market.quotes import FIELDS, Quotes, with_report
from jaxcos.market.tables.table import Table

# Yahoo stops updating the bid and ask of some options that no longer trade.
STALE_AFTER_DAYS = 30


def clean_quotes(
    options: pd.DataFrame,
    table: Table,
    market: Market,
    delta: DeltaConvention | None,
    exercise: str | None,
    weights: str,
) -> Quotes:
    chain = Chain(options, table, market)
    _drop_unusable(chain)
    series.drop_marked_series(chain)
    settle_units(chain)
    series.drop_second_forward(chain)
    series.drop_repeats(chain)

    american = is_american(chain, exercise)
    add_forwards(chain, american)
    absolute_strikes(chain, delta)
    checks.check_bounds(chain)
    if american and not chain.quoted_in_vols:
        remove_early_exercise(chain)

    vols.add_vols(chain)
    checks.check_neighbours(chain)
    checks.check_losses(chain, options)

    kept = chain.options.sort_values(["maturity", "strike"])
    quotes = Quotes(**{name: kept[name] for name in FIELDS if name in kept})
    if weights == "equal":
        quotes = quotes.replace(weight=None)
    elif quotes.weight is None and quotes.price is not None:
        quotes = quotes.replace(weight=liquidity_weights(quotes))
        table.notes.append(NOTE)
    for doubt in dict.fromkeys(table.doubts):
        warn(doubt)
    return with_report(quotes, chain.dropped, tuple(dict.fromkeys(table.notes + table.doubts)))


def _drop_unusable(chain: Chain) -> None:
    options = chain.options
    needed = [name for name in ("strike", "maturity", "call", "weight") if name in options]
    chain.drop("incomplete", options[needed].isna().any(axis=1) | (options["strike"] <= 0))
    if "call" in options:
        chain.options = chain.options.astype({"call": bool})
    chain.drop("expired", chain.options["maturity"] <= 0)
    if "age" in options:
        series.drop_earlier_snapshots(chain)
    if chain.quoted_in_vols:
        chain.drop("no implied vol", ~(chain.options["implied_vol"] > 0))
    elif "bid" in options:
        chain.drop("no bid", ~(chain.options["bid"] > 0))
        chain.drop("no ask", ~(chain.options["ask"] > 0))
        chain.drop("crossed", chain.options["bid"] > chain.options["ask"])
    else:
        chain.drop("no price", ~(chain.options["price"] > 0))
    if "idle_days" in options:
        chain.drop("stale", chain.options["idle_days"] > STALE_AFTER_DAYS)
