"""Every contract in markets with curves and cash dividends."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from tests.barrier_peers import black_knock_out
from tests.dividend_peer import log_growth, path_value, value_of_dividends
from tests.pricing.test_fitted_paths import SPX, Opaque
from tests.quadrature_peer import merton_steps, normal_steps

slow = pytest.mark.slow
RECORDS = json.loads((Path(__file__).parents[1] / "data" / "markets.json").read_text("utf-8"))
RATES = jc.Curve([0.1, 0.45, 0.8, 2.0], [0.06, 0.045, 0.05, 0.03])
YIELDS = jc.Curve([0.3, 0.7], [-0.01, 0.015])
# One dividend is between dates, one on a date, one at maturity and one after it.
CASH = [(0.15, 2.0), (0.6, 3.5), (1.0, 1.5), (1.4, 2.0)]
ESCROWED = jc.Market(100.0, RATES, YIELDS, CASH)
SPOT = ESCROWED.replace(dividend_model="spot")
CURVES = ESCROWED.replace(cash_dividends=())
DATES, STRIKES = [0.2, 0.4, 0.6, 0.8, 1.0], np.array([88.0, 103.0])
BLACK, MERTON = jc.Black(0.25), jc.Merton(0.2, 0.8, -0.1, 0.12)
STEPS = {BLACK: normal_steps(lambda t: 0.0625 * t), MERTON: merton_steps(0.2, 0.8, -0.1, 0.12)}
AMERICAN = jc.American()
either_model = pytest.mark.parametrize("market", [ESCROWED, SPOT], ids=["escrowed", "spot"])


def converged(model, contract, market, call=True, strike=STRIKES, maturity=1.0, **keywords):
    keywords |= {"market": market, "call": call, "contract": contract}
    result = jc.price_with_error(model, strike, maturity, **keywords)
    assert result.converged.all()
    return np.asarray(result.value)


def payoff(strike, call):
    return lambda spot: np.maximum((spot - strike) * (1 if call else -1), 0)


@pytest.mark.parametrize("record", RECORDS, ids=range(len(RECORDS)))
def test_reference_values(record):
    model = getattr(jc, record["model"])(**record["params"])
    contract = getattr(jc, record["contract"])(**record["terms"])
    given = record["market"]
    market = jc.Market(**{k: jc.Curve(**v) if type(v) is dict else v for k, v in given.items()})
    strike, maturity = record["strike"], record["maturity"]
    tol = 1e-6 if record["model"] == "Heston" or "cash_dividends" in given else 1e-8
    tol = 1e-5 if contract == AMERICAN else tol
    unit = market.discount(maturity) * max(strike, market.forward(maturity))
    found = converged(model, contract, market, record["call"], strike, maturity)
    assert abs(found - record["value"]) <= tol * unit + record["within"]


def test_an_american_put_waits_for_a_large_dividend():
    market = jc.Market(200.0, 0.05, cash_dividends=[(182 / 365, 50.0)], dividend_model="spot")
    found = jc.greeks(jc.Black(0.2), 300.0, 1.0, market=market, call=False, contract=AMERICAN)
    assert found.price == pytest.approx(141.387, abs=3e-3 + 5e-4)
    assert found.delta == pytest.approx(-0.9994, abs=5e-5)


def test_european_calls_on_a_spot_that_drops():
    market = jc.Market(100.0, 0.06, cash_dividends=[(0.5, 7.0)], dividend_model="spot")
    found = converged(jc.Black(0.3), jc.European(), market, strike=np.array([50.0, 100.0, 150.0]))
    assert_allclose(found, [46.2259522, 11.1062425, 1.4707116], rtol=0, atol=9e-5)


@either_model
@pytest.mark.parametrize("model", [BLACK, pytest.param(MERTON, marks=slow)], ids=repr)
@pytest.mark.parametrize("call", [True, False], ids=["call", "put"])
def test_bermudans_and_barriers_against_quadrature(model, market, call):
    def knock_out(spot, held):
        return np.where((spot > 80) & (spot < 135), held, 0.0)

    cases = {
        jc.European(): lambda k: {"kinks": [k]},
        jc.Bermudan(5): lambda k: {"dates": DATES, "kinks": [k]},
        jc.Barrier(5, 80.0, 135.0): lambda k: {
            "dates": DATES,
            "on_date": knock_out,
            "kinks": [k, 80, 135],
        },
    }
    for contract, terms in cases.items():
        expected = [
            path_value(STEPS[model], market, 1.0, payoff(k, call), **terms(k)) for k in STRIKES
        ]
        assert_allclose(converged(model, contract, market, call), expected, rtol=0, atol=9e-5)


def test_a_call_struck_under_the_escrow_is_exercised_on_the_first_date():
    market = jc.Market(100.0, 0.04, cash_dividends=[(0.3, 15.0), (0.9, 15.0)])
    found = converged(BLACK, jc.Bermudan(4), market, strike=20.0)
    assert found == pytest.approx(100 - 20 * np.exp(-0.04 / 4), abs=7e-5)


def test_a_bermudans_escrow_runs_until_its_maturity():
    dates = [0.3, 0.5]
    # One dividend of the same value, just after the last date, makes the same escrow until then.
    escrow = value_of_dividends(ESCROWED, 0.5, 1.0)
    later = ESCROWED.replace(cash_dividends=[CASH[0], (0.5 + 1e-9, escrow)])
    found = converged(BLACK, jc.Bermudan(dates), ESCROWED, False)
    assert_allclose(found, converged(BLACK, jc.Bermudan(dates), later, False, maturity=0.51))


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        pytest.param(BLACK, AMERICAN, marks=slow),
        pytest.param(MERTON + jc.Events([0.15, 0.5], 0.06), AMERICAN, marks=slow),
        pytest.param(SPX, jc.Bermudan(5), marks=slow),
        pytest.param(SPX + MERTON, jc.Barrier(5, 80.0, rebate=2.0), marks=slow),
        pytest.param(SPX, AMERICAN, marks=slow),
    ],
    ids=["black", "merton", "heston bermudan", "bates barrier", "heston american"],
)
@pytest.mark.parametrize("call", [True, False], ids=["call", "put"])
def test_an_escrow_is_the_same_on_a_grid_and_in_a_series(model, contract, call):
    keywords = {"market": ESCROWED, "call": call, "contract": contract, "tol": 1e-5}
    by_series = jc.price_with_error(model + Opaque(jc.Black(0.0)), STRIKES, 1.0, **keywords)
    gap = np.abs(converged(model, contract, ESCROWED, call) - by_series.value)
    assert np.all(gap <= (1e-3 if contract == AMERICAN else 1e-4) + by_series.error)
    assert np.all(by_series.error < 5e-3)


@pytest.mark.parametrize("dividend_model", ["escrowed", "spot"])
@pytest.mark.parametrize("time", [0.03, 0.6, 1.0])
@pytest.mark.parametrize(("lower", "upper"), [(85.0, None), (None, 130.0)])
def test_continuous_barriers_against_images(dividend_model, time, lower, upper):
    """Without carry an escrow is constant, so the levels stay put on each side of the dividend."""
    market = jc.Market(100.0, 0.04, 0.04, [(time, 3.0)], dividend_model)
    held, call = 3.0 * (dividend_model == "escrowed"), upper is not None
    start, deviation = 100 - held, 0.25 * np.sqrt(time)
    level = np.log(((lower or upper) - held) / start)
    # The drop takes a spot within the amount of a lower level through it.
    low, high = (-2.0, level) if call else (np.log((lower + 3 - held) / start), 2.0)
    if time == 1:
        at_strike = np.log((103 + 3 - held) / start)
        low, high = (at_strike, high) if call else (low, at_strike)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x = low + (high - low) * (nodes + 1) / 2
    direct, image = (norm.pdf(x - at, -(deviation**2) / 2, deviation) for at in (0, 2 * level))
    survivors = (high - low) / 2 * weights * (direct - np.exp(-level) * image)
    after = start * np.exp(x) + held - 3
    values = payoff(103.0, call)(after)
    if time < 1:
        rest = (103.0, 1 - time, 0.04, 0.04, 0.25, lower, upper, call)
        values = [black_knock_out(spot, *rest) for spot in after]
    found = converged(BLACK, jc.Barrier(None, lower, upper), market, call, strike=103.0)
    assert found == pytest.approx(np.exp(-0.04 * time) * survivors @ values, abs=9e-5)


@pytest.mark.parametrize("market", [CURVES, ESCROWED], ids=["curves", "escrowed"])
def test_two_dates_under_black(market):
    """A forward start and both Asians, by Black's formula from the first date to the second."""
    z = np.linspace(-9, 9, 3601)
    weights, first, strike = norm.pdf(z) * (z[1] - z[0]), 0.4, 97.0
    moved = (100 - value_of_dividends(market, 0, 1)) * np.exp(
        log_growth(market, 0, first) + 0.25 * np.sqrt(first) * z - 0.0625 * first / 2
    )
    spot, forward = (
        moved + value_of_dividends(market, first, 1),
        moved * np.exp(log_growth(market, first, 1)),
    )
    deviation = 0.25 * np.sqrt(1 - first)

    def call(forward, strike, deviation=deviation):
        d = np.log(forward / np.maximum(strike, 1e-300)) / deviation + deviation / 2
        return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)

    root = np.sqrt(spot * forward) * np.exp(-(deviation**2) / 8)
    cases = [
        (jc.ForwardStart(first), 1.02, call(forward, 1.02 * spot)),
        (jc.Asian([first, 1.0]), strike, call(forward, 2 * strike - spot) / 2),
    ]
    for contract, k, values in cases:
        expected = float(market.discount(1.0)) * weights @ values
        assert converged(BLACK, contract, market, strike=k) == pytest.approx(expected, abs=9e-5)

    # An escrow leaves a geometric mean with no φ, so its price is approximate and says so.
    expected = float(market.discount(1.0)) * weights @ call(root, strike, deviation / 2)
    terms = {"market": market, "contract": jc.Asian([first, 1.0], geometric=True)}
    with pytest.warns(jc.AccuracyWarning) if market is ESCROWED else contextlib.nullcontext():
        found = jc.price_with_error(BLACK, strike, 1.0, **terms)
    assert abs(found.value - expected) <= min(found.error, 5e-3)


def test_europeans_digitals_and_pairs_see_only_the_forward():
    maturity = np.array([0.15, 0.5, 1.7])[:, None]
    plain = {"forward": ESCROWED.forward(maturity), "discount": ESCROWED.discount(maturity)}
    for function in (jc.price, jc.digital_price, jc.model_vol):
        found, expected = (
            function(SPX, STRIKES[None], maturity, **m) for m in ({"market": ESCROWED}, plain)
        )
        assert_allclose(found, expected, rtol=1e-12)

    markets, pair = (
        (ESCROWED, CURVES.replace(spot=90.0, dividend=0.02)),
        jc.TwoAssetBlack(0.2, 0.3, 0.4),
    )
    rate = -np.log(ESCROWED.discount(1.0))
    flat = {"spot": [m.forward(1.0) for m in markets], "rate": rate, "dividend": (rate, rate)}
    found, expected = (
        jc.price(pair, 3.0, 1.0, **m, contract=jc.Basket((1, -1)))
        for m in ({"market": markets}, flat)
    )
    assert_allclose(found, expected, rtol=1e-10)


def random_market(rng, **changes):
    times = np.sort(rng.uniform(0.02, 1.3, 3))
    curves = [
        jc.Curve(times, rng.uniform(*ends) + rng.uniform(0, 0.004, 3))
        for ends in ((0.02, 0.07), (0, 0.02))
    ]
    cash = np.column_stack([np.sort(rng.uniform(0.02, 0.98, 3)), rng.uniform(0.2, 3, 3)])
    return jc.Market(rng.uniform(92, 108), *curves, cash, rng.choice(["escrowed", "spot"])).replace(
        **changes
    )


@pytest.mark.parametrize(
    ("contract", "tol"),
    [
        (jc.European(), 1e-10),
        (AMERICAN, 1e-5),
        (jc.Bermudan(5), 1e-8),
        (jc.Asian(5), 1e-8),
        (jc.Barrier(lower=80.0), 1e-8),
    ],
    ids=repr,
)
def test_a_flat_curve_is_a_flat_rate_and_a_late_dividend_changes_nothing(contract, tol):
    rng = np.random.default_rng(22)
    for _ in range(3):
        rate, dividend, times = (
            rng.uniform(-0.01, 0.08),
            rng.uniform(0, 0.04),
            rng.uniform(0.1, 0.5, 3).cumsum(),
        )
        flat = jc.Market(100.0, rate, dividend)
        expected = jc.price(
            BLACK,
            STRIKES,
            1.0,
            spot=100.0,
            rate=rate,
            dividend=dividend,
            call=False,
            contract=contract,
        )
        curves = jc.Market(100.0, jc.Curve(times, [rate] * 3), jc.Curve(times[:1], [dividend]))
        assert_allclose(converged(BLACK, contract, curves, False), expected, atol=200 * tol, rtol=0)
        late = flat.replace(cash_dividends=[(1.01, 9.0)], dividend_model="spot")
        assert_allclose(converged(BLACK, contract, late, False), expected, rtol=0)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_in_and_out_make_a_european(seed):
    rng = np.random.default_rng(seed)
    market, dates = random_market(rng), [None, 5][seed % 2]
    knock_in, knock_out = (jc.Barrier(dates, 82.0, 140.0, knock_in=k) for k in (True, False))
    both = converged(BLACK, knock_in, market) + converged(BLACK, knock_out, market)
    assert_allclose(both, converged(BLACK, jc.European(), market), rtol=0, atol=3e-4)


