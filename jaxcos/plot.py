"""Market against model smiles, a panel for each expiry."""

import io
import math
import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcos.calibration.fit import Fit
from jaxcos.calibration.report import by_expiry, is_weighted, plural, shares, spread_vols
from jaxcos.files import write_atomically
from jaxcos.market.quotes import Quotes

_MOST_PANELS = 64
_MARKET, _SPREAD, _MODEL, _FAINT = "#1f4e79", "#b5cde3", "#d9480f", "#c8c8c8"
# A panel's scale follows the quotes with at least this share of its largest weight.
_COUNTS = 0.01


def plot_fit(fit: Fit, quotes: Quotes) -> Figure:
    """The quotes that were fitted, with their spreads, and the model's vols at the same strikes.

    Where weights differ, a quote is the darker the more it counts, and each panel's scale follows
    those that count most in it.
    """
    if len(quotes) != len(fit.residuals):
        raise ValueError(f"this fit is to {len(fit.residuals)} quotes, not to these {len(quotes)}")
    expiries = by_expiry(fit, quotes)
    count = min(len(expiries), _MOST_PANELS)
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    # Margins are in inches, as a layout engine takes seconds over dozens of panels.
    width, height = max(7.0, 3.0 * across + 0.6), max(4.8, 2.3 * down + 1.2)
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        0.85 / width, 0.7 / height, 1 - 0.2 / width, 1 - 1.05 / height, 0.26, 0.4
    )

    strike, market = np.asarray(quotes.strike), np.asarray(quotes.implied_vol)
    model, spread = market + fit.residuals, spread_vols(quotes)
    weight = shares(quotes)
    weighted = bool(np.ptp(weight))
    for place, number in enumerate(np.linspace(0, len(expiries) - 1, count).round().astype(int)):
        expiry, axes = expiries[number], figure.add_subplot(down, across, place + 1)
        here = np.flatnonzero(np.asarray(quotes.maturity) == expiry["maturity"])
        here = here[np.argsort(strike[here])]
        size, marker = (2.0 if len(here) > 40 else 3.5), ("x" if len(here) < 3 else "")
        colour, label = (_FAINT, "market, little weight") if weighted else (_MARKET, "market")
        axes.plot(strike[here], market[here], "o", color=colour, markersize=size, label=label)
        axes.plot(strike[here], model[here], color=_MODEL, marker=marker, label="model")
        if weighted:
            colours = to_rgba_array(_MARKET, alpha=np.sqrt(weight[here] / weight.max()))
            axes.scatter(strike[here], market[here], (size + 1) ** 2, colours, lw=0, zorder=2.1)
            axes.plot([], [], "o", color=_MARKET, markersize=size, label="market, full weight")
            counting = here[weight[here] >= _COUNTS * weight[here].max()]
            _frame(axes, strike[counting], np.append(market[counting], model[counting]))
        # The limits leave out the widest spreads, and keep rounding from filling a flat panel.
        low, high = axes.get_ylim()
        margin = max(0.05 * (high - low), 0.005)
        axes.set_ylim(low - margin, high + margin)
        if weighted:
            _count_hidden(axes, strike[here], market[here])
        if spread is not None:
            ends = spread[0][here], np.minimum(spread[1][here], high + margin)
            axes.vlines(strike[here], *ends, color=_SPREAD, zorder=1, label="bid to ask")
        axes.axvline(expiry["forward"], color="0.6", linewidth=0.7, linestyle=":", label="forward")
        days = plural(round(365 * expiry["maturity"]), "day")
        error = f"RMSE {100 * expiry['rmse']:.2f}"
        if weighted and expiry["weight"]:
            error = f"RMSE {100 * expiry['weighted_rmse']:.2f}, weight {expiry['weight']:.1%}"
        title = f"{days}, {error if expiry['weight'] else 'no weight'}"
        axes.set_title(title, fontsize=9 if weighted else 10, y=1.0)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(lambda vol, _: f"{100 * vol:.4g}%")
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)

    title = f"{type(fit.model).__name__}, {plural(len(quotes), 'quote')}: "
    if is_weighted(fit):
        title += f"weighted RMSE {100 * fit.weighted_rmse:.2f} vol points"
        title += f" ({100 * fit.rmse:.2f} unweighted)"
    else:
        title += f"RMSE {100 * fit.rmse:.2f} vol points"
    title += "" if fit.converged else ", not converged"
    if count < len(expiries):
        title += f" ({count} of {len(expiries)} expiries)"
    figure.suptitle(title, y=1 - 0.12 / height, fontsize=13 if width > 9 else 10)
    handles = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(
        handles=sorted(handles, key=lambda each: not str(each.get_label()).startswith("market")),
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - 0.35 / height),
        ncols=5,
        fontsize=10 if width > 9 else 8,
        frameon=False,
    )
    figure.supxlabel("strike", y=0.12 / height, fontsize=11)
    figure.supylabel("implied vol", x=0.1 / width, fontsize=11)
    return figure


def _frame(axes: Axes, strikes: np.ndarray, vols: np.ndarray) -> None:
    """Limit a panel to these points, with room to see where the smile heads."""
    room = 0.1 * np.ptp(strikes) or 0.05 * strikes[0]
    axes.set_xlim(max(strikes.min() - room, 0), strikes.max() + room)
    low, high = np.nanmin(vols), np.nanmax(vols)
    margin = max(0.05 * (high - low), 0.001)
    axes.set_ylim(low - margin, high + margin)


def _count_hidden(axes: Axes, strikes: np.ndarray, vols: np.ndarray) -> None:
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    if count := np.sum((strikes < left) | (strikes > right) | (vols < low) | (vols > high)):
        axes.text(0.03, 0.03, f"{count} off the scale", size=7, c="0.4", transform=axes.transAxes)


def image_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes() or suffix == "pgf":  # Needs TeX.
        raise ValueError(f"the plot {path} needs an ending such as .png, .pdf or .svg")
    return suffix


def save_plot(fit: Fit, quotes: Quotes, path: str | os.PathLike[str]) -> None:
    image = io.BytesIO()
    plot_fit(fit, quotes).savefig(image, format=image_format(path), dpi=110)
    write_atomically(path, image.getvalue())
