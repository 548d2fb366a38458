"""American prices under Black that share no code with jaxcos."""

import numpy as np
import QuantLib as ql

TODAY = ql.Date(6, 1, 2025)


def quantlib_option(spot, strike, days, rate, dividend, sigma, call, scheme=None, cash=None):
    """On the fixed-point engine, or with `cash` dividends {day: amount} on finite differences."""
    ql.Settings.instance().evaluationDate = TODAY
    count = ql.Actual365Fixed()
    curves = (ql.FlatForward(TODAY, float(x), count) for x in (dividend, rate))
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(sigma), count)
        ),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike)),
        ql.AmericanExercise(TODAY, TODAY + int(days)),
    )
    if cash:
        paid = [ql.FixedDividend(x, TODAY + int(day)) for day, x in cash.items() if day < days]
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 100, 200))
    else:
        scheme = scheme or ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option


def tree_put(spot, strike, maturity, rate, dividend, sigma, steps):
    """A binomial tree that assumes nothing of where the put is exercised. Arguments are arrays."""
    dt = maturity / steps
    jump = sigma * np.sqrt(dt)
    up = (np.exp((rate - dividend) * dt) - np.exp(-jump)) / (2 * np.sinh(jump))
    payoff = strike - spot * np.exp(jump[None] * np.arange(-steps, steps + 1)[:, None])
    value = np.maximum(payoff[::2], 0)
    for step in range(1, steps + 1):
        held = np.exp(-rate * dt) * (up * value[1:] + (1 - up) * value[:-1])
        value = np.maximum(held, payoff[step:-step:2])
    return value[0]
