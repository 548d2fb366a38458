"""The default weights, the fits that they give, and how the summary and the plot show them."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from jaxcos.market.chain.weights import liquidity_weights
from jaxcos.numerics.black import otm_price
from jaxcos.plot import plot_fit
from tests.calibration.core import core_figures

PENNY = Path(__file__).parents[1] / "data" / "chains" / "penny_wings.csv"
TRUE = [0.04, 2, 0.05, 0.6, -0.7]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cboe_spx_2011-01-24.csv", {}),
        ("cboe_spx_2020-03-20.dat", {}),
        ("cboe_spy_2024-02-08.dat", {}),
        ("deribit_btc_2020-05-21.csv", {}),
        (
            "yfinance_spx_2026-03-16.csv",
            {"quote_date": "2026-03-16", "rate": 0.04, "dividend": 0.012},
        ),
        *[("alphavantage_aapl_2025-03.csv", {"quote_date": f"2025-03-{d}"}) for d in (12, 13, 14)],
    ],
)
def test_the_default_fit_follows_the_liquid_core_in_its_own_market(market, tmp_path, name, options):
    quotes = jc.read_quotes(market / name, **options)
    fit = jc.calibrate(jc.Heston, quotes)
    ratio, bias = core_figures(fit, quotes)
    assert fit.converged and ratio <= 1.25 and abs(bias) < 0.003

    fit.save(tmp_path / "fit.json")
    fit = jc.Fit.load(tmp_path / "fit.json")
    vols = jc.model_vol(fit.model, quotes.strike, quotes.maturity, market=fit.market, tol=1e-8)
    np.testing.assert_allclose(vols, quotes.implied_vol + fit.residuals, rtol=0, atol=1e-7)
    rates = fit.market.rate
    forward_rates = np.diff(rates.times * rates.rates) / np.diff(rates.times)
    assert np.abs(np.diff(forward_rates)).max() < 0.02


def test_penny_wings_give_the_true_parameters_from_spreads_and_from_last_prices():
    table = pd.read_csv(PENNY)
    last = table.assign(price=(table.bid + 0.005).round(2)).drop(columns=["bid", "ask"])
    for source in (PENNY, last):
        fit = jc.calibrate(jc.Heston, jc.read_quotes(source))
        assert fit.converged
        assert_allclose(jax.tree.leaves(fit.model), TRUE, rtol=0.05)


def test_equal_weights_change_nothing_else_and_the_runaway_is_then_named():
    weighted, equal = jc.read_quotes(PENNY), jc.read_quotes(PENNY, weights="equal")
    assert equal.weight is None and equal.notes == weighted.notes[:-1]
    assert 'weights="equal"' in weighted.notes[-1]
    jax.tree.map(assert_array_equal, weighted.replace(weight=None), equal)
    with pytest.warns(jc.AccuracyWarning, match="kappa = .* ran off"):
        assert not jc.calibrate(jc.Heston, equal).converged


def test_only_a_chain_of_prices_without_weights_gets_them():
    table = pd.read_csv(PENNY)
    vols = table.drop(columns=["bid", "ask"]).assign(implied_vol=0.2)
    assert jc.read_quotes(vols).weight is None
    assert_array_equal(jc.read_quotes(table.assign(weight=3.0)).weight, np.full(40, 3.0))
    assert jc.read_quotes(table.assign(weight=3.0), weights="equal").weight is None
    for bad in ("vega", None, np.ones(40)):
        with pytest.raises(ValueError, match="'liquidity' or 'equal'"):
            jc.read_quotes(table, weights=bad)


def test_seeded_weights_ignore_order_and_currency_and_fall_with_the_spread():
    rng = np.random.default_rng(0)
    for _ in range(30):
        size = rng.integers(1, 40)
        maturity, vol = rng.choice([1e-4, 0.02, 0.3, 3], size), rng.uniform(0.05, 1.5)
        strike = np.exp(vol * np.sqrt(maturity) * rng.uniform(-6, 6, size))
        price = otm_price(np.log(strike), vol * np.sqrt(maturity))
        half = price * rng.uniform(0, 1, size) ** 4

        def weights(half=half, unit=1.0, order=slice(None), given=(price, strike, maturity)):
            price, strike, maturity = given
            sides = {"bid": unit * (price - half), "ask": unit * (price + half)}
            quotes = jc.Quotes(strike=unit * strike, maturity=maturity, forward=unit, **sides)
            return liquidity_weights(quotes.select(order))

        found, order = weights(), rng.permutation(size)
        assert found.max() == 1 and found.min() >= 0
        assert_allclose(weights(unit=1234.5, order=order), found[order], rtol=1e-6)
        if size > 1:
            least = np.arange(size) == found.argmin()
            assert weights(np.where(least, price, half))[least] < found[least]


def test_the_summary_leads_with_the_weighted_error_and_the_plot_follows_the_weights(tmp_path):
    quotes = jc.read_quotes(PENNY)
    fit = jc.calibrate(jc.Heston, quotes)
    assert_allclose(fit.rmse**2, np.mean(fit.residuals**2))
    assert_allclose(fit.weighted_rmse**2, np.average(fit.residuals**2, weights=quotes.weight))
    fit.save(tmp_path / "fit.json")
    for text in (fit.summary(quotes), jc.Fit.load(tmp_path / "fit.json").summary()):
        lead, unweighted = text.splitlines()[1:3]
        assert f"RMSE {100 * fit.weighted_rmse:.3f}" in lead
        assert unweighted.startswith("Unweighted") and f"RMSE {100 * fit.rmse:.3f}" in unweighted

    panels = plot_fit(fit, quotes).axes
    assert quotes.implied_vol.max() > 1 and max(axes.get_ylim()[1] for axes in panels) < 0.35
    assert panels[1].texts[0].get_text() == "4 off the scale"
    darkness = np.concatenate([axes.collections[0].get_facecolor()[:, 3] for axes in panels])
    assert_allclose(darkness**2, quotes.weight)
