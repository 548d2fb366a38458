"""Every contract under sums of models, and above all with jumps on known dates."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from tests.barrier_peers import black_knock_out
from tests.path_reference import call_and_scale, law_of, puts_on_two_dates, random_model
from tests.pricing.test_fitted_paths import SPX, Opaque
from tests.pricing.test_paths import scale
from tests.quadrature_peer import barrier_value, bermudan_value, normal_steps

slow = pytest.mark.slow
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.01}
STRIKES, MATURITY = np.array([90.0, 100.0, 110.0]), 0.5
UNIT = scale(STRIKES, MATURITY, **MARKET)
# One event is on a date, one is far smaller than a cell, one is at maturity and one is after it.
EVENTS = jc.Events([0.3, 0.13, 0.5, 2.0], [0.07, 0.003, 0.05, 0.2])
DATES = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
BLACK, KOU = jc.Black(0.2), jc.Kou(0.0, 1.5, 0.3, 20.0, 9.0)
# Without a vol of variance, finite differences solve Black's model.
CONSTANT_VARIANCE = jc.Heston(0.04, 1.0, 0.04, 0.0, 0.0)
STEPS = normal_steps(lambda t: 0.04 * t + np.sum(EVENTS.vols[EVENTS.times <= t] ** 2))


def converged(model, contract, call=False, strike=STRIKES, maturity=MATURITY, **keywords):
    keywords = MARKET | keywords
    result = jc.price_with_error(model, strike, maturity, call=call, contract=contract, **keywords)
    assert result.converged.all()
    return np.asarray(result.value)


def assert_within(found, expected, tol):
    assert np.all(np.abs(found - np.asarray(expected)) <= tol * UNIT), found - expected


def test_black_with_events_is_black_at_the_total_variance():
    maturity = np.array([0.1, 0.13, 0.3 - 1e-9, 0.3, 1.0])[:, None]
    included = np.array([0, 0.003**2, 0.003**2, 0.003**2 + 0.07**2, 0.003**2 + 0.07**2 + 0.05**2])
    root_time = np.sqrt(maturity)
    deviation = np.sqrt(0.04 * maturity + included[:, None])
    asset, cash = 100 * np.exp(-0.01 * maturity), STRIKES * np.exp(-0.05 * maturity)
    d1 = np.log(asset / cash) / deviation + deviation / 2
    in_asset, in_cash = asset * norm.cdf(d1), cash * norm.cdf(d1 - deviation)
    by_variance = asset * norm.pdf(d1) / (2 * deviation)

    found = jc.greeks(BLACK + EVENTS, STRIKES[None], maturity, **MARKET)
    expected = {
        "price": in_asset - in_cash,
        "delta": in_asset / 100,
        "gamma": 2 * by_variance / 100**2,
        "vega": by_variance * 2 * 0.2 * root_time**2,
        "rho": maturity * in_cash,
        "theta": 0.01 * in_asset - 0.05 * in_cash - 0.04 * by_variance,
    }
    for name, value in expected.items():
        assert_allclose(getattr(found, name), value, rtol=1e-7, atol=1e-8, err_msg=name)
    by_vols = 2 * by_variance[..., None] * EVENTS.vols * (EVENTS.times <= maturity[..., None])
    assert_allclose(found.parameters.vols, by_vols, atol=1e-7)
    assert not found.parameters.times.any()


@pytest.mark.parametrize("base", [BLACK, CONSTANT_VARIANCE], ids=["series", "grid"])
def test_dates_against_quadrature(base):
    tol = 1e-8 if base is BLACK else 1e-6
    bermudans = [bermudan_value(STEPS, DATES, k, MARKET, False, 0.1) for k in STRIKES]
    # The third of five even dates is 0.3 only to within rounding.
    assert_within(converged(base + EVENTS, jc.Bermudan(5)), bermudans, tol)
    terms = jc.Barrier(DATES, lower=88.0, upper=130.0, rebate=1.5)
    barriers = [barrier_value(STEPS, terms, k, MATURITY, MARKET, True, 0.1) for k in STRIKES]
    assert_within(converged(base + EVENTS, terms, call=True), barriers, tol)


def knock_out_with_one_event(strike, time, vol, upper):
    """An up-and-out call: absorbed Brownian motion, then the jump, then the closed form."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    top, drift, deviation = np.log(upper / 100), 0.04 - 0.02, 0.2 * np.sqrt(time)
    bottom = np.log(strike / 100) if time == MATURITY else -2.0

    def panel(low):
        return low + (top - low) * (nodes + 1) / 2, (top - low) / 2 * weights

    (before, d_before), (after, d_after) = panel(-2.0), panel(bottom)
    image = np.exp(2 * drift * top / 0.04) * norm.pdf(before - 2 * top, drift * time, deviation)
    survivors = d_before * (norm.pdf(before, drift * time, deviation) - image)
    mass = d_after * (norm.pdf(after[:, None] - before, -(vol**2) / 2, vol) @ survivors)
    spots = 100 * np.exp(after)
    values = spots - strike
    if time < MATURITY:
        rest = (strike, MATURITY - time, 0.05, 0.01, 0.2, None, upper, True)
        values = [black_knock_out(spot, *rest) for spot in spots]
    return np.exp(-0.05 * time) * mass @ values


