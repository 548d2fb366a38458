"""`converged` means a fit worth using: bad starts are left, and bad quotes and runaways named."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.calibration import problem

TRUE = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
STRIKE, MATURITY = np.tile(np.linspace(80, 120, 9), 3), np.repeat([0.1, 0.5, 1.0], 9)
UNITS, OUTLIER, RUNAWAY, POOR = 5, 6, 7, 8


def surface(model, strike=STRIKE, maturity=MATURITY):
    vols = jc.model_vol(model, strike, maturity, forward=100.0)
    return jc.Quotes(strike=strike, maturity=maturity, forward=100.0, implied_vol=vols)


@pytest.fixture(scope="module")
def exact():
    return surface(TRUE)


def with_vols(quotes, places, vols):
    changed = quotes.implied_vol.copy()
    changed[places] = vols
    return quotes.replace(implied_vol=changed)


def one_steep_expiry(years=0.01):
    """A smile with straight wings, which Heston nears as κT and σT grow without limit.

    At the default maturity no κ under 100 comes near, so κ cannot be held.
    """
    z = np.linspace(-0.3, 0.2, 11)
    vols = np.sqrt((0.002 + 0.025 * (np.sqrt(z**2 + 0.002) - 0.5 * z)) / years)
    return jc.Quotes(strike=100 * np.exp(z), maturity=years, forward=100.0, implied_vol=vols)


def unusable_fit(quotes, pattern, model=jc.Heston, **options):
    with pytest.warns(jc.AccuracyWarning, match=pattern) as caught:
        fit = jc.calibrate(model, quotes, **options)
    assert len(caught) == 1 and not fit.converged
    assert fit.message in str(caught[0].message) and fit.message in fit.summary(quotes)
    return fit


def test_a_start_that_leads_to_no_mean_reversion_still_gives_the_true_parameters(exact):
    fit = jc.calibrate(jc.Heston(0.001, 0.1, 0.001, 0.1, 0), exact)
    assert fit.converged
    assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(TRUE), rtol=1e-6)


def test_seeded_starts_over_many_decades_give_the_true_parameters(exact):
    rng = np.random.default_rng(0)
    for _ in range(20):
        start = jc.Heston(*10 ** rng.uniform([-5, -3, -5, -3], [1, 3, 1, 1]), rng.uniform(-1, 1))
        fit = jc.calibrate(start, exact)
        assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(TRUE), rtol=1e-5)


def test_a_successful_or_a_limited_search_prices_nothing_beyond_its_own_steps(exact, monkeypatch):
    models, price = [], problem.vols_with_slopes
    monkeypatch.setattr(problem, "vols_with_slopes", lambda *a: models.append(a[0]) or price(*a))
    noisy = exact.replace(implied_vol=exact.implied_vol + 0.002 * np.sin(np.arange(27.0)))
    fit = jc.calibrate(TRUE, noisy, bounds={"rho": (-0.69, 0)})
    assert fit.converged and fit.steps == len(models)
    assert max(model.sigma for model in models) < 0.8  # The class starts at 1.
    with pytest.warns(jc.AccuracyWarning, match="max_steps"):
        assert jc.calibrate(jc.Heston(0.001, 0.1, 0.001, 0.1, 0), exact, max_steps=3).steps == 3


def test_a_wild_vol_is_named(exact):
    fit = unusable_fit(
        with_vols(exact, 0, 3.0), r"quote 0 \(strike 80, maturity 0.1, vol 3\) is out"
    )
    assert fit.status == OUTLIER


@pytest.mark.parametrize("factor", [100, 3, 1.5, 0.5, 0.1])
def test_a_wrong_vol_is_named_wherever_it_is_and_in_any_order(exact, factor):
    rng = np.random.default_rng(int(10 * factor))
    for place in (8, *rng.choice(27, 2)):
        order = rng.permutation(27)
        quotes = with_vols(exact, place, factor * exact.implied_vol[place]).select(order)
        unusable_fit(quotes, rf"fit: quote {np.argmax(order == place)} \([^)]*\) is out of line")


def test_several_wild_vols_are_named_or_counted(exact):
    message = unusable_fit(with_vols(exact, [3, 4], 1.5), "are out of line").message
    assert "quote 3 (" in message and "quote 4 (" in message
    unusable_fit(with_vols(exact, [1, 8, 12, 20, 25], 1.5), "and 2 more are out of line")


@pytest.mark.parametrize("weight", [0, 1e-9])
def test_a_wild_vol_that_hardly_counts_does_no_harm(exact, weight):
    quotes = with_vols(exact, 0, 3.0).replace(weight=np.where(np.arange(27), 1, weight))
    fit = jc.calibrate(jc.Heston, quotes)
    assert fit.converged and fit.weighted_rmse < 1e-4 < 0.5 < fit.rmse


@pytest.mark.parametrize(
    ("column", "factor", "pattern"),
    [
        ("maturity", 365, "reach 365 years.*in days"),
        ("maturity", 52, "weeks"),
        ("maturity", 12, "months"),
        ("maturity", 1 / 365, "maturity in years"),
        ("implied_vol", 100, "in percent"),
        ("implied_vol", 1e4, "basis points"),
        ("implied_vol", 0.01, "implied_vol a decimal"),
        ("strike", 100, "strike and forward are in the same units"),
        ("forward", 0.01, "strike and forward are in the same units"),
    ],
)
def test_wrong_units_are_named(exact, column, factor, pattern):
    unusable_fit(exact.replace(**{column: factor * getattr(exact, column)}), pattern)


def test_a_wild_vol_among_thousands_is_named(market):
    quotes = jc.read_quotes(market / "spx_2020-03-20_vols.csv")
    unusable_fit(with_vols(quotes, 5000, 4.0), r"fit: quote 5000 \([^)]*\) is out of line")


def test_a_runaway_is_named_and_its_remedies_work():
    quotes = one_steep_expiry()
    fit = unusable_fit(quotes, r"kappa = .*ran off towards infinity.*fixed=.*bounds=")
    assert fit.status == RUNAWAY and fit.model.kappa > 100
    unusable_fit(quotes, "kappa = ", fit.model)
    unusable_fit(quotes, "kappa = ", bounds={"kappa": (0, 1e9)})
    for years, kappa in [(0.01, 20.0), (0.1, 2.0)]:
        quotes = one_steep_expiry(years)
        assert jc.calibrate(jc.Heston, quotes, bounds={"kappa": (None, 20)}).converged
        assert jc.calibrate(jc.Heston, quotes, fixed={"kappa": kappa}).converged


def test_a_runaway_that_costs_little_to_hold_is_held():
    fit = jc.calibrate(jc.Heston, one_steep_expiry(0.1))
    assert fit.converged and fit.held.kappa and fit.model.kappa < 100


def test_a_runaway_is_named_rightly_beside_a_fixed_parameter(exact):
    rising = exact.replace(implied_vol=exact.implied_vol * np.where(MATURITY == 1, 2, 1))
    fit = unusable_fit(rising, r"fit: theta = \S+ ran off", fixed={"v0": 0.02})
    assert f"theta = {fit.model.theta:.3g}" in fit.message


def test_a_fit_that_misses_an_expiry_by_far_says_where(exact):
    humped = exact.replace(implied_vol=exact.implied_vol * np.where(MATURITY == 0.5, 3, 1))
    bounds = {"theta": (0, 1), "kappa": (0, 10)}
    assert (
        unusable_fit(humped, "large part of the vols.*maturity 0.5", bounds=bounds).status == POOR
    )


@pytest.mark.parametrize(
    ("model", "years"),
    [
        (jc.Heston(0.2, 15.7, 0.075, 3.4, -0.5), [0.04, 0.2, 2]),
        (jc.Heston(0.7, 9.9, 0.15, 5.3, -0.74), [0.01, 0.1, 2]),
        (jc.Heston(4.0, 20, 1.2, 20, -0.3), [0.01, 0.1, 1]),
        (jc.Heston(0.04, 300, 0.09, 5, -0.7), [0.003, 0.01, 0.1]),
        (jc.Heston(0.04, 0.3, 0.05, 0.4, -0.8), [1, 10, 40]),
    ],
)
def test_valid_extreme_fits_do_not_warn(model, years):
    maturity = np.repeat(years, 9)
    strike = 100 * np.exp(np.sqrt(model.v0 * maturity) * np.tile(np.linspace(-2.5, 1.5, 9), 3))
    quotes = surface(model, strike, maturity)
    noise = 1 + np.random.default_rng(0).normal(0, 0.003, 27)
    fit = jc.calibrate(jc.Heston, quotes.replace(implied_vol=quotes.implied_vol * noise))
    assert fit.converged and fit.model.kappa == pytest.approx(model.kappa, rel=0.3)


def test_noise_is_no_outlier(exact):
    rng = np.random.default_rng(1)
    for _ in range(30):
        vols = exact.implied_vol * np.exp(rng.normal(0, 0.03, 27))
        assert jc.calibrate(
            jc.Heston, exact.replace(implied_vol=vols), fixed={"kappa": 2}
        ).converged


def test_a_saved_fit_carries_its_diagnosis_in_version_1(exact, tmp_path):
    path = tmp_path / "fit.json"
    days, wild = exact.replace(maturity=365 * MATURITY), with_vols(exact, [3, 20], 1.5)
    for quotes, steps in [(days, None), (days, 2), (wild, None), (one_steep_expiry(), None)]:
        fit = unusable_fit(quotes, "did not converge", max_steps=steps)
        fit.save(path)
        record, back = json.loads(path.read_text()), jc.Fit.load(path)
        assert (record["version"], record["converged"]) == (1, False)
        assert record["status"] == ("out_of_steps" if steps else "inaccurate")
        assert record["doubt"]["message"] == back.message == fit.message
        jax.tree.map(np.testing.assert_array_equal, back, fit)

    for key in record["doubt"].keys() - {"message"}:
        for bad in (None, "x", {}, -1, [9, 9, 9], [[1], [2, 3]]):
            path.write_text(json.dumps(record | {"doubt": record["doubt"] | {key: bad}}))
            with pytest.raises(ValueError, match="damaged"):
                jc.Fit.load(path)


def test_fits_from_before_the_new_fields_still_work(exact):
    new = jc.calibrate(jc.Heston, exact)
    names = [field.name for field in dataclasses.fields(jc.Fit)][:9]
    built, bare = jc.Fit(*(getattr(new, name) for name in names)), object.__new__(jc.Fit)
    vars(bare).update({name: getattr(new, name) for name in names})
    for old in (built, pickle.loads(pickle.dumps(bare))):
        assert old.summary(exact) == new.summary(exact) and np.isnan(old.weighted_rmse)
        assert jax.tree.map(lambda *both: np.stack(both), old, new).converged.all()


@pytest.mark.slow
def test_a_traced_fit_is_rescued_and_diagnosed_as_a_concrete_one(exact):
    start = jc.Heston(0.001, 0.1, 0.001, 0.1, 0)
    rising = exact.replace(implied_vol=exact.implied_vol * np.where(MATURITY == 1, 2, 1))
    days = [exact, with_vols(exact, 0, 3.0), exact.replace(maturity=365 * MATURITY), rising]
    fitted = jax.jit(lambda quotes: jc.calibrate(start, quotes))
    fits = [fitted(quotes) for quotes in days]
    assert [fit.status for fit in fits] == [0, OUTLIER, UNITS, RUNAWAY]
    assert [fit.converged for fit in fits] == [True, False, False, False]
    assert_allclose(jax.tree.leaves(fits[0].model), jax.tree.leaves(TRUE), rtol=1e-6)
    for fit, part in zip(fits[1:], ("quote 0 (strike 80,", "in days", "theta = "), strict=True):
        assert part in fit.message
