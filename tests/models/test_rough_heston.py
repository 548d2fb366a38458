"""Rough Heston against reference prices, Heston, a power series and the trapezoid rule."""

import json
import math
from pathlib import Path

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.independent import records

slow = pytest.mark.slow
RECORDS = json.loads((Path(__file__).parents[1] / "data" / "rough_heston.json").read_text())
ROUGH = jc.RoughHeston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.5, rho=-0.7, hurst=0.1)
STRIKES = np.array([0.7, 0.9, 1.0, 1.1, 1.3])


def power_series(parameters, w, maturity, terms=80):
    """ln E[e^(wy)] from h = Σ aₖ t^(kα), which converges for small w and T."""
    v0, kappa, theta, sigma, rho, hurst = parameters
    alpha, beta = hurst + mp.mpf(0.5), kappa - rho * sigma * w
    a, total = [0], 0
    for k in range(terms):
        f = (k == 0) * w * (w - 1) / 2 - beta * a[k] + sigma**2 / 2 * mp.fdot(a, a[::-1])
        a.append(f * mp.gamma(k * alpha + 1) / mp.gamma((k + 1) * alpha + 1))
        power = k * alpha + 1
        total += (v0 * f + kappa * theta * a[k]) * mp.mpf(maturity) ** power / power
    return total


def trapezoid(parameters, w, maturity, steps):
    """The same by the implicit product trapezoid rule, on steps that shrink towards t = 0."""
    v0, kappa, theta, sigma, rho, hurst = parameters
    alpha, beta, q = hurst + 0.5, kappa - rho * sigma * w, w * (w - 1) / 2
    t = maturity * np.linspace(0, 1, steps + 1) ** 3
    h, f = np.zeros((steps + 1, len(w)), complex), np.tile(q + 0j, (steps + 1, 1))
    for n in range(1, steps + 1):
        back, step = t[n] - t[:n], np.diff(t[: n + 1])
        with np.errstate(divide="ignore"):
            rise = -np.expm1((alpha + 1) * np.log1p(-step / back))
        means = back ** (alpha + 1) * rise / (step * math.gamma(alpha + 2))
        weights = -np.diff([t[n] ** alpha / math.gamma(alpha + 1), *means, 0])
        known, slope = weights[:n] @ f[:n] + weights[n] * q, 1 + weights[n] * beta
        h[n] = 2 * known / (slope + np.sqrt(slope**2 - 2 * weights[n] * sigma**2 * known))
        f[n] = q - beta * h[n] + sigma**2 / 2 * h[n] ** 2
    return np.trapezoid(v0 * f + kappa * theta * h, t, axis=0)


@jax.jit
def log_moments(model, w, maturity):
    return model.log_cf(-1j * w, maturity)


def draw(rng, harsh=False):
    """A model and a maturity from a day to ten years."""
    ends = [[0.005, 0.1, 0.01, 0.1, 1 / 365], [0.5, 10, 0.5, 2, 10]]
    ends = [[1e-4, 0.01, 1e-4, 0.1, 1 / 365], [1, 20, 1, 4, 10]] if harsh else ends
    *positive, maturity = np.exp(rng.uniform(*np.log(ends)))
    rho = rng.uniform(-0.99, 0.95) if harsh else rng.uniform(-0.95, 0.5)
    return jc.RoughHeston(*positive, rho, 0.5 * rng.uniform(0.02, 1) ** 2), maturity


def test_reference_prices():
    assert len(RECORDS) == 20
    for record in RECORDS:
        strike, maturity, market = record["strike"], record["maturity"], record["market"]
        model = jc.RoughHeston(**record["params"])
        found = jc.price_with_error(model, strike, maturity, call=record["call"], **market)
        assert found.converged
        assert found.error <= 1e-10 * max(market["spot"], strike)
        assert abs(found.value - record["value"]) <= found.error + record["within"]


@pytest.mark.parametrize(("hurst", "value"), [(0.5, 7.5402666), (0.02, 7.4595419)])
def test_the_call_at_both_ends_of_hurst(hurst, value):
    model = jc.RoughHeston(0.04, 1.5, 0.04, 0.3, -0.7, hurst)
    assert jc.price(model, 100.0, 1.0, forward=100.0) == pytest.approx(value, abs=5e-8)


