"""The models: each is its parameters and its log characteristic function, in a file of its own."""

from jaxcos.models.base import Model
from jaxcos.models.bates import Bates
from jaxcos.models.black import Black
from jaxcos.models.cgmy import CGMY
from jaxcos.models.double_heston import DoubleHeston
from jaxcos.models.events import Events
from jaxcos.models.heston import Heston
from jaxcos.models.kou import Kou
from jaxcos.models.merton import Merton
from jaxcos.models.nig import NIG
from jaxcos.models.piecewise_heston import PiecewiseHeston
from jaxcos.models.rough_heston import RoughHeston
from jaxcos.models.sums import Sum
from jaxcos.models.two_assets import TwoAssetBlack, TwoAssetHeston, TwoAssetModel
from jaxcos.models.variance_gamma import VarianceGamma

#: The built-in models by their name on the command line.
MODELS: dict[str, type[Model]] = {
    "black": Black,
    "heston": Heston,
    "bates": Bates,
    "double-heston": DoubleHeston,
    "piecewise-heston": PiecewiseHeston,
    "rough-heston": RoughHeston,
    "merton": Merton,
    "kou": Kou,
    "variance-gamma": VarianceGamma,
    "nig": NIG,
    "cgmy": CGMY,
}
#: What a sum can be made of, by name.
PARTS: dict[str, type[Model]] = {**MODELS, "events": Events}
#: The built-in models of two assets, which can be priced but not calibrated.
TWO_ASSET_MODELS: dict[str, type[TwoAssetModel]] = {
    "two-asset-black": TwoAssetBlack,
    "two-asset-heston": TwoAssetHeston,
}

__all__ = [
    "CGMY",
    "MODELS",
    "NIG",
    "PARTS",
    "TWO_ASSET_MODELS",
    "Bates",
    "Black",
    "DoubleHeston",
    "Events",
    "Heston",
    "Kou",
    "Merton",
    "Model",
    "PiecewiseHeston",
    "RoughHeston",
    "Sum",
    "TwoAssetBlack",
    "TwoAssetHeston",
    "TwoAssetModel",
    "VarianceGamma",
]
