"""Which models price which contracts, by which function, and to what default tolerance."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import DEFAULT_TOL, Method
from jaxcos.models.base import Model
from jaxcos.models.dynamics import (
    has_one_variance,
    has_single_factor_variance,
    is_jump_diffusion,
    is_lognormal,
)
from jaxcos.models.names import title
from jaxcos.models.periods import has_joint_cf
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.models.validity import require_model
from jaxcos.pricing.contracts import european
from jaxcos.pricing.inputs import Inputs
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import AMERICAN_TOL, choose_method
from jaxcos.pricing.valuation import Valuation
from jaxcos.products.american import American
from jaxcos.products.asian import Asian
from jaxcos.products.contract import Contract
from jaxcos.products.european import European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.products.two_assets import Basket, BestOf, TwoAssetContract, WorstOf

ValueFunction = Callable[[Model, OptionBatch, Method], Valuation]


class Models(NamedTuple):
    """The models that supply something."""

    description: str
    include: Callable[[Model], bool]


class Registration(NamedTuple):
    contract: type[Contract]
    models: Models
    value: ValueFunction
    default_tol: float
    #: If it covers only some terms of its contract, these two say which: in words, and as a test.
    variant: str = ""
    covers: Callable[[Any], bool] = lambda contract: True


def _from_contracts(name: str) -> ValueFunction:
    """The function `name` of `pricing/contracts`, whose module is imported at its first call.

    A program then waits only for the imports of the solvers that it uses.
    """
    module, function = f"jaxcos.pricing.contracts.{name}".rsplit(".", 1)

    def value(model: Model, options: OptionBatch, method: Method) -> Valuation:
        return getattr(importlib.import_module(module), function)(model, options, method)

    return value


_BOUNDARY = _from_contracts("american.value")
_EXERCISE = _from_contracts("paths.value_with_exercise")
_BARRIER = _from_contracts("paths.value_barrier")
_EUROPEAN_BY_PATH = _from_contracts("paths.value_european")
_FORWARD_START = _from_contracts("forward_start.value")
_GEOMETRIC_MEAN = _from_contracts("asian.value_geometric")
_ARITHMETIC_MEAN = _from_contracts("asian.value_arithmetic")
_TWO_ASSETS = _from_contracts("two_assets.value")

# A dividend moves a kink or a barrier to where the nodes are not dense, which costs two digits.
_CASH_DIVIDENDS_TOL = 1e-6

_ALL = Models("every model", lambda model: True)
_ALL_PAIRS = Models("every two-asset model", lambda model: True)
_LOGNORMAL = Models("Black", is_lognormal)
_INDEPENDENT = Models(
    "Black, Merton, Kou, VarianceGamma, NIG, CGMY and models with independent_increments",
    lambda model: model.independent_increments,
)
_VARIANCE = Models("Heston, Bates and models with heston_and_jumps", has_one_variance)
_ANY_VARIANCE = Models(
    "Heston, Bates, PiecewiseHeston and models with heston_and_jumps",
    has_single_factor_variance,
)
_JUMP_DIFFUSION = Models(
    "Black, Merton and Kou",
    lambda model: not _ANY_VARIANCE.include(model) and is_jump_diffusion(model),
)
_VARIANCE_AND_POISSON_JUMPS = Models(
    "Heston, Bates, PiecewiseHeston and models whose heston_and_jumps has Merton's or Kou's jumps",
    lambda model: _ANY_VARIANCE.include(model) and is_jump_diffusion(model),
)
_JOINT_CF = Models(
    "Heston, Bates, DoubleHeston, PiecewiseHeston and models with independent_increments or "
    "affine_step",
    has_joint_cf,
)
_ON_DATES = "discrete ", lambda barrier: barrier.dates is not None
_CONTINUOUS = "continuous ", lambda barrier: barrier.dates is None
_GEOMETRIC = "geometric ", lambda asian: asian.geometric
_ARITHMETIC = "arithmetic ", lambda asian: not asian.geometric

#: The first that fits a pairing is used. A recursion under stochastic volatility, and early
#: exercise at any time, converge more slowly than the others, so their default tolerances are
#: looser.
REGISTRY = (
    Registration(European, _ALL, european.value, DEFAULT_TOL),
    Registration(American, _LOGNORMAL, _BOUNDARY, AMERICAN_TOL),
    Registration(American, _INDEPENDENT, _EXERCISE, AMERICAN_TOL),
    Registration(American, _ANY_VARIANCE, _EXERCISE, AMERICAN_TOL),
    Registration(Bermudan, _INDEPENDENT, _EXERCISE, 1e-8),
    Registration(Bermudan, _ANY_VARIANCE, _EXERCISE, 1e-6),
    Registration(Barrier, _INDEPENDENT, _BARRIER, 1e-8, *_ON_DATES),
    Registration(Barrier, _ANY_VARIANCE, _BARRIER, 1e-6, *_ON_DATES),
    Registration(Barrier, _JUMP_DIFFUSION, _BARRIER, 1e-8, *_CONTINUOUS),
    Registration(Barrier, _VARIANCE_AND_POISSON_JUMPS, _BARRIER, 1e-6, *_CONTINUOUS),
    Registration(ForwardStart, _JOINT_CF, _FORWARD_START, 1e-8),
    Registration(Asian, _JOINT_CF, _GEOMETRIC_MEAN, 1e-8, *_GEOMETRIC),
    Registration(Asian, _INDEPENDENT, _ARITHMETIC_MEAN, 1e-8, *_ARITHMETIC),
    Registration(Asian, _VARIANCE, _ARITHMETIC_MEAN, 1e-6, *_ARITHMETIC),
    Registration(Basket, _ALL_PAIRS, _TWO_ASSETS, 1e-8),
    Registration(BestOf, _ALL_PAIRS, _TWO_ASSETS, 1e-8),
    Registration(WorstOf, _ALL_PAIRS, _TWO_ASSETS, 1e-8),
)


def look_up(contract: Contract, model: Model) -> Registration:
    """The registration of a pairing. If it has none, a ValueError lists all that is offered."""
    require_model(model)
    require_contract(contract)
    same_assets = isinstance(contract, TwoAssetContract) == isinstance(model, TwoAssetModel)
    for each in REGISTRY if same_assets else ():
        if (
            isinstance(contract, each.contract)
            and each.covers(contract)
            and each.models.include(model)
        ):
            return each

    name = title(model)
    if not same_assets:
        assets = "two assets" if isinstance(model, TwoAssetModel) else "one asset"
        name += f", which is a model of {assets}"
    by_models: dict[str, list[str]] = {}
    for each in REGISTRY:
        by_models.setdefault(each.models.description, []).append(
            each.variant + each.contract.__name__
        )
    offered = "; ".join(f"{', '.join(names)} under {models}" for models, names in by_models.items())
    kind = type(contract).__name__
    if isinstance(contract, Barrier) and contract.dates is None:
        kind = f"Without dates, {kind}"
    raise ValueError(
        f"{kind} options are not offered under {name}. The pairings offered are: {offered}. "
        "A sum of models is offered what all its parts are, but paths allow it only one variance"
    )


def in_market(registration: Registration, model: Model, inputs: Inputs) -> Registration:
    """What becomes of a registration in a market with curves or cash dividends."""
    if not inputs.dated:
        return registration
    contract = registration.contract
    if registration.value is _BOUNDARY:  # The boundary's equation is for constant rates.
        registration = registration._replace(value=_EXERCISE)
    if inputs.has_spot_dividends:
        if contract not in (European, American, Bermudan, Barrier) or not is_jump_diffusion(model):
            raise ValueError(
                f"{contract.__name__} options under {title(model)} are not offered with "
                'dividend_model="spot". That is for European, American, Bermudan and Barrier '
                f"options under {_JUMP_DIFFUSION.description}, or under "
                f'{_VARIANCE_AND_POISSON_JUMPS.description}. All take "escrowed" dividends'
            )
        if contract is European:
            return registration._replace(value=_EUROPEAN_BY_PATH, default_tol=_CASH_DIVIDENDS_TOL)
    if inputs.dividends and contract in (Bermudan, Barrier, ForwardStart):
        return registration._replace(default_tol=_CASH_DIVIDENDS_TOL)
    return registration


def method_for(registration: Registration, method: Method | None, tol: float | None) -> Method:
    """The method for a pairing. All but Europeans take only its tolerance from it."""
    method = choose_method(method, tol, registration.default_tol)
    if registration.value is not european.value and not isinstance(method, AdaptiveCOS):
        others = f"{registration.contract.__name__} ones"
        if registration.contract is European:
            others = 'ones with dividend_model="spot"'
        raise ValueError(
            f"{method!r} prices only European options. For {others}, "
            "leave out method, and set their tolerance with tol=... or method=AdaptiveCOS(tol=...)"
        )
    return method


def require_contract(contract: object) -> None:
    if not isinstance(contract, Contract):
        raise TypeError(f"contract must be an instance such as American(), got {contract!r}")
