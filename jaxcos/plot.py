"""The market's smiles against a fitted model's, with a panel for each expiry."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcos import _colours
from jaxcos._text import plural
from jaxcos.calibration import report
from jaxcos.calibration.fit import Fit
from jaxcos.files import write_figure
from jaxcos.market.quotes import Quotes
from jaxcos.models import names

# A grid of 8 × 8 panels is about as large as can be read. More expiries are sampled evenly.
_MAX_PANELS = 64
_MARKET_COLOUR = _colours.DARK_BLUE
_SPREAD_COLOUR = _colours.LIGHT_BLUE
_MODEL_COLOUR = _colours.ORANGE
_LOW_WEIGHT_COLOUR = "#c8c8c8"
# A panel's scale follows the quotes with at least this share of its largest weight. Far wings with
# almost no weight would otherwise squeeze the part that was fitted into a corner.
_MIN_WEIGHT_IN_VIEW = 0.01
# A panel with more quotes than this gets smaller dots, so that they do not merge.
_CROWDED = 40
# A figure wider than this, in inches, has space for larger type in its heading.
_WIDE_FIGURE = 9


class _Smile(NamedTuple):
    """The columns of one panel, in the order of the strikes."""

    strike: np.ndarray
    market_vol: np.ndarray
    model_vol: np.ndarray
    # Each weight over the largest of any expiry, or None if all quotes have the same weight.
    weight: np.ndarray | None
    spread: tuple[np.ndarray, np.ndarray] | None  # The vols of the bids and of the asks.


def plot_fit(fit: Fit, quotes: Quotes) -> Figure:
    """Draw the quoted vols, with their spreads, and the model's vols at the same strikes.

    Each expiry has a panel, up to 64. Where weights differ, a quote is the darker the more it
    counts, and each panel's scale follows the quotes that count most in it. Nothing is priced.

    Args:
        fit: The result of `calibrate`, or a fit that was loaded.
        quotes: The quotes that were fitted, in the same order.

    Returns:
        A matplotlib figure that is not registered with `pyplot`. Write it with its `savefig`.

    Raises:
        ValueError: If the fit was to another number of quotes.

    Examples:
        >>> import jaxcos as jc
        >>> from jaxcos.plot import plot_fit
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> figure = plot_fit(jc.calibrate(jc.Black, quotes), quotes)
        >>> figure.get_suptitle()
        'Black, 2 quotes: RMSE 2.00 vol points'
    """
    report.require_fitted_quotes(fit, quotes)
    expiries = report.by_expiry(fit, quotes)
    count = min(len(expiries), _MAX_PANELS)
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = _blank_figure(rows, columns)

    strike, market_vol = np.asarray(quotes.strike), np.asarray(quotes.implied_vol)
    model_vol = market_vol + fit.residuals
    spread = report.spread_vols(quotes)
    weight = report.weight_shares(quotes)
    is_weighted = bool(np.ptp(weight))
    shown = np.linspace(0, len(expiries) - 1, count).round().astype(int)
    for position, index in enumerate(shown, start=1):
        expiry = expiries[index]
        picked = np.flatnonzero(np.asarray(quotes.maturity) == expiry.maturity)
        picked = picked[np.argsort(strike[picked])]
        smile = _Smile(
            strike=strike[picked],
            market_vol=market_vol[picked],
            model_vol=model_vol[picked],
            weight=weight[picked] / weight.max() if is_weighted else None,
            spread=None if spread is None else (spread[0][picked], spread[1][picked]),
        )
        axes = figure.add_subplot(rows, columns, position)
        _draw_smile(axes, smile)
        _label_panel(axes, expiry, is_weighted)

    title = _title(fit)
    if count < len(expiries):
        title += f" ({count} of {len(expiries)} expiries)"
    _label_figure(figure, title)
    return figure


def image_format(path: str | os.PathLike[str]) -> str:
    """The image format that the ending of a file's name asks for.

    Args:
        path: The name of an image file, which need not exist.

    Returns:
        The ending, in lower case and without its dot.

    Raises:
        ValueError: If matplotlib cannot write that format without TeX.

    Examples:
        >>> from jaxcos.plot import image_format
        >>> image_format("smiles.PNG")
        'png'
    """
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes() or suffix == "pgf":
        raise ValueError(f"the plot {path} needs an ending such as .png, .pdf or .svg")
    return suffix


def save_plot(fit: Fit, quotes: Quotes, path: str | os.PathLike[str]) -> None:
    """Write the figure of `plot_fit`. An interrupted write leaves an earlier file as it was.

    Args:
        fit: The result of `calibrate`, or a fit that was loaded.
        quotes: The quotes that were fitted, in the same order.
        path: The file to write. Its ending, such as .png, .pdf or .svg, sets the format.

    Raises:
        ValueError: If the ending is no image format, or the fit was to another number of quotes.
        OSError: If the file cannot be written.

    Examples:
        >>> import os, tempfile
        >>> import jaxcos as jc
        >>> from jaxcos.plot import save_plot
        >>> quotes = jc.Quotes(strike=[90, 110], maturity=1, forward=100, implied_vol=[0.22, 0.18])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_plot(jc.calibrate(jc.Black, quotes), quotes, f"{folder}/smiles.svg")
        ...     os.listdir(folder)
        ['smiles.svg']
    """
    write_figure(path, plot_fit(fit, quotes), image_format(path))


def _blank_figure(rows: int, columns: int) -> Figure:
    """A figure with about 3 × 2.3 inches for each panel, and wide enough for the legend."""
    width = max(7.0, 3.0 * columns + 0.6)
    height = max(4.8, 2.3 * rows + 1.2)
    figure = Figure(figsize=(width, height))
    # The margins are set here, in inches, as a layout engine takes seconds over dozens of panels.
    figure.subplots_adjust(
        left=0.85 / width,
        bottom=0.7 / height,
        right=1 - 0.2 / width,
        top=1 - 1.05 / height,
        wspace=0.26,
        hspace=0.4,
    )
    return figure


def _draw_smile(axes: Axes, smile: _Smile) -> None:
    strike, market_vol, model_vol, weight, spread = smile
    dot_size = 2.0 if len(strike) > _CROWDED else 3.5
    if weight is None:
        colour, label = _MARKET_COLOUR, "market"
    else:
        colour, label = _LOW_WEIGHT_COLOUR, "market, little weight"
    axes.plot(strike, market_vol, "o", color=colour, markersize=dot_size, label=label)
    # A line through one or two points is hard to see without markers.
    marker = "x" if len(strike) < 3 else ""
    axes.plot(strike, model_vol, color=_MODEL_COLOUR, marker=marker, label="model")
    if weight is not None:
        # A dark dot covers each grey one, as opaque as the square root of the weight, which is
        # what multiplies the quote's error. The z-order puts these dots just above the lines.
        colours = to_rgba_array(_MARKET_COLOUR, alpha=np.sqrt(weight))
        axes.scatter(strike, market_vol, (dot_size + 1) ** 2, colours, lw=0, zorder=2.1)
        # This empty line only adds an entry to the legend.
        axes.plot(
            [], [], "o", color=_MARKET_COLOUR, markersize=dot_size, label="market, full weight"
        )
        in_view = weight >= _MIN_WEIGHT_IN_VIEW * weight.max()
        _zoom_to(axes, strike[in_view], np.append(market_vol[in_view], model_vol[in_view]))

    # The limits are fixed before the spreads are drawn, so that the widest spreads do not set them.
    # A margin of at least half a vol point keeps rounding errors from filling a flat panel.
    low, high = axes.get_ylim()
    margin = max(0.05 * (high - low), 0.005)
    axes.set_ylim(low - margin, high + margin)
    if weight is not None:
        _note_hidden_quotes(axes, strike, market_vol)
    if spread is not None:
        bid, ask = spread
        ask = np.minimum(ask, high + margin)  # An ask that has no implied vol is infinite.
        axes.vlines(strike, bid, ask, color=_SPREAD_COLOUR, zorder=1, label="bid to ask")


def _zoom_to(axes: Axes, strikes: np.ndarray, vols: np.ndarray) -> None:
    """Limit a panel to these points, with margins that show where the smile heads beyond them."""
    strike_margin = 0.1 * np.ptp(strikes) or 0.05 * strikes[0]  # The second is for a single strike.
    axes.set_xlim(max(strikes.min() - strike_margin, 0), strikes.max() + strike_margin)
    low, high = np.nanmin(vols), np.nanmax(vols)
    vol_margin = max(0.05 * (high - low), 0.001)
    axes.set_ylim(low - vol_margin, high + vol_margin)


def _note_hidden_quotes(axes: Axes, strikes: np.ndarray, vols: np.ndarray) -> None:
    """Write in the panel's corner how many quotes lie outside its limits, if any do."""
    left, right = axes.get_xlim()
    low, high = axes.get_ylim()
    count = np.sum((strikes < left) | (strikes > right) | (vols < low) | (vols > high))
    if count:
        axes.text(0.03, 0.03, f"{count} off the scale", size=7, c="0.4", transform=axes.transAxes)


