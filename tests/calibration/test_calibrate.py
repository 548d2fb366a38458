"""Fits with the default method. Most share one program: Heston on up to 128 quotes."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc

TRUE = jc.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
MATURITY = np.repeat(np.geomspace(7 / 365, 3, 8), 11)
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.tile(np.linspace(-4, 2.5, 11), 8))
FLAT = jc.Quotes(strike=STRIKE, maturity=MATURITY, forward=1.0, implied_vol=0.2)


def synthetic(model):
    return FLAT.replace(implied_vol=jc.model_vol(model, STRIKE, MATURITY, forward=1.0))


def noisy(seed):
    quotes, noise = synthetic(TRUE), np.random.default_rng(seed).normal(0, 0.003, len(STRIKE))
    return quotes.replace(implied_vol=quotes.implied_vol + noise)


def vector(model):
    return np.array(jax.tree.leaves(model))


def squared_points(fit):
    return np.sum((100 * fit.residuals) ** 2)


@pytest.fixture(scope="module")
def dax(market):
    return jc.read_quotes(market / "dax_2002-07-05_vols.csv")


@pytest.mark.parametrize("start", [jc.Heston, jc.Heston(0.1, 1, 0.1, 0.5, -0.5)])
def test_dax_heston_reaches_quantlibs_optimum(dax, start):
    fit = jc.calibrate(start, dax)
    assert fit.converged and fit.steps <= 15
    assert 177.23 <= squared_points(fit) <= 177.24
    assert not vector(fit.at_bound).any() and not vector(fit.undetermined).any()


def test_spx_heston_reaches_quantlibs_optimum_and_the_raw_file_fits_too(market):
    fit = jc.calibrate(jc.Heston, jc.read_quotes(market / "spx_2020-03-20_vols.csv"))
    assert fit.converged and fit.rmse <= 0.03765 and fit.steps <= 12
    assert jc.calibrate(jc.Heston, jc.read_quotes(market / "cboe_spx_2020-03-20.dat")).converged


def test_seeded_synthetic_surfaces_over_the_market_ranges_are_recovered():
    rng, exact = np.random.default_rng(4), 0
    for _ in range(100):
        positive = np.exp(rng.uniform(np.log([0.005, 0.1, 0.01, 0.1]), np.log([0.5, 10, 0.5, 3])))
        fit = jc.calibrate(jc.Heston, synthetic(jc.Heston(*positive, rng.uniform(-0.95, 0.5))))
        exact += bool(fit.converged and fit.rmse < 1e-6)
    assert exact >= 99


def test_residuals_and_rmse_are_those_of_the_returned_model():
    quotes = noisy(0).replace(weight=np.linspace(0, 2, len(STRIKE)))
    shuffled = quotes.select(np.random.default_rng(0).permutation(len(quotes)))
    fit = jc.calibrate(jc.Heston, shuffled)
    vols = jc.model_vol(fit.model, STRIKE, MATURITY, forward=1.0)
    assert_allclose(np.sort(fit.residuals), np.sort(vols - quotes.implied_vol), atol=1e-7)
    assert_allclose(fit.rmse, np.sqrt(np.mean((vols - quotes.implied_vol) ** 2)), rtol=1e-6)


def test_standard_errors_match_the_scatter_of_repeated_fits():
    fits = [jc.calibrate(TRUE, noisy(seed)) for seed in range(60)]
    scatter = np.std([vector(fit.model) for fit in fits], axis=0, ddof=1)
    assert_allclose(np.mean([vector(f.standard_errors) for f in fits], axis=0), scatter, rtol=0.3)


def test_weights_count_like_repeated_and_dropped_quotes():
    quotes, weight = noisy(1), np.arange(len(STRIKE)) % 3
    repeated = quotes.select(np.repeat(np.arange(len(quotes)), weight))
    weighted = jc.calibrate(jc.Heston, quotes.replace(weight=weight))
    assert_allclose(vector(weighted.model), vector(jc.calibrate(jc.Heston, repeated).model), 1e-5)


def test_bounds_hold_and_the_summary_names_them():
    from scipy.optimize import least_squares

    quotes = noisy(2)
    fit = jc.calibrate(jc.Heston, quotes, bounds={"rho": (-0.5, 0), "kappa": (None, 1.0)})
    reference = least_squares(
        lambda p: np.asarray(synthetic(jc.Heston(*p)).implied_vol - quotes.implied_vol),
        [0.04, 0.9, 0.06, 0.6, -0.4],
        bounds=([0.01, 0, 0.01, 0.1, -0.5], [1, 1, 1, 3, 0]),
        diff_step=1e-5,
    )
    assert fit.converged and fit.model.rho >= -0.5 and fit.model.kappa <= 1
    assert_allclose(vector(fit.model), reference.x, rtol=1e-3)
    assert vector(fit.at_bound).tolist() == (reference.active_mask != 0).tolist()
    assert np.isnan(fit.standard_errors.rho)
    assert "Ended on a bound: kappa, rho." in fit.summary()


@pytest.mark.parametrize("start", [jc.Heston(0, 0, 0.1, 0, 0), jc.Heston(2, 50, 1e-4, 0.01, -1)])
def test_a_start_on_the_edge_of_the_domain_leaves_it(start):
    fit = jc.calibrate(start, synthetic(TRUE))
    assert fit.converged
    assert_allclose(vector(fit.model), vector(TRUE), rtol=1e-5)


def test_a_local_minimum_on_the_edge_is_reported_as_such():
    # At ρ = 1, any σ > 0 tilts the smile the wrong way, and at σ = 0 nothing moves ρ.
    fit = jc.calibrate(jc.Heston(0, 0, 0.1, 0, 1), synthetic(TRUE))
    assert fit.rmse < 1e-6 or (fit.at_bound.sigma and fit.undetermined.rho)


def test_a_flat_surface_says_what_is_undetermined():
    fit = jc.calibrate(jc.Heston, FLAT)
    assert fit.converged and fit.rmse < 1e-7 and np.isfinite(vector(fit.model)).all()
    assert_allclose([fit.model.v0, fit.model.theta], 0.04, rtol=1e-4)
    assert fit.undetermined.kappa and fit.undetermined.rho and not fit.undetermined.v0
    assert "The quotes do not determine kappa" in fit.summary(FLAT)


@pytest.mark.parametrize("expiry", [1, 4, 7])
@pytest.mark.parametrize("noise", [False, True])
def test_a_single_expiry_says_what_is_undetermined(expiry, noise):
    quotes = (noisy(3) if noise else synthetic(TRUE)).select(slice(11 * expiry, 11 * expiry + 11))
    fit = jc.calibrate(jc.Heston, quotes)
    assert fit.converged and np.isfinite(vector(fit.model)).all()
    assert "The quotes do not determine" in fit.summary(quotes)


def test_one_quote_is_fitted_and_determines_nothing():
    with pytest.warns(jc.AccuracyWarning, match="fewer quotes than free parameters"):
        fit = jc.calibrate(jc.Heston, FLAT.select([50]))
    assert not fit.converged and fit.rmse < 1e-7 and vector(fit.undetermined).all()


def test_running_out_of_steps_is_not_converged_and_warns():
    with pytest.warns(jc.AccuracyWarning, match="max_steps"):
        fit = jc.calibrate(jc.Heston, noisy(0), max_steps=2)
    assert not fit.converged and fit.steps == 2 and "did not converge" in fit.summary()


def test_tol_means_the_default_method_at_that_tolerance():
    def fitted(**options):
        return jc.calibrate(jc.Heston, noisy(0), **options).residuals

    assert_array_equal(fitted(), fitted(method=jc.AdaptiveCOS(1e-8)))
    assert_array_equal(fitted(tol=1e-6), fitted(method=jc.AdaptiveCOS(1e-6)))
    assert 0 < np.abs(fitted(tol=1e-6) - fitted()).max() < 1e-4


@pytest.mark.parametrize("function", [jc.residuals, jc.objective])
def test_residuals_and_objective_take_tol_or_method(function):
    at = partial(function, TRUE, noisy(0))
    assert_array_equal(at(), at(method=jc.AdaptiveCOS(1e-8)))
    assert_array_equal(at(tol=1e-4), at(method=jc.AdaptiveCOS(1e-4)))
    assert np.any(at(tol=1e-4) != at())
    with pytest.raises(ValueError, match=r"tol.*method|method.*tol"):
        at(tol=1e-6, method=jc.AdaptiveCOS(1e-6))


def test_another_day_new_bounds_and_a_fresh_optimiser_compile_nothing(caplog):
    jc.calibrate(jc.Heston, noisy(0))
    tomorrow = noisy(1).select(slice(5, 70)).replace(weight=2.0)
    with jax.log_compiles():
        optimizer = jc.levenberg_marquardt()
        fit = jc.calibrate(jc.Heston, tomorrow, bounds={"sigma": (0, 4)}, optimizer=optimizer)
        jc.calibrate(fit.model, tomorrow, max_steps=50)
    assert not caplog.records


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("heston", {}, TypeError, "Model class or instance"),
        (TRUE.replace(rho=2), {}, ValueError, "rho must be"),
        (jc.Heston, {"fixed": {"kapa": 1}}, ValueError, "'kapa', but the parameters are v0, kappa"),
        (jc.Heston, {"fixed": {"rho": -1.5}}, ValueError, r"fixed\['rho'\] is -1.5"),
        (TRUE, {"fixed": {"v0": np.nan}}, ValueError, "v0"),
        (TRUE, {"fixed": {"v0": [0.1, 0.2]}}, ValueError, "one number"),
        (TRUE, {"fixed": ["v0"]}, TypeError, "dict"),
        (jc.Black(0.2), {"fixed": {"sigma": 0.2}}, ValueError, "nothing to fit"),
        (jc.Heston, {"fixed": {"kappa": np.inf}}, ValueError, "is inf, outside"),
        (TRUE, {"bounds": {"nu": (0, 1)}}, ValueError, "'nu'"),
        (TRUE, {"bounds": {"rho": (0, -0.9)}}, ValueError, "low must be below high"),
        (TRUE, {"bounds": {"v0": (-2, -1)}}, ValueError, "no room"),
        (TRUE, {"bounds": {"rho": 0.5}}, ValueError, "pair"),
        (TRUE, {"bounds": {"v0": (0, 1)}, "fixed": {"v0": 2}}, ValueError, "outside its bounds"),
        (TRUE, {"loss": "mse"}, ValueError, "loss must be"),
        (TRUE, {"optimizer": optax.lbfgs}, TypeError, "optimizer must be"),
        (
            TRUE,
            {"tol": 1e-6, "method": jc.AdaptiveCOS(1e-6)},
            ValueError,
            "tol.*method|method.*tol",
        ),
        (TRUE, {"tol": 0.0}, ValueError, "tol must"),
        (TRUE, {"method": "cos"}, TypeError, "method must"),
        (TRUE, {"max_steps": 0}, ValueError, "max_steps"),
        (TRUE, {"prior": jc.Black(0.2)}, TypeError, "prior must be a Heston"),
        (TRUE, {"prior": TRUE, "prior_weight": -1}, ValueError, "prior_weight"),
        (jc.Black(0.2), {"feller": True}, ValueError, "which Black lacks"),
        (
            TRUE,
            {"feller": True, "fixed": {"kappa": 1, "theta": 0.04, "sigma": 1}},
            ValueError,
            "rule out Feller",
        ),
    ],
)
def test_bad_arguments_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        jc.calibrate(model, FLAT, **options)


def test_bad_quotes_are_named():
    with pytest.raises(TypeError, match="read_quotes"):
        jc.calibrate(TRUE, "chain.csv")
    with pytest.raises(ValueError, match="weight 0"):
        jc.calibrate(TRUE, FLAT.replace(weight=0))
    with pytest.raises(ValueError, match="vmap"):
        jc.calibrate(TRUE, jax.tree.map(lambda x: np.stack([x, x]), FLAT))
