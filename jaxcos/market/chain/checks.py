"""Warnings about the chain as a whole: implausible prices or expiries, or few quotes left."""

import numpy as np
import pandas as pd

from jaxcos.market.chain.state import Chain
from jaxcos.market.chain.vols import nearest_the_money
from jaxcos.market.tables.names import COLUMNS_OPTION

# A few prices outside the no-arbitrage bounds are merely stale. This share suggests a misreading.
_MAX_SHARE_OUT_OF_BOUNDS = 0.2
# A step between expiries that is not undone by the next one may be a true term structure, as at an
# earnings date. It is reported only at this multiple of the plausible change.
_ONE_WAY_STEP_FACTOR = 3
# A grid or a chain may have many empty cells, but hardly in more than this share of its strikes.
_MAX_SHARE_EMPTY = 0.8
# Quotes dropped for these reasons belong to another series or repeat one that was kept.
_REDUNDANT = ("duplicate", "adjusted")


def check_bounds(chain: Chain) -> None:
    """Warns if many prices are clearly outside the no-arbitrage bounds."""
    if chain.quoted_in_vols:
        return
    options = chain.options
    call, strike, forward = map(chain.column, ("call", "strike", "forward"))
    bid, ask = map(chain.column, ("bid", "ask") if "bid" in options else ("price", "price"))
    intrinsic = np.where(call, forward - strike, strike - forward) * chain.column("discount")
    # The upper bound is not discounted, since an American option may be worth that much.
    too_high = bid > np.where(call, forward, strike)
    # The lower bound has a margin, because the forward and the discount are only estimates.
    too_low = ask < 0.9 * intrinsic - 0.005 * forward
    count = (too_high | too_low).sum()
    if count >= max(2, _MAX_SHARE_OUT_OF_BOUNDS * len(options)):
        fields = ("bid", "ask") if "bid" in options else ("price",)
        chain.table.warnings.append(
            f"{count} of {len(options)} quotes in {chain.table.column_names(*fields)} are outside "
            "the no-arbitrage bounds. Check the types, spot= (--spot) or forward= (--forward), and "
            "that prices are in the strikes' currency. Give vols as 'bid_vol' and 'ask_vol' in "
            f"{COLUMNS_OPTION}."
        )


def check_term_structures(chain: Chain) -> None:
    """Warns if an expiry's forward or at-the-money vol is far from those of its neighbours."""
    central = nearest_the_money(chain.options)
    names = "maturity", "strike", "forward", "implied_vol"
    years, strike, forward, vol = (central[name].to_numpy() for name in names)
    # An option's vol stands for the at-the-money vol only within one standard deviation.
    is_near = np.abs(strike / forward - 1) < vol * np.sqrt(years)
    # A forward steps by a dividend and drifts with the carry. A vol moves far more than that.
    _check_steps(chain, "forward", years, forward, step=0.06, drift=0.25)
    _check_steps(chain, "at-the-money vol", years[is_near], vol[is_near], step=0.4, drift=0.3)


def _check_steps(
    chain: Chain, name: str, years: np.ndarray, values: np.ndarray, *, step: float, drift: float
) -> None:
    """Warns of an outlier among the `values`, of which each expiry has one.

    From one expiry to the next, its logarithm may plausibly change by `step` plus `drift` a year.
    """
    changes = np.diff(np.log(values)) / (step + drift * np.diff(years))
    outlier = _find_outlier(changes)
    if outlier is None:
        return
    neighbour = outlier - 1 if outlier > 0 else 1
    chain.table.warnings.append(
        f"The {name} in {years[outlier] * 365:.0f} days is {values[outlier]:.4g}, but "
        f"{values[neighbour]:.4g} in {years[neighbour] * 365:.0f} days. If that expiry is stale, "
        "adjusted or of another underlying, leave it out with Quotes.select, or pick with "
        "underlying= (--underlying) or expiry= (--expiry)."
    )


def _find_outlier(changes: np.ndarray) -> int | None:
    """The position of an outlying value, given the changes in units of what is plausible."""
    before, after = changes[:-1], changes[1:]
    is_spike = (before * after < 0) & (np.minimum(abs(before), abs(after)) > 1)
    if is_spike.any():
        return int(np.argmax(is_spike)) + 1
    if not np.any(abs(changes) > _ONE_WAY_STEP_FACTOR):
        return None
    largest = int(np.argmax(abs(changes)))
    # If the later values agree with each other but not with the first, the first is the outlier.
    return 0 if largest == 0 and len(changes) > 1 else largest + 1


def check_share_kept(chain: Chain, original: pd.DataFrame) -> None:
    """Warns if under half of the strikes quoted in `original` are left, or few are quoted."""
    redundant = [row for reason in _REDUNDANT for row in chain.rows_dropped.get(reason, ())]
    is_listed = ~original.index.isin(redundant)
    values = [original[name] for name in ("implied_vol", "bid", "ask", "price") if name in original]
    is_quoted = ~np.isnan(values).all(axis=0)
    points = original["maturity"].to_numpy() + 1j * original["strike"].to_numpy()

    def count_strikes(rows: np.ndarray) -> int:
        """A call and a put count as one. A row without a strike or a maturity counts by itself."""
        return len(np.unique(points[rows], equal_nan=False))

    count = count_strikes(is_listed & is_quoted)
    if len(chain.options) < count / 2:
        losses: dict[str, float] = {
            reason: dropped for reason, dropped in chain.dropped.items() if reason not in _REDUNDANT
        }
        if "in the money" in losses:
            losses["in the money"] /= 2  # Half of a chain is in the money without any fault.
        main_reason = max(losses, key=losses.__getitem__)
    else:
        count = count_strikes(is_listed)
        if len(chain.options) >= (1 - _MAX_SHARE_EMPTY) * count:
            return
        main_reason = "incomplete"  # The other rows' prices may be in columns with unknown names.
    chain.table.warnings.append(
        f"Only {len(chain.options)} of {count} strikes remain: dropped "
        f"{chain.describe_dropped(main_reason)}."
    )
