"""Fits of rough Heston, which all share one program."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos import cli

pytestmark = pytest.mark.slow
MATURITY = np.repeat([0.02, 0.2, 1.0, 4.0], 5)
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.tile(np.linspace(-2, 1, 5), 4))


def synthetic(model):
    prices = jc.price(model, STRIKE, MATURITY, forward=1.0)
    vols = jc.implied_vol(prices, STRIKE, MATURITY, forward=1.0)
    return jc.Quotes(strike=STRIKE, maturity=MATURITY, forward=1.0, implied_vol=vols)


def test_a_synthetic_surface_is_recovered_saved_and_priced_by_the_command_line(
    tmp_path, capsys, monkeypatch
):
    true = jc.RoughHeston(0.04, 1.0, 0.06, 0.4, -0.7, 0.1)
    fit = jc.calibrate(jc.RoughHeston, synthetic(true))
    assert fit.converged
    assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(true), rtol=1e-5)
    fit.save(path := tmp_path / "fit.json")
    assert jc.Fit.load(path).model == fit.model

    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    option = ["--strike", "1", "--maturity", "1", "--forward", "1", "--no-greeks", "--json"]
    assert cli.main(["price", "--fit", str(path), *option]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["model"] == "rough-heston" and record["converged"]
    assert_allclose(record["options"][0]["price"], jc.price(true, 1, 1, forward=1), atol=1e-8)


def test_hestons_own_smiles_put_hurst_on_its_upper_bound():
    fit = jc.calibrate(jc.RoughHeston, synthetic(jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)))
    assert fit.converged and fit.rmse < 1e-6
    assert fit.model.hurst == pytest.approx(0.5, abs=1e-4)


def test_a_skew_too_steep_for_any_hurst_leaves_it_just_above_zero():
    quotes = synthetic(jc.RoughHeston(0.04, 1.0, 0.06, 0.3, -0.7, 1e-3))
    steeper = quotes.implied_vol - 0.3 * np.log(STRIKE) * (MATURITY < 0.1)
    fit = jc.calibrate(jc.RoughHeston, quotes.replace(implied_vol=steeper))
    assert fit.converged and fit.at_bound.hurst
    assert 0 < fit.model.hurst < 1e-4


def test_dax_is_fitted_better_than_by_heston(market):
    fit = jc.calibrate(jc.RoughHeston, jc.read_quotes(market / "dax_2002-07-05_vols.csv"))
    assert fit.converged and np.sum((100 * fit.residuals) ** 2) <= 99.62


def test_spx_converges_below_hestons_error(market):
    fit = jc.calibrate(jc.RoughHeston, jc.read_quotes(market / "spx_2020-03-20_vols.csv"))
    assert fit.converged and fit.rmse <= 0.03547
