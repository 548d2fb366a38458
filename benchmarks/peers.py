"""The other Heston pricers and calibrators, each called in the fastest way we found.

A pricer is built for a surface and returns a function from (v0, κ, θ, σ, ρ) to calls on a unit
forward. A calibrator returns the RMSE of its fit.
"""

from functools import partial

import foureng
import itofin
import numpy as np
import pyfeng
import QuantLib as ql
from itofin.instruments import VanillaOption
from itofin.pricingengines import CosHestonEngine, ExponentialFittingHestonEngine

START = (0.1, 1.0, 0.1, 0.5, -0.5)
TODAY = ql.Settings.instance().evaluationDate
FLAT = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, ql.Actual365Fixed()))


def _quantlib_model():
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    return ql.HestonModel(ql.HestonProcess(FLAT, FLAT, spot, *START))


def quantlib(make_engine, strikes, maturities):
    # QuantLib counts whole days, so each maturity becomes one year of a model with scaled time.
    exercise, slices = ql.EuropeanExercise(TODAY + 365), []
    for row in strikes:
        model = _quantlib_model()
        engine = make_engine(model)
        options = [
            ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in row
        ]
        for option in options:
            option.setPricingEngine(engine)
        slices.append((model, options))

    def price(v0, kappa, theta, sigma, rho):
        for (model, _), time in zip(slices, maturities, strict=True):
            model.setParams([theta * time, kappa * time, sigma * time, rho, v0 * time])
        return [[option.NPV() for option in options] for _, options in slices]

    return price


def quantlib_states(strike, days, parameters):
    """The function from spots and variances to one call's price at each pair of them."""
    spot = ql.SimpleQuote(1.0)
    model = ql.HestonModel(ql.HestonProcess(FLAT, FLAT, ql.QuoteHandle(spot), *parameters))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(model))
    _, kappa, theta, sigma, rho = parameters

    def price(state_spot, variance):
        spot.setValue(state_spot)
        model.setParams([theta, kappa, sigma, rho, variance])
        return option.NPV()

    return lambda spots, variances: list(map(price, spots, variances))


def itofin_pricer(make_engine, price_with, strikes, maturities):
    # As for QuantLib, each maturity becomes one year. A model cannot be changed once it is made.
    today, days = itofin.time.Date(6, 1, 2025), itofin.time.DayCounter.actual365_fixed()
    expiry, settings = itofin.time.Date(6, 1, 2026), itofin.Settings()
    settings.set_evaluation_date(today)
    call = itofin.instruments.OptionType.Call
    rows = [[VanillaOption(call, k, expiry, settings) for k in row] for row in strikes]

    def price(v0, kappa, theta, sigma, rho):
        prices = []
        for options, time in zip(rows, maturities, strict=True):
            scaled = v0 * time, kappa * time, theta * time, sigma * time, rho
            process = itofin.processes.HestonProcess(0.0, 0.0, 1.0, *scaled, today, days)
            engine = make_engine(itofin.models.HestonModel(process))
            prices.append([price_with(option, engine) for option in options])
        return prices

    return price


def fourier_option_pricer(method, strikes, maturities):
    markets = [foureng.ForwardSpec(1.0, 0.0, 0.0, time) for time in maturities]

    def price(v0, kappa, theta, sigma, rho):
        model = foureng.HestonParams(kappa, theta, sigma, rho, v0)
        pairs = zip(strikes, markets, strict=True)
        return [foureng.price_strip("heston", method, row, market, model) for row, market in pairs]

    return price


def pyfeng_cos(strikes, maturities):
    def price(v0, kappa, theta, sigma, rho):
        model = pyfeng.HestonCos(v0, vov=sigma, rho=rho, mr=kappa, theta=theta)
        return [model.price(row, 1.0, time) for row, time in zip(strikes, maturities, strict=True)]

    return price


PRICERS = {
    "QuantLib analytic": partial(quantlib, ql.AnalyticHestonEngine),
    "QuantLib exponential fitting": partial(quantlib, ql.ExponentialFittingHestonEngine),
    "QuantLib COS": partial(quantlib, ql.COSHestonEngine),
    "itofin exponential fitting": partial(
        itofin_pricer,
        ExponentialFittingHestonEngine,
        VanillaOption.price_exponential_fitting_heston,
    ),
    "itofin COS": partial(itofin_pricer, CosHestonEngine, VanillaOption.price_cos_heston),
    "fourier-option-pricer cos": partial(fourier_option_pricer, "cos"),
    "fourier-option-pricer cos_improved": partial(fourier_option_pricer, "cos_improved"),
    "PyFENG HestonCos": pyfeng_cos,
}


def fit_quantlib(moneyness, maturity, vol):
    model = _quantlib_model()
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for strike, time, quote in zip(moneyness, maturity, vol, strict=True):
        helper = ql.HestonModelHelper(
            ql.Period(round(365 * time), ql.Days),
            ql.NullCalendar(),
            1.0,
            strike,
            ql.QuoteHandle(ql.SimpleQuote(quote)),
            FLAT,
            FLAT,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        helper.setPricingEngine(engine)
        helpers.append(helper)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))


def fit_fourier_option_pricer(moneyness, maturity, vol):
    v0, kappa, theta, sigma, rho = START
    quotes = foureng.MarketQuotes(1.0, 0.0, 0.0, maturity, moneyness, ivs=vol)
    return foureng.calibrate(
        "heston", quotes, foureng.HestonParams(kappa, theta, sigma, rho, v0)
    ).rmse_iv


CALIBRATORS = {"QuantLib": fit_quantlib, "fourier-option-pricer": fit_fourier_option_pricer}