@pytest.mark.parametrize(("time", "vol"), [(0.02, 0.1), (0.3, 0.07), (0.49, 0.02), (0.5, 0.06)])
@pytest.mark.parametrize("base", [BLACK, CONSTANT_VARIANCE], ids=["black", "heston"])
def test_an_event_can_jump_over_a_continuous_barrier(base, time, vol):
    tol = 1e-8 if base is BLACK else 1e-6
    expected = [knock_out_with_one_event(k, time, vol, 125.0) for k in STRIKES]
    found = converged(base + jc.Events([time], vol), jc.Barrier(upper=125.0), call=True)
    assert_within(found, expected, tol)


def american_put_on_a_lattice(events, steps):
    """Explicit differences on an even grid in ln S, with each event as a convolution."""
    dt = MATURITY / steps
    dx = 0.2 * np.sqrt(3 * dt)
    x = dx * np.arange(-int(2 / dx), int(2 / dx) + 1)
    tilt = (0.04 - 0.02) * dt / (2 * dx)
    one_step = np.exp(-0.05 * dt) * np.array([1 / 6 + tilt, 2 / 3, 1 / 6 - tilt])
    vols = {round(t / dt): vol for t, vol in zip(events.times, events.vols, strict=True)}
    value = payoff = np.maximum(100 - 100 * np.exp(x), 0)
    for step in range(steps, 0, -1):
        if vol := vols.get(step):
            value = np.convolve(value, dx * norm.pdf(-x, -(vol**2) / 2, vol), "same")
        value = np.maximum(np.convolve(value, one_step, "same"), payoff)
    return value[len(x) // 2]


@pytest.mark.parametrize(
    "base",
    [BLACK, CONSTANT_VARIANCE, Opaque(BLACK)],
    ids=["grid", "grid with a variance", "series"],
)
def test_american_against_a_lattice(base):
    events = jc.Events([0.0625, 0.3], [0.08, 0.05])
    coarse, fine = (american_put_on_a_lattice(events, steps) for steps in (4000, 8000))
    found = converged(base + events, jc.American(), strike=100.0)
    assert found == pytest.approx(2 * fine - coarse, abs=1e-5 * UNIT[1])


@pytest.mark.parametrize(
    "contract", [jc.Bermudan(DATES), jc.Barrier(DATES, lower=85.0), jc.American()], ids=repr
)
@pytest.mark.parametrize("jumps", [EVENTS, pytest.param(KOU + EVENTS, marks=slow)], ids=["", "kou"])
@slow
def test_both_methods_agree_under_a_fitted_variance(contract, jumps):
    tol = 2e-5 if contract == jc.American() else 2e-6
    by_series = jc.price_with_error(
        SPX + Opaque(jc.Black(0.0)) + jumps,
        *(STRIKES, MATURITY),
        **MARKET,
        call=False,
        contract=contract,
        tol=1e-5,
    )
    by_grid = converged(SPX + jumps, contract)
    assert_within(by_grid, by_series.value, tol + by_series.error / UNIT)


@pytest.mark.parametrize("name", ["Heston", "Kou", "PiecewiseHeston", "VarianceGamma"])
def test_forward_starts_and_geometric_means_of_random_sums(name):
    rng = np.random.default_rng(21)
    for _ in range(4):
        events = jc.Events([0.3, rng.uniform(0.01, 0.6)], rng.uniform(0.02, 0.15, 2))
        model = random_model(name, rng) + events
        for contract, strike in ((jc.ForwardStart(0.3), 1.03), (jc.Asian(5, True), 97.0)):
            expected, unit = call_and_scale(law_of(model), contract, strike, MATURITY, **MARKET)
            assert abs(converged(model, contract, True, strike) - expected) <= 1e-8 * unit


@pytest.mark.parametrize("base", [BLACK, jc.Heston(0.09, 2.0, 0.09, 0.5, -0.5)], ids=repr)
def test_arithmetic_mean_of_two_dates(base):
    model, dates = base + EVENTS, [0.3, 0.5]
    expected = np.exp(-0.05 * MATURITY) * puts_on_two_dates(law_of(model), dates, STRIKES, **MARKET)
    assert_within(converged(model, jc.Asian(dates)), expected, 1e-8 if base is BLACK else 1e-6)


@pytest.mark.parametrize(
    ("base", "contract"),
    [
        pytest.param(BLACK, jc.American(), marks=slow),
        (BLACK, jc.Bermudan(DATES)),
        pytest.param(BLACK, jc.Barrier(lower=85.0), marks=slow),
        pytest.param(SPX, jc.American(), marks=slow),
        pytest.param(jc.NIG(15.0, -4.0, 0.5), jc.American(), marks=slow),
    ],
    ids=repr,
)
def test_theta_keeps_events_in_the_calendar_and_their_vols_have_derivatives(base, contract):
    def value(passed=0.0, vol=0.07):
        model = base + jc.Events(np.array([0.05, 0.25]) - passed, [vol, 0.04])
        terms = jc.Bermudan(DATES - passed) if type(contract) is jc.Bermudan else contract
        keywords = {**MARKET, "call": False, "contract": terms, "tol": 2e-6}
        return float(jc.price_with_error(model, 105.0, MATURITY - passed, **keywords).value)

    model = base + jc.Events([0.05, 0.25], [0.07, 0.04])
    found = jc.greeks(model, 105.0, MATURITY, **MARKET, call=False, contract=contract)
    assert found.theta == pytest.approx((value(0.01) - value(-0.01)) / 0.02, rel=5e-3, abs=5e-3)
    by_vol = (value(vol=0.075) - value(vol=0.065)) / 0.01
    assert found.parameters.vols[0] == pytest.approx(by_vol, rel=5e-3)


@slow
@pytest.mark.parametrize("base", [BLACK, SPX, jc.NIG(15.0, -4.0, 0.5)], ids=repr)
def test_traced_events_give_the_concrete_values_and_gradients(base):
    keywords = {**MARKET, "call": False, "contract": jc.American()}

    def value(events):
        return jc.price(base + events, 105.0, MATURITY, **keywords)

    batch = [jc.Events([0.05, 0.25], [0.07, 0.0]), jc.Events([0.4, 0.9], [0.1, 0.05])]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(stacked)
    for events, found, by_vols in zip(batch, values, gradients.vols, strict=True):
        expected = jc.greeks(base + events, 105.0, MATURITY, **keywords)
        assert found == pytest.approx(float(expected.price), abs=2e-5 * UNIT[2])
        assert_allclose(by_vols, expected.parameters.vols, rtol=5e-3, atol=1e-6)


@slow
@pytest.mark.parametrize("seed", range(12))
def test_sweep_of_americans_by_both_methods(seed):
    rng = np.random.default_rng(seed)
    base = jc.Merton(rng.uniform(0.15, 0.5), rng.uniform(0, 1), -0.1, 0.15)
    maturity = float(rng.choice([0.05, 0.25, 1.0]))
    events = jc.Events(maturity * rng.uniform(0.01, 1.1, 3), rng.uniform(0, 0.12, 3))
    by_grid = converged(base + events, jc.American(), maturity=maturity)
    by_series = jc.price_with_error(
        Opaque(base) + events, STRIKES, maturity, **MARKET, call=False, contract=jc.American()
    )
    assert_within(by_grid, by_series.value, 1e-5 + np.maximum(by_series.error / UNIT, 1e-5))