def test_without_vol_of_vol_it_is_black_on_the_mittag_leffler_variance():
    model = ROUGH.replace(sigma=0.0)
    variance = float(power_series(jax.tree.leaves(model), mp.mpf(2), 0.5))
    expected = math.erf(math.sqrt(variance / 8))
    assert_allclose(jc.price(model, 1.0, 0.5, forward=1.0), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("hurst", [0.0, -0.1, 0.51, math.nan])
def test_hurst_outside_its_domain_is_named(hurst):
    with pytest.raises(ValueError, match=r"hurst (must be|> 0)"):
        jc.price(ROUGH.replace(hurst=hurst), 1.0, 1.0, forward=1.0)


@pytest.mark.parametrize("hurst", [1e-6, 0.1, 0.37])
def test_log_cf_against_the_power_series(hurst):
    model, w = ROUGH.replace(hurst=hurst), np.array([-1, 2, 0.5 + 2j, 1e-3j])
    with mp.workdps(25):
        expected = [complex(power_series(jax.tree.leaves(model), mp.mpc(x), 0.1)) for x in w]
    assert_allclose(log_moments(model, w, 0.1), expected, rtol=1e-12)


@slow
def test_log_cf_against_the_trapezoid_rule_out_to_the_ends_of_the_strip():
    rng, strip = np.random.default_rng(0), jax.jit(jc.RoughHeston.moment_strip)
    for _ in range(12):
        model, maturity = draw(rng)
        frequency = 1j / np.sqrt(model.v0 * maturity)
        w = np.array([*map(float, strip(model, maturity)), 0.5 + frequency, 8 * frequency])
        coarse, fine = (trapezoid(jax.tree.leaves(model), w, maturity, n) for n in (600, 1200))
        gap = abs(log_moments(model, w, maturity) - fine)
        assert np.all(gap <= abs(fine - coarse) + 1e-12)
        assert np.all(gap <= 1e-3 * abs(fine) + 1e-12)


@slow
@pytest.mark.parametrize("group", ["market", "stress", "limits"])
def test_at_one_half_it_is_heston(group):
    for record in records(group, model="Heston"):
        model, strikes = jc.RoughHeston(**record["params"], hurst=0.5), np.array(record["strikes"])
        found = jc.price_with_error(model, strikes, record["maturity"], forward=1.0, call=False)
        assert found.converged.all()
        assert np.all(found.error <= 1e-10 * np.maximum(strikes, 1))
        assert np.all(abs(found.value - np.array(record["puts"])) <= found.error + 2e-15)


@slow
@pytest.mark.parametrize("harsh", [False, True])
def test_the_series_and_the_tilted_contour_agree(harsh):
    rng = np.random.default_rng(1)
    for _ in range(10):
        model, maturity = draw(rng, harsh)
        deviation = np.sqrt(maturity * (model.v0 + model.theta) / 2)
        terms = (model, np.exp(deviation * np.linspace(-8, 5, 9)), maturity)
        series, contour = (
            jc.price_with_error(*terms, forward=1.0, method=method)
            for method in (jc.AdaptiveCOS(), jc.LordKahl())
        )
        assert series.converged.all() and contour.converged.all()
        assert np.all(abs(series.value - contour.value) <= series.error + contour.error)


@slow
def test_greeks_digitals_and_densities_against_differences_of_prices():
    def price(model=ROUGH, strike=STRIKES, maturity=0.5, spot=1.0):
        return jc.price(model, strike, maturity, spot=spot, method=jc.AdaptiveCOS(1e-12))

    def slope(function, h=5e-4):
        return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)

    found = jc.greeks(ROUGH, STRIKES, 0.5, spot=1.0)
    for name, value in vars(ROUGH).items():
        expected = slope(lambda h, n=name, x=value: price(ROUGH.replace(**{n: x + h})))
        assert_allclose(getattr(found.parameters, name), expected, atol=1e-7)
    assert_allclose(found.delta, slope(lambda h: price(spot=1 + h)), atol=1e-7)
    assert_allclose(found.theta, slope(lambda h: price(maturity=0.5 - h)), atol=1e-7)

    def at_vol(h):
        return price(ROUGH.replace(v0=(0.2 + h) ** 2))

    assert_allclose(found.vega, slope(at_vol), atol=1e-7)
    assert_allclose(found.volga, slope(lambda h: slope(lambda k: at_vol(h + k))), atol=1e-5)

    digital = jc.digital_price(ROUGH, STRIKES, 0.5, spot=1.0)
    assert_allclose(digital, slope(lambda h: price(strike=STRIKES - h)), atol=1e-7)
    assert_allclose(jc.density(ROUGH, np.log(STRIKES), 0.5), found.gamma / STRIKES, atol=1e-8)


@slow
def test_cumulants_against_the_power_series():
    with mp.workdps(30):
        taylor = mp.taylor(lambda s: power_series(jax.tree.leaves(ROUGH), s, 0.25), 0, 4)
    expected = [float(c) * math.factorial(n) for n, c in enumerate(taylor)]
    assert_allclose(jc.cumulants(ROUGH, 0.25), expected[1:], rtol=1e-10)


@slow
def test_the_curvature_in_hurst_passes_through_reverse_mode_and_vmap():
    def log_moment(hurst):
        return ROUGH.replace(hurst=hurst).log_cf(np.array([1.5j]), 0.1)[0].real

    hursts = np.array([0.01, 0.5])
    found = jax.jit(jax.vmap(jax.hessian(log_moment)))(hursts)
    with mp.workdps(30):
        others = jax.tree.leaves(ROUGH)[:-1]
        expected = [mp.diff(lambda x: power_series([*others, x], -1.5, 0.1), h, 2) for h in hursts]
    assert_allclose(found, np.array(expected, float), rtol=1e-8)


@pytest.mark.parametrize(
    "tol", [1e-4, *(pytest.param(tol, marks=slow) for tol in (1e-5, 1e-6, 1e-8))]
)
def test_a_loose_tolerance_is_met_on_a_coarser_mesh(tol):
    assert ROUGH._coarse_form(tol / 4)._meshes.used.nodes < ROUGH._meshes.used.nodes
    rng = np.random.default_rng(0)
    for _ in range(12):
        low, high = (0.005, 0.1, 0.01, 0.1, -0.95, 0.02), (0.3, 8, 0.2, 2, 0.2, 0.5)
        model, maturity = jc.RoughHeston(*rng.uniform(low, high)), rng.choice([0.02, 0.5, 4.0])
        result = jc.price_with_error(model, STRIKES, maturity, forward=1.0, tol=tol)
        exact = jc.price(model, STRIKES, maturity, forward=1.0)
        assert np.all(result.converged)
        assert np.all(abs(result.value - exact) <= result.error)


@slow
def test_greeks_at_a_loose_tolerance_are_within_it():
    model = jc.RoughHeston(0.02, 2.0, 0.05, 1.5, -0.8, 0.05)
    loose, exact = (jc.greeks(model, STRIKES, 0.25, forward=1.0, tol=tol) for tol in (1e-4, 1e-10))
    for found, expected in zip(*map(jax.tree.leaves, (loose, exact)), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
