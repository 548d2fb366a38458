"""Parameters that the quotes do not determine are held, and a lack of quotes is reported."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from jaxcos.calibration.space import scalars
from jaxcos.cli import main
from tests.calibration.core import CHAINS, fits_by_expiry
from tests.calibration.test_usable import MATURITY, TRUE, surface, unusable_fit, with_vols
from tests.independent import TextbookHeston

DATA = Path(__file__).parents[1] / "data"
ONE_EXPIRY = DATA / "chains" / "one_expiry.csv"
TOO_FEW_QUOTES = 9


class Steps(jc.Model):
    """Lognormal: `base`, and a further vol in each of the first three years."""

    base: jc.Black
    vols: tuple[float, ...]

    def log_cf(self, u, maturity):
        variance = jnp.sum(self.vols**2 * jnp.clip(maturity - jnp.arange(3), 0, 1))
        return self.base.log_cf(u, maturity) - 0.5 * variance * u * (u + 1j)


@pytest.fixture(scope="module")
def smile():
    return jc.read_quotes(ONE_EXPIRY)


@pytest.fixture(scope="module")
def held_fit(smile):
    return jc.calibrate(jc.Heston, smile)


def flagged(flags):
    return [each.label for each in scalars(flags) if each.value]


def held_values(fit):
    return {name: getattr(fit.model, name) for name in flagged(fit.held)}


def is_ordinary(model, variance):
    ratios = np.array([model.v0, model.theta]) / variance
    return np.all((ratios > 0.1) & (ratios < 10)) and model.kappa < 100


def test_one_expiry_converges_to_ordinary_parameters(smile, held_fit):
    assert held_fit.converged and held_fit.weighted_rmse < 0.0015
    assert is_ordinary(held_fit.model, 0.13**2) and held_fit.model.kappa < 10
    assert flagged(held_fit.held) == flagged(held_fit.undetermined) == ["v0", "kappa"]
    assert "do not determine v0, kappa, so each was held" in held_fit.summary(smile)


def test_a_held_fit_is_the_fit_with_those_values_fixed(smile, held_fit):
    fixed = jc.calibrate(jc.Heston, smile, fixed=held_values(held_fit))
    assert not flagged(fixed.held)
    assert_allclose(jax.tree.leaves(held_fit.model), jax.tree.leaves(fixed.model), rtol=1e-5)
    errors = np.array(jax.tree.leaves(fixed.standard_errors))
    expected = np.where(errors == 0, np.nan, errors)
    assert_allclose(jax.tree.leaves(held_fit.standard_errors), expected, rtol=1e-4)


def test_seeded_noisy_smiles_are_fitted_as_well_as_by_the_model_that_made_them():
    rng = np.random.default_rng(0)
    for _ in range(12):
        variance, kappa, sigma, years = np.exp(rng.uniform([-4, -1, -1, -2.5], [-1, 2, 0.5, 1]))
        model = jc.Heston(variance, kappa, variance * rng.uniform(0.5, 2), sigma, -rng.random())
        strike = 100 * np.exp(np.sqrt(variance * years) * np.linspace(-2.5, 1.5, 15))
        quotes, noise = surface(model, strike, years), rng.normal(0, 0.002, 15)
        fit = jc.calibrate(jc.Heston, quotes.replace(implied_vol=quotes.implied_vol + noise))
        assert fit.converged and flagged(fit.held) and is_ordinary(fit.model, variance)
        assert fit.rmse < np.sqrt(np.mean(noise**2)) + 0.001


def test_an_exact_smile_stays_exact():
    fit = jc.calibrate(jc.Heston, surface(TRUE).select(MATURITY == 1))
    assert fit.converged and fit.rmse < 1e-6 and not flagged(fit.held)


def test_the_next_day_starts_cheaply_and_a_diverged_start_is_left(smile, held_fit):
    tomorrow = smile.replace(implied_vol=1.02 * smile.implied_vol)
    afresh = jc.calibrate(jc.Heston, tomorrow)
    warm = jc.calibrate(held_fit.model, tomorrow)
    diverged = jc.calibrate(jc.Heston(209, 3e4, 0.003, 3780, -0.67), tomorrow)
    assert warm.steps < afresh.steps
    for fit in (warm, diverged):
        assert fit.converged
        assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(afresh.model), rtol=1e-5)


def test_fixed_values_and_bounds_are_kept(smile):
    fit = jc.calibrate(jc.Heston, smile, fixed={"kappa": 3.0})
    assert fit.converged and fit.model.kappa == 3 and flagged(fit.held) in (["v0"], ["theta"])
    fit = jc.calibrate(jc.Heston, smile, bounds={"kappa": (10, None), "v0": (0.02, 0.03)})
    assert fit.converged and flagged(fit.held)
    assert 10 <= fit.model.kappa < 100 and 0.02 <= fit.model.v0 <= 0.03


def test_fellers_condition_is_kept(smile):
    fit = jc.calibrate(jc.Heston, smile, feller=True)
    assert fit.converged and flagged(fit.held) and not fit.held.sigma
    assert 2 * fit.model.kappa * fit.model.theta >= fit.model.sigma**2


def test_a_prior_leaves_nothing_to_hold_and_makes_up_for_missing_quotes(smile):
    for quotes in (smile, smile.select([10])):
        fit = jc.calibrate(jc.Heston, quotes, prior=TRUE)
        assert fit.converged and not flagged(fit.held)
    unusable_fit(smile.select([10]), "fewer quotes", prior=TRUE, prior_weight=0)


def test_a_prior_too_weak_to_determine_a_parameter_gives_its_held_value(smile):
    prior = jc.Heston(0.02, 12.0, 0.03, 1.5, -0.7)
    fit = jc.calibrate(jc.Heston, smile, prior=prior, prior_weight=1e-14)
    assert fit.converged and flagged(fit.held)
    assert all(value == getattr(prior, name) for name, value in held_values(fit).items())


def test_holding_does_not_hide_a_mistake_in_one_expiry(smile):
    for quotes, pattern in [
        (with_vols(smile, 14, 0.4), "quote 14 .* out of line"),
        (smile.replace(maturity=95.0), "in days"),
        (smile.replace(implied_vol=100 * smile.implied_vol), "in percent"),
    ]:
        assert not flagged(unusable_fit(quotes, pattern).held)


def test_entries_of_an_array_in_a_users_nested_model_are_held():
    vols = np.array([0.31, 0.29, 0.3, 0.28, 0.32, 0.3])
    quotes = jc.Quotes(strike=np.linspace(0.8, 1.2, 6), maturity=0.5, forward=1.0, implied_vol=vols)
    start = Steps(jc.Black(0.2), np.array([0.1, 0.2, 1e3]))
    fit = jc.calibrate(start, quotes, method=jc.COS(terms=64))
    assert fit.converged and fit.model.vols[1] == 0.2 and fit.model.vols[2] < 1
    assert flagged(fit.held) == ["vols[0]", "vols[1]", "vols[2]"]
    assert_allclose(np.hypot(fit.model.base.sigma, fit.model.vols[0]), vols.mean(), rtol=1e-6)


def test_a_parameter_with_no_effect_is_undetermined_on_a_bound_too():
    # The bounds on κ are so near 0 that θ hardly acts, and the quotes pull it to its upper bound.
    fit = jc.calibrate(TRUE, surface(TRUE), bounds={"kappa": (0, 1e-3), "theta": (0.05, 0.07)})
    assert fit.at_bound.theta and fit.undetermined.theta
    assert "on a bound, undetermined" in fit.summary()
    fit = jc.calibrate(TRUE, surface(TRUE), bounds={"theta": (0.01, 0.05)})
    assert fit.at_bound.theta and not fit.undetermined.theta


def test_fewer_quotes_than_free_parameters_are_reported_and_saved(smile, tmp_path):
    three = smile.replace(weight=np.isin(np.arange(len(smile)), [8, 14, 18]) * 1.0)
    fit = unusable_fit(three, "fewer quotes than free parameters.*at least 2 more")
    assert fit.status == TOO_FEW_QUOTES
    assert jc.calibrate(jc.Heston, three, fixed={"kappa": 2, "v0": 0.02}).converged

    fit.save(path := tmp_path / "fit.json")
    record = json.loads(path.read_text())
    # Released readers refuse a status or a doubt that they do not know.
    assert record["status"] == "inaccurate" and "doubt" not in record
    jax.tree.map(assert_array_equal, jc.Fit.load(path), fit)
    for bad in (0, None, "x", [1, 2], 2**40):
        path.write_text(json.dumps(record | {"missing_quotes": bad}))
        with pytest.raises(ValueError, match="damaged"):
            jc.Fit.load(path)


def test_held_flags_are_saved_and_pickled(held_fit, tmp_path):
    held_fit.save(path := tmp_path / "fit.json")
    for back in (jc.Fit.load(path), pickle.loads(pickle.dumps(held_fit))):
        jax.tree.map(assert_array_equal, back, held_fit)
        assert back.summary() == held_fit.summary()
    record = json.loads(path.read_text())
    for bad in (None, {}, record["parameters"], record["held"] | {"v0": [True, True]}):
        path.write_text(json.dumps(record | {"held": bad}))
        with pytest.raises(ValueError, match="damaged"):
            jc.Fit.load(path)


def test_a_fit_without_the_field_holds_nothing_and_stacks_with_one_that_does(held_fit):
    released = pickle.loads((DATA / "pickles_0.1.0.pkl").read_bytes())["pickles"]["converged fit"]
    built = dataclasses.replace(held_fit, held=None)
    for fit in (pickle.loads(released), jc.Fit.load(DATA / "fit_version_1.json"), built):
        assert type(fit.held) is jc.Heston and not flagged(fit.held)
    stack = jax.tree.map(lambda *both: np.stack(both), built, held_fit)
    assert stack.held.kappa.tolist() == [False, True]


def test_the_command_line_exits_with_0_for_one_expiry_and_1_for_too_few_quotes(capsys):
    assert main(["calibrate", str(ONE_EXPIRY), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["held"]["kappa"] and record["weighted_rmse"] < 0.0015
    assert main(["calibrate", str(ONE_EXPIRY), "--json", "--moneyness", "0.97:1.02"]) == 1
    assert "fewer quotes than free parameters" in json.loads(capsys.readouterr().out)["message"]


def test_float32_holds_too(smile):
    with jax.enable_x64(False):
        fit = jc.calibrate(jc.Heston, smile, tol=1e-5)
    assert fit.converged and fit.weighted_rmse < 0.0015
    assert flagged(fit.held) and is_ordinary(fit.model, 0.13**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "price"},
        {"loss": lambda vols, quotes: vols / quotes.implied_vol - 1},
        {"optimizer": optax.lbfgs(), "max_steps": 300},
        {"optimizer": optax.adam(0.05)},
    ],
    ids=["price", "function", "lbfgs", "adam"],
)
def test_other_losses_and_optimisers_hold(smile, options):
    fit = jc.calibrate(jc.Heston, smile, **options)
    assert fit.converged and fit.weighted_rmse < 0.0015
    assert flagged(fit.held) and is_ordinary(fit.model, 0.13**2)


@pytest.mark.slow
def test_traced_fits_hold_what_concrete_ones_do(smile):
    weights = [smile.weight, np.ones(len(smile)), np.arange(len(smile)) == 12]
    days = [smile.replace(weight=1.0 * weight) for weight in weights]
    stack = jax.tree.map(lambda *columns: np.stack(columns), *days)
    fits = jax.jit(jax.vmap(lambda quotes: jc.calibrate(jc.Heston, quotes)))(stack)
    assert fits.status.tolist() == [0, 0, TOO_FEW_QUOTES]
    for index, quotes in enumerate(days[:2]):
        traced = jax.tree.map(lambda x, index=index: x[index], fits)
        concrete = jc.calibrate(jc.Heston, quotes)
        assert flagged(traced.held) == flagged(concrete.held) != []
        assert_allclose(jax.tree.leaves(traced.model), jax.tree.leaves(concrete.model), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_are_those_of_the_fit_with_the_held_values_fixed(smile, held_fit):
    def parameters(shift, **options):
        vols = smile.implied_vol + shift * np.cos(np.arange(len(smile)) / 5)
        fit = jc.calibrate(jc.Heston, smile.replace(implied_vol=vols), **options)
        return jnp.stack(jax.tree.leaves(fit.model))

    fixed, h = held_values(held_fit), 1e-4
    bumped = (parameters(h, fixed=fixed) - parameters(-h, fixed=fixed)) / (2 * h)
    assert_allclose(jax.jit(jax.jacrev(parameters))(0.0), bumped, rtol=1e-3)


@pytest.mark.slow
def test_a_users_model_with_no_domain_or_guesses_gets_past_an_invalid_trial(market):
    chain = jc.read_quotes(market / "cboe_spy_2024-02-08.dat")
    fit = jc.calibrate(TextbookHeston, chain.select(np.round(365 * chain.maturity) == 71))
    assert fit.converged and flagged(fit.held) and fit.weighted_rmse < 0.004


@pytest.mark.slow
def test_nearly_every_real_expiry_converges_close_to_the_free_fit(market):
    passed = [passes for _, passes in fits_by_expiry(market)]
    assert len(passed) > 100 and np.mean(passed) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "free_rmse"),
    [
        (jc.Bates, "deribit_btc_2020-05-21.csv", 0.01883),
        (jc.PiecewiseHeston, "yfinance_spx_2026-03-16.csv", 0.00361),
        (jc.DoubleHeston, "cboe_spy_2024-02-08.dat", 0.00254),
    ],
)
def test_a_whole_chain_on_which_a_parameter_runs_off_converges(market, model, name, free_rmse):
    fit = jc.calibrate(model, jc.read_quotes(market / name, **CHAINS[name]))
    assert fit.converged and flagged(fit.held) and fit.weighted_rmse < free_rmse + 0.001
