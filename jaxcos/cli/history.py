"""`jaxcos calibrate --each-day`: a fit for each day of a history, and the table of them."""

import csv
import datetime
import gc
import io
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcos._text import align, plural
from jaxcos.calibration import Fit, storage
from jaxcos.calibration.space import scalars
from jaxcos.cli.fitting import Fitting
from jaxcos.files import write_atomically
from jaxcos.market.history import Day, Days
from jaxcos.market.quotes import Quotes, years_to
from jaxcos.models.base import Model


class Row(NamedTuple):
    """One day's result. The fields are also the keys of `--json`. A bad day has only a message."""

    date: datetime.date | None
    file: str
    message: str
    converged: bool = False
    quotes: int | None = None
    rmse: float | None = None
    weighted_rmse: float | None = None
    #: By their labels. An event's vol is labelled with its date, since its place changes in time.
    parameters: dict[str, float] | None = None
    standard_errors: dict[str, float] | None = None
    held: Sequence[str] = ()


def fit_each_day(
    days: Days,
    fitting: Fitting,
    limited: Callable[[Quotes], Quotes],
    show_stage: Callable[[str], None],
) -> Iterator[Row]:
    """A row for each day, whose fit starts from the last one that converged."""
    for number, day in enumerate(days, start=1):
        show_stage(f"Fitting {day.date or day.source}, day {number:,} of {len(days):,}")
        if day.date is None or day.quotes is None:
            yield Row(day.date, day.source, day.reason)
            continue
        try:
            quotes = limited(day.quotes)
            events = _events_ahead(fitting, day.date, quotes)
            fit = fitting.fit(quotes, list(events.values()))
        except ValueError as error:
            yield Row(day.date, day.source, str(error))
            continue
        if fit.converged:
            fitting = fitting.starting_from(fit.model)
        yield _row(day, fit, list(events))
        # The command turns the collector off, and over many days reference cycles would pile up.
        gc.collect(0)


def labels_of(rows: Sequence[Row]) -> list[str]:
    """The label of every parameter that any day has."""
    return list(dict.fromkeys(label for row in rows for label in row.parameters or ()))


def as_text(rows: Sequence[Row]) -> str:
    """The table to print, with errors in vol points."""
    labels = labels_of(rows)
    table = [["date", "quotes", "RMSE", *labels, ""]]
    for row in rows:
        values = row.parameters or {}
        remark = row.message if row.date else f"{row.file}: {row.message}"
        if row.converged:
            remark = f"held {', '.join(row.held)}" if row.held else ""
        table.append(
            [
                str(row.date or "-"),
                "" if row.quotes is None else f"{row.quotes:,}",
                "" if row.weighted_rmse is None else f"{100 * row.weighted_rmse:.3f}",
                *(f"{values[label]:.4g}" if label in values else "" for label in labels),
                remark,
            ]
        )
    converged = sum(row.converged for row in rows)
    outcome = f"{converged:,} of {plural(len(rows), 'day')} converged."
    lines = align(table, left=(0, len(labels) + 3))
    return "\n".join([*lines, "", f"{outcome} The RMSE is in vol points, by the quotes' weights."])


def as_json(model_name: str, rows: Sequence[Row]) -> str:
    def plain(value: object) -> storage.Json:
        if isinstance(value, dict):
            return {label: storage.to_json(number) for label, number in value.items()}
        if isinstance(value, datetime.date):
            return value.isoformat()
        return storage.to_json(value) if isinstance(value, float) else value

    days = [{key: plain(value) for key, value in row._asdict().items()} for row in rows]
    return json.dumps({"model": model_name, "days": days}, allow_nan=False)


def save(model_name: str, rows: Sequence[Row], path: str) -> None:
    """Write the table as CSV, or as the object of `as_json` if the file's name ends in .json."""
    is_json = Path(path).suffix.lower() == ".json"
    write_atomically(
        path, (as_json(model_name, rows) + "\n" if is_json else _as_csv(rows)).encode()
    )


def _as_csv(rows: Sequence[Row]) -> str:
    first, last = (
        ["date", "converged", "quotes", "rmse", "weighted_rmse"],
        ["held", "message", "file"],
    )
    text = io.StringIO()
    columns = [*first, *labels_of(rows), *last]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(row._asdict() | (row.parameters or {}) | {"held": " ".join(row.held)})
    return text.getvalue()


def _events_ahead(
    fitting: Fitting, today: datetime.date, quotes: Quotes
) -> dict[datetime.date, float]:
    """The time of each event that is still to come, and that some option includes."""
    dates = sorted({date for date in fitting.events if isinstance(date, datetime.date)})
    times = {date: years_to(quotes, date) for date in dates if date > today}
    return {date: time for date, time in times.items() if 0 < time <= np.max(quotes.maturity)}


def _row(day: Day, fit: Fit, event_dates: Sequence[datetime.date]) -> Row:
    renamed = {f"vols[{i}]": f"vols[{date}]" for i, date in enumerate(event_dates)}

    def by_label(model: Model) -> dict[str, float]:
        fitted = (each for each in scalars(model) if not each.is_constant)
        return {renamed.get(each.label, each.label): each.value for each in fitted}

    return Row(
        date=day.date,
        file=day.source,
        message=fit.message,
        converged=bool(fit.converged),
        quotes=len(fit.residuals),
        rmse=float(fit.rmse),
        weighted_rmse=float(fit.weighted_rmse),
        parameters=by_label(fit.model),
        standard_errors=by_label(fit.standard_errors),
        held=[label for label, is_held in by_label(fit.held).items() if is_held],
    )
