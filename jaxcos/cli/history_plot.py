"""The parameters of a history of fits over time, with a panel for each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DayLocator, date2num
from matplotlib.figure import Figure

from jaxcos import _colours
from jaxcos._text import plural
from jaxcos.cli.history import Row, labels_of

_LINE_COLOUR, _BAND_COLOUR, _FAILED_COLOUR = (
    _colours.DARK_BLUE,
    _colours.LIGHT_BLUE,
    _colours.ORANGE,
)
# With more days than this the dots are smaller, so that they do not merge.
_CROWDED = 60
# Over fewer days than this, matplotlib would put its ticks at hours of the day.
_FEW_DAYS = 7


def plot_history(title: str, rows: Sequence[Row]) -> Figure:
    """Only days that converged are drawn, so that a diverged value does not set a panel's scale."""
    good, labels = [row for row in rows if row.converged], labels_of(rows)
    # The vols of events share a panel, since each exists only until its date.
    events = [label for label in labels if label.startswith("vols[")]
    panels = {label: [label] for label in labels if label not in events}
    panels |= {"vols of events": events} if events else {}
    columns = min(3, len(panels) + 1)
    height = math.ceil((len(panels) + 1) / columns)
    figure = Figure(figsize=(4 * columns, 2.4 * height + 0.9), layout="constrained")
    first = figure.add_subplot(height, columns, 1)
    dates = np.array([row.date for row in good], "datetime64[D]")
    style: dict[str, Any] = {
        "marker": "o",
        "markersize": 1.5 if len(rows) > _CROWDED else 4,
        "linewidth": 1,
    }

    errors = [100 * (row.weighted_rmse or 0) for row in good]
    first.plot(dates, errors, color=_LINE_COLOUR, label="fit", **style)
    first.set_title("weighted RMSE, in vol points", fontsize=10)
    for position, (name, members) in enumerate(panels.items(), start=2):
        axes = figure.add_subplot(height, columns, position, sharex=first)
        axes.set_title(name, fontsize=10)
        for label in members:
            _draw_parameter(axes, dates, good, label, style, is_named=label in events)

    failed = np.array([row.date for row in rows if row.date and not row.converged], "datetime64[D]")
    for axes in figure.axes:
        if len(failed):
            marks: dict[str, Any] = {
                "color": _FAILED_COLOUR,
                "transform": axes.get_xaxis_transform(),
            }
            axes.plot(failed, np.full(len(failed), 0.03), "x", label="no usable fit", **marks)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    _label_dates(first, np.concatenate([dates, failed]))
    figure.suptitle(f"{title}: {len(good):,} of {plural(len(rows), 'day')} converged")
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_parameter(
    axes: Axes,
    dates: np.ndarray,
    rows: Sequence[Row],
    label: str,
    style: dict[str, Any],
    is_named: bool,
) -> None:
    values = np.array([(row.parameters or {}).get(label, np.nan) for row in rows])
    errors = np.array([(row.standard_errors or {}).get(label, np.nan) for row in rows])
    is_held = np.array([label in row.held for row in rows], bool)
    axes.plot(dates, values, color=_LINE_COLOUR, **style)
    if is_named and len(known := np.flatnonzero(np.isfinite(values))):
        last = date2num(dates[known[-1]]), values[known[-1]]
        name = label.removeprefix("vols[").removesuffix("]")
        box = {"facecolor": "white", "linewidth": 0, "pad": 1}
        axes.annotate(name, last, (0, 6), textcoords="offset points", ha="right", size=7, bbox=box)
    if is_held.any():
        axes.plot(dates[is_held], values[is_held], "o", c=_LINE_COLOUR, mfc="white", label="held")
    # An undetermined parameter's error can be any size, so it is drawn no larger than the value.
    errors = np.where(is_held, 0, np.minimum(errors, np.abs(values)))
    band = values - errors, values + errors
    axes.fill_between(dates, *band, color=_BAND_COLOUR, linewidth=0, label="standard error")


def _label_dates(axes: Axes, dates: np.ndarray) -> None:
    """Set the date axis that all panels share."""
    first, last = dates.min(), dates.max()
    days = int((last - first) / np.timedelta64(1, "D"))
    locator = DayLocator() if days < _FEW_DAYS else AutoDateLocator(minticks=3, maxticks=7)
    margin = np.timedelta64(12 + days // 2, "h")
    axes.set_xlim(first - margin, last + margin)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
