"""Prices of options on two assets: references, identities, limits and bad terms."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcos as jc
from tests import two_asset_references as exact
from tests.engine.test_concrete import programs_lowered
from tests.two_asset_references import CommonJumps, OwnBlack

RECORDS = json.loads((Path(__file__).parents[1] / "data" / "two_assets.json").read_text())
BLACK = jc.TwoAssetBlack(0.2, 0.1, 0.5)
HESTON = jc.TwoAssetHeston(0.04, 1.5, 0.06, 0.6, 1.0, 0.8, 0.5, -0.7, -0.5)
SPREAD, MEAN, BEST, WORST = jc.Basket((1, -1)), jc.Basket((0.5, 0.5)), jc.BestOf(), jc.WorstOf()
SPOTS = (100.0, 96.0)


def priced(model, contract, strike=2.0, maturity=1.0, spot=SPOTS, **keywords):
    result = jc.price_with_error(model, strike, maturity, spot=spot, contract=contract, **keywords)
    return jax.tree.map(np.asarray, result)


def assert_honest(result, expected, within=1e-11):
    assert np.all(result.converged)
    assert np.all(abs(result.value - expected) <= result.error + within)


def random_heston(rng):
    rho_1, rho_2 = rng.uniform(-0.8, 0.3, 2)
    rho_12 = rho_1 * rho_2 + rng.uniform(-0.9, 0.9) * np.sqrt((1 - rho_1**2) * (1 - rho_2**2))
    variance = rng.uniform([0.02, 1, 0.03, 0.1], [0.1, 4, 0.1, 0.7])
    return jc.TwoAssetHeston(*variance, *rng.uniform(0.6, 1.4, 2), rho_12, rho_1, rho_2)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("TwoAssetBlack", jc.TwoAssetBlack),
        pytest.param("TwoAssetBlack", OwnBlack, marks=pytest.mark.slow),
        ("TwoAssetHeston", jc.TwoAssetHeston),
    ],
)
def test_reference_records(name, kind):
    records = [record for record in RECORDS if record["model"] == name]
    assert len(records) > 10
    for r in records:
        contract, market = getattr(jc, r["contract"])(**r["terms"]), r["market"]
        result = priced(
            kind(**r["params"]), contract, r["strike"], r["maturity"], **market, call=r["call"]
        )
        assert_honest(result, r["value"], r["within"])
        assert result.error <= 1e-8 * max(*market["spot"], r["strike"])


@pytest.mark.parametrize("kind", [jc.TwoAssetBlack, OwnBlack])
@pytest.mark.parametrize(
    ("parameters", "spot", "strike", "value"),
    [((0.1, 0.15, 0.3), 109.998, 5, 8.698257), ((0.2, 0.25, 0.5), 100, -120, 114.148722)],
)
def test_spreads_that_broke_other_libraries(kind, parameters, spot, strike, value):
    market = {"spot": (spot, 100), "rate": 0.05, "dividend": (0.05, 0.05)}
    assert_honest(priced(kind(*parameters), SPREAD, strike, **market), value, 5e-7)


def test_random_lognormal_options_with_their_limits():
    rng = np.random.default_rng(0)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    for _ in range(60):
        vols = [pick(0, 1e-4, 1.2, *rng.uniform(0.05, 0.6, 4)) for _ in range(2)]
        parameters = vols[0], pick(*vols, vols[1]), pick(1, -1, 0.9999, *rng.uniform(-1, 1, 3))
        maturity, call = pick(1 / 365, 30, *rng.uniform(0.1, 5, 4)), pick(True, False)
        moves = 0.3 * np.sqrt(maturity) * rng.normal(size=2)
        spot, weights = (
            (100, 100 * np.exp(moves[0])),
            pick((0, 1), (-1, 0), *rng.normal(size=(4, 2))),
        )
        contract, strike = pick(
            (jc.Basket(weights), np.dot(weights, spot) + 100 * moves[1]),
            (SPREAD, pick(0, 1e-6, 50 * moves[1])),
            (pick(BEST, WORST), pick(0, 100, 100 * np.exp(moves[1]))),
        )
        expected = exact.lognormal(OwnBlack(*parameters), contract, strike, maturity, spot, call)
        for kind in (jc.TwoAssetBlack, OwnBlack):
            result = priced(kind(*parameters), contract, strike, maturity, spot, call=call)
            assert_honest(result, expected)


@pytest.mark.parametrize("contract", [SPREAD, MEAN, BEST, WORST])
def test_nothing_moves(contract):
    """With no vol or no time, and on the payoff's kinks too."""
    second, strike = np.array([[100.0], [90.0]]), np.array([0.0, 10.0, 95.0, 100.0])
    level = {SPREAD: 100 - second, MEAN: 50 + second / 2, BEST: 100 + 0 * second, WORST: second}
    still = [jc.TwoAssetBlack(0, 0, 0.3), HESTON.replace(v0=0, theta=0)]
    for model, maturity in [*((model, 1.0) for model in still), (HESTON, 0.0)]:
        result = priced(model, contract, strike, maturity, (100, second))
        assert_honest(result, np.maximum(level[contract] - strike, 0))


