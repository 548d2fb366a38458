"""American chains priced by QuantLib, with a skew, ticks and spreads, and read back."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.special import ndtr

from jaxcos import AccuracyWarning, read_quotes
from tests.american_peers import quantlib_option

CHAINS = Path(__file__).parents[1] / "data" / "chains"
slow = pytest.mark.slow
DAYS = (9, 37, 65, 128, 219, 365, 730)


def smile(strike, forward):
    k = np.log(strike / forward)
    return 0.25 - 0.15 * k + 0.2 * k * k


def black(strike, maturity, call, forward, discount, vol):
    sign, s = np.where(call, 1, -1), vol * np.sqrt(maturity)
    d = np.log(forward / strike) / s + s / 2
    return discount * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - s)))


def with_spreads(strike, maturity, call, value, seed=0):
    """Spreads of two cents and 1%, placed unevenly about the value and widened to whole cents."""
    half = 0.01 + 0.005 * value
    middle = value + half * np.random.default_rng(seed).uniform(-0.3, 0.3, len(value))
    bid, ask = np.floor(100 * (middle - half)) / 100, np.ceil(100 * (middle + half)) / 100
    columns = {"strike": strike, "maturity": maturity, "call": call, "bid": bid, "ask": ask}
    return pd.DataFrame(columns)[bid > 0]


def grid(days):
    """Strikes, days and types: a call and a put at 25 strikes within 2.5 standard deviations."""
    rows = [
        (np.round(200 * np.exp(0.25 * z * np.sqrt(day / 365)) * 2) / 2, day, call)
        for day in days
        for z in np.linspace(-2.5, 2.5, 25)
        for call in (True, False)
    ]
    return [np.array(column) for column in zip(*rows, strict=True)]


def chain_of(rate, dividend, *, days=DAYS, spot=lambda _: 200.0, american=True, seed=0):
    """A synthetic chain. Rate, dividend and spot are numbers or functions of the maturity."""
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
    return with_spreads(strike, maturity, call, value, seed)


def rates(quotes):
    return -np.log(quotes.discount) / quotes.maturity


def noted(quotes, words):
    return any(words in note for note in quotes.notes)


def assert_reads_the_smile(quotes, forward):
    np.testing.assert_allclose(quotes.forward, forward, rtol=1e-3)
    miss = quotes.implied_vol - smile(quotes.strike, forward)
    assert np.abs(miss)[quotes.price > 0.5].max() < 0.003


@pytest.mark.parametrize("name", ["american_long.csv", "american_short.csv"])
def test_flat_chains_need_no_option(name):
    quotes = read_quotes(CHAINS / name)
    assert len(quotes) == 40
    assert noted(quotes, "American, as their prices show")
    np.testing.assert_allclose(quotes.implied_vol, 0.25, atol=5e-4)
    np.testing.assert_allclose(rates(quotes), 0.05, atol=5e-4)
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(0.05 * quotes.maturity), rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "keywords", "note"),
    [
        ({"style": "E", "underlying": "SPX"}, {"exercise": "American"}, "American, as exercise="),
        ({"style": "A"}, {"exercise": "european"}, "European, as exercise="),
        ({"style": "American", "underlying": "SPX"}, {}, "American, as column 'style'"),
        ({"style": "e", "underlying": "SPY"}, {}, "European, as column 'style'"),
        ({"style": "AM", "underlying": "^SPX"}, {}, "European, as those on SPX"),
        ({"underlying": "QQQ US Equity"}, {}, "American, as those on QQQ"),
        ({"underlying": "BTC"}, {}, "European, as those on BTC"),
    ],
)
def test_the_style_comes_from_keyword_then_column_then_product(columns, keywords, note):
    quotes = read_quotes(pd.read_csv(CHAINS / "american_short.csv").assign(**columns), **keywords)
    assert noted(quotes, note)
    assert (np.abs(rates(quotes) - 0.05).max() < 1e-3) == note.startswith("American")


def test_an_unclear_style_is_reported():
    chain = pd.read_csv(CHAINS / "american_short.csv")
    with pytest.warns(AccuracyWarning, match="American and 2 European options"):
        read_quotes(chain.assign(style=np.where(chain.index, "A", "E")))
    with pytest.raises(ValueError, match="'american' or 'european', not 'bermudan'"):
        read_quotes(chain, exercise="bermudan")


MARKETS = [(0.005, 0.0), (0.1, 0.0), (0.1, 0.03), (0.005, 0.04), (-0.007, 0.02)]


@pytest.mark.parametrize(
    ("rate", "dividend", "spot"),
    [
        pytest.param(*market, spot, marks=slow if (i + j) % 3 else ())
        for i, market in enumerate(MARKETS)
        for j, spot in enumerate([200.0, None, 201.0])
    ],
)
def test_a_chain_gives_back_its_own_market(rate, dividend, spot):
    quotes = read_quotes(chain_of(rate, dividend), spot=spot, exercise="american")
    assert not noted(quotes, "rate=")
    assert np.abs(rates(quotes) - rate)[quotes.maturity > 0.1].max() < 0.003
    assert_reads_the_smile(quotes, 200 * np.exp((rate - dividend) * quotes.maturity))


@pytest.mark.parametrize("rate", [0.005, 0.1])
def test_no_option_is_needed_at_a_low_or_a_high_rate(rate):
    quotes = read_quotes(chain_of(rate, 0.0))
    assert np.abs(rates(quotes) - rate)[quotes.maturity > 0.1].max() < 0.003


def test_a_rising_curve_of_rates():
    def curve(maturity):
        return 0.02 + 0.015 * np.sqrt(maturity)

    quotes = read_quotes(chain_of(curve, 0.01), spot=200, exercise="american")
    assert np.abs(rates(quotes) - curve(quotes.maturity))[quotes.maturity > 0.3].max() < 0.003


@pytest.mark.parametrize("given", ["nothing", "forwards", "a spot"])
def test_options_on_a_strip_of_futures(given):
    def future(maturity):
        return 200 + 6 * np.sin(5 * maturity)

    chain = chain_of(0.06, 0.06, days=DAYS[1:], spot=future)
    columns = {"forwards": {"forward": future(chain.maturity)}, "a spot": {"spot": 202.0}}
    quotes = read_quotes(chain.assign(**columns.get(given, {})), exercise="american")
    assert noted(quotes, "taken as a future")
    assert np.abs(rates(quotes) - 0.06).max() < 0.005
    assert_reads_the_smile(quotes, future(quotes.maturity))


@slow
def test_cash_dividends_become_each_expiry_s_carry():
    paid = np.arange(30, 400, 91)
    strike, day, call = grid((65, 128, 219, 365))
    value = [
        quantlib_option(200, *row[:2], 0.05, 0, 0.25, row[2], cash=dict.fromkeys(paid, 0.8)).NPV()
        for row in zip(strike, day, call, strict=True)
    ]
    quotes = read_quotes(with_spreads(strike, day / 365, call, np.array(value)), spot=200)
    assert noted(quotes, "American, as their prices show")
    income = np.sum(0.8 * np.exp(-0.05 * paid / 365) * (paid / 365 < quotes.maturity[:, None]), 1)
    forward = (200 - income) * np.exp(0.05 * quotes.maturity)
    np.testing.assert_allclose(quotes.forward, forward, rtol=1.5e-3)
    # A continuous dividend stands in for the cash ones, which biases the short rates most.
    miss = np.abs(rates(quotes) - 0.05)
    assert miss[quotes.maturity == 1].max() < 0.005
    assert miss.max() < 0.02


def test_what_is_given_is_kept():
    chain = chain_of(0.05, 0.02)
    quotes = read_quotes(chain, rate=0.05, exercise="american")
    np.testing.assert_allclose(rates(quotes), 0.05)
    assert_reads_the_smile(quotes, 200 * np.exp(0.03 * quotes.maturity))

    chain = chain.assign(spot=200, forward=200 * np.exp(0.03 * chain.maturity))
    quotes = read_quotes(chain, exercise="american")
    np.testing.assert_allclose(quotes.forward, 200 * np.exp(0.03 * quotes.maturity))
    assert np.abs(rates(quotes) - 0.05).max() < 0.003


def test_calls_alone_need_their_market():
    chain = chain_of(0.02, 0.07).query("call")
    quotes = read_quotes(chain, spot=200, rate=0.02, dividend=0.07, exercise="american")
    calls, puts = quotes.select(quotes.call), quotes.select(~quotes.call)
    assert_reads_the_smile(calls, 200 * np.exp(-0.05 * calls.maturity))
    # The puts were calls in the money, and are known only to within their wide spreads.
    vol = smile(puts.strike, puts.forward)
    fair = black(puts.strike, puts.maturity, False, puts.forward, puts.discount, vol)
    assert len(puts) > 20
    assert np.all((puts.bid < fair) & (fair < puts.ask))
    assert noted(read_quotes(chain, spot=200, exercise="american"), "rate= (--rate)")


def test_one_short_expiry_cannot_fix_the_rate():
    quotes = read_quotes(chain_of(0.05, 0.0, days=(3,)), spot=200, exercise="american")
    assert noted(quotes, "rate= (--rate)")
    np.testing.assert_array_equal(quotes.discount, 1)
    np.testing.assert_allclose(quotes.forward, 200 * np.exp(0.05 * 3 / 365), rtol=2e-4)


@pytest.mark.parametrize("spot", [pytest.param(200.0, marks=slow), None])
@pytest.mark.parametrize(("rate", "dividend"), [(0.04, 0.01), (0.1, 0.1), (0.02, 0.06), (0, 0.04)])
def test_the_prices_tell_the_style(rate, dividend, spot):
    assert noted(read_quotes(chain_of(rate, dividend), spot=spot), "read as American")
    european = chain_of(rate, dividend, american=False)
    assert noted(read_quotes(european, spot=spot), "read as European")


@slow
def test_no_european_chain_is_called_american():
    rng = np.random.default_rng(0)
    for seed in range(20):
        days = np.sort(rng.choice(DAYS, rng.integers(1, 4), replace=False))
        chain = chain_of(*rng.uniform(-0.01, 0.06, 2), days=days, american=False, seed=seed)
        assert noted(read_quotes(chain, spot=[None, 200.0][seed % 2]), "read as European")


def test_equivalent_prices_are_black_s_at_the_american_vols():
    chain = chain_of(0.08, 0.01, days=(128, 365))
    market = {"spot": 200, "rate": 0.08, "dividend": 0.01, "exercise": "american"}
    q = read_quotes(chain, **market)
    expected = black(q.strike, q.maturity, q.call, q.forward, q.discount, q.implied_vol)
    np.testing.assert_allclose(q.price, expected, rtol=1e-9)
    assert np.all((q.bid < q.price) & (q.price < q.ask))
    at_bid = read_quotes(chain.assign(ask=chain.bid), **market)
    np.testing.assert_allclose(q.bid, at_bid.price, atol=1e-3)


def test_a_quote_at_its_intrinsic_value_has_no_vol():
    puts = pd.DataFrame({"strike": [140, 150, 160], "price": [2.5, 8.3, 16.425]})
    puts = puts.assign(days=30, type="P")
    quotes = read_quotes(puts, forward=143.575, rate=0.04, exercise="american")
    assert quotes.strike.tolist() == [140, 150]
    for strike, vol, price in zip(quotes.strike, quotes.implied_vol, puts.price, strict=False):
        option = quantlib_option(143.575, strike, 30, 0.04, 0.04, vol, False)
        assert option.NPV() == pytest.approx(price, abs=1e-4)


def test_faulty_quotes_do_not_move_the_market():
    chain = chain_of(0.05, 0.01)
    chain = chain.iloc[np.random.default_rng(1).permutation(len(chain))].copy()
    chain.iloc[:15, -2:] *= 1.2
    chain.iloc[15:18, -2:] = np.nan
    quotes = read_quotes(chain, spot=200, exercise="american")
    assert np.abs(rates(quotes) - 0.05).max() < 0.004
    np.testing.assert_allclose(quotes.forward, 200 * np.exp(0.04 * quotes.maturity), rtol=1e-3)


def test_reading_needs_neither_float64_nor_a_device():
    script = f"""
import os, sys
os.environ["JAX_PLATFORMS"] = "none"
from jaxcos import read_quotes
assert "scipy.special" not in sys.modules and "jaxcos.methods.american" not in sys.modules
assert abs(read_quotes({str(CHAINS / "american_long.csv")!r}).implied_vol - 0.25).max() < 5e-4
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