def _label_panel(axes: Axes, expiry: report.ExpiryReport, is_weighted: bool) -> None:
    axes.axvline(expiry.forward, color="0.6", linewidth=0.7, linestyle=":", label="forward")
    if expiry.weighted_rmse is None:
        error = "no weight"
    elif is_weighted:
        error = f"RMSE {100 * expiry.weighted_rmse:.2f}, weight {expiry.weight:.1%}"
    else:
        error = f"RMSE {100 * expiry.rmse:.2f}"
    days = plural(round(365 * expiry.maturity), "day")
    axes.set_title(f"{days}, {error}", fontsize=9 if is_weighted else 10, y=1.0)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda vol, _: f"{100 * vol:.4g}%")
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _title(fit: Fit) -> str:
    title = f"{names.title(fit.model)}, {plural(len(fit.residuals), 'quote')}: "
    if report.is_weighted(fit):
        title += f"weighted RMSE {100 * fit.weighted_rmse:.2f} vol points"
        title += f" ({100 * fit.rmse:.2f} unweighted)"
    else:
        title += f"RMSE {100 * fit.rmse:.2f} vol points"
    return title if fit.converged else f"{title}, not converged"


def _label_figure(figure: Figure, title: str) -> None:
    """Add the title, the legend and the names of the axes, at distances in inches from the edge."""
    width, height = figure.get_size_inches()
    is_wide = width > _WIDE_FIGURE
    figure.suptitle(title, y=1 - 0.12 / height, fontsize=13 if is_wide else 10)
    handles, _ = figure.axes[0].get_legend_handles_labels()
    market_first = sorted(handles, key=lambda each: not str(each.get_label()).startswith("market"))
    figure.legend(
        handles=market_first,
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - 0.35 / height),
        ncols=5,
        fontsize=10 if is_wide else 8,
        frameon=False,
    )
    figure.supxlabel("strike", y=0.12 / height, fontsize=11)
    figure.supylabel("implied vol", x=0.1 / width, fontsize=11)
