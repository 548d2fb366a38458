"""What users pickled with a release opens whole in every later one."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from tests.calibration import pickled_values as fresh
from tests.calibration.pickled_values import CONTRACTS, MARKET, MATURITY, METHODS, MODELS, STRIKES

FROZEN = pickle.loads((Path(__file__).parents[1] / "data" / "pickles_0.1.0.pkl").read_bytes())
FITS = [("converged fit", False), ("fit with an outlier", True)]
PAIR = {"spot": (100.0, 96.0), "rate": 0.03}


def opened(name):
    return pickle.loads(FROZEN["pickles"][name])


def slow_except(names, *quick):
    """Every name but the `quick` ones compiles a pricer of its own."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def assert_trees_close(stored, new, **tolerances):
    assert jax.tree.structure(stored) == jax.tree.structure(new)
    for one, other in zip(jax.tree.leaves(stored), jax.tree.leaves(new), strict=True):
        assert_allclose(one, other, **tolerances)


@pytest.mark.parametrize("name", fresh.TERMS)
def test_a_model_contract_or_method_equals_a_new_one(name):
    stored, new = opened(name), fresh.TERMS[name]
    assert type(stored) is type(new) and stored == new and hash(stored) == hash(new)
    assert repr(stored) == repr(new) == FROZEN["texts"][name]["repr"]
    assert jax.tree.structure(stored) == jax.tree.structure(new)
    for field in dataclasses.fields(new):
        assert type(getattr(stored, field.name)) is type(getattr(new, field.name))
    assert dataclasses.replace(stored) == pickle.loads(pickle.dumps(stored)) == new


@pytest.mark.parametrize("name", slow_except(MODELS, "Black", "Heston"))
def test_a_model_prices_as_a_new_one(name):
    paired = isinstance(MODELS[name], jc.TwoAssetModel)
    options = {"contract": jc.BestOf(), **PAIR} if paired else MARKET
    stored, new = (jc.price(m, STRIKES, MATURITY, **options) for m in (opened(name), MODELS[name]))
    assert np.all(stored > 0)
    assert_array_equal(stored, new)


@pytest.mark.parametrize("name", slow_except(CONTRACTS, "European", "American"))
def test_a_contract_prices_as_a_new_one(name):
    paired = name in ("Basket", "BestOf", "WorstOf")
    model, market = (MODELS["TwoAssetBlack"], PAIR) if paired else (MODELS["Black"], MARKET)
    strikes = STRIKES / 100 if name == "ForwardStart" else STRIKES
    stored, new = (
        jc.price(model, strikes, MATURITY, call=False, contract=contract, **market)
        for contract in (opened(name), CONTRACTS[name])
    )
    assert np.all(stored > 0)
    assert_array_equal(stored, new)


@pytest.mark.parametrize("name", slow_except(METHODS, "AdaptiveCOS"))
def test_a_method_prices_as_a_new_one(name):
    stored, new = (
        jc.price(MODELS["Black"], STRIKES, MATURITY, method=method, **MARKET)
        for method in (opened(name), METHODS[name])
    )
    assert np.all(stored > 0)
    assert_array_equal(stored, new)


def test_quotes_keep_their_columns_and_the_readers_report():
    stored, new = opened("Quotes"), fresh.chain()
    assert_trees_close(stored, new, rtol=1e-12)
    assert repr(stored) == FROZEN["texts"]["Quotes"]["repr"]
    for quotes in (stored, stored.select([0, 2]), stored.replace(weight=1.0)):
        assert (quotes.dropped, quotes.notes) == ({"no bid": 2}, ("These quotes are synthetic.",))
    assert_allclose(jc.residuals(fresh.HESTON, stored), jc.residuals(fresh.HESTON, new), atol=1e-12)


def test_a_price_with_its_error_keeps_its_fields():
    stored, new = opened("PriceWithError"), fresh.price_with_error()
    assert jax.tree.structure(stored) == jax.tree.structure(new)
    assert np.all(np.abs(stored.value - new.value) <= stored.error + new.error)
    assert_allclose(stored.error, stored.range_error + stored.series_error)
    assert stored.converged.dtype == bool and stored.converged.all() and np.all(stored.terms > 0)


def test_greeks_keep_their_fields():
    stored = opened("Greeks")
    assert type(stored) is jc.Greeks and type(stored.parameters) is jc.Heston
    assert_trees_close(stored, fresh.greeks(), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("name", "outlier"), FITS)
def test_a_fit_keeps_its_report_and_can_be_saved(name, outlier, tmp_path):
    stored, texts = opened(name), FROZEN["texts"][name]
    assert (stored.converged, stored.status) == ((False, 6) if outlier else (True, 0))
    assert stored.message == texts["message"]
    assert stored.summary(fresh.surface(outlier)) == texts["summary"]
    assert repr(stored).startswith(f"Fit(model={stored.model!r}, rmse=")
    assert stored in {stored}
    stored.save(tmp_path / "fit.json")
    assert_trees_close(stored, jc.Fit.load(tmp_path / "fit.json"), rtol=0)


@pytest.mark.parametrize(("name", "outlier"), FITS)
def test_a_fit_agrees_with_a_new_one_and_prices_its_own_quotes(name, outlier):
    stored, new, quotes = opened(name), fresh.fit(outlier), fresh.surface(outlier)
    assert stored.message == new.message
    # The number of steps is no part of the result that a release has to reproduce.
    assert_trees_close(dataclasses.replace(stored, steps=new.steps), new, rtol=1e-3, atol=1e-6)
    vols = jc.model_vol(stored.model, quotes.strike, quotes.maturity, forward=100.0)
    assert_allclose(vols - quotes.implied_vol, stored.residuals, atol=1e-6)
