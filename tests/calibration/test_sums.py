"""Fits of sums of models, with events above all."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.calibration.variance_steps import notes_on_steps
from tests.pricing.test_fitted_paths import Opaque

EARNINGS = Path(__file__).parents[1] / "data" / "chains" / "earnings_inside.csv"
HESTON = jc.Heston(0.09, 2.0, 0.11, 0.9, -0.5)
KOU = jc.Kou(0.0, 1.2, 0.3, 15.0, 7.0)
DAYS = np.array([4, 11, 18, 25, 46, 74, 109, 137, 200, 382])


def quotes_of(model, noise=0.0, seed=0):
    maturity = np.repeat(DAYS / 365, 9)
    strike = 100 * np.exp(0.3 * np.sqrt(maturity) * np.tile(np.linspace(-2, 2, 9), len(DAYS)))
    vols = np.asarray(jc.model_vol(model, strike, maturity, forward=100.0))
    vols = vols + noise * np.random.default_rng(seed).normal(size=len(vols))
    return jc.Quotes(strike=strike, maturity=maturity, forward=100.0, implied_vol=vols)


def test_earnings_are_named_and_then_fitted():
    quotes = jc.read_quotes(EARNINGS)
    summary = jc.calibrate(jc.Heston, quotes).summary(quotes)
    assert "between the expiries in 11 and 18 days" in summary and "--events" in summary
    fit = jc.calibrate(jc.Heston, quotes, events=["2025-01-20"])
    assert fit.model.times.tolist() == [14 / 365]
    assert fit.converged and fit.weighted_rmse < 0.003
    assert_allclose(fit.model.vols, [0.075], atol=0.002)
    assert fit.summary(quotes).startswith("Heston + Events fit") and "--events" not in fit.summary(
        quotes
    )


@pytest.mark.parametrize("seed", range(5))
def test_random_events_are_recovered_and_noted(seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(5, 25)
    events = jc.Events(np.array([first, first + 91]) / 365, rng.uniform(0.06, 0.14, 2))
    start = [jc.Heston, HESTON.replace(kappa=4.0)][seed % 2]
    fit = jc.calibrate(start, quotes_of(HESTON + events), events=events.times)
    assert_allclose(
        np.hstack(jax.tree.leaves(fit.model)), np.hstack(jax.tree.leaves(HESTON + events)), 1e-4
    )

    noisy = quotes_of(HESTON + events, 0.002, seed)
    before, after = DAYS[np.searchsorted(DAYS, first) + np.array([-1, 0])]
    assert (
        f"in {before} and {after} days"
        in notes_on_steps(
            np.asarray(jc.model_vol(HESTON, noisy.strike, noisy.maturity, forward=100.0))
            - noisy.implied_vol,
            noisy,
        )[0]
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_diffusion_or_one_stale_expiry_makes_no_step(seed):
    rng = np.random.default_rng(seed)
    v0, theta = rng.uniform(0.1, 0.8, 2) ** 2
    quotes = quotes_of(jc.Heston(v0, rng.uniform(0.5, 15), theta, 1.0, -0.6), 0.002, seed)
    is_stale = quotes.maturity == rng.choice(DAYS[1:-2]) / 365
    vols = quotes.implied_vol * np.where(is_stale, 0.93, 1)
    # Not even a flat model, which follows no term structure, gives a note.
    assert not notes_on_steps(0.3 - vols, quotes.replace(implied_vol=vols))


@pytest.mark.parametrize(
    "name",
    [
        "cboe_spx_2011-01-24.csv",
        "cboe_spx_2020-03-20.dat",
        "cboe_spy_2024-02-08.dat",
        "dax_2002-07-05_vols.csv",
        "spx_2020-03-20_vols.csv",
        "yfinance_spx_2026-03-16.csv",
    ],
)
def test_index_chains_have_no_steps(market, name):
    options = {"quote_date": "2026-03-16", "rate": 0.04, "dividend": 0.012} if "yf" in name else {}
    quotes = jc.read_quotes(market / name, **options)
    assert not notes_on_steps(0.2 - quotes.implied_vol, quotes)


def test_a_sum_of_classes_with_qualified_names():
    quotes = quotes_of(HESTON + KOU)
    options = {
        "fixed": {"kou.sigma": 0.0},
        "bounds": {"Heston.sigma": (0.1, 3), "heston.rho": (-1, 0)},
    }
    fit = jc.calibrate((jc.Heston, jc.Kou), quotes, **options)
    assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(HESTON + KOU), rtol=1e-3)
    assert "kou.sigma" in fit.summary() and fit.standard_errors.parts[1].sigma == 0

    feller = jc.calibrate(fit.model, quotes, feller=True, prior=fit, **options).model
    assert 2 * feller.kappa * feller.theta >= feller.parts[0].sigma ** 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HESTON + KOU, {"fixed": {"sigma": 0.5}}, r"write heston\.sigma or kou\.sigma"),
        (HESTON + KOU, {"bounds": {"kou.rho": (0, 1)}}, "but the parameters are v0"),
        (jc.Heston, {"events": [0.1, -0.2]}, "events must be finite and > 0"),
        ((jc.Heston, jc.Events), {}, "give them as events="),
        (HESTON + jc.Events([0.1], 0.05), {"events": [0.2]}, "has Events already"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        jc.calibrate(model, quotes_of(HESTON), **options)


def test_fits_of_sums_are_saved_and_pickled(tmp_path):
    fit = jc.calibrate(jc.Heston, quotes_of(HESTON + jc.Events([0.04], 0.07)), events=0.04)
    fit.save(tmp_path / "fit.json")
    for opened in (jc.Fit.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert (opened.model, opened.held, opened.summary()) == (fit.model, fit.held, fit.summary())
    with pytest.raises(ValueError, match=r"holds a heston\+events model, not a Heston"):
        jc.Fit.load(tmp_path / "fit.json", jc.Heston)


class Drift(jc.Model):
    sigma: float

    def log_cf(self, u, maturity):
        return -0.5 * self.sigma**2 * maturity * u * (u + 1j)


def test_a_users_part_needs_its_class_to_be_loaded(tmp_path):
    quotes = quotes_of(jc.Black(0.3) + jc.Events([0.04], 0.07))
    fit = jc.calibrate(Drift, quotes, events=[0.04])
    assert_allclose([fit.model.sigma, *fit.model.vols], [0.3, 0.07], rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match=r"use Fit.load\(path, Drift\)"):
        jc.Fit.load(tmp_path / "fit.json")
    assert jc.Fit.load(tmp_path / "fit.json", Drift).model == fit.model

    nested = jc.calibrate(Opaque(jc.Black(0.2)), quotes, events=[0.04], fixed={"inner.sigma": 0.3})
    assert_allclose(nested.model.vols, [0.07], rtol=1e-6)


@pytest.mark.slow
def test_a_traced_fit_of_events_is_differentiable_by_the_quotes():
    quotes = quotes_of(jc.Black(0.3) + jc.Events([0.04], 0.07), 0.002)

    def move(vols, time):
        return jc.calibrate(jc.Black, quotes.replace(implied_vol=vols), events=[time]).model.vols[0]

    bump = 1e-4 * (quotes.maturity > 0.04)
    value, slope = jax.jit(jax.value_and_grad(move))(quotes.implied_vol, 0.04)
    up, down = (move(quotes.implied_vol + side * bump, 0.04) for side in (1, -1))
    assert_allclose([value, slope @ bump], [(up + down) / 2, (up - down) / 2], rtol=1e-4)
