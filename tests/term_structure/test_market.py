"""`Curve` and `Market`: their numbers, their dates and their checks."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.dividend_peer import accrued, log_growth, value_of_dividends
from tests.pricing.test_markets import ESCROWED, RATES, random_market

BLACK = jc.Black(0.2)
DATED = jc.Market(100.0, date="2025-01-06")


@pytest.mark.parametrize("seed", range(5))
def test_forwards_and_discounts_of_random_markets(seed):
    rng = np.random.default_rng(seed)
    market = random_market(rng)
    times = np.array([0, *rng.uniform(0, 3, 6), *market.rate.times, *market.cash_dividends[:, 0]])
    net = [market.spot - value_of_dividends(market, 0, time) for time in times]
    expected = net * np.exp(log_growth(market, 0, times)), np.exp(-accrued(market.rate, times))
    assert_allclose([market.forward(times), market.discount(times)], expected, rtol=1e-14)
    assert_allclose(jax.jit(jc.Market.forward)(market, times), expected[0], rtol=1e-14)


def test_a_discount_has_its_risk_at_the_two_nearest_rates():
    risk = jax.grad(lambda market: market.discount(0.625))(ESCROWED).rate.rates
    assert_allclose(risk / ESCROWED.discount(0.625), [0, -0.45 / 2, -0.8 / 2, 0], atol=1e-15)


@pytest.mark.parametrize(
    "dates",
    [
        ["2025-01-06", "2025-03-20"],
        [datetime.date(2025, 1, 6), datetime.datetime(2025, 3, 20, 16)],
        np.array(["2025-01-06", "2025-03-20T09:30"], "datetime64[ns]"),
        pd.to_datetime(["2025-01-06", "2025-03-20"]),
        pd.Series(["2025-01-06", "2025-03-20"]),
        pd.Series(
            pd.to_datetime(["2025-01-06 23:00", "2025-03-20 23:00"]).tz_localize("US/Eastern")
        ),
    ],
)
def test_years_are_actual_365(dates):
    assert DATED.years(dates).tolist() == [0, 0.2]
    assert DATED.years(list(dates)[1]) == 0.2


def test_markets_are_immutable_values():
    market = DATED.replace(rate=RATES, cash_dividends=[("2025-03-20", 1.5), (0.5, 2)])
    assert market.cash_dividends.tolist() == [[0.2, 1.5], [0.5, 2.0]]
    assert pickle.loads(pickle.dumps(market)) == market != market.replace(date=None)
    assert len({market, market.replace(), DATED}) == 2
    with pytest.raises(AttributeError):
        market.spot = 1.0
    with pytest.raises(ValueError, match="read-only"):
        market.rate.rates[0] = 1.0


def price(**keywords):
    return jc.price(BLACK, 100.0, 1.0, **keywords)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jc.Curve([1.0, 0.5], [0.01, 0.02]), "must increase, but 1 comes before 0.5"),
        (lambda: jc.Curve([0.0, 0.5], [0.01, 0.02]), "times must be finite and > 0"),
        (lambda: jc.Curve([0.5, 1.0], [0.01]), "a rate for each"),
        (lambda: jc.Curve([0.5], [np.nan]), "rates must be finite"),
        (lambda: jc.Market(-1.0), "spot must be"),
        (lambda: jc.Market(100.0, cash_dividends=[(0.5, 1), (0.2, 1)]), "must increase"),
        (lambda: jc.Market(100.0, cash_dividends=[(0.5, 60), (0.7, 50)]), "worth 110.*spot, 100"),
        (lambda: jc.Market(100.0, cash_dividends=[(0.5, -1)]), "amounts of cash_dividends"),
        (lambda: jc.Market(100.0, cash_dividends=(0.5, 1.0)), "list of pairs"),
        (lambda: jc.Market(100.0, cash_dividends=[("2025-03-20", 1)]), "market that has a date"),
        (lambda: jc.Market(100.0, dividend_model="cash"), '"escrowed" or "spot"'),
        (lambda: jc.Market(100.0, date="01/06/2025"), "written as 2025-01-30"),
        (lambda: DATED.years(["2025-02-01", "2024-12-31"]), "before the market's date.*2024-12-31"),
        (lambda: DATED.replace(cash_dividends=[("2025-01-06", 1)]), "on the market's own date"),
        (lambda: jc.price(BLACK, 100.0, "2025-03-20", market=DATED), r"Market\.years"),
        (lambda: DATED.years(0.5), "must be a date"),
        (lambda: DATED.years(pd.to_datetime(["2025-02-01", None])), "missing"),
        (lambda: DATED.forward(-1.0), "t must be"),
        (lambda: price(market=DATED, spot=100.0), "either market or spot"),
        (lambda: price(market=DATED, discount=0.9), "either market or discount"),
        (lambda: price(spot=100.0, rate=RATES), "A Curve goes into a Market"),
        (lambda: price(market=ESCROWED.replace(dividend_model="spot"), method=jc.COS()), "tol="),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_two_assets_need_two_markets_with_one_rate():
    pair = jc.TwoAssetBlack(0.2, 0.2, 0.5), 100.0, 1.0
    with pytest.raises(ValueError, match="one rate"):
        jc.price(*pair, market=(ESCROWED, DATED), contract=jc.BestOf())
    with pytest.raises(ValueError, match=r"market=\(first, second\)"):
        jc.price(*pair, market=DATED, contract=jc.BestOf())
    with pytest.raises(TypeError, match=r"jaxcos\.Market"):
        price(market={"spot": 100.0})


@pytest.mark.parametrize(
    "keywords",
    [{"dividend": 50.0}, {"dividend": [(0.5, 50.0)]}, {"dividend": [(0.5, 0.8)]}, {"rate": 5}],
)
def test_cash_given_as_a_rate_warns(keywords):
    with pytest.warns(jc.AccuracyWarning, match="continuous rate.*Market"):
        price(spot=100.0, **keywords)
    with pytest.warns(jc.AccuracyWarning, match="continuous rate"):
        jc.Market(100.0, **keywords)


def test_a_curve_in_percent_warns_but_a_stale_spot_does_not():
    with pytest.warns(jc.AccuracyWarning, match="4.3 is taken as 430%"):
        jc.Market(100.0, jc.Curve([1.0, 2.0], [4.3, 4.0]))
    assert jc.Market(100.0, 0.04, jc.Curve([1 / 365, 0.5], [1.8, 0.02])).forward(1 / 365) < 100


def test_arrays_in_a_market_broadcast_with_the_options():
    spots, rates = np.array([[90.0], [110.0]]), np.array([[0.01, 0.05, 0.08]])
    market = ESCROWED.replace(spot=spots, rate=rates)
    keywords = {"call": False, "contract": jc.Bermudan(3)}
    expected = [
        [price(market=market.replace(spot=spot, rate=rate), **keywords) for rate in rates[0]]
        for spot in spots[:, 0]
    ]
    assert_allclose(price(market=market, **keywords), expected, atol=1e-4)


def test_new_curves_and_dividends_compile_nothing():
    rng, compiled = np.random.default_rng(0), []

    def note(event, duration, **_):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    def price_all(market):
        for contract in (jc.European(), jc.Barrier(lower=80.0), jc.Bermudan(4)):
            price(market=market.replace(dividend_model="escrowed"), contract=contract)

    price_all(ESCROWED)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        price_all(random_market(rng))
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled
