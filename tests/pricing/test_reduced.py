"""Prices of geometric Asians and forward starts, and the errors that name their bad terms."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import jaxcos as jc
from tests.engine.test_concrete import programs_lowered
from tests.independent import TextbookHeston
from tests.path_reference import call_and_scale, law_of, random_model, random_option

DATA = Path(__file__).parents[1] / "data" / "geometric_and_forward_start.json"
RECORDS = json.loads(DATA.read_text())
BLACK, HESTON = jc.Black(0.25), jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}
MULTIPLES = np.array([0.7, 0.95, 1.0, 1.3])
slow = pytest.mark.slow


def geometric(dates, past=()):
    return jc.Asian(dates, geometric=True, past=past)


@pytest.mark.parametrize(
    "name", ["Black", *(pytest.param(x, marks=slow) for x in ("Heston", "Kou", "Merton", "NIG"))]
)
def test_reference_records(name):
    records = [record for record in RECORDS if record["model"] == name]
    assert records
    for record in records:
        model = getattr(jc, name)(**record["params"])
        terms = {"contract": getattr(jc, record["contract"])(**record["terms"]), **record["market"]}
        found = jc.price_with_error(
            model, record["strike"], record["maturity"], call=record["call"], **terms
        )
        assert found.converged and found.error < 1.3e-8 * record["market"]["spot"]
        assert abs(found.value - record["value"]) <= found.error + record["within"]


def test_geometric_asian_where_the_rate_equals_the_dividend():
    market = {"spot": 100.0, "rate": 0.04, "dividend": 0.04}
    value = jc.price(jc.Black(0.2), 100.0, 1.0, **market, contract=geometric(12))
    assert abs(value - 4.5339195) < 1e-7


@pytest.mark.parametrize("kind", [jc.Asian, jc.ForwardStart])
@pytest.mark.parametrize(
    "name",
    [
        "Black",
        *(
            pytest.param(name, marks=slow)
            for name in ("Heston", "Bates", "DoubleHeston", "PiecewiseHeston", "VarianceGamma")
        ),
    ],
)
def test_random_and_limiting_inputs_against_an_independent_integral(name, kind):
    rng = np.random.default_rng(5)
    for _ in range(25):
        model, (contract, *option, market) = random_model(name, rng), random_option(kind, rng)
        found = jc.price_with_error(model, *option, **market, contract=contract)
        value, scale = call_and_scale(law_of(model), contract, *option, **market)
        assert found.converged and found.error <= 1e-8 * scale
        assert abs(found.value - value) <= found.error + 2e-11 * scale, (model, contract)


@slow
def test_a_forward_start_is_a_mixture_of_europeans_where_feller_fails():
    """Over the variance at the reset, which is a noncentral χ² under the share measure."""
    model, reset = jc.Heston(0.05, 1.0, 0.06, 0.7, -0.6), 0.75
    speed = model.kappa - model.rho * model.sigma
    unit = -(model.sigma**2) * np.expm1(-speed * reset) / (4 * speed)
    freedom = 4 * model.kappa * model.theta / model.sigma**2
    law = ncx2(freedom, model.v0 * np.exp(-speed * reset) / unit, scale=unit)
    # The tanh-sinh rule in v/(1 + v) absorbs the density's pole at 0.
    step, grid = 0.06, 0.06 * np.arange(-72, 15)
    variances = np.exp(np.pi * np.sinh(grid))
    weights = law.pdf(variances) * variances * np.pi * np.cosh(grid) * step
    unit_spot = MARKET | {"spot": 1.0}
    europeans = [jc.price(model.replace(v0=v), MULTIPLES, 0.5, **unit_spot) for v in variances]
    expected = 100 * np.exp(-0.02 * reset) * weights @ np.array(europeans)
    found = jc.price(model, MULTIPLES, reset + 0.5, **MARKET, contract=jc.ForwardStart(reset))
    assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("model", [BLACK, pytest.param(HESTON, marks=slow)])
def test_parity(model):
    rng, sides = np.random.default_rng(1), np.array([[True], [False]])
    for _ in range(10):
        times, past = np.sort(rng.uniform(0, 1, 5)), rng.uniform(80, 120, rng.integers(4))
        contract, strikes = geometric(times, past), 100 * MULTIPLES
        call, put = np.asarray(jc.price(model, strikes, 1, **MARKET, call=sides, contract=contract))
        mean = call_and_scale(law_of(model), contract, 50.0, 1.0, **MARKET)[1]
        assert_allclose(call - put, mean - strikes * np.exp(-0.05), atol=1e-10)

        terms = {"call": sides, "contract": jc.ForwardStart(reset := times[2])}
        call, put = np.asarray(jc.price(model, MULTIPLES, 1.0, **MARKET, **terms))
        expected = 100 * (np.exp(-0.02) - MULTIPLES * np.exp(0.03 * reset - 0.05))
        assert_allclose(call - put, expected, atol=1e-10)


@pytest.mark.parametrize("model", [BLACK, pytest.param(HESTON, marks=slow)])
def test_one_date_and_a_reset_at_0_are_europeans(model):
    maturity = np.array([[0.0], [0.1], [2.0]])
    expected = np.asarray(jc.price(model, 100 * MULTIPLES, maturity, **MARKET))
    for strike, contract in (100 * MULTIPLES, geometric(1)), (MULTIPLES, jc.ForwardStart(0)):
        found = jc.price(model, strike, maturity, **MARKET, contract=contract)
        assert_allclose(found, expected, rtol=0, atol=1e-7)
    paid_late = jc.price(model, 100 * MULTIPLES, 1.1, **MARKET, contract=geometric([0.1]))
    assert_allclose(paid_late, expected[1] * np.exp(-0.05), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("contract", "strike", "payoff"),
    [
        (geometric(0, [121, 100]), 100.0, 10),
        (geometric((), [121, 100]), 120.0, 0),
        (geometric([0], [121]), 100.0, 10),
        (jc.ForwardStart(0.5), 0.9, 10 * np.exp(0.03 * 0.5)),
        (jc.ForwardStart(0.5 + 1e-15), 1.0, 0),
    ],
)
def test_a_payoff_that_is_known_has_no_error(contract, strike, payoff):
    found = jc.price_with_error(BLACK, strike, 0.5, **MARKET, contract=contract)
    assert found.converged and found.error == 0
    assert_allclose(found.value, payoff * np.exp(-0.025), atol=1e-12)


def test_new_terms_and_shapes_compile_nothing():
    def price(contract, *option):
        return jc.price(BLACK, *option, **MARKET, contract=contract)

    price(geometric(2), 100.0, 1.0), price(jc.ForwardStart(0.5), 1.0, 1.0)
    with programs_lowered() as lowered:
        for contract in geometric(1000, [90, 95]), geometric([0, 0.3, 0.4]), geometric(0, [99]):
            assert price(contract, 100 * MULTIPLES, [[0.5], [1], [0.5]]).shape == (3, 4)
        assert price(jc.ForwardStart(0.1), MULTIPLES, [1, 2, 1, 3]).shape == (4,)
        assert price(geometric(3), 100.0, np.zeros((0, 2))).shape == (0, 2)
    assert not lowered


def test_each_maturity_spreads_a_count_of_dates_over_its_own_life():
    maturities = [2.0, 0.25, 1.0, 0.25, 3.0, 0.5]
    together = jc.price(BLACK, 100.0, maturities, **MARKET, contract=geometric(4, [90]))
    apart = [
        jc.price(BLACK, 100.0, T, **MARKET, contract=geometric(np.linspace(T / 4, T, 4), [90]))
        for T in maturities
    ]
    assert_allclose(together, apart, rtol=0, atol=1e-9)


class Seasonal(jc.Model):
    """Black's model with a variance that has a trend and a cycle. It is 0/0 at time 0."""

    level: float
    independent_increments = True

    def variance(self, time, math=jnp):
        return self.level * time * (2 + time + math.sin(7 * time) / (7 * time))

    def log_cf(self, u, maturity):
        return -0.5 * self.variance(maturity) * u * (u + 1j)

    def law(self, periods):
        def at(time):
            return self.variance(time, np) if time else 0

        return sum(w * (w - 1) / 2 * (at(end) - at(start)) for w, start, end in periods)


