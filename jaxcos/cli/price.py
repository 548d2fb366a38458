"""Print prices and Greeks. With no arguments, those of a demonstration surface."""

import argparse
import json
import warnings
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from jaxcos import checks
from jaxcos._text import align
from jaxcos.calibration import Fit
from jaxcos.calibration.storage import model_name, to_json
from jaxcos.cli import arguments as parse
from jaxcos.cli import contracts, markets, two_assets
from jaxcos.cli.markets import DayCount
from jaxcos.cli.rolling import roll_forward
from jaxcos.cli.runtime import precision_keywords
from jaxcos.cli.terminal import progress, show_warning
from jaxcos.market.quotes import black_vol
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.models import PARTS, TWO_ASSET_MODELS, Heston, names
from jaxcos.models.base import Model
from jaxcos.models.dynamics import is_lognormal
from jaxcos.numerics.types import FloatArray
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.options import make_harmless
from jaxcos.pricing.prices import greeks, price
from jaxcos.pricing.registry import in_market, look_up
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.vols import as_european, vols_and_causes
from jaxcos.products.american import American
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.two_assets import TwoAssetContract

#: The market's keywords for `price`. For two assets, the spot and the dividend are pairs.
_Market: TypeAlias = dict[str, FloatArray]

_DEMONSTRATION = Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
_MODELS: dict[str, type[Model]] = {**PARTS, **TWO_ASSET_MODELS}
_MONEYNESS, _MATURITIES = np.array([0.8, 0.9, 1.0, 1.1, 1.2]), np.array([0.25, 1.0, 2.0])
_GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")
# A vol is shown only if the time value is at least this many tolerances, and so has two digits.
_MIN_TIME_VALUE = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("parameters", nargs="*", type=parse.parameter, metavar="NAME=VALUE", help="as rho=-0.7")
    source = parser.add_mutually_exclusive_group().add_argument
    offered = f"{parse.MODEL_HELP}; or {', '.join(TWO_ASSET_MODELS)} (default: heston)"
    source("--model", type=partial(parse.model_classes, known=_MODELS), help=offered)
    source("--fit", metavar="FILE", help="a saved fit, whose parameters NAME=VALUE overrides")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    strikes, times = "default: 80%% to 120%% of spot", "years or dates (default: 0.25 1 2)"
    add("--strike", "--strikes", type=parse.numbers, metavar="K", help=strikes, **several)
    add("--maturity", "--maturities", type=parse.dates_or_years, metavar="T", help=times, **several)
    markets.add_arguments(parser)
    side = parser.add_mutually_exclusive_group().add_argument
    side("--call", action="store_true", help="price calls (the default)")
    side("--put", action="store_true", help="price puts")
    add("--no-greeks", action="store_true", help="prices alone, which compile sooner")
    contracts.add_arguments(parser)
    # Scripts may use these prefixes of a flag, which argparse would refuse as ambiguous.
    side("--c", "--ca", dest="call", action="store_true", help=argparse.SUPPRESS)
    side("--p", dest="put", action="store_true", help=argparse.SUPPRESS)


def run(arguments: argparse.Namespace) -> int:
    """Price the grid of strikes and maturities and print it. Returns the exit status."""
    fit = _load_fit(arguments.fit) if arguments.fit else None
    base, fitted = (fit.model, fit.market) if fit else (None, None)
    day_count = DayCount.of(arguments, fitted)
    if base and fitted and fitted.date and day_count.today and day_count.today != fitted.date:
        base, fitted = roll_forward(base, fitted, day_count.today)
    model, contract = _model(arguments, base), contracts.contract_of(arguments, day_count)
    look_up(contract, model)  # A wrong model is named before the market is read.
    market = markets.keywords_of(
        arguments, fitted, day_count, isinstance(contract, TwoAssetContract)
    )
    strikes = np.concatenate(arguments.strike or [np.round(_strikes(contract, market), 10)])
    maturities = _maturities(arguments, contract, day_count)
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
        show_warning(warning.message)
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


def _maturities(
    arguments: argparse.Namespace, contract: Contract, day_count: DayCount
) -> np.ndarray:
    """By default the last listed date, or else the usual times after any reset."""
    if arguments.maturity:
        return np.concatenate(
            [day_count.years("--maturity", times) for times in arguments.maturity]
        )
    terms = contracts.terms_of(contract)
    if isinstance(terms.get("dates"), list) and terms["dates"]:
        return np.array(terms["dates"][-1:])
    return terms.get("reset", 0) + _MATURITIES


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
    record = {
        "model": model_name(names.classes_of(model)),
        "parameters": to_json(model),
        **markets.as_record(market),
    }
    if contract == American():
        record["american"] = True
    if contract != EUROPEAN:
        record |= {"contract": contracts.name_of(contract), **contracts.terms_of(contract)}
    return record | {"call": call}


def _load_fit(path: str) -> Fit:
    fit = Fit.load(path)
    if not fit.converged:
        show_warning(f"the fit in {path} {fit.message}")
    return fit


def _model(arguments: argparse.Namespace, fitted: Model | None) -> Model:
    if fitted is not None:
        return parse.build_model(names.classes_of(fitted), arguments.parameters, fitted)
    if arguments.model in (None, (Heston,)) and not arguments.parameters:
        return _DEMONSTRATION
    return parse.build_model(arguments.model or (Heston,), arguments.parameters, None)


def _strikes(contract: Contract, market: _Market) -> np.ndarray:
    given = markets.as_record(market)
    if isinstance(contract, TwoAssetContract):
        return two_assets.default_strikes(contract, given["spot"], _MONEYNESS)
    if isinstance(contract, ForwardStart):
        return _MONEYNESS
    return (given.get("spot") or given["forward"]) * _MONEYNESS


def _implied_vols(
    model: Model, columns: dict[str, np.ndarray], market: _Market, call: bool, contract: Contract
) -> np.ndarray:
    """The prices' vols, with NaN where the time value is too small for the tolerance to fix one."""
    prices = columns["price"]
    numbers = MarketKeywords._make(map(market.get, MarketKeywords._fields))
    with warnings.catch_warnings(action="ignore"):  # Pricing has warned of the same market.
        options = columns["strike"], columns["maturity"]
        inputs = Inputs.of(*options, numbers, call, contract, market.get("market"))
    with np.errstate(all="ignore"):
        strike, _, forward, discount, *_ = as_european(make_harmless(None, inputs, prices.shape))
        if contract == EUROPEAN and not inputs.has_spot_dividends:
            # This route runs in NumPy, so the command has no second program to load.
            vols = black_vol(columns | {"forward": forward, "discount": discount, "call": call})
        else:
            vols, _ = vols_and_causes(prices, inputs)
        intrinsic = np.maximum(forward - strike if call else strike - forward, 0)
        time_value = (prices / discount - intrinsic) / np.maximum(forward, strike)
    least = _MIN_TIME_VALUE * tolerance_of(AdaptiveCOS())
    if inputs.dated or (contract != EUROPEAN and not is_lognormal(model)):
        least = max(least, in_market(look_up(contract, model), model, inputs).default_tol)
    return np.where(time_value > least, vols, np.nan)


def _describe(model: Model, market: _Market, call: bool, contract: Contract) -> str:
    parameters = " ".join(
        f"{name}={parse.listed(value, 6)}" for name, value in names.values_by_name(model).items()
    )
    given = contracts.terms_of(contract) | markets.as_record(market)
    inputs = ", ".join(
        name.replace("_", "-") if value is True else markets.in_words(name, value)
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
