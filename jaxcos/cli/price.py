"""Print prices and Greeks. With no arguments, those of a demonstration surface."""

import argparse
import json
import warnings
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from jaxcos import checks
from jaxcos.calibration import Fit
from jaxcos.calibration.report import align
from jaxcos.calibration.storage import model_name, to_json
from jaxcos.cli import arguments as parse
from jaxcos.cli import contracts, two_assets
from jaxcos.cli.runtime import precision_keywords
from jaxcos.cli.terminal import progress
from jaxcos.market.quotes import black_vol
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.models import PARTS, TWO_ASSET_MODELS, Heston, names
from jaxcos.models.base import Model
from jaxcos.models.dynamics import is_lognormal
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.options import make_harmless
from jaxcos.pricing.prices import greeks, price
from jaxcos.pricing.registry import look_up
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.vols import as_european, vols_and_causes
from jaxcos.products.american import American
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.two_assets import TwoAssetContract

#: The market's keywords that were given. For two assets, the spot and the dividend are pairs.
_Market: TypeAlias = dict[str, FloatArray]

_DEMONSTRATION = Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
_MODELS: dict[str, type[Model]] = {**PARTS, **TWO_ASSET_MODELS}
_MONEYNESS, _MATURITIES = np.array([0.8, 0.9, 1.0, 1.1, 1.2]), np.array([0.25, 1.0, 2.0])
_MARKET = {
    "spot": "the underlying's price, or two as 100,96; 100 if no strikes are given",
    "rate": "continuous, as 0.03 or 3%%; goes with --spot",
    "dividend": "continuous yield of each asset; goes with --spot",
    "forward": "in place of --spot",
    "discount": "a factor; goes with --forward",
}
_GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")
# A vol is shown only if the time value is at least this many tolerances, and so has two digits.
_LEAST_TIME_VALUE = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("parameters", nargs="*", type=parse.parameter, metavar="NAME=VALUE", help="as rho=-0.7")
    source = parser.add_mutually_exclusive_group().add_argument
    offered = f"{parse.MODEL_HELP}; or {', '.join(TWO_ASSET_MODELS)} (default: heston)"
    source("--model", type=partial(parse.model_classes, known=_MODELS), help=offered)
    source("--fit", metavar="FILE", help="a saved fit, whose parameters NAME=VALUE overrides")
    several: dict[str, Any] = {"nargs": "+", "type": parse.numbers, "action": "extend"}
    add("--strike", "--strikes", metavar="K", help="default: 80%% to 120%% of spot", **several)
    add("--maturity", "--maturities", metavar="T", help="in years (default: 0.25 1 2)", **several)
    for name, meaning in _MARKET.items():
        add(f"--{name}", help=meaning)
    side = parser.add_mutually_exclusive_group().add_argument
    side("--call", action="store_true", help="price calls (the default)")
    side("--put", action="store_true", help="price puts")
    add("--no-greeks", action="store_true", help="prices alone, which compile sooner")
    contracts.add_arguments(parser)
    # Scripts may have these abbreviations, which the contracts' flags would make ambiguous.
    add("--r", dest="rate", help=argparse.SUPPRESS)
    side("--c", dest="call", action="store_true", help=argparse.SUPPRESS)
    side("--p", dest="put", action="store_true", help=argparse.SUPPRESS)


def run(arguments: argparse.Namespace) -> int:
    """Price the grid of strikes and maturities and print it. Returns the exit status."""
    model, contract = _model(arguments), contracts.contract_of(arguments)
    look_up(contract, model)  # A wrong model is named before the market is read.
    market = _market(arguments, paired=isinstance(contract, TwoAssetContract))
    strikes = np.concatenate(arguments.strike or [np.round(_strikes(contract, market), 10)])
    maturities = np.concatenate(arguments.maturity or [_maturities(arguments)])
    contract.strikes.check("strike", strikes)
    checks.NON_NEGATIVE.check("maturity", maturities)
    call = not arguments.put
    keywords = {**market, "call": call, "contract": contract, **precision_keywords()}

    strike, maturity = strikes[None], maturities[:, None]
    with warnings.catch_warnings(record=True) as caught, progress() as stage:
        warnings.simplefilter("always", checks.AccuracyWarning)
        stage("Pricing")
        if arguments.no_greeks:
            values = {"price": price(model, strike, maturity, **keywords)}
        else:
            values = greeks(model, strike, maturity, **keywords)._asdict()
    for warning in caught:
        warnings.showwarning(warning.message, warning.category, "", 0)
    converged = not any(warning.category is checks.AccuracyWarning for warning in caught)

    prices = np.asarray(values["price"])
    columns = {
        "maturity": np.broadcast_to(maturity, prices.shape).ravel(),
        "strike": np.broadcast_to(strike, prices.shape).ravel(),
        "price": prices.ravel(),
    }
    if isinstance(contract, European | American | ForwardStart):
        columns["implied_vol"] = _implied_vols(model, columns, market, call, contract)
    columns |= _greek_columns(values, contract)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if arguments.json:
        record = _record(model, market, call, contract) | {"converged": converged}
        record["options"] = [{name: to_json(value) for name, value in row.items()} for row in rows]
        print(json.dumps(record, allow_nan=False))
    else:
        print(_describe(model, market, call, contract), *_table(rows), sep="\n")
    return 0 if converged else 1


