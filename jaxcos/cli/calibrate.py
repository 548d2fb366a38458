"""Fit a model to an option chain or a grid of implied vols."""

import argparse
import errno
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcos.calibration import Fit, api, calibrate, report, storage
from jaxcos.checks import AccuracyWarning
from jaxcos.cli import arguments as parse
from jaxcos.cli import limits
from jaxcos.cli.runtime import precision_keywords
from jaxcos.cli.terminal import printable, progress
from jaxcos.files import is_stream
from jaxcos.market import Quotes, read_quotes
from jaxcos.models import Heston
from jaxcos.models.base import Model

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
    parser.add_argument("file", metavar="FILE", help="CSV, xlsx, JSON or Parquet; may be zipped")
    parser.add_argument("--plot", metavar="FILE", help="draw the smiles, as .png, .pdf or .svg")
    parser.add_argument("--output", metavar="FILE", help="save the fit as JSON")

    add = parser.add_argument_group("the fit").add_argument
    add("--model", type=parse.model_class, help=f"{parse.MODEL_HELP} (default: heston)")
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
    add("--max-steps", type=int, default=api.MAX_STEPS, metavar="N", help="for each start")

    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", type=parse.assignment, metavar="FIELD=NAME", help="unusual names", **several)
    for name, meaning in _READER_FLAGS.items():
        add(f"--{name.replace('_', '-')}", help=meaning)
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04 is in April")


def run(arguments: argparse.Namespace) -> int:
    """Read, fit and report. The exit status is 0 if the fit converged, and 1 if not."""
    _check_output_files(arguments)
    prior = Fit.load(arguments.prior).model if arguments.prior else None
    model = _start(arguments, prior)
    options = _fit_options(arguments, prior)
    with progress() as show_stage, warnings.catch_warnings():
        show_stage(f"Reading {Path(arguments.file).name}")
        keywords = (*_READER_FLAGS, "dayfirst", "weights")
        reader = {name: getattr(arguments, name) for name in keywords}
        quotes = read_quotes(arguments.file, columns=dict(arguments.columns) or None, **reader)
        quotes = limits.within(quotes, arguments.maturity, arguments.moneyness)
        show_stage(f"Fitting {report.plural(len(quotes), 'quote')}")
        # The first line of the summary has the text of this warning.
        warnings.simplefilter("ignore", AccuracyWarning)
        fit = calibrate(model, quotes, **options, **precision_keywords())
        if arguments.output:
            fit.save(arguments.output)
        if arguments.plot:
            from jaxcos.plot import save_plot

            show_stage("Drawing")
            save_plot(fit, quotes, arguments.plot)
    print(_as_json(fit, quotes) if arguments.json else printable(fit.summary(quotes)))
    return 0 if fit.converged else 1


def _check_output_files(arguments: argparse.Namespace) -> None:
    """Raise if an output cannot be written or would overwrite another file of this command.

    The check comes before the fit, so that the user does not wait for a result that is then lost.
    """
    taken = {Path(arguments.file).resolve(): "the quotes"}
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


def _start(arguments: argparse.Namespace, prior: Model | None) -> Model | type[Model]:
    """The `model` argument of `calibrate`: an instance if a flag gives a start, or else a class."""
    cls = arguments.model or (Heston if prior is None else type(prior))
    if prior is not None and type(prior) is not cls:
        raise ValueError(f"--prior holds a {type(prior).__name__}, but --model is {cls.__name__}")
    if prior is None and not arguments.start:
        return cls
    return parse.build_model(cls, arguments.start + arguments.fixed, prior)


def _fit_options(arguments: argparse.Namespace, prior: Model | None) -> dict[str, Any]:
    """The keyword arguments of `calibrate` that the flags set."""
    weight = arguments.prior_weight
    if weight is not None and prior is None:
        raise ValueError("--prior-weight goes with --prior")
    return {
        "loss": arguments.loss,
        "feller": arguments.feller,
        "max_steps": arguments.max_steps,
        "fixed": dict(arguments.fixed),
        "bounds": dict(arguments.bounds),
        "prior": prior,
        "prior_weight": api.PRIOR_WEIGHT if weight is None else weight,
    }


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
        "notes": list(quotes.notes),
    }
    return json.dumps(record, allow_nan=False)
