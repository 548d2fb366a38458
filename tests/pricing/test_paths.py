"""Bermudans, barriers, and Americans beyond Black, against independent values."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcos as jc
from tests.american_peers import quantlib_option
from tests.quadrature_peer import barrier_value, bermudan_value, merton_steps, normal_steps

RECORDS = json.loads((Path(__file__).parents[1] / "data" / "paths.json").read_text("utf-8"))
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
BLACK, MERTON = jc.Black(0.25), jc.Merton(0.2, 0.5, -0.1, 0.1)
HESTON = jc.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)  # Feller's condition is broken.
BATES = jc.Bates(0.04, 2.0, 0.05, 0.5, -0.6, 0.4, -0.1, 0.1)
STRIKES = np.array([85.0, 100.0, 120.0])
slow = pytest.mark.slow


class RisingVol(jc.Model):
    """Its increments are independent but not alike."""

    sigma: float
    independent_increments = True

    def log_cf(self, u, maturity):
        return -0.5 * self.sigma**2 * (maturity + maturity**2 / 2) * u * (u + 1j)


def heston_variance(time):
    return 0.03 * time + (0.08 - 0.03) * -np.expm1(-2 * time) / 2


WITH_DENSITY = {
    "black": (BLACK, normal_steps(lambda time: 0.25**2 * time), 1e-8),
    "merton": (MERTON, merton_steps(0.2, 0.5, -0.1, 0.1), 1e-8),
    "own": (RisingVol(0.2), normal_steps(lambda time: 0.04 * (time + time**2 / 2)), 1e-8),
    "heston": (jc.Heston(0.08, 2.0, 0.03, 0.0, 0.5), normal_steps(heston_variance), 1e-6),
}


def scale(strike, maturity, spot, rate, dividend=0.0):
    return np.maximum(spot * np.exp(-dividend * maturity), strike * np.exp(-rate * maturity))


def marked(record):
    quick = record["model"] in ("Black", "Merton") or record["terms"].get("dates") == 12
    return pytest.param(record, marks=[] if quick and record["model"] != "CGMY" else [slow])


@pytest.mark.parametrize("record", [*map(marked, RECORDS)], ids=range(len(RECORDS)))
def test_reference_values(record):
    model = getattr(jc, record["model"])(**record["params"])
    contract = getattr(jc, record["contract"])(**record["terms"])
    option = record["strike"], record["maturity"]
    result = jc.price_with_error(
        model, *option, **record["market"], call=record["call"], contract=contract
    )
    tol = 1e-5 if contract == jc.American() else 1e-6 if record["model"] == "Heston" else 1e-8
    assert result.converged
    assert result.error <= tol * scale(*option, **record["market"])
    assert abs(result.value - record["value"]) <= result.error + record["within"]


def random_dates(rng, maturity):
    inner = np.cumsum(rng.uniform(0.1, 0.25, 3)) * maturity
    return np.concatenate([[0.0] * (rng.random() < 0.3), inner, [maturity] * (rng.random() < 0.6)])


def random_market(rng):
    rate, dividend = rng.uniform(-0.05, 0.1, 2)
    return {"spot": 100.0, "rate": rate, "dividend": dividend}


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(i, marks=slow) for i in range(2, 12))])
@pytest.mark.parametrize("name", WITH_DENSITY)
def test_barriers_agree_with_quadrature(name, seed):
    (model, density, tol), rng = WITH_DENSITY[name], np.random.default_rng([seed, len(name)])
    # Some levels lie on the wrong side of the spot.
    lower, upper = 100 * np.exp(np.cumsum([rng.uniform(-0.3, 0.08), rng.uniform(0.1, 0.5)]))
    levels = [(lower, None), (None, upper), (lower, upper)][rng.integers(3)]
    maturity, call, market = rng.uniform(0.5, 1), bool(rng.integers(2)), random_market(rng)
    terms = random_dates(rng, maturity), *levels, bool(seed % 2), rng.choice([0, 3, -2, 150])
    option, contract = (rng.uniform(85, 115), maturity), jc.Barrier(*terms)
    result = jc.price_with_error(model, *option, **market, call=call, contract=contract)
    assert result.converged and result.error <= tol * scale(*option, **market)
    expected = barrier_value(density, contract, *option, market, call)
    assert abs(result.value - expected) <= result.error + 1e-9


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=slow) for i in range(1, 8))])
@pytest.mark.parametrize("name", WITH_DENSITY)
def test_bermudans_agree_with_quadrature(name, seed):
    (model, density, _), rng = WITH_DENSITY[name], np.random.default_rng([seed, len(name)])
    market, call, strike = random_market(rng), bool(seed % 2), rng.uniform(70, 140)
    if seed == 2:  # It has two boundaries.
        market, strike = {"spot": 100.0, "rate": -0.02, "dividend": -0.08}, 150.0
    dates = random_dates(rng, 1.0)
    contract = jc.Bermudan(dates)
    result = jc.price_with_error(model, strike, 1.0, **market, call=call, contract=contract)
    expected = bermudan_value(density, dates, strike, market, call)
    assert result.converged and abs(result.value - expected) <= result.error + 1e-9


@slow
def test_a_double_barrier_under_bates_agrees_with_simulation():
    rng, paths, dates = np.random.default_rng(0), 200_000, np.array([0.1, 0.35, 0.5])
    model, dt = BATES, 0.0025
    x, v, alive, paid = np.zeros(paths), np.full(paths, model.v0), True, 0.0
    drift = 0.03 - model.jump_intensity * np.expm1(model.jump_mean + model.jump_vol**2 / 2)
    for step in range(1, 201):
        (z, w, y), n = rng.normal(size=(3, paths)), rng.poisson(model.jump_intensity * dt, paths)
        spread = np.sqrt(np.maximum(v, 0) * dt)
        x += drift * dt - spread**2 / 2 + spread * (model.rho * z + np.sqrt(1 - model.rho**2) * w)
        x += n * model.jump_mean + np.sqrt(n) * model.jump_vol * y
        v += model.kappa * (model.theta * dt - spread**2) + model.sigma * spread * z
        if np.isclose(step * dt, dates).any():
            knocked = alive & ((x <= np.log(0.85)) | (x >= np.log(1.2)))
            paid, alive = paid - 2 * np.exp(-0.05 * step * dt) * knocked, alive & ~knocked
    paid += np.exp(-0.025) * alive * np.maximum(100 * np.exp(x) - 95, 0)
    value = jc.price(model, 95, 0.5, **MARKET, contract=jc.Barrier(dates, 85, 120, rebate=-2))
    assert abs(value - paid.mean()) < 4 * paid.std() / np.sqrt(paths)


@pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
@pytest.mark.parametrize("markets", [2, pytest.param(25, marks=slow)])
def test_americans_without_jumps_agree_with_quantlib(markets):
    rng, verdicts = np.random.default_rng(markets), []
    for _ in range(markets):
        sigma, days = rng.uniform(0.08, 0.6), int(rng.integers(20, 1100))
        market = {"rate": rng.uniform(0.01, 0.1), "dividend": rng.uniform(0, 0.06)}
        put = {"strike": 100.0, "maturity": days / 365, "call": False, "contract": jc.American()}
        grid = np.linspace(2, 100, 393)
        exercised = jc.price(jc.Black(sigma), spot=grid, **put, **market) <= 100 - grid + 1e-9
        boundary = grid[np.argmin(exercised)]
        for spot in (*boundary * rng.uniform(0.98, 1.04, 2), *rng.uniform(70, 130, 2)):
            result = jc.price_with_error(jc.Merton(sigma, 0, 0, 0.1), spot=spot, **put, **market)
            expected = quantlib_option(spot, 100, days, *market.values(), sigma, False).NPV()
            assert abs(result.value - expected) <= result.error + 1e-6
            verdicts.append(bool(result.converged))
    assert np.mean(verdicts) >= 0.9


MODELS = [
    MERTON,
    HESTON,
    *(
        pytest.param(model, marks=slow)
        for model in (
            jc.Kou(0.15, 1.0, 0.3, 20, 10),
            jc.NIG(15, -5, 0.5),
            jc.CGMY(1, 5, 10, 0.8),
            jc.VarianceGamma(0.2, -0.15, 0.1),
            BATES,
            RisingVol(0.2),
        )
    ),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_contracts_are_related_as_their_payoffs_are(model):
    rng = np.random.default_rng(len(repr(model)))
    terms = {"spot": 100.0, "rate": rng.uniform(0.02, 0.08), "dividend": rng.uniform(0.02, 0.08)}
    option = model, rng.uniform(92, 108, 2), rng.uniform(0.5, 1.0)
    terms["call"] = np.array([[False], [True]])

    def priced(contract):
        result = jc.price_with_error(*option, **terms, contract=contract)
        return np.asarray(result.value), np.asarray(result.error)

    def at_most(low, high):
        assert (low[0] <= high[0] + low[1] + high[1]).all()

    contracts = jc.European(), jc.Bermudan(1), jc.Bermudan(2), jc.Bermudan(4), jc.American()
    european, *early = map(priced, contracts)
    for pair in zip([european, *early], early, strict=False):
        at_most(*pair)
    assert (early[-1][0] > european[0] + 1e-2).any()
    out, came = (priced(jc.Barrier(3, 85, 125, knock_in)) for knock_in in (False, True))
    for same in (early[0], priced(jc.Barrier(1, lower=1e-3)), np.add(out, came)):
        at_most(same, european)
        at_most(european, same)


@pytest.mark.parametrize("contract", [jc.Bermudan(6), jc.Barrier(20, 90), jc.American()], ids=repr)
def test_heston_with_a_constant_variance_is_black(contract):
    models = jc.Heston(0.0625, 1.5, 0.0625, 0.0, -0.5), BLACK
    ours, black = (
        jc.price_with_error(model, 100, 1, **MARKET, call=False, contract=contract)
        for model in models
    )
    assert abs(ours.value - black.value) <= ours.error + black.error


@pytest.mark.parametrize("model", [jc.Black, lambda sigma: jc.Merton(sigma, 0, 0, 0.1)])
@pytest.mark.parametrize(
    ("sigma", "strike", "maturity", "market", "value"),
    [
        (0.03, 80, 3, {"spot": 100, "rate": -0.05}, 20),
        (0.001, 100, 180 / 365, {"spot": 100, "rate": 0.05, "dividend": 0.02}, 0.0006131),
        (0, 100, 1, {"spot": 90, "rate": 0.05}, 10),
    ],
)
def test_americans_that_broke_other_libraries(model, sigma, strike, maturity, market, value):
    terms = market | {"call": strike == 80, "contract": jc.American()}
    result = jc.price_with_error(model(sigma), strike, maturity, **terms)
    assert result.converged and abs(result.value - value) <= result.error + 5e-8


def test_without_volatility_the_path_is_known():
    still, market = jc.Black(0.0), {"spot": 100.0, "rate": 0.1}
    put = jc.price(still, [90, 120], 1, **market, call=False, contract=jc.Bermudan(4))
    assert_allclose(put, [0, 120 * np.exp(-0.025) - 100], atol=1e-6)
    call = jc.price(still, 100, 1, **market, contract=jc.Barrier(4, upper=[106, 115], rebate=2))
    assert_allclose(call, [2 * np.exp(-0.075), 100 - 100 * np.exp(-0.1)], atol=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
@pytest.mark.parametrize("width", [5e-3, 1e-4])
def test_a_narrow_corridor_is_resolved_or_missed(width):
    model, paths, rng = jc.VarianceGamma(0.2, 0.0, 1.0), 400_000, np.random.default_rng(0)
    clock = rng.gamma(1 / 60, size=(12, paths))
    drift = np.log(1 - 0.02) / 60
    x = np.cumsum(drift + 0.2 * np.sqrt(clock) * rng.normal(size=clock.shape), axis=0)
    rate = -60 * drift  # The paths that hardly jump then stay in the corridor.
    x += rate * np.arange(1, 13)[:, None] / 60
    paid = np.exp(-0.2 * rate) * (np.abs(x) < width).all(axis=0) * (100 * np.exp(x[-1]) - 90)
    contract = jc.Barrier(12, 100 * np.exp(-width), 100 * np.exp(width))
    result = jc.price_with_error(model, 90, 0.2, spot=100, rate=rate, contract=contract)
    assert paid.mean() > 0.1
    assert abs(result.value - paid.mean()) <= result.error + 4 * paid.std() / np.sqrt(paths)


def test_a_huge_variance_is_covered():
    option, terms = (jc.Black(1.5), 100, 30), MARKET | {"call": np.array([True, False])}
    result = jc.price_with_error(*option, **terms, contract=jc.Barrier(3, lower=0))
    assert np.all(result.converged)
    assert np.all(np.abs(result.value - jc.price(*option, **terms)) <= result.error)


def test_strikes_far_apart_each_get_their_own_accuracy():
    strikes = np.array([1e-3, 50, 99.9, 100, 200, 1e5])
    terms = MARKET | {"call": np.array([[False], [True]]), "contract": jc.Bermudan(5)}
    together = jc.price_with_error(jc.Black(0.01), strikes, 1e-3, **terms)
    alone = [jc.price(jc.Black(0.01), strike, 1e-3, **terms) for strike in strikes]
    assert np.all(together.converged)
    assert np.all(np.abs(together.value - np.hstack(alone)) <= 2 * together.error)


def test_today_and_expiry_are_exact():
    def price(contract, maturity, spot):
        return jc.price(BLACK, 100, maturity, spot=spot, rate=0.05, call=False, contract=contract)

    assert price(jc.Bermudan([0, 1]), 1, 50) == price(jc.Bermudan([0.0]), 1, 50) == 50
    assert price(jc.Bermudan([0.5, 1]), 1, 50) < 48
    assert_array_equal(price(jc.Bermudan(3), 0, [90, 110]), [10, 0])
    assert_array_equal(price(jc.Barrier(3, 80, rebate=2), 0, [80, 90, 110]), [2, 10, 0])
    assert_array_equal(price(jc.Barrier(3, 80, None, True, 2), 0, [80, 90]), [20, 2])
    assert price(jc.Barrier([0, 1], 80, rebate=-2), 1, 80) == -2


def test_a_missed_tolerance_warns_and_its_error_still_holds():
    model, contract = jc.VarianceGamma(0.12, -0.14, 0.9), jc.Barrier(1, lower=50)
    with pytest.warns(jc.AccuracyWarning, match="1 of the values missed"):
        result = jc.price_with_error(
            model, 100.12, 0.01, spot=100, contract=contract, method=jc.AdaptiveCOS(1e-12)
        )
    assert not result.converged
    assert abs(result.value - jc.price(model, 100.12, 0.01, spot=100)) <= result.error < 1e-2


@slow
def test_daily_variance_gamma_is_filtered_to_a_stated_error():
    option = jc.VarianceGamma(0.12, -0.14, 0.2), 100, 0.5
    loose, tight = (
        jc.price_with_error(*option, **MARKET, contract=jc.Barrier(126, 90), method=method)
        for method in (jc.AdaptiveCOS(1e-4), jc.AdaptiveCOS(1e-6))
    )
    assert abs(loose.value - tight.value) <= loose.error
    assert loose.terms < tight.terms


def test_arguments_and_levels_broadcast_and_new_ones_compile_nothing(caplog):
    def price(strike, maturity, call, dates, lower):
        contract = jc.Barrier(dates, lower, rebate=1.0)
        return jc.price(HESTON, strike, maturity, **MARKET, call=call, contract=contract)

    alone = price(120, 0.5, False, 4, 80)
    maturity, lower = np.array([[0.25], [0.5]]), np.array([90.0, 85.0, 80.0])
    with jax.log_compiles():
        table = price(STRIKES, maturity, np.array([True, False, False]), 4, lower)
        assert price(STRIKES[:2], 0.5, False, 4, 80).shape == (2,)
        listed = price(120, 0.5, False, [0.125, 0.25, 0.375, 0.5], 80)
        assert price(np.ones((0, 2)), 1, True, 7, 70).shape == (0, 2)
    assert not caplog.records
    assert_allclose([np.asarray(table)[1, 2], listed], alone, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Bermudan(0), "at least 1 of dates"),
        (lambda: jc.Bermudan([]), "at least 1 of dates"),
        (lambda: jc.Bermudan(0.5), "dates must be a whole count or a list"),
        (lambda: jc.Bermudan([0.5, 0.25]), "0.5 comes before 0.25"),
        (lambda: jc.Bermudan([-0.5, 0.25]), "dates must be finite and >= 0"),
        (lambda: jc.Bermudan([0.5, 1.5]), "must not pass maturity, got 1.5 after 1"),
        (lambda: jc.Barrier(12), "give lower, upper or both"),
        (lambda: jc.Barrier(12, 90, [120, 90]), "lower=90 and upper=90"),
        (lambda: jc.Barrier(12, -1), "lower must be"),
        (lambda: jc.Barrier(12, upper=np.nan), "upper must be"),
        (lambda: jc.Barrier(12, 80, rebate=np.inf), "rebate must be"),
        (lambda: jc.Barrier(12, 80, knock_in="in"), "knock_in must be True or False"),
        (lambda: jc.Barrier(12, [80, 90]), r"do not broadcast: .*'lower': \(2,\)"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        jc.price(BLACK, STRIKES, 1, **MARKET, contract=make())


def test_what_is_not_offered_is_named():
    class Undeclared(jc.Model):
        def log_cf(self, u, maturity):
            return -0.02 * maturity * u * (u + 1j)

    with pytest.raises(ValueError, match=r"not offered under Undeclared.*independent_increments"):
        jc.price(Undeclared(), 100, 1, **MARKET, contract=jc.Bermudan(4))
    with pytest.raises(ValueError, match="Barrier options need spot"):
        jc.price(BLACK, 100, 1, forward=100, contract=jc.Barrier(4, 80))
    with pytest.raises(ValueError, match="implied_vol is not offered for Bermudan"):
        jc.implied_vol(5, 100, 1, **MARKET, contract=jc.Bermudan(4))