@pytest.mark.parametrize("rho", [-1, 0.3, 1])
def test_heston_without_vol_of_vol_is_lognormal(rho):
    model = HESTON.replace(sigma=0, rho_12=rho, rho_2=-0.7 * rho)
    vol = np.sqrt(0.06 - 0.02 * -np.expm1(-1.5) / 1.5)
    for contract, strike in [(SPREAD, -3), (MEAN, 100), (BEST, 105), (WORST, 90)]:
        expected = exact.lognormal(OwnBlack(vol, 0.8 * vol, rho), contract, strike, 1, SPOTS)
        assert_honest(priced(model, contract, strike), expected)


def test_heston_against_the_transform_of_the_payoff():
    model = HESTON.replace(sigma=0.4)
    moment = functools.partial(exact.heston_log_moment, model, 2.0)
    expected = exact.basket_put(moment, 190, SPOTS, step=0.12, reach=60)
    assert_honest(priced(model, jc.Basket((1, 1)), 190, 2.0, call=False), expected, 1e-8)
    # With the first asset as the numeraire, a spread is such a put too.
    expected = exact.basket_put(
        lambda w2, cash: moment(1 - w2 - cash, w2), 100, (96, 10), step=0.12, reach=60
    )
    assert_honest(priced(model, SPREAD, 10, 2.0), expected, 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_identities_under_heston(seed):
    rng = np.random.default_rng(seed)
    model, maturity, strike = random_heston(rng), rng.uniform(0.1, 3), rng.uniform(80, 120)
    rate, *dividend = rng.uniform(-0.01, 0.06, 3)
    discount = np.exp(-rate * maturity)
    forwards = SPOTS * np.exp((rate - np.array(dividend)) * maturity)
    sides = np.array([True, False])

    def value(contract, strike):
        result = priced(model, contract, strike, maturity, rate=rate, dividend=dividend, call=sides)
        assert result.converged.all()
        return result.value

    def european(model, strike, forward):
        return jc.price(model, strike, maturity, forward=forward, discount=discount, call=sides)

    close = functools.partial(assert_allclose, rtol=0, atol=1e-6)
    first = european(exact.marginal(model, model.scale_1, model.rho_1), strike, forwards[0])
    second = european(exact.marginal(model, model.scale_2, model.rho_2), strike, forwards[1])
    close(value(BEST, strike) + value(WORST, strike), first + second)
    close(value(jc.Basket((1, 0)), strike), first)
    close(value(jc.Basket((0, -1)), -strike), second[::-1])

    weights = rng.normal(size=2)
    call, put = value(jc.Basket(weights), weights @ forwards + 5)
    close(call - put, -5 * discount)

    # Margrabe: with the second asset as the numeraire, the ratio follows Heston's model.
    one, two = model.scale_1, model.scale_2
    scale = np.sqrt(one**2 + two**2 - 2 * model.rho_12 * one * two)
    kappa = model.kappa - model.sigma * model.rho_2 * two
    tilted = model.replace(kappa=kappa, theta=model.kappa * model.theta / kappa)
    ratio = exact.marginal(tilted, scale, (model.rho_1 * one - model.rho_2 * two) / scale)
    exchange = european(ratio, forwards[1], forwards[0])
    close(value(SPREAD, 0), exchange)
    close(-np.diff(value(BEST, strike)), discount * (forwards[1] - strike) + exchange[0])


@pytest.mark.parametrize("rho", [-1, -0.7, 1])
def test_twins_are_one_asset(rho):
    twins = HESTON.replace(sigma=0.3, scale_2=1, rho_12=1, rho_1=rho, rho_2=rho)
    expected = jc.price(exact.marginal(twins, 1, rho), 100, 1, spot=100)
    for contract in (MEAN, BEST, WORST):
        assert_honest(priced(twins, contract, 100, spot=(100, 100)), expected, 1e-8)


def test_a_spread_with_no_strike_is_margrabes():
    rng = np.random.default_rng(1)
    for one, two, rho, second in rng.uniform([0, 0, -1, 70], [0.8, 0.8, 1, 130], (20, 4)):
        expected = exact.black_call(100, second, np.sqrt(one**2 + two**2 - 2 * rho * one * two))
        result = priced(jc.TwoAssetBlack(one, two, rho), SPREAD, 0, spot=(100, second))
        assert_honest(result, expected)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
def test_the_tolerance_can_be_set(tol):
    moment = functools.partial(exact.heston_log_moment, model := HESTON.replace(sigma=0.2), 1.0)
    expected = exact.basket_put(moment, 100, (50, 48), step=0.25, reach=70, damping=1.5)
    result = priced(model, MEAN, 100, call=False, method=jc.AdaptiveCOS(tol))
    assert_honest(result, expected)
    assert result.error <= 100 * tol


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(jc.AccuracyWarning, match="1 of the values"):
        result = priced(BLACK, SPREAD, method=jc.AdaptiveCOS(1e-20))
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        (0.2, 0.1, 0.5, 1, -0.2, -0.1),
        (0.2, 0.1, 0.5, 1e-5, -5, -3),  # A rare crash, far outside the diffusion's range.
        (0.02, 0.02, 0, 20, -0.3, 0.2),  # φ dies away and returns.
    ],
)
def test_a_users_model_with_jumps(parameters):
    model, intensity, jumps = CommonJumps(*parameters), parameters[3], np.array(parameters[4:])
    counts = np.arange(stats.poisson.isf(1e-14, intensity) + 1)
    forwards = SPOTS * np.exp(counts[:, None] * jumps - intensity * np.expm1(jumps))
    for contract, strike in [(SPREAD, 2), (BEST, 100)]:
        values = [exact.lognormal(model, contract, strike, 1, pair) for pair in forwards]
        assert_honest(
            priced(model, contract, strike), stats.poisson.pmf(counts, intensity) @ values
        )