def _maturities(arguments: argparse.Namespace) -> FloatArray:
    """The default: the last listed date, or else the usual times after any reset."""
    if isinstance(arguments.dates, list) and arguments.dates:
        return arguments.dates[-1:]
    return (arguments.reset or 0) + _MATURITIES


def _greek_columns(values: dict[str, FloatArray], contract: Contract) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name in _GREEKS:
        if values.get(name) is None:
            continue
        greek = np.asarray(values[name])
        is_pair = isinstance(contract, TwoAssetContract)
        parts = two_assets.columns_of(name, greek) if is_pair else {name: greek}
        columns |= {label: part.ravel() for label, part in parts.items()}
    return columns


def _record(model: Model, market: _Market, call: bool, contract: Contract) -> dict[str, object]:
    """What `--json` says of the inputs."""
    record = {"model": model_name(names.classes_of(model)), "parameters": to_json(model), **market}
    if contract == American():
        record["american"] = True
    if contract != EUROPEAN:
        record |= {"contract": contracts.name_of(contract), **contracts.terms_of(contract)}
    return record | {"call": call}


def _model(arguments: argparse.Namespace) -> Model:
    if arguments.fit:
        fit = Fit.load(arguments.fit)
        if not fit.converged:
            warnings.showwarning(f"the fit in {arguments.fit} {fit.message}", UserWarning, "", 0)
        return parse.build_model(names.classes_of(fit.model), arguments.parameters, fit.model)
    if arguments.model in (None, (Heston,)) and not arguments.parameters:
        return _DEMONSTRATION
    return parse.build_model(arguments.model or (Heston,), arguments.parameters, None)


def _market(arguments: argparse.Namespace, paired: bool) -> _Market:
    from jaxcos.market.arguments import checked_market  # It loads pandas, which --help can skip.

    flags = {name: getattr(arguments, name) for name in _MARKET}
    given = two_assets.market_of(flags) if paired else checked_market(**flags)._asdict()
    market = {name: value for name, value in given.items() if value is not None}
    if "spot" in market or "forward" in market:
        return market
    if arguments.strike and (arguments.fit or arguments.parameters):
        raise ValueError("strikes need a market: give --spot or --forward")
    return {"spot": (100.0, 100.0) if paired else 100.0} | market


def _strikes(contract: Contract, market: _Market) -> np.ndarray:
    if isinstance(contract, TwoAssetContract):
        return two_assets.default_strikes(contract, market["spot"], _MONEYNESS)
    if isinstance(contract, ForwardStart):
        return _MONEYNESS
    return (market.get("spot") or market["forward"]) * _MONEYNESS


def _implied_vols(
    model: Model, columns: dict[str, np.ndarray], market: _Market, call: bool, contract: Contract
) -> np.ndarray:
    """The prices' vols, with NaN where the time value is too small for the tolerance to fix one."""
    prices = columns["price"]
    inputs = Inputs(
        columns["strike"], columns["maturity"], MarketKeywords(**market), call, contract
    )
    with np.errstate(all="ignore"):
        strike, _, forward, discount, *_ = as_european(make_harmless(None, inputs, prices.shape))
        if contract == EUROPEAN:
            # This route runs in NumPy, so the command has no second program to load.
            vols = black_vol(columns | {"forward": forward, "discount": discount, "call": call})
        else:
            vols, _ = vols_and_causes(prices, inputs)
        intrinsic = np.maximum(forward - strike if call else strike - forward, 0)
        time_value = (prices / discount - intrinsic) / np.maximum(forward, strike)
    least = _LEAST_TIME_VALUE * tolerance_of(AdaptiveCOS())
    if contract != EUROPEAN and not is_lognormal(model):
        least = max(least, look_up(contract, model).default_tol)
    return np.where(time_value > least, vols, np.nan)


def _describe(model: Model, market: _Market, call: bool, contract: Contract) -> str:
    def listed(value: FloatArray, digits: int) -> str:
        return ",".join(f"{x:.{digits}g}" for x in np.ravel(value))

    parameters = " ".join(
        f"{name}={listed(value, 6)}" for name, value in names.values_by_name(model).items()
    )
    given = contracts.terms_of(contract) | market
    inputs = ", ".join(
        name.replace("_", "-") if value is True else f"{name} {listed(value, 10)}"
        for name, value in given.items()
    )
    side = "calls" if call else "puts"
    kind = side.title() if contract == EUROPEAN else f"{type(contract).__name__} {side}"
    return f"{names.title(model)} {parameters}\n{kind}, {inputs}\n"


def _table(rows: list[dict[str, float]]) -> list[str]:
    def cell(name: str, value: float) -> str:
        if np.isnan(value):
            return "-"
        if name in ("maturity", "strike"):
            return f"{value:.10g}"
        if name == "implied_vol":
            return f"{value:.2%}"
        return f"{value:.6f}" if name == "price" else f"{value:#.4g}".removesuffix(".")

    header = [name.removeprefix("implied_") for name in rows[0]]
    return align([header, *([cell(*item) for item in row.items()] for row in rows)])
