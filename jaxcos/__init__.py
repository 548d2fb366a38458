"""A differentiable option pricer in JAX: right to a stated tolerance, or it says so."""

# It records the state of the source files, which it must do before any other is read.
import jaxcos.engine.source  # noqa: F401
from jaxcos.calibration import Fit, calibrate, levenberg_marquardt, objective, residuals
from jaxcos.checks import AccuracyWarning
from jaxcos.market import Quotes, read_history, read_quotes
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.contour import LordKahl
from jaxcos.methods.cos import COS, ClassicCOS
from jaxcos.methods.swift import SWIFT
from jaxcos.models import (
    CGMY,
    NIG,
    Bates,
    Black,
    DoubleHeston,
    Events,
    Heston,
    Kou,
    Merton,
    Model,
    PiecewiseHeston,
    RoughHeston,
    TwoAssetBlack,
    TwoAssetHeston,
    TwoAssetModel,
    VarianceGamma,
)
from jaxcos.pricing.distribution import density, digital_price
from jaxcos.pricing.moments import analytic_cumulants, cumulants, truncation_range
from jaxcos.pricing.prices import greeks, price, price_with_error
from jaxcos.pricing.vols import implied_vol, model_vol
from jaxcos.products.american import American
from jaxcos.products.asian import Asian
from jaxcos.products.european import European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.paths import Barrier, Bermudan
from jaxcos.products.results import Greeks, PriceWithError
from jaxcos.products.two_assets import Basket, BestOf, WorstOf
from jaxcos.simulation.api import simulate
from jaxcos.term_structure import Curve, Market

__all__ = [
    "CGMY",
    "COS",
    "NIG",
    "SWIFT",
    "AccuracyWarning",
    "AdaptiveCOS",
    "American",
    "Asian",
    "Barrier",
    "Basket",
    "Bates",
    "Bermudan",
    "BestOf",
    "Black",
    "ClassicCOS",
    "Curve",
    "DoubleHeston",
    "European",
    "Events",
    "Fit",
    "ForwardStart",
    "Greeks",
    "Heston",
    "Kou",
    "LordKahl",
    "Market",
    "Merton",
    "Model",
    "PiecewiseHeston",
    "PriceWithError",
    "Quotes",
    "RoughHeston",
    "TwoAssetBlack",
    "TwoAssetHeston",
    "TwoAssetModel",
    "VarianceGamma",
    "WorstOf",
    "analytic_cumulants",
    "calibrate",
    "cumulants",
    "density",
    "digital_price",
    "greeks",
    "implied_vol",
    "levenberg_marquardt",
    "model_vol",
    "objective",
    "price",
    "price_with_error",
    "read_history",
    "read_quotes",
    "residuals",
    "simulate",
    "truncation_range",
]
