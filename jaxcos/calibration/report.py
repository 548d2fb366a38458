"""A `Fit` in words and tables. Errors are printed in vol points, which are hundredths."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from jaxcos._text import align, plural
from jaxcos.calibration.space import scalars
from jaxcos.calibration.variance_steps import notes_on_steps
from jaxcos.market.quotes import Quotes, black_vol
from jaxcos.models.names import title

# The class's own module imports this one, so the class cannot be named here.
ConcreteFit: TypeAlias = Annotated[Any, "a `Fit` that holds no traced values"]

_ON_A_BOUND, _UNDETERMINED, _HELD, _FIXED = "on a bound", "undetermined", "held", "fixed"


class ExpiryReport(NamedTuple):
    """How a fit does at one expiry. The fields are also the keys that `--json` prints."""

    maturity: float
    forward: float
    quotes: int  # The number of quotes.
    rmse: float
    inside_bid_ask: float | None  # The share of the model's prices, or None without bids and asks.
    weight: float  # The expiry's share of the total weight.
    weighted_rmse: float | None  # None if the expiry has no weight.
    rate: float  # The continuous zero rate that the discount factor implies.


class _ParameterRow(NamedTuple):
    label: str
    value: str
    standard_error: str
    notes: list[str]


def summarise(fit: ConcreteFit, quotes: Quotes | None) -> str:
    """The text of `Fit.summary`."""
    require_single_fit(fit)
    if quotes is not None:
        require_fitted_quotes(fit, quotes)
    lines = [
        f"{title(fit.model)} fit to {plural(len(fit.residuals), 'quote')} {fit.message} "
        f"({plural(fit.steps, 'step')})",
        *_error_lines(fit, quotes),
        "",
        *_parameter_lines(fit),
    ]
    if quotes is not None:
        expiries = by_expiry(fit, quotes)
        if len(expiries) == 1:
            lines += ["", "With a single expiry, the model's other maturities are undetermined."]
        lines += ["", *_expiry_table(expiries, is_weighted(fit))]
        if quotes.dropped:
            reasons = ", ".join(f"{n:,} {reason}" for reason, n in quotes.dropped.items())
            lines += ["", f"Dropped: {reasons}."]
        lines += [f"Note: {note}" for note in notes(fit, quotes)]
    return "\n".join(lines)


def notes(fit: ConcreteFit, quotes: Quotes) -> list[str]:
    """What the reader assumed, and any step in the variance that the fit does not follow."""
    return [*quotes.notes, *notes_on_steps(fit.residuals, quotes)]


def require_single_fit(fit: ConcreteFit) -> None:
    if np.ndim(fit.rmse):
        raise ValueError("this is a stack of fits: pick one with jax.tree.map(lambda x: x[i], fit)")


def require_fitted_quotes(fit: ConcreteFit, quotes: Quotes) -> None:
    if len(quotes) != len(fit.residuals):
        raise ValueError(f"this fit is to {len(fit.residuals)} quotes, not to these {len(quotes)}")


def is_weighted(fit: ConcreteFit) -> bool:
    """Whether the weighted RMSE is known and differs from the plain one by more than rounding."""
    # The absolute part is a tenth of the last digit printed, and the relative part covers float32.
    return bool(abs(fit.weighted_rmse - fit.rmse) > 1e-6 + 1e-5 * fit.rmse)


def weight_shares(quotes: Quotes) -> np.ndarray:
    """Each quote's share of the total weight."""
    weight = np.ones(len(quotes)) if quotes.weight is None else np.asarray(quotes.weight, float)
    return weight / (weight.sum() or 1)


def by_expiry(fit: ConcreteFit, quotes: Quotes) -> list[ExpiryReport]:
    """A report for each expiry, the earliest first."""
    inside = inside_spread(fit, quotes)
    maturities, weight = np.asarray(quotes.maturity), weight_shares(quotes)
    reports = []
    for maturity in np.unique(maturities):
        in_expiry = maturities == maturity
        used = in_expiry & (weight > 0)
        share = weight[in_expiry].sum()
        squares = np.sum(weight[used] * fit.residuals[used] ** 2)
        reports.append(
            ExpiryReport(
                maturity=maturity,
                forward=np.median(np.asarray(quotes.forward)[in_expiry]),
                quotes=in_expiry.sum(),
                rmse=np.sqrt(np.mean(fit.residuals[in_expiry] ** 2)),
                inside_bid_ask=None if inside is None else inside[in_expiry].mean(),
                weight=share,
                weighted_rmse=np.sqrt(squares / share) if share else None,
                rate=np.log(1 / np.median(np.asarray(quotes.discount)[in_expiry])) / maturity,
            )
        )
    return reports