class Careless(OwnBlack):
    """It is 0/0 where φ is 1, and its phase may wrap as a logarithm's does."""

    wraps: float

    def log_cf(self, u1, u2, maturity):
        right = OwnBlack(self.sigma_1, self.sigma_2, self.rho).log_cf(u1, u2, maturity)
        wrapped = right.real + 0.1j * jnp.angle(jnp.exp(10j * right.imag))
        return jnp.where(self.wraps > 0, wrapped, right * (abs(right) ** 0.5) ** 2 / abs(right))


@pytest.mark.slow
def test_a_careless_formula():
    model = Careless(0.5, 0.4, 0.3, wraps=False)
    expected = exact.lognormal(model, BEST, 100, 2, SPOTS)
    assert_honest(priced(model, BEST, 100, 2), expected)
    with pytest.warns(jc.AccuracyWarning, match="Careless.log_cf jumps at u = "):
        result = priced(model.replace(wraps=True), BEST, 100, 2)
    assert 1e-3 < abs(result.value - expected) <= result.error


def test_each_entry_of_a_pair_broadcasts():
    first, strike, call = np.array([100.0, 101.0]), np.array([[-1.0], [2], [300]]), [True, False]
    found = priced(BLACK, SPREAD, strike, spot=(first, 96), call=call).value
    for (i, j), value in np.ndenumerate(found):
        expected = exact.lognormal(BLACK, SPREAD, strike[i, 0], 1, (first[j], 96), call[j])
        assert value == pytest.approx(expected, abs=1e-10)
    assert priced(BLACK, BEST, np.zeros((0, 3))).value.shape == (0, 3)


@pytest.mark.parametrize("model", [BLACK, HESTON])
def test_new_values_shapes_and_contracts_compile_nothing(model):
    priced(model, SPREAD)
    other = jax.tree.map(lambda x: 0.9 * x, model)
    with programs_lowered() as lowered:
        for contract in (jc.Basket((0.3, 2)), BEST, WORST):
            priced(other, contract, [90, 100, 110], [[0.5], [2]], rate=0.03, dividend=(0, 0.01))
            priced(other, contract, 100, spot=(99, [98, 97]), method=jc.AdaptiveCOS(1e-6))
    assert not lowered


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": HESTON.replace(rho_12=-0.9)}, "correlations that can hold together: rho_12"),
        ({"model": BLACK.replace(rho=1.2)}, "parameter rho must be"),
        ({"model": jc.Black(0.2)}, "not offered under Black, which is a model of one asset"),
        ({"contract": jc.European()}, "model of two assets.*WorstOf under every two-asset model"),
        ({"contract": jc.Bermudan(4)}, "model of two assets"),
        ({"spot": 100.0}, "spot must be a pair"),
        ({"spot": (100.0, -1.0)}, r"spot\[1\] must be finite and > 0"),
        ({"dividend": (0.0, 0.0, 0.0)}, "dividend must be a pair"),
        ({"spot": None, "forward": SPOTS}, r"need spot=\(S1, S2\)"),
        ({"spot": (np.ones(2), np.ones(3))}, "do not broadcast"),
        ({"strike": np.nan}, "strike must be finite"),
        ({"strike": -1.0, "contract": BEST}, "strike must be finite and >= 0"),
        ({"method": jc.COS()}, "prices only European options"),
    ],
)
def test_bad_terms_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        priced(**{"model": BLACK, "contract": SPREAD} | changes)


