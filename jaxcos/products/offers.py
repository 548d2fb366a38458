"""Which model prices which contract, by which formulas, and to what tolerance."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import DEFAULT_TOL, Method
from jaxcos.models import Black, TwoAssetModel
from jaxcos.models.base import Model
from jaxcos.models.dynamics import has_one_variance
from jaxcos.models.periods import has_joint_phi
from jaxcos.models.validity import require_model
from jaxcos.products.american import American
from jaxcos.products.asian import Asian
from jaxcos.products.contract import Contract
from jaxcos.products.european import European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.products.results import Inverter, Pricer
from jaxcos.products.two_assets import Basket, BestOf, TwoAssetContract, WorstOf


class Offer(NamedTuple):
    contract: type[Contract]
    models: str  # In words.
    accepts: Callable[[Model], bool]
    tol: float
    # It has a `PRICER`, and an `INVERTER` if it has Black vols. Only those who use it import it.
    module: str
    any_method: bool = False
    kind: str = ""  # In words, where the offer is for some of the contract's terms only.
    applies: Callable[[Any], bool] = lambda _: True


def _is_black(model: Model) -> bool:
    return type(model).log_cf is Black.log_cf


def _is_independent(model: Model) -> bool:
    return model.independent_increments


_INDEPENDENT = "Black, Merton, Kou, VarianceGamma, NIG, CGMY and models with independent_increments"
_VARIANCE = "Heston and Bates"
_JOINT = "Heston, Bates, DoubleHeston, PiecewiseHeston and models with independent_increments"
_GEOMETRIC: dict[str, Any] = {"kind": "geometric ", "applies": lambda x: x.geometric}
_ARITHMETIC: dict[str, Any] = {"kind": "arithmetic ", "applies": lambda x: not x.geometric}

# The first that fits is used.
OFFERS = (
    Offer(
        European, "every model", lambda _: True, DEFAULT_TOL, "european.fourier", any_method=True
    ),
    Offer(American, "Black", _is_black, 1e-5, "american.black"),
    Offer(American, _INDEPENDENT, _is_independent, 1e-5, "paths.exercise"),
    Offer(American, _VARIANCE, has_one_variance, 1e-5, "paths.exercise"),
    Offer(Bermudan, _INDEPENDENT, _is_independent, 1e-8, "paths.exercise"),
    Offer(Bermudan, _VARIANCE, has_one_variance, 1e-6, "paths.exercise"),
    Offer(Barrier, _INDEPENDENT, _is_independent, 1e-8, "paths.barrier"),
    Offer(Barrier, _VARIANCE, has_one_variance, 1e-6, "paths.barrier"),
    Offer(ForwardStart, _JOINT, has_joint_phi, 1e-8, "forward_start.fourier"),
    Offer(Asian, _JOINT, has_joint_phi, 1e-8, "asian.geometric", **_GEOMETRIC),
    Offer(Asian, _INDEPENDENT, _is_independent, 1e-8, "asian.arithmetic", **_ARITHMETIC),
    Offer(Asian, _VARIANCE, has_one_variance, 1e-6, "asian.arithmetic", **_ARITHMETIC),
    *(
        Offer(contract, "every two-asset model", lambda _: True, 1e-8, "two_assets.prices")
        for contract in (Basket, BestOf, WorstOf)
    ),
)


def pricer_of(contract: Contract, model: Model, method: Method | None) -> tuple[Pricer, Method]:
    """The formulas for a pairing, and the method to call them with."""
    offer = offer_of(contract, model)
    if method is None:
        method = AdaptiveCOS(offer.tol)
    elif isinstance(method, Method) and not (offer.any_method or isinstance(method, AdaptiveCOS)):
        raise ValueError(
            f"{method!r} prices only European options. For {type(contract).__name__} ones, leave "
            "out method, or set their tolerance with method=AdaptiveCOS(tol=...)"
        )
    return import_module(f"jaxcos.products.{offer.module}").PRICER, method


def inverter_of(contract: Contract) -> Inverter:
    if isinstance(contract, TwoAssetContract):
        raise ValueError(f"{type(contract).__name__} options have two vols, so no implied vol")
    module = import_module(f"jaxcos.products.{offer_of(contract, Black(0.0)).module}")
    if not hasattr(module, "INVERTER"):
        raise ValueError(f"implied_vol is not offered for {type(contract).__name__} options")
    return module.INVERTER


def offer_of(contract: Contract, model: Model) -> Offer:
    require_model(model)
    if not isinstance(contract, Contract):
        raise TypeError(f"contract must be an instance such as American(), got {contract!r}")
    same_assets = isinstance(contract, TwoAssetContract) == isinstance(model, TwoAssetModel)
    for offer in OFFERS if same_assets else ():
        covered = isinstance(contract, offer.contract) and offer.applies(contract)
        if covered and offer.accepts(model):
            return offer
    by_models: dict[str, list[str]] = {}
    for offer in OFFERS:
        by_models.setdefault(offer.models, []).append(offer.kind + offer.contract.__name__)
    offered = "; ".join(f"{', '.join(names)} under {models}" for models, names in by_models.items())
    assets = "two assets" if isinstance(model, TwoAssetModel) else "one asset"
    name = type(model).__name__ + ("" if same_assets else f", which is a model of {assets}")
    raise ValueError(
        f"{type(contract).__name__} options are not offered under {name}. "
        f"The pairings offered are: {offered}"
    )
