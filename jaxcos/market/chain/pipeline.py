"""The steps that turn a table's parsed options into `Quotes`, in their order."""

import numpy as np
import pandas as pd

from jaxcos.market.arguments import Arguments
from jaxcos.market.chain import checks, series, vols
from jaxcos.market.chain.american.equivalent import remove_early_exercise
from jaxcos.market.chain.exercise import is_american
from jaxcos.market.chain.forwards import add_forwards
from jaxcos.market.chain.one_forward import with_one_forward_each
from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.strikes import make_strikes_absolute
from jaxcos.market.chain.units import convert_price_units
from jaxcos.market.chain.weights import LIQUIDITY_NOTE, liquidity_weights
from jaxcos.market.quotes import FIELDS, Quotes, Snapshot, with_report
from jaxcos.market.tables.table import Table

# Yahoo stops updating the bid and ask of some options that no longer trade. A shorter limit would
# also drop more illiquid options whose quotes are current.
STALE_AFTER_DAYS = 30


def clean_quotes(options: pd.DataFrame, table: Table, arguments: Arguments) -> Quotes:
    """The quotes in `options`, which `read_options` parsed from `table`. Adds to its warnings."""
    chain = Chain(options, table, arguments.market)
    _drop_unusable(chain)
    series.drop_marked_series(chain)
    convert_price_units(chain)
    series.drop_series_with_other_forward(chain)
    series.drop_repeats(chain)

    american = is_american(chain, arguments.exercise)
    add_forwards(chain, american)
    make_strikes_absolute(chain, arguments.delta)
    checks.check_bounds(chain)
    if american and not chain.quoted_in_vols:
        remove_early_exercise(chain)

    vols.add_vols(chain)
    checks.check_term_structures(chain)
    checks.check_share_kept(chain, options)

    kept = {name: chain.column(name) for name in FIELDS if name in chain.options}
    order = np.lexsort((kept["strike"], kept["maturity"]))
    columns = {name: column[order] for name, column in kept.items()}
    columns = with_one_forward_each(columns, table.notes)
    if arguments.weights == "equal":
        columns.pop("weight", None)
    elif "weight" not in columns and "price" in columns:
        columns["weight"] = liquidity_weights(Quotes(**columns))
        table.notes.append(LIQUIDITY_NOTE)
    distinct_notes = tuple(dict.fromkeys(table.notes + table.warnings))
    snapshot = (table.snapshot or Snapshot(None))._replace(spot=chain.market_spot)
    return with_report(Quotes(**columns), chain.dropped, distinct_notes, snapshot)


def _drop_unusable(chain: Chain) -> None:
    """Drops the quotes whose own row shows them to be incomplete, expired, invalid or old."""
    options = chain.options
    needed = [name for name in ("strike", "maturity", "call", "weight") if name in options]
    is_incomplete = np.any([np.isnan(chain.column(name)) for name in needed], axis=0)
    chain.drop("incomplete", is_incomplete | (chain.column("strike") <= 0))
    if "call" in options:
        chain.options = chain.options.assign(call=chain.column("call").astype(bool))
    chain.drop("expired", chain.column("maturity") <= 0)
    series.drop_earlier_snapshots(chain)
    # Written as "not positive", each test also drops a missing value.
    if chain.quoted_in_vols:
        chain.drop("no implied vol", ~(chain.column("implied_vol") > 0))
    elif "bid" in options:
        chain.drop("no bid", ~(chain.column("bid") > 0))
        chain.drop("no ask", ~(chain.column("ask") > 0))
        chain.drop("crossed", chain.column("bid") > chain.column("ask"))
    else:
        chain.drop("no price", ~(chain.column("price") > 0))
    if "days_since_trade" in options:
        chain.drop("stale", chain.column("days_since_trade") > STALE_AFTER_DAYS)
