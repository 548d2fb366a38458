"""Whether the chain as a whole makes sense: its prices, its expiries, and how much is left."""

import numpy as np
import pandas as pd

from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import at_the_money
from jaxcos.market.tables.names import COLUMNS


def check_bounds(chain: Chain) -> None:
    """A few prices outside the no-arbitrage bounds are stale. Many are misread."""
    if chain.quoted_in_vols:
        return
    options = chain.options
    call, strike, forward = options["call"], options["strike"], options["forward"]
    intrinsic = (forward - strike).where(call, strike - forward) * options["discount"]
    # An American option may be worth up to the undiscounted bound.
    too_high = options.get("bid", options["price"]) > forward.where(call, strike)
    too_low = options.get("ask", options["price"]) < 0.9 * intrinsic - 0.005 * forward
    if (outside := too_high | too_low).sum() >= max(2, 0.2 * len(options)):
        names = chain.table.names(*(("bid", "ask") if "bid" in options else ("price",)))
        chain.table.doubts.append(
            f"{outside.sum()} of {len(options)} quotes in {names} are outside the no-arbitrage "
            "bounds. Check the types, spot= (--spot) or forward= (--forward), and that prices are "
            f"in the strikes' currency. Give vols as 'bid_vol' and 'ask_vol' in {COLUMNS}."
        )


def check_neighbours(chain: Chain) -> None:
    """No expiry's forward or at-the-money vol stands far apart from those on either side."""
    central = at_the_money(chain.options)
    reach = central["implied_vol"] * np.sqrt(central["maturity"])
    near = central[(central["strike"] / central["forward"] - 1).abs() < reach]
    for name, rows, field, step, drift in (
        ("forward", central, "forward", 0.06, 0.25),
        ("at-the-money vol", near, "implied_vol", 0.4, 0.3),
    ):
        years, values = rows["maturity"].to_numpy(), rows[field].to_numpy()
        jumps = np.diff(np.log(values)) / (step + drift * np.diff(years))
        if (odd := _odd_one(jumps)) is not None:
            other = odd - 1 if odd else 1
            chain.table.doubts.append(
                f"The {name} in {years[odd] * 365:.0f} days is {values[odd]:.4g}, but "
                f"{values[other]:.4g} in {years[other] * 365:.0f} days. If that expiry is stale, "
                "adjusted or of another underlying, leave it out with Quotes.select, or pick with "
                "underlying= (--underlying) or expiry= (--expiry)."
            )


def _odd_one(jumps: np.ndarray) -> int | None:
    """Where the values jump and come back, or else jump three times as far as is usual."""
    spikes = (jumps[:-1] * jumps[1:] < 0) & (np.minimum(abs(jumps[:-1]), abs(jumps[1:])) > 1)
    if spikes.any():
        return int(np.argmax(spikes)) + 1
    if np.any(abs(jumps) > 3):
        place = int(np.argmax(abs(jumps)))
        return place + 1 if place or len(jumps) == 1 else 0
    return None


def check_losses(chain: Chain, read: pd.DataFrame) -> None:
    """At least half of the strikes that have a quote in the series kept must be left."""
    values = read[[name for name in ("implied_vol", "bid", "ask", "price") if name in read]]
    others = [row for why in ("duplicate", "adjusted") for row in chain.rows_dropped.get(why, ())]
    quoted = read[values.notna().any(axis=1) & ~read.index.isin(others)]
    places = quoted[["maturity", "strike"]]
    count = (~places.duplicated() | places.isna().any(axis=1)).sum()
    if len(chain.options) < count / 2:
        faults = [why for why in chain.dropped if why not in ("duplicate", "adjusted")]
        # Of calls and puts together, half are in the money and no loss.
        reason = max(faults, key=lambda why: chain.dropped[why] / (1 + (why == "in the money")))
        chain.table.doubts.append(
            f"Only {len(chain.options)} of {count} strikes remain: dropped {chain.losses(reason)}."
        )
