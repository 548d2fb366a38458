"""American chains priced by QuantLib, with a skew, ticks and spreads, and read back."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

from jaxcos.market.american import (
    Chain,
    Given,
    american_carry,
    european_equivalent,
    exercise_style,
)
from tests.american_peers import quantlib_option

DAYS = (9, 37, 65, 128, 219, 365, 730)


def smile(strike, forward):
    k = np.log(strike / forward)
    return 0.25 - 0.15 * k + 0.2 * k * k


def black(strike, maturity, call, forward, discount, vol):
    sign, s = np.where(call, 1, -1), vol * np.sqrt(maturity)
    d = np.log(forward / strike) / s + s / 2
    return discount * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - s)))


def quoted(strike, maturity, call, value, seed=0):
    """Spreads of two cents and 1%, placed unevenly about the value and widened to whole cents."""
    half = 0.01 + 0.005 * value
    middle = value + half * np.random.default_rng(seed).uniform(-0.3, 0.3, len(value))
    bid, ask = np.floor(100 * (middle - half)) / 100, np.ceil(100 * (middle + half)) / 100
    return Chain(*(x[bid > 0] for x in (strike, maturity, call, (bid + ask) / 2, bid, ask)))


def grid(days):
    rows = [
        (np.round(200 * np.exp(0.25 * z * np.sqrt(day / 365)) * 2) / 2, day, call)
        for day in days
        for z in np.linspace(-2.5, 2.5, 25)
        for call in (True, False)
    ]
    return [np.array(column) for column in zip(*rows, strict=True)]


def chain_of(rate, dividend, *, days=DAYS, spot=lambda _: 200.0, american=True, seed=0):
    """`rate` is a number or a function of the maturity, as `spot` is."""
    strike, day, call = grid(days)
    maturity = day / 365
    r, q, s = (
        x(maturity) + 0 * day if callable(x) else x + 0 * day for x in (rate, dividend, spot)
    )
    forward = s * np.exp((r - q) * maturity)
    vol = smile(strike, forward)
    if american:
        scheme = ql.QdFpAmericanEngine.fastScheme()
        rows = zip(s, strike, day, r, q, vol, call, strict=True)
        value = np.array([quantlib_option(*row, scheme).NPV() for row in rows])
    else:
        value = black(strike, maturity, call, forward, np.exp(-r * maturity), vol)
    return quoted(strike, maturity, call, value, seed)


def rates(chain, carry):
    return -np.log(carry.discount) / chain.maturity


def assert_reads_the_smile(chain, carry, forward):
    np.testing.assert_allclose(carry.forward, forward, rtol=1e-3)
    vol = european_equivalent(chain, *carry[:3]).implied_vol
    out_of_the_money = (chain.call == (chain.strike >= forward)) & (chain.price > 0.5)
    assert np.abs(vol - smile(chain.strike, forward))[out_of_the_money].max() < 0.003


@pytest.mark.parametrize("spot", [200.0, None, 201.0], ids=["spot", "no spot", "stale spot"])
@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.005, 0.0), (0.1, 0.0), (0.1, 0.03), (0.005, 0.04), (-0.007, 0.02)]
)
def test_a_chain_gives_back_its_own_market(rate, dividend, spot):
    chain = chain_of(rate, dividend)
    carry = american_carry(chain, Given(spot))
    assert carry.rate_known
    miss = np.abs(rates(chain, carry) - rate)
    assert miss[chain.maturity > 0.1].max() < 0.003
    assert np.all(miss < 3 * carry.rate_error)
    assert_reads_the_smile(chain, carry, 200 * np.exp((rate - dividend) * chain.maturity))


def test_a_rising_curve_of_rates():
    def curve(maturity):
        return 0.02 + 0.015 * np.sqrt(maturity)

    chain = chain_of(curve, 0.01)
    found = rates(chain, american_carry(chain, Given(200.0)))
    assert np.abs(found - curve(chain.maturity))[chain.maturity > 0.3].max() < 0.003


@pytest.mark.parametrize("given", [Given(), Given(futures=True), Given(spot=202.0)])
def test_options_on_a_strip_of_futures(given):
    def future(maturity):
        return 200 + 6 * np.sin(5 * maturity)

    chain = chain_of(0.06, 0.06, days=DAYS[1:], spot=future)
    carry = american_carry(chain, given)
    np.testing.assert_array_equal(carry.spot, carry.forward)
    assert np.abs(rates(chain, carry) - 0.06).max() < 0.005
    assert_reads_the_smile(chain, carry, future(chain.maturity))


def test_cash_dividends_become_each_expiry_s_carry():
    paid = np.arange(30, 400, 91)
    strike, day, call = grid((65, 128, 219, 365))
    value = [
        quantlib_option(200, *row[:2], 0.05, 0, 0.25, row[2], cash=dict.fromkeys(paid, 0.8)).NPV()
        for row in zip(strike, day, call, strict=True)
    ]
    chain = quoted(strike, day / 365, call, np.array(value))
    carry = american_carry(chain, Given(200.0))
    income = np.sum(0.8 * np.exp(-0.05 * paid / 365) * (paid / 365 < chain.maturity[:, None]), 1)
    forward = (200 - income) * np.exp(0.05 * chain.maturity)
    np.testing.assert_allclose(carry.forward, forward, rtol=1.5e-3)
    # A continuous dividend stands in for the cash ones, which biases the short rates most.
    miss = np.abs(rates(chain, carry) - 0.05)
    assert miss[chain.maturity == 1].max() < 0.005
    assert miss.max() < 0.02
    assert exercise_style(chain, 200.0) == "american"


def test_what_is_given_is_kept():
    chain = chain_of(0.05, 0.02)
    forward = 200 * np.exp(0.03 * chain.maturity)
    carry = american_carry(chain, Given(rate=0.05))
    np.testing.assert_allclose(rates(chain, carry), 0.05)
    assert carry.rate_known
    assert not carry.rate_error.any()
    assert_reads_the_smile(chain, carry, forward)

    carry = american_carry(chain, Given(spot=200.0, forward=forward))
    np.testing.assert_allclose(carry.forward, forward)
    assert np.abs(rates(chain, carry) - 0.05).max() < 0.003


def test_calls_alone_need_their_market():
    chain = chain_of(0.02, 0.07)
    chain = Chain(*(column[chain.call] for column in chain))
    carry = american_carry(chain, Given(spot=200.0, rate=0.02, dividend=0.07))
    assert_reads_the_smile(chain, carry, 200 * np.exp(-0.05 * chain.maturity))
    assert exercise_style(chain, 200.0) is None

    carry = american_carry(chain, Given(spot=200.0))
    assert not carry.rate_known
    assert np.isnan(carry.forward).all()


def test_one_short_expiry_cannot_fix_the_rate():
    chain = chain_of(0.05, 0.0, days=(3,))
    carry = american_carry(chain, Given(200.0))
    assert not carry.rate_known
    np.testing.assert_array_equal(carry.discount, 1)
    np.testing.assert_allclose(carry.forward, 200 * np.exp(0.05 * 3 / 365), rtol=2e-4)


@pytest.mark.parametrize("spot", [200.0, None])
@pytest.mark.parametrize(("rate", "dividend"), [(0.04, 0.01), (0.1, 0.1), (0.02, 0.06)])
def test_the_prices_tell_the_style(rate, dividend, spot):
    assert exercise_style(chain_of(rate, dividend), spot) == "american"
    assert exercise_style(chain_of(rate, dividend, american=False), spot) == "european"


def test_no_european_chain_is_called_american():
    rng = np.random.default_rng(0)
    for seed in range(20):
        days = np.sort(rng.choice(DAYS, rng.integers(1, 4), replace=False))
        chain = chain_of(*rng.uniform(-0.01, 0.06, 2), days=days, american=False, seed=seed)
        assert exercise_style(chain, [None, 200.0][seed % 2]) != "american"


def test_without_interest_the_styles_may_look_alike():
    assert exercise_style(chain_of(0.0, 0.0), 200.0) is None
    assert exercise_style(chain_of(0.0, 0.04), 200.0) == "american"
    # These are also the prices of American options on futures.
    assert exercise_style(chain_of(0.0, 0.04, american=False), 200.0) is None


def test_equivalent_prices_are_black_s_at_the_american_vols():
    chain = chain_of(0.08, 0.01, days=(128, 365))
    carry = american_carry(chain, Given(200.0, 0.08, 0.01))
    vol, price, bid, ask = european_equivalent(chain, *carry[:3])
    has = np.isfinite(vol)
    np.testing.assert_array_equal(has, chain.price > np.where(chain.call, 0, chain.strike - 200))
    np.testing.assert_allclose(price[has], black(*chain[:3], *carry[:2], vol)[has], rtol=1e-9)
    assert np.all(
        ((bid >= 0) & (bid <= price) & (price <= ask) & (price < chain.price + 1e-3))[has]
    )

    at_bid = european_equivalent(Chain(*chain[:3], chain.bid), *carry[:3])
    out_of_the_money = chain.call == (chain.strike >= carry.forward)
    np.testing.assert_allclose(bid[out_of_the_money], at_bid.price[out_of_the_money], atol=1e-3)
    assert at_bid.bid is None


def test_a_quote_at_its_intrinsic_value_has_no_vol():
    chain = Chain([160, 160], [30 / 365] * 2, [False] * 2, [16.425, 16.6])
    carry = american_carry(chain, Given(rate=0.04, forward=143.575, futures=True))
    vol = european_equivalent(chain, *carry[:3]).implied_vol
    assert np.isnan(vol[0])
    assert quantlib_option(143.575, 160, 30, 0.04, 0.04, vol[1], False).NPV() == pytest.approx(
        16.6, abs=1e-4
    )


def test_faulty_quotes_do_not_move_the_market():
    chain = chain_of(0.05, 0.01)
    order = np.random.default_rng(1).permutation(len(chain.price))
    strike, maturity, call, price, bid, ask = (column[order] for column in chain)
    for column in (price, bid, ask):
        column[:15] *= 1.2
        column[15:18] = np.nan
    chain = Chain(strike, maturity, call, price, bid, ask)
    carry = american_carry(chain, Given(200.0))
    assert np.abs(rates(chain, carry) - 0.05).max() < 0.004
    np.testing.assert_allclose(carry.forward, 200 * np.exp(0.04 * maturity), rtol=1e-3)


def test_reading_needs_neither_float64_nor_a_device():
    script = """
import os
os.environ["JAX_PLATFORMS"] = "none"
from jaxcos.market.american import *
chain = Chain([100, 100], [1, 1], [True, False], [12.336, 7.9745])
carry = american_carry(chain, Given(spot=100, rate=0.05))
assert abs(european_equivalent(chain, *carry[:3]).implied_vol - 0.25).max() < 1e-4
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
