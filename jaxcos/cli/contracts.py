"""The flags that choose a contract. Each field of a contract is a flag of the same name."""

import argparse
import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from jaxcos.calibration.storage import Json
from jaxcos.cli import arguments as parse
from jaxcos.cli.markets import DayCount
from jaxcos.products.american import American
from jaxcos.products.asian import Asian
from jaxcos.products.contract import Contract
from jaxcos.products.european import European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.products.two_assets import Basket, BestOf, WorstOf

_CONTRACTS: dict[str, type[Contract]] = {
    "european": European,
    "american": American,
    "bermudan": Bermudan,
    "barrier": Barrier,
    "asian": Asian,
    "forward-start": ForwardStart,
    "basket": Basket,
    "best-of": BestOf,
    "worst-of": WorstOf,
}


def _dates(text: str) -> int | list[datetime.date | float]:
    """A whole number is a count of dates, and anything else is a list of times."""
    return int(text) if re.fullmatch(r"-?[0-9]+", text) else parse.dates_or_years(text)


def _date(text: str) -> datetime.date | float:
    first, *others = parse.dates_or_years(text)
    if others:
        raise argparse.ArgumentTypeError(f"{text!r} is not a single time")
    return first


# A switch that is not given is None, not False, as is every other term that is not given.
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
# The keyword arguments of argparse's `add_argument` for each term of a contract.
_TERMS: dict[str, dict[str, Any]] = {
    "dates": {
        "type": _dates,
        "help": "a count, as 12, or years or dates, as 0.25,0.5,1 (a barrier's default: all times)",
    },
    "lower": {"type": parse.number, "help": "a barrier's level under the spot"},
    "upper": {"type": parse.number, "help": "a barrier's level over the spot"},
    "knock_in": {"help": "a barrier pays only if a level is reached", **_SWITCH},
    "rebate": {"type": parse.number, "help": "what a barrier pays in place of the option"},
    "geometric": {"help": "an Asian's mean is the geometric one", **_SWITCH},
    "past": {"type": parse.numbers, "help": "an Asian's fixings so far, as 97,104"},
    "reset": {
        "type": _date,
        "help": "a forward start's, in years or a date; strikes are multiples",
    },
    "weights": {"type": parse.numbers, "help": "a basket's, as 1,-1 for a spread"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("contract")
    choice = group.add_mutually_exclusive_group().add_argument
    names = f"one of {', '.join(_CONTRACTS)} (default: european)"
    choice("--contract", type=str.lower, choices=_CONTRACTS, metavar="NAME", help=names)
    choice("--american", action="store_true", help="the same as --contract american")
    for name, settings in _TERMS.items():
        group.add_argument(_flag(name), **settings)


def contract_of(arguments: argparse.Namespace, day_count: DayCount) -> Contract:
    """The contract that the flags describe. A term that is missing or foreign is a ValueError."""
    name = "american" if arguments.american else arguments.contract or "european"
    terms = {term: getattr(arguments, term) for term in _TERMS}
    given = {term: value for term, value in terms.items() if value is not None}
    fields = _fields(_CONTRACTS[name])
    for term in given.keys() - fields:
        owners = " or ".join(key for key, cls in _CONTRACTS.items() if term in _fields(cls))
        raise ValueError(f"{_flag(term)} goes with --contract {owners}")
    for term, field in fields.items():
        if field.default is dataclasses.MISSING and term not in given:
            raise ValueError(f"--contract {name} needs {_flag(term)}")
    if isinstance(given.get("dates"), list):
        given["dates"] = day_count.years("--dates", given["dates"])
    if "reset" in given:
        [given["reset"]] = day_count.years("--reset", [given["reset"]])
    return _CONTRACTS[name](**given)


def terms_of(contract: Contract) -> dict[str, Json]:
    """The contract's terms that differ from their defaults, as plain numbers and lists."""
    values = {name: np.asarray(getattr(contract, name)).tolist() for name in _fields(contract)}
    return {
        name: value
        for name, value in values.items()
        if value != np.asarray(_fields(contract)[name].default).tolist()
    }


def name_of(contract: Contract) -> str:
    """The name by which `--contract` takes this contract."""
    return next(name for name, cls in _CONTRACTS.items() if type(contract) is cls)


def _fields(contract: Contract | type[Contract]) -> dict[str, dataclasses.Field[object]]:
    fields = dataclasses.fields(contract)  # type: ignore[arg-type]
    return {field.name: field for field in fields}


def _flag(term: str) -> str:
    return f"--{term.replace('_', '-')}"
