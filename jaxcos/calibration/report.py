"""A `Fit` in words and tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcos.calibration.space import leaves
from jaxcos.market.quotes import Quotes, black_vol


def summarise(fit: Any, quotes: Quotes | None) -> str:
    if np.ndim(fit.rmse):
        raise ValueError("this is a stack of fits: pick one with jax.tree.map(lambda x: x[i], fit)")
    count = len(fit.residuals)
    if quotes is not None and len(quotes) != count:
        raise ValueError(f"this fit is to {count} quotes, not to these {len(quotes)}")
    rows = list(_parameters(fit))
    lines = [
        f"{type(fit.model).__name__} fit to {plural(count, 'quote')} {fit.message} "
        f"({plural(fit.steps, 'step')})"
    ]
    errors = f"RMSE {100 * fit.rmse:.3f} vol points, largest error "
    errors += f"{100 * np.abs(fit.residuals).max():.3f}"
    if is_weighted(fit):
        lead = f"RMSE {100 * fit.weighted_rmse:.3f} vol points where the quotes count, by weight"
        lines += [lead, f"Unweighted, over all quotes: {errors}"]
    else:
        lines.append(errors)
    if quotes is not None and (inside := inside_spread(fit, quotes)) is not None:
        lines.append(f"{inside.mean():.1%} of the model's prices are inside bid-ask")
    lines += ["", *align([("parameter", "value", "std error", ""), *rows], left=(0, 3))]

    if names := [row[0] for row in rows if row[3] == "on a bound"]:
        lines += ["", f"Ended on a bound: {', '.join(names)}."]
    if names := [row[0] for row in rows if row[3] == "undetermined"]:
        lines += [
            "",
            f"The quotes do not determine {', '.join(names)}: other values fit about as well.",
            "Hold some with fixed= (--fixed), or add quotes of other strikes and expiries.",
        ]
    if quotes is not None:
        expiries = by_expiry(fit, quotes)
        if len(expiries) == 1:
            lines += ["", "With a single expiry, the model's other maturities are undetermined."]
        lines += ["", *_expiry_table(expiries, is_weighted(fit))]
        if quotes.dropped:
            reasons = ", ".join(f"{n:,} {reason}" for reason, n in quotes.dropped.items())
            lines += ["", f"Dropped: {reasons}."]
        lines += [f"Note: {note}" for note in quotes.notes]
    return "\n".join(lines)


def is_weighted(fit: Any) -> bool:
    """Whether the weights make a difference to the RMSE that could be printed."""
    return bool(abs(fit.weighted_rmse - fit.rmse) > 1e-6 + 1e-5 * fit.rmse)


def shares(quotes: Quotes) -> np.ndarray:
    """Each quote's share of the weight."""
    weight = np.ones(len(quotes)) if quotes.weight is None else np.asarray(quotes.weight, float)
    return weight / (weight.sum() or 1)


def by_expiry(fit: Any, quotes: Quotes) -> list[dict[str, Any]]:
    """For each maturity, its forward, count, errors and weight. None stands for unknown."""
    inside, maturity = inside_spread(fit, quotes), np.asarray(quotes.maturity)
    rows, weight = [], shares(quotes)
    for each in np.unique(maturity):
        here = maturity == each
        used, share = here & (weight > 0), weight[here].sum()
        squares = np.sum(weight[used] * fit.residuals[used] ** 2)
        rows.append(
            {
                "maturity": each,
                "forward": np.median(np.asarray(quotes.forward)[here]),
                "quotes": here.sum(),
                "rmse": np.sqrt(np.mean(fit.residuals[here] ** 2)),
                "inside_bid_ask": None if inside is None else inside[here].mean(),
                "weight": share,
                "weighted_rmse": np.sqrt(squares / share) if share else None,
            }
        )
    return rows


def spread_vols(quotes: Quotes) -> tuple[np.ndarray, np.ndarray] | None:
    """The vols of bids and asks: 0 for a bid that has none, and infinity for such an ask."""
    if quotes.bid is None:
        return None
    names = ("strike", "maturity", "forward", "discount", "call")
    columns = {name: np.asarray(getattr(quotes, name)) for name in names}
    bid, ask = (black_vol(columns | {"price": np.asarray(p)}) for p in (quotes.bid, quotes.ask))
    return np.nan_to_num(bid, nan=0.0), np.nan_to_num(ask, nan=np.inf)


def inside_spread(fit: Any, quotes: Quotes) -> np.ndarray | None:
    if (spread := spread_vols(quotes)) is None:
        return None
    vols = np.asarray(quotes.implied_vol) + fit.residuals
    return (spread[0] <= vols) & (vols <= spread[1])


def align(rows: Sequence[Sequence[str]], left: Sequence[int] = ()) -> list[str]:
    """Rows of cells as lines, with the columns that are not in `left` flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _parameters(fit: Any) -> Iterator[tuple[str, str, str, str]]:
    figures = map(jax.tree.leaves, (fit.standard_errors, fit.at_bound, fit.undetermined))
    for leaf, *others in zip(leaves(fit.model), *figures, strict=True):
        for index in np.ndindex(np.shape(leaf.value)):
            value, error, bound, loose = (np.asarray(x)[index] for x in (leaf.value, *others))
            note = "on a bound" if bound else "undetermined" if loose else "fixed" * int(error == 0)
            name = leaf.name + (str(list(index)) if index else "")
            yield name, f"{value:.6g}", f"{error:.2g}" if error > 0 else "", note


def _expiry_table(rows: list[dict[str, Any]], weighted: bool) -> list[str]:
    has_spread = rows[0]["inside_bid_ask"] is not None
    titles = ("weight", "weighted RMSE", "unweighted") if weighted else ("RMSE",)
    table = [("years", "days", "forward", "quotes", *titles, "inside bid-ask" * has_spread)]
    for row in rows:
        years, share = row["maturity"], f"{row['inside_bid_ask']:.0%}" if has_spread else ""
        cells = f"{years:.4f}", f"{365 * years:.0f}", f"{row['forward']:.6g}", f"{row['quotes']}"
        errors = [f"{100 * row['rmse']:.3f}"]
        if weighted:
            lead = f"{100 * row['weighted_rmse']:.3f}" if row["weight"] else ""
            errors = [f"{row['weight']:.1%}", lead, *errors]
        table.append((*cells, *errors, share))
    return align(table)