@pytest.mark.parametrize("seed", range(3))
def test_an_american_call_without_dividends_is_european(seed):
    market = random_market(np.random.default_rng(seed), dividend=0.0, cash_dividends=())
    found, expected = (converged(BLACK, each, market) for each in (AMERICAN, jc.European()))
    assert_allclose(found, expected, rtol=0, atol=1e-3)


def a_while_later(market, time, shift=0.0):
    """The market with its calendar kept, and its zero rates shifted."""

    def later(curve, shift):
        passed = curve.rates[0] * time
        return jc.Curve(
            curve.times - time, (curve.times * curve.rates - passed) / (curve.times - time) + shift
        )

    cash = [(t - time, amount) for t, amount in market.cash_dividends]
    return market.replace(
        rate=later(market.rate, shift), dividend=later(market.dividend, 0), cash_dividends=cash
    )


CONTRACTS = {
    "european": lambda t: jc.European(),
    "american": lambda t: AMERICAN,
    "bermudan": lambda t: jc.Bermudan(np.array(DATES) - t),
    "barrier": lambda t: jc.Barrier(np.array(DATES) - t, 80.0),
    "continuous": lambda t: jc.Barrier(lower=80.0),
    "asian": lambda t: jc.Asian(np.array(DATES) - t),
    "geometric": lambda t: jc.Asian(np.array(DATES) - t, geometric=True),
    "forward start": lambda t: jc.ForwardStart(0.4 - t),
}
# The differences ask for 1e-6, which an American's series and a geometric mean do not reach.
may_miss = pytest.mark.filterwarnings("ignore::jaxcos.AccuracyWarning")
DIFFERENTIATED = [
    ("european", BLACK, ESCROWED),
    pytest.param("american", BLACK, SPOT, marks=slow),
    *(
        pytest.param(name, BLACK, ESCROWED, marks=[slow, *[may_miss] * (name == "geometric")])
        for name in list(CONTRACTS)[1:]
    ),
    *(
        pytest.param(name, BLACK, SPOT, marks=slow)
        for name in ("european", "barrier", "continuous")
    ),
    pytest.param("american", jc.NIG(15.0, -4.0, 0.8), ESCROWED, marks=[slow, may_miss]),
    pytest.param("american", SPX, SPOT, marks=slow),
]


@pytest.mark.parametrize(("name", "model", "market"), DIFFERENTIATED)
def test_greeks_match_differences(name, model, market):
    strike = 1.02 if name == "forward start" else 98.0

    def value(time=0.0, shift=0.0, spot=100.0):
        moved = a_while_later(market.replace(spot=spot), time, shift)
        keywords = {"market": moved, "contract": CONTRACTS[name](time), "tol": 1e-6}
        return float(jc.price_with_error(model, strike, 1.0 - time, **keywords).value)

    found = jc.greeks(model, strike, 1.0, market=market, contract=CONTRACTS[name](0.0))
    up, down = value(spot=101.0), value(spot=99.0)
    assert found.delta == pytest.approx((up - down) / 2, abs=1e-3)
    assert found.gamma == pytest.approx(up - 2 * value() + down, abs=3e-4)
    assert found.rho == pytest.approx((value(shift=2e-3) - value(shift=-2e-3)) / 4e-3, rel=2e-3)
    assert found.theta == pytest.approx((value(0.01) - value(-0.01)) / 0.02, rel=2e-3, abs=5e-3)