@slow
def test_a_users_model_with_increments_that_are_not_alike():
    model = Seasonal(0.02)
    for contract, strike in [
        (geometric(6), 100.0),
        (geometric([0, 0.2, 0.9], [110]), 105.0),
        (jc.ForwardStart(0.4), 1.1),
        (jc.ForwardStart(0), 0.9),
    ]:
        found = jc.price_with_error(model, strike, 1.0, **MARKET, contract=contract)
        expected, _ = call_and_scale(model.law, contract, strike, 1.0, **MARKET)
        assert found.converged and abs(found.value - expected) <= found.error


@slow
def test_a_users_formula_is_still_checked_for_faults():
    class Broken(jc.Model):
        independent_increments = True

        def log_cf(self, u, maturity):
            return -0.02 * maturity * u * (u + 1j) + jnp.where(u.real > 3, 0.5j * maturity, 0)

    with pytest.warns(jc.AccuracyWarning, match="jumps at u"):
        found = jc.price_with_error(Broken(), 1.0, 1.0, **MARKET, contract=jc.ForwardStart(0.5))
    assert not found.converged


@slow
def test_forward_smile():
    terms = {"contract": jc.ForwardStart(1.0), **MARKET}
    prices = jc.price(HESTON, MULTIPLES, 1.5, **terms)
    vols = np.asarray(jc.model_vol(HESTON, MULTIPLES, 1.5, **terms))
    assert_allclose(jc.implied_vol(prices, MULTIPLES, 1.5, **terms), vols, atol=1e-7)
    again = [jc.price(jc.Black(v), k, 1.5, **terms) for v, k in zip(vols, MULTIPLES, strict=True)]
    assert_allclose(again, prices, rtol=0, atol=1e-7)