def spread_vols(quotes: Quotes) -> tuple[np.ndarray, np.ndarray] | None:
    """The implied vols of the bids and of the asks, or None if the quotes have no spreads.

    A bid that has no implied vol gets 0, and such an ask gets infinity.
    """
    if quotes.bid is None:
        return None
    names = ("strike", "maturity", "forward", "discount", "call")
    columns = {name: np.asarray(getattr(quotes, name)) for name in names}
    bid, ask = (black_vol(columns | {"price": np.asarray(p)}) for p in (quotes.bid, quotes.ask))
    return np.nan_to_num(bid, nan=0.0), np.nan_to_num(ask, nan=np.inf)


def inside_spread(fit: ConcreteFit, quotes: Quotes) -> np.ndarray | None:
    """Whether each of the model's prices lies between bid and ask, or None without spreads."""
    spread = spread_vols(quotes)
    if spread is None:
        return None
    bid, ask = spread
    vols = np.asarray(quotes.implied_vol) + fit.residuals
    return (bid <= vols) & (vols <= ask)


def _error_lines(fit: ConcreteFit, quotes: Quotes | None) -> list[str]:
    largest = np.abs(fit.residuals).max()
    unweighted = f"RMSE {100 * fit.rmse:.3f} vol points, largest error {100 * largest:.3f}"
    if is_weighted(fit):
        lines = [
            f"RMSE {100 * fit.weighted_rmse:.3f} vol points where the quotes count, by weight",
            f"Unweighted, over all quotes: {unweighted}",
        ]
    else:
        lines = [unweighted]
    inside = None if quotes is None else inside_spread(fit, quotes)
    if inside is not None:
        lines.append(f"{inside.mean():.1%} of the model's prices are inside bid-ask")
    return lines


def _parameter_lines(fit: ConcreteFit) -> list[str]:
    """The table of parameters, and remarks on those that are on a bound, held or undetermined."""
    rows = _parameter_rows(fit)
    cells = [(row.label, row.value, row.standard_error, ", ".join(row.notes)) for row in rows]
    lines = align([("parameter", "value", "std error", ""), *cells], left=(0, 3))
    if labels := [row.label for row in rows if _ON_A_BOUND in row.notes]:
        lines += ["", f"Ended on a bound: {', '.join(labels)}."]
    if labels := [row.label for row in rows if _HELD in row.notes]:
        subject = "it was" if len(labels) == 1 else "each was"
        lines += [
            "",
            f"The quotes do not determine {', '.join(labels)}, so {subject} held as near an "
            "ordinary value as fits well.",
            "The other values and their errors assume that. Choose your own with fixed= (--fixed).",
        ]
    if labels := [row.label for row in rows if _UNDETERMINED in row.notes]:
        lines += [
            "",
            f"The quotes do not determine {', '.join(labels)}: other values fit about as well.",
            "Hold some with fixed= (--fixed), or add quotes of other strikes and expiries.",
        ]
    return lines


def _parameter_rows(fit: ConcreteFit) -> list[_ParameterRow]:
    models = (fit.model, fit.standard_errors, fit.at_bound, fit.undetermined, fit.held)
    rows = []
    for parameter, error, at_bound, undetermined, held in zip(*map(scalars, models), strict=True):
        applies = {
            _ON_A_BOUND: at_bound.value,
            _HELD: held.value,
            _UNDETERMINED: undetermined.value and not held.value,
            _FIXED: error.value == 0,
        }
        remarks = [remark for remark in applies if applies[remark]]
        shown_error = f"{error.value:.2g}" if error.value > 0 else ""
        rows.append(_ParameterRow(parameter.label, f"{parameter.value:.6g}", shown_error, remarks))
    return rows


def _expiry_table(expiries: list[ExpiryReport], weighted: bool) -> list[str]:
    has_rates = any(expiry.rate for expiry in expiries)
    header = ["years", "days", "forward", *(["rate"] if has_rates else []), "quotes"]
    header += ["weight", "weighted RMSE", "unweighted"] if weighted else ["RMSE"]
    if expiries[0].inside_bid_ask is not None:
        header.append("inside bid-ask")
    table = [header]
    for expiry in expiries:
        years = expiry.maturity
        cells = [f"{years:.4f}", f"{365 * years:.0f}", f"{expiry.forward:.6g}"]
        cells += [f"{expiry.rate:z.2%}"] if has_rates else []
        cells.append(f"{expiry.quotes}")
        if weighted:
            rmse = expiry.weighted_rmse
            cells += [f"{expiry.weight:.1%}", "" if rmse is None else f"{100 * rmse:.3f}"]
        cells.append(f"{100 * expiry.rmse:.3f}")
        if expiry.inside_bid_ask is not None:
            cells.append(f"{expiry.inside_bid_ask:.0%}")
        table.append(cells)
    return align(table)