@may_miss
def test_a_geometric_mean_with_an_escrow_has_its_derivative_by_the_maturity():
    def value(maturity):
        contract = jc.Asian(12, geometric=True)
        return jc.price_with_error(BLACK, 98.0, maturity, market=ESCROWED, contract=contract).value

    assert_allclose(jax.grad(value)(0.93), (value(0.9301) - value(0.9299)) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize(("name", "model", "market"), DIFFERENTIATED)
def test_the_gradient_by_a_market_matches_differences(name, model, market):
    def value(market, **keywords):
        strike = 1.02 if name == "forward start" else 98.0
        keywords |= {"market": market, "contract": CONTRACTS[name](0.0)}
        return jc.price_with_error(model, strike, 1.0, **keywords).value

    risk, rng = jax.grad(value)(market), np.random.default_rng(1)
    by_rate, by_yield, by_amount = 2e-3 * rng.random(4), 2e-3 * rng.random(2), 0.1 * rng.random(4)
    for field, move, expected in (
        (
            "rate",
            lambda s: jc.Curve(RATES.times, RATES.rates + s * by_rate),
            risk.rate.rates @ by_rate,
        ),
        (
            "dividend",
            lambda s: jc.Curve(YIELDS.times, YIELDS.rates + s * by_yield),
            risk.dividend.rates @ by_yield,
        ),
        (
            "cash_dividends",
            lambda s: CASH + s * np.outer(by_amount, [0, 1]),
            risk.cash_dividends[:, 1] @ by_amount,
        ),
    ):
        up, down = (value(market.replace(**{field: move(s)}), tol=1e-6) for s in (1, -1))
        assert_allclose(expected, (up - down) / 2, rtol=5e-3, atol=3e-5, err_msg=field)
    assert risk.cash_dividends[3, 1] == 0


@pytest.mark.parametrize(
    ("market", "contract"), [(ESCROWED, AMERICAN), (SPOT, AMERICAN), (SPOT, jc.European())]
)
def test_implied_vols_give_back_the_vol(market, contract):
    keywords = {"market": market, "contract": contract, "call": np.array([True, False])}
    prices = jc.price(BLACK, STRIKES, 1.0, **keywords)
    assert_allclose(jc.implied_vol(prices, STRIKES, 1.0, **keywords), 0.25, atol=5e-5)
    with pytest.warns(jc.AccuracyWarning, match="1 below intrinsic .* 1 at or above the upper"):
        assert np.isnan(jc.implied_vol([1.0, 150.0], STRIKES, 1.0, **keywords)).all()


@slow
def test_the_gradient_of_an_implied_vol_inverts_that_of_the_price():
    def round_trip(sigma, amounts):
        market = SPOT.replace(cash_dividends=[(0.3, amounts[0]), (0.8, amounts[1])])
        keywords = {"market": market, "contract": AMERICAN}
        return jc.implied_vol(
            jc.price(jc.Black(sigma), 98.0, 1.0, **keywords), 98.0, 1.0, **keywords
        )

    by_sigma, by_amounts = jax.jit(jax.grad(round_trip, (0, 1)))(0.25, np.array([2.0, 3.0]))
    assert_allclose([by_sigma, *by_amounts], [1, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    "contract",
    [jc.European(), pytest.param(AMERICAN, marks=slow), pytest.param(jc.Bermudan(5), marks=slow)],
    ids=repr,
)
def test_traced_markets_are_nan_where_they_are_invalid(contract):
    markets = [ESCROWED, ESCROWED.replace(spot=95.0), ESCROWED, ESCROWED]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *markets)
    stacked.rate.times[2, 1], stacked.cash_dividends[3, 0, 1] = 0.05, 120.0
    keywords = {"call": False, "contract": contract}
    found = jax.jit(jax.vmap(lambda m: jc.price(BLACK, STRIKES, 1.0, market=m, **keywords)))(
        stacked
    )
    assert_allclose(
        found[:2], [converged(BLACK, contract, m, False) for m in markets[:2]], atol=1e-5
    )
    assert np.isnan(found[2:]).all()


@pytest.mark.parametrize(
    ("model", "contract"), [(jc.NIG(15.0, -4.0, 0.5), jc.European()), (BLACK, jc.Asian(4))]
)
def test_other_pairings_refuse_a_spot_that_drops(model, contract):
    with pytest.raises(ValueError, match='not offered with dividend_model="spot"'):
        jc.price(model, 100.0, 1.0, market=SPOT, contract=contract)
