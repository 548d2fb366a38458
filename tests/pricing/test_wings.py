"""Relative accuracy far out of the money, and implied vols."""

import warnings

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.independent import black_out_of_the_money, heston_out_of_the_money, padded

HESTON = (0.04, 1.5, 0.06, 0.6, -0.7)


@pytest.mark.parametrize(
    ("parameters", "strike", "maturity"),
    [
        (HESTON, 0.45, 7 / 365),
        (HESTON, 1.29, 7 / 365),
        (HESTON, 400.0, 1.0),
        ((0.1, 1.0, 0.1, 1.0, -0.9), 1.17, 2 / 365),
    ],
)
def test_lord_kahl_keeps_relative_accuracy(parameters, strike, maturity):
    true = float(heston_out_of_the_money(parameters, strike, maturity, digits=85))
    found = jc.price_with_error(
        jc.Heston(*parameters),
        padded(strike),
        maturity,
        forward=1.0,
        call=strike > 1,
        method=jc.LordKahl(),
    )
    assert 1e-62 < true < 1e-20
    assert found.value[0] == pytest.approx(true, rel=1e-8, abs=0)


@pytest.mark.slow
def test_model_vol_of_a_one_week_smile():
    strikes, maturity = padded([0.5, 0.8, 0.9, 1.0, 1.08, 1.25]), 7 / 365
    vols = jc.model_vol(jc.Heston(*HESTON), strikes, maturity, forward=1.0)
    for strike, vol in zip(strikes[:6], vols, strict=False):
        true = heston_out_of_the_money(HESTON, strike, maturity, digits=75)
        low, high = (
            black_out_of_the_money(np.log(strike), (vol + gap) * maturity**0.5)
            for gap in (-1e-8, 1e-8)
        )
        assert low < true < high


def test_model_vol_where_the_price_underflows():
    flat = jc.Heston(0.01, 1.0, 0.01, 0.0, 0.0)
    vols = jc.model_vol(flat, np.geomspace(0.01, 100, 10), 1 / 365, forward=1.0)
    assert_allclose(vols, 0.1, rtol=1e-8)


def test_model_vol_is_nan_where_there_is_no_time_value():
    certain = jc.Heston(0.0, 0.0, 0.0, 0.6, -0.7)
    with pytest.warns(jc.AccuracyWarning):
        vols = jc.model_vol(certain, np.linspace(0.7, 1.3, 10), 7 / 365, forward=1.0)
    assert np.isnan(vols).all()


def test_implied_vol_inverts_black():
    rng = np.random.default_rng(0)
    maturity, vol, call = (
        rng.uniform(0.01, 5, 200),
        rng.uniform(0.05, 1, 200),
        rng.random(200) < 0.5,
    )
    z = rng.uniform(-3, 3, 200) * vol * np.sqrt(maturity)
    forward, discount = 90 * np.exp(0.02 * maturity), np.exp(-0.03 * maturity)
    time_value = [
        float(black_out_of_the_money(*p)) for p in zip(z, vol * maturity**0.5, strict=True)
    ]
    price = discount * forward * (time_value + np.maximum(np.where(call, -1, 1) * np.expm1(z), 0))

    def invert(price):
        strike = forward * np.exp(z)
        return jc.implied_vol(price, strike, maturity, spot=90, rate=0.03, dividend=0.01, call=call)

    assert_allclose(invert(price), vol, rtol=1e-10)
    d = 0.5 * vol * maturity**0.5 - z / (vol * maturity**0.5)
    vega = discount * forward * np.exp(-0.5 * d * d) * np.sqrt(maturity / (2 * np.pi))
    assert_allclose(jax.grad(lambda p: invert(p).sum())(price), 1 / vega, rtol=1e-8)


def test_quotes_that_broke_other_libraries():
    vol = jc.implied_vol(701.3994, 4085, 0.13870843734533175, spot=4753.63, rate=0.0525)
    assert vol == pytest.approx(0.2151797535, abs=5e-11)
    with pytest.warns(jc.AccuracyWarning, match="1 below intrinsic"):
        assert np.isnan(jc.implied_vol(1529.75, 2600, 133 / 252, spot=4127.83, rate=0.01))


def test_a_price_with_no_vol_spoils_only_itself():
    prices = np.array([12.0, 9.0, -1.0, 100.0, np.nan, 10.0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        vols = jc.implied_vol(prices, 90.0, 1.0, forward=100.0)
    assert len(caught) == 1
    assert "4 of 6" in str(caught[0].message)
    assert "2 below intrinsic value, 1 at or above the upper bound" in str(caught[0].message)
    assert np.isnan(vols).tolist() == [False, True, True, True, True, False]
    assert vols[-1] == 0
    assert 100 * black_out_of_the_money(np.log(0.9), vols[0]) == pytest.approx(mp.mpf(2), rel=1e-13)


@pytest.mark.slow
def test_the_reference_integral_resolves_a_fast_oscillation():
    # A put 1,800 deviations out of the money, whose integrand turns thousands of times.
    assert abs(heston_out_of_the_money((0.0025, 0.01, 0.25, 1e-4, 0.95), 0.01, 0.0025)) < 1e-17