@slow
def test_forward_smile_in_the_far_wings():
    multiples, terms = np.geomspace(0.05, 8, 9), {"contract": jc.ForwardStart(2.0), **MARKET}
    assert_allclose(jc.model_vol(BLACK, multiples, 2.02, **terms), 0.25, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: geometric(0), "at least 1 of dates"),
        (lambda: geometric(()), "at least 1 of dates"),
        (lambda: geometric(-2, [100]), "dates, got -2"),
        (lambda: geometric(2.5), "dates must be a whole count"),
        (lambda: geometric([0.5, 0.2]), "dates must increase"),
        (lambda: geometric([-0.1, 0.2]), "dates must be finite and >= 0"),
        (lambda: geometric([0.5, 1.5]), "dates must not pass maturity"),
        (lambda: geometric(3, [100, 0]), "past must be finite and > 0"),
        (lambda: geometric(3, 100), "past must be a list"),
        (lambda: jc.Asian(3, "yes"), "geometric must be True or False"),
        (lambda: jc.ForwardStart(-0.1), "reset must be finite and >= 0"),
        (lambda: jc.ForwardStart(np.nan), "reset must be finite"),
        (lambda: jc.ForwardStart([0.1, 0.2]), "reset must be one time"),
        (lambda: jc.ForwardStart(1.5), "reset must not pass maturity, got 1.5 after 1"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        jc.price(BLACK, 1.0, [2.0, 1.0], **MARKET, contract=make())


@pytest.mark.parametrize("contract", [geometric(3), jc.ForwardStart(0.5)])
def test_what_is_not_offered_is_refused(contract):
    class Shifted(jc.Heston):
        def log_cf(self, u, maturity):
            return super().log_cf(u, maturity + 1)

    parameters = jax.tree.leaves(HESTON)
    for model in Shifted(*parameters), TextbookHeston(*parameters):
        with pytest.raises(ValueError, match=r"not offered.*independent_increments"):
            jc.price(model, 1.0, 1.0, **MARKET, contract=contract)
    with pytest.raises(ValueError, match="need spot"):
        jc.price(BLACK, 1.0, 1.0, forward=1.0, contract=contract)
    with pytest.raises(ValueError, match="batch of models"):
        jc.price(jc.Black([0.1, 0.2]), 1.0, 1.0, **MARKET, contract=contract)
    with pytest.raises(ValueError, match="do not broadcast"):
        jc.price(BLACK, [1.0, 1.1], [1.0, 2.0, 3.0], **MARKET, contract=contract)


def test_vols_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match="maturity − reset must be"):
        jc.model_vol(BLACK, 1.0, 1.0, **MARKET, contract=jc.ForwardStart(1.0))
    with pytest.raises(ValueError, match="not Asian"):
        jc.model_vol(BLACK, 100.0, 1.0, **MARKET, contract=geometric(3))
    with pytest.raises(ValueError, match="Asian"):
        jc.implied_vol(5.0, 100.0, 1.0, **MARKET, contract=geometric(3))
