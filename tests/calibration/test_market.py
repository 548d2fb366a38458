"""The market that quotes imply, and that their fit carries."""

import datetime
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.market.synthetic import RATE, TODAY, as_csv, make_chain

FROZEN = Path(__file__).parents[1] / "data" / "fit_version_1.json"


def test_a_fit_carries_the_files_market(tmp_path):
    quotes = jc.read_quotes(as_csv(make_chain().assign(underlying_price=100.0)))
    fit = jc.calibrate(jc.Black, quotes)
    assert fit.market == quotes.market == quotes.select(slice(None)).market
    assert (fit.market.spot, fit.market.date) == (100, datetime.date(2025, 1, 6))
    assert_allclose([fit.market.rate.rates - RATE, fit.market.dividend.rates], 0, atol=1e-8)
    fit.save(tmp_path / "fit.json")
    assert jc.Fit.load(tmp_path / "fit.json").market == fit.market
    assert pickle.loads(pickle.dumps(fit)).market == fit.market

    without_spot = jc.read_quotes(as_csv(make_chain()))
    assert without_spot.market.spot == without_spot.forward[0]


def test_fits_without_a_market():
    assert jc.Fit.load(FROZEN).market is None
    days = [jc.read_quotes(as_csv(make_chain(day))) for day in ("2025-01-06", "2025-01-07")]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(jc.calibrate(jc.Black, day) for day in days))
    assert stacked.market is None and stacked.rmse.shape == (2,)
    assert jax.tree.map(lambda *x: np.stack(x), *days).market is None


@pytest.mark.parametrize(
    "damage", [{"spot": "x"}, {"rate": {"times": [1]}}, {"date": 3}, {"spot": -1}]
)
def test_a_damaged_market_is_named(tmp_path, damage):
    record = json.loads(FROZEN.read_text()) | {"market": {"spot": 100.0} | damage}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="is damaged"):
        jc.Fit.load(tmp_path / "fit.json")


def test_forwards_that_vary_within_an_expiry_become_one():
    stamps = np.random.default_rng(0).normal(0, 5e-4, 42)
    chains = [make_chain(spot=100 * (1 + move)).iloc[[i]] for i, move in enumerate(stamps)]
    chain = pd.concat(chains).assign(rate=RATE)
    years = (pd.to_datetime(chain.expiry) - TODAY).dt.days / 365
    quotes = jc.read_quotes(as_csv(chain.assign(forward=100 * (1 + stamps) * np.exp(RATE * years))))
    assert_allclose(quotes.implied_vol, 0.3, rtol=1e-7)
    assert_allclose(quotes.replace(price=quotes.price).implied_vol, 0.3, rtol=1e-7)
    assert_allclose(quotes.market.forward(quotes.maturity), quotes.forward, rtol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_expiries_a_day_apart_do_not_decide_an_exercise(seed):
    days = [30, 31, 90, 91, 92, 180, 181, 364, 365]
    expiries = [f"{TODAY + pd.Timedelta(days=n):%Y-%m-%d}" for n in days]
    chain = make_chain(expiries=expiries, strikes=np.arange(80, 121, 2))
    mid = (chain.bid + chain.ask) / 2 + np.random.default_rng(seed).uniform(-0.02, 0.02, len(chain))
    noisy = chain.assign(bid=(mid - 0.03).round(2), ask=(mid + 0.03).round(2), spot=100.0)
    market = jc.read_quotes(as_csv(noisy), exercise="european").market
    rates = market.rate
    assert_allclose(np.diff(rates.times * rates.rates) / np.diff(rates.times), RATE, atol=0.01)
    keywords = {"call": False, "contract": jc.American()}
    found, expected = (
        jc.price(jc.Black(0.3), [100.0, 140.0], 1.0, market=each, **keywords)
        for each in (market, jc.Market(100.0, RATE))
    )
    assert_allclose(found, expected, atol=0.03)


def test_stated_discounts_that_zigzag_are_smoothed_unless_their_column_is_named():
    maturity = np.array([7, 10, 11, 12, 14, 20, 21, 28, 91, 92, 182, 365]) / 365
    noisy = np.exp(-RATE * maturity + np.random.default_rng(1).normal(0, 5e-4, len(maturity)))
    table = pd.DataFrame({"maturity": maturity, "strike": 100, "forward": 100, "iv": 0.2})
    rates = jc.read_quotes(table.assign(discount=noisy)).market.rate
    assert_allclose(np.diff(rates.times * rates.rates) / np.diff(rates.times), RATE, atol=0.01)
    named = jc.read_quotes(table.assign(discount=noisy), columns={"discount": "discount"})
    assert_allclose(named.market.discount(maturity), noisy, rtol=1e-14)
    # One spike may be the turn of a year.
    turn = np.exp(-RATE * maturity - 3e-4 * (maturity > 91.5 / 365))
    assert jc.read_quotes(table.assign(discount=turn)).discount.tolist() == turn.tolist()