@pytest.mark.parametrize("weights", [1.0, (1, 2, 3), (1, np.inf)])
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="weights must be"):
        jc.Basket(weights)


def test_a_forgotten_drift_is_named():
    class Driftless(jc.TwoAssetModel):
        def log_cf(self, u1, u2, maturity):
            return -0.02 * maturity * (u1 * (u1 + 1j) + u2 * u2)

    with pytest.raises(ValueError, match=r"Driftless.log_cf has φ\(0, −i\) = 1.02"):
        priced(Driftless(), SPREAD)


def test_functions_of_one_asset_refuse_two():
    quotes = jc.Quotes(strike=[90, 100, 110], maturity=1.0, forward=100.0, implied_vol=0.2)
    calls = [
        lambda: jc.calibrate(jc.TwoAssetBlack, quotes),
        lambda: jc.calibrate(HESTON, quotes),
        lambda: jc.residuals(BLACK, quotes),
        lambda: jc.objective(BLACK, quotes),
        lambda: jc.density(BLACK, 0.0, 1.0),
        lambda: jc.digital_price(BLACK, 1.0, 1.0, forward=1.0),
        lambda: jc.model_vol(BLACK, 1.0, 1.0, forward=1.0),
        lambda: jc.cumulants(BLACK, 1.0),
        lambda: jc.analytic_cumulants(BLACK, 1.0),
        lambda: jc.truncation_range(BLACK, 1.0),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="is a model of two assets"):
            call()
    with pytest.raises(ValueError, match="no implied vol"):
        jc.implied_vol(5.0, 2.0, 1.0, spot=SPOTS, contract=SPREAD)


@pytest.mark.parametrize("contract", [SPREAD, MEAN, BEST, WORST], ids=repr)
@pytest.mark.parametrize("rho", [0.5, -0.999])
def test_strikes_that_share_a_series_are_each_right(contract, rho):
    """Without a vol of vol the assets are lognormal, for which another solver is exact."""
    heston = jc.TwoAssetHeston(0.04, 1.0, 0.04, 0.0, 1.0, 0.5, rho, 0.0, 0.0)
    rng = np.random.default_rng(0)
    strike = rng.uniform(-15, 25, 70) if contract is SPREAD else rng.uniform(60, 140, 70)
    strike[:3] = 0.0, 1e-4, strike[9]
    maturity, call = rng.choice([0.02, 1.5], 70), rng.random(70) < 0.5
    expected = priced(BLACK.replace(rho=rho), contract, strike, maturity, call=call, tol=1e-12)
    assert_honest(priced(heston, contract, strike, maturity, call=call), expected.value, 1e-9)


def test_a_strip_of_strikes_has_one_series():
    strip = priced(HESTON, MEAN, np.linspace(80, 120, 50))
    assert len(set(strip.terms)) == 1
    for i in 0, 20, 49:
        alone = priced(HESTON, MEAN, np.linspace(80, 120, 50)[i], tol=1e-11)
        assert abs(strip.value[i] - alone.value) <= strip.error[i] + alone.error


@pytest.mark.slow
@pytest.mark.parametrize("contract", [SPREAD, WORST], ids=repr)
def test_derivatives_of_strikes_that_share_a_series(contract):
    heston = jc.TwoAssetHeston(0.04, 1.0, 0.04, 0.0, 1.0, 0.5, 0.5, 0.0, 0.0)
    strike = np.linspace(-2, 12, 8) if contract is SPREAD else np.linspace(80, 110, 8)
    spot = np.linspace(95, 105, 8), 96.0

    def derivatives(model):
        def total(strike):
            return jc.price(model, strike, 1.0, spot=spot, contract=contract).sum()

        greeks = jc.greeks(model, strike, 1.0, spot=spot, rate=0.03, contract=contract)
        return jax.grad(total)(strike), greeks.delta, greeks.gamma, greeks.theta, greeks.rho

    for found, expected in zip(derivatives(heston), derivatives(BLACK), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("scale", np.array([[1e-2, 1e4], [1e4, 1e-2]]))
def test_greeks_of_options_that_share_a_series_at_unlike_scales(scale):
    heston = jc.TwoAssetHeston(0.04, 1.0, 0.04, 0.0, 1.0, 0.5, 0.5, 0.0, 0.0)
    found, expected = (
        jc.greeks(model, [0.04, 0.05] * scale, 1.0, spot=(scale, 0.96 * scale), contract=SPREAD)
        for model in (heston, BLACK)
    )
    assert_allclose(found.delta, expected.delta, rtol=1e-7)
    assert_allclose(found.gamma, expected.gamma, rtol=1e-6)
