"""Fit a model to an option chain or a grid of implied vols."""

import argparse
import datetime
import errno
import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxcos._text import plural
from jaxcos.calibration import Fit, report, storage
from jaxcos.cli import arguments as parse
from jaxcos.cli import history, limits
from jaxcos.cli.fitting import Fitting
from jaxcos.cli.terminal import printable, progress
from jaxcos.files import is_stream, write_figure
from jaxcos.market import Quotes, read_quotes
from jaxcos.market.history import read_days
from jaxcos.models import names

# The keywords of `read_quotes` that are flags of the same name and take text, each with its help.
_READER_FLAGS = {
    "quote_date": "the day of the quotes; also picks one day out of several",
    "expiry": "the expiry of a file that states none; also picks one out of several",
    "spot": "the underlying's price, for forwards by carry",
    "rate": "continuous, as 0.03 or 3%%",
    "dividend": "continuous yield",
    "forward": "one forward for every expiry",
    "discount": "one discount factor for every expiry",
    "exercise": "american or european (default: as the file or its prices show)",
    "delta": "the convention of vols by delta: spot|forward[-pa][-atmf|-atms]",
    "underlying": "picks one underlying out of several",
    "sheet": "picks one sheet of a workbook, or one file of a zip archive",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="CSV, xlsx, JSON or Parquet; may be zipped")
    add("--each-day", action="store_true", help="fit every day in the files, each from the last")
    add("--plot", metavar="FILE", help="draw the smiles, or the days' parameters; .png, .pdf, .svg")
    add("--output", metavar="FILE", help="save the fit as JSON, or the days' table as CSV")

    add = parser.add_argument_group("the fit").add_argument
    add("--model", type=parse.model_classes, help=f"{parse.MODEL_HELP} (default: heston)")
    when = "dates or years of jumps to fit, such as earnings"
    add("--events", type=parse.dates_or_years, metavar="WHEN", help=when, **several)
    add("--weights", choices=("liquidity", "equal"), default="liquidity", help="of a price chain")
    add(
        "--maturity",
        type=limits.maturity_range,
        metavar="LOW:HIGH",
        help="fit only these, as 14d:2",
    )
    add(
        "--moneyness",
        type=limits.moneyness_range,
        metavar="LOW:HIGH",
        help="and these K/F, as 0.8:1.2",
    )
    add("--loss", choices=("vol", "price"), default="vol", help="errors in vol or in price/vega")
    add("--fixed", type=parse.parameter, metavar="NAME=VALUE", help="hold parameters", **several)
    add("--bounds", type=parse.bound, metavar="NAME=LOW:HIGH", help="bound parameters", **several)
    add("--feller", action="store_true", help="keep 2 kappa theta >= sigma^2")
    add("--start", type=parse.parameter, metavar="NAME=VALUE", help="where to start", **several)
    add("--prior", metavar="FILE", help="start from a saved fit, and pull towards it")
    add("--prior-weight", type=parse.number, metavar="W", help="the pull (default: 1e-4)")
    add("--max-steps", type=int, metavar="N", help="for each start")

    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", type=parse.assignment, metavar="FIELD=NAME", help="unusual names", **several)
    for name, meaning in _READER_FLAGS.items():
        add(f"--{name.replace('_', '-')}", help=meaning)
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04 is in April")


def run(arguments: argparse.Namespace) -> int:
    """Read, fit and report. The exit status is 0 if every fit converged, and 1 if not."""
    _check_output_files(arguments)
    fitting = Fitting.of(arguments)
    reader = {name: getattr(arguments, name) for name in (*_READER_FLAGS, "dayfirst", "weights")}
    reader["columns"] = dict(arguments.columns) or None
    return (_run_each_day if arguments.each_day else _run_one_day)(arguments, fitting, reader)


def _run_one_day(arguments: argparse.Namespace, fitting: Fitting, reader: dict[str, Any]) -> int:
    path, *others = arguments.files
    if others:
        raise ValueError(f"there are {len(arguments.files)} files: give one, or add --each-day")
    with progress() as show_stage:
        show_stage(f"Reading {Path(path).name}")
        quotes = limits.within(read_quotes(path, **reader), arguments.maturity, arguments.moneyness)
        show_stage(f"Fitting {plural(len(quotes), 'quote')}")
        fit = fitting.fit(quotes, fitting.event_times(quotes))
        if arguments.output:
            fit.save(arguments.output)
        if arguments.plot:
            from jaxcos.plot import save_plot

            show_stage("Drawing")
            save_plot(fit, quotes, arguments.plot)
    print(_as_json(fit, quotes) if arguments.json else printable(fit.summary(quotes)))
    return 0 if fit.converged else 1


def _run_each_day(arguments: argparse.Namespace, fitting: Fitting, reader: dict[str, Any]) -> int:
    if not all(isinstance(event, datetime.date) for event in fitting.events):
        raise ValueError(
            "with --each-day, --events needs dates: a time in years suits one day only"
        )
    limited = partial(limits.within, maturity=arguments.maturity, moneyness=arguments.moneyness)
    with progress() as show_stage:
        show_stage(f"Reading {plural(len(arguments.files), 'file')}")
        days = read_days(arguments.files, **reader)
        rows = list(history.fit_each_day(days, fitting, limited, show_stage))
        if not any(row.parameters for row in rows):
            first = rows[0]
            raise ValueError(f"no day was fitted. For {first.date or first.file}: {first.message}")
        name = storage.model_name(fitting.classes)
        if arguments.output:
            history.save(name, rows, arguments.output)
        if arguments.plot:
            from jaxcos.cli.history_plot import plot_history
            from jaxcos.plot import image_format

            show_stage("Drawing")
            figure = plot_history(names.title(fitting.classes), rows)
            write_figure(arguments.plot, figure, image_format(arguments.plot))
    print(history.as_json(name, rows) if arguments.json else printable(history.as_text(rows)))
    return 0 if all(row.converged for row in rows) else 1


def _check_output_files(arguments: argparse.Namespace) -> None:
    """Raise if an output cannot be written or would overwrite another file of this command.

    The check comes before the fit, so that the user does not wait for a result that is then lost.
    """
    taken = {Path(path).resolve(): "the quotes" for path in arguments.files}
    for flag, path in (("--output", arguments.output), ("--plot", arguments.plot)):
        if path is None or is_stream(path):
            continue
        target = Path(path).resolve()
        if target in taken:
            raise ValueError(f"{flag} {path} would overwrite {taken[target]}")
        if target.is_dir() or not target.parent.is_dir():
            code = errno.EISDIR if target.is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), path)
        taken[target] = "the saved fit"
    if arguments.plot:
        from jaxcos.plot import image_format

        image_format(arguments.plot)


def _as_json(fit: Fit, quotes: Quotes) -> str:
    """The object of a saved fit, with the rest of the summary's figures added."""
    inside = report.inside_spread(fit, quotes)
    record = storage.to_record(fit) | {
        "message": fit.message,
        "inside_bid_ask": None if inside is None else float(np.mean(inside)),
        "expiries": [
            {name: storage.to_json(value) for name, value in expiry._asdict().items()}
            for expiry in report.by_expiry(fit, quotes)
        ],
        "dropped": {reason: int(count) for reason, count in quotes.dropped.items()},
        "notes": report.notes(fit, quotes),
    }
    return json.dumps(record, allow_nan=False)
