"""`a + b`: its names, its checks, and the members that it takes from its parts."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.models.base import supplies
from tests.independent import TextbookHeston
from tests.path_reference import law_of, lewis_call, random_model

HESTON = jc.Heston(0.04, 1.5, 0.06, 1.1, -0.7)
SECOND = jc.Heston(0.02, 9.0, 0.03, 2.0, -0.3)
JUMPS = jc.Merton(0.0, 0.6, -0.12, 0.18)
BATES = jc.Bates(0.04, 1.5, 0.06, 1.1, -0.7, 0.6, -0.12, 0.18)
KOU = jc.Kou(0.1, 2.0, 0.3, 25.0, 10.0)
EVENTS = jc.Events([0.1, 0.35], [0.07, 0.04])
PIECEWISE = jc.PiecewiseHeston(0.04, [0.0, 0.2], [3.0, 1.5], 0.06, 1.1, -0.7)
ROUGH = jc.RoughHeston(0.04, 1.0, 0.05, 0.4, -0.6, 0.2)
MARKET = {"spot": 100.0, "rate": 0.03, "dividend": 0.01}
STRIKES = np.array([80.0, 100.0, 115.0])


def assert_same_greeks(model, other):
    found, expected = (jc.greeks(m, STRIKES, 0.7, **MARKET) for m in (model, other))
    for name in ("price", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-8, 1e-9, err_msg=name)
    return found.parameters, expected.parameters


@pytest.mark.parametrize("model", [HESTON + JUMPS, JUMPS + HESTON], ids=["first", "last"])
def test_heston_and_merton_without_diffusion_is_bates(model):
    found, expected = assert_same_greeks(model, BATES)
    for name in ("v0", "kappa", "jump_mean"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [jc.American(), jc.Barrier(lower=75.0), jc.Asian(4), jc.Asian(4, True), jc.ForwardStart(0.2)],
    ids=repr,
)
def test_it_is_bates_for_other_contracts_too(contract):
    strike = STRIKES / 100 if type(contract) is jc.ForwardStart else STRIKES
    keywords = {**MARKET, "contract": contract, "call": False}
    found, expected = (jc.price(m, strike, 0.7, **keywords) for m in (HESTON + JUMPS, BATES))
    assert_allclose(found, expected, rtol=1e-6)


def test_vega_is_by_the_total_spot_vol():
    assert_same_greeks(jc.Black(0.3) + jc.Black(0.4), jc.Black(0.5))
    double = jc.DoubleHeston(*jax.tree.leaves(HESTON + SECOND))
    assert_same_greeks(HESTON + SECOND, double)
    assert (jc.NIG(15.0, -4.0, 0.5) + EVENTS).shift_vol(0.01) is None


@pytest.mark.slow
def test_two_kinds_of_poisson_jumps_add_up_on_a_grid():
    halves = jc.Merton(0.12, 0.3, -0.1, 0.15) + jc.Merton(0.16, 0.7, -0.1, 0.15)
    keywords = {**MARKET, "contract": jc.Barrier(lower=75.0), "tol": 1e-6}
    found, expected = (
        jc.price(model, STRIKES, 0.7, **keywords)
        for model in (halves, jc.Merton(0.2, 1.0, -0.1, 0.15))
    )
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("pair", [("Heston", "Kou"), ("NIG", "Merton"), ("Bates", "CGMY")])
def test_random_sums_against_lewis_integral(pair):
    rng = np.random.default_rng(3)
    for _ in range(8):
        first, second = (random_model(name, rng) for name in pair)
        model, maturity, z = first + second + EVENTS, rng.uniform(0.02, 3), rng.normal(0, 0.2)
        law = law_of(model)
        expected = lewis_call(lambda w, law=law, end=maturity: law([(w, 0.0, end)]), z)
        found = jc.price_with_error(model, np.exp(z), maturity, forward=1.0)
        assert found.converged
        assert abs(found.value - expected) < 1e-10 * max(1, np.exp(z))


@pytest.mark.slow
@pytest.mark.parametrize("base", [ROUGH, TextbookHeston(*jax.tree.leaves(HESTON))], ids=repr)
def test_events_mix_the_forward_of_a_model_without_dynamics(base):
    nodes = np.linspace(-7, 7, 141)
    weights = np.exp(-(nodes**2) / 2)
    forwards = 100 * np.exp(0.07 * nodes - 0.07**2 / 2)
    expected = weights @ jc.price(base, 105.0, 0.3, forward=forwards, tol=1e-8) / weights.sum()
    found = jc.price(base + EVENTS, 105.0, 0.3, forward=100.0, tol=1e-8)
    assert_allclose(found, expected, rtol=0, atol=2e-6)


def test_cumulants_add():
    model = HESTON + KOU + EVENTS
    c1, c2, _, c4 = jc.cumulants(model, 0.2)
    assert_allclose(jc.analytic_cumulants(model, 0.2), (c1, c2, c4), rtol=1e-8)


def test_an_affine_step_joins_those_of_the_parts():
    model, u = EVENTS + HESTON + KOU + SECOND, jnp.array([0.5, 3.0 - 0.4j])
    late, coefficient = model.affine_step(u, jnp.zeros((2, 2), complex), 0.2, 0.6)
    early, coefficient = model.affine_step(u, coefficient, 0.0, 0.2)
    expected = law_of(model)([(1j * np.asarray(u), 0.0, 0.6)]).astype(complex)
    assert_allclose(late + early + model.affine_state() @ coefficient, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "members"),
    [
        (HESTON + KOU + EVENTS, {"affine_step", "heston_and_jumps", "_jump_diffusion"}),
        (HESTON + jc.NIG(15.0, -4.0, 0.5), {"affine_step", "heston_and_jumps"}),
        (HESTON + SECOND, {"affine_step"}),
        (PIECEWISE + EVENTS, {"affine_step", "_jump_diffusion"}),
        (jc.Black(0.1) + jc.Black(0.2), {"lognormal_vols", "_jump_diffusion"}),
        (jc.Black(0.1) + EVENTS, {"_jump_diffusion"}),
        (ROUGH + EVENTS, {"log_cf_error"}),
    ],
)
def test_a_sum_supplies_what_its_parts_can_together(model, members):
    names = ("affine_step", "heston_and_jumps", "_jump_diffusion", "lognormal_vols", "log_cf_error")
    assert {name for name in names if supplies(model, name)} == members


def test_a_contract_that_is_not_offered_names_the_parts():
    with pytest.raises(ValueError, match=r"not offered under Heston \+ Heston"):
        jc.price(HESTON + SECOND, 100.0, 1.0, spot=100.0, contract=jc.American())


def test_parts_names_and_copies():
    model = HESTON + (KOU + EVENTS)
    assert model.parts == (HESTON, KOU, EVENTS)
    assert model == (HESTON + KOU) + EVENTS != KOU + HESTON + EVENTS
    assert hash(model) == hash(HESTON + KOU + EVENTS)
    assert repr(model) == f"{HESTON!r} + {KOU!r} + {EVENTS!r}"
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model
    assert (model.kappa, model.eta_up) == (1.5, 25.0)
    with pytest.raises(AttributeError, match=r"parts\[0\].sigma"):
        _ = model.sigma

    changed = model.replace(**{"kou.sigma": 0, "Heston.rho": -0.2, "vols": 0.1})
    assert changed == HESTON.replace(rho=-0.2) + KOU.replace(sigma=0) + EVENTS.replace(vols=0.1)
    assert (HESTON + SECOND).replace(**{"heston_2.v0": 0.5}).parts[1].v0 == 0.5
    with pytest.raises(ValueError, match=r"write heston\.sigma or kou\.sigma"):
        model.replace(sigma=0.3)
    with pytest.raises(TypeError, match="has no nu"):
        model.replace(nu=0.3)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (jc.Events([0.1, -0.1], 0.05), "Events parameter times"),
        (jc.Events([0.0], 0.05), "Events parameter times"),
        (jc.Events([0.1], -0.05), "Events parameter vols"),
        (jc.Events([0.1, 0.2], [0.05] * 3), "one value for each of the 2 times"),
        (jc.Events([], 0.05), "one or more times"),
    ],
)
def test_bad_events_are_named(events, message):
    with pytest.raises(ValueError, match=message):
        jc.price(HESTON + events, 100.0, 1.0, spot=100.0)


def test_only_models_of_one_asset_add():
    with pytest.raises(TypeError, match="one asset"):
        HESTON + jc.TwoAssetBlack(0.2, 0.3, 0.5)
    with pytest.raises(TypeError):
        HESTON + 1.0


def test_a_batch_of_sums_goes_through_vmap():
    def value(model):
        return jc.price(model, STRIKES, 0.3, **MARKET)

    models = [HESTON + EVENTS, SECOND + jc.Events([0.3, 0.05], [0.1, 0.0])]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    assert_allclose(jax.vmap(value)(stacked), [value(model) for model in models], atol=2e-8)
