"""A user's φ that is solved numerically, and says by how much it may be off."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcos as jc
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.strip import find_strip
from tests.independent import heston_out_of_the_money

slow = pytest.mark.slow
HESTON = (0.04, 1.5, 0.06, 0.6, -0.7)
STRIKES = np.array([0.6, 0.9, 1.0, 1.1, 1.5])
LOOSE = jc.AdaptiveCOS(1e-6)


class Biased(jc.Model):
    """Black at 20%, with a known error in its variance and with its strip and envelope stated."""

    bias: float

    def log_cf(self, u, maturity):
        return -0.5 * (0.04 + self.bias) * maturity * u * (u + 1j)

    def log_cf_error(self, u, maturity):
        return 0.5 * self.bias * maturity * u * (u + 1j)

    def log_cf_envelope(self, u, maturity):
        return self.log_cf(u, maturity).real

    def moment_strip(self, maturity):
        return -jnp.inf, jnp.inf


class Stepped(jc.Model):
    """Heston by the explicit midpoint rule, which blows up at high frequencies."""

    steps: float

    def solve(self, u, maturity, steps):
        (v0, kappa, theta, sigma, rho), w, h = HESTON, 1j * u, maturity / steps

        def slope(b):
            return 0.5 * w * (w - 1) - (kappa - rho * sigma * w) * b + 0.5 * (sigma * b) ** 2

        def step(_, state):
            middle = state[0] + 0.5 * h * slope(state[0])
            return state[0] + h * slope(middle), state[1] + h * middle

        b, integral = lax.fori_loop(0, jnp.int32(steps), step, (0 * w, 0 * w))
        return v0 * b + kappa * theta * integral

    def log_cf(self, u, maturity):
        return self.solve(u, maturity, self.steps)

    def log_cf_error(self, u, maturity):
        return 2 * abs(self.log_cf(u, maturity) - self.solve(u, maturity, 2 * self.steps))


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        return function(*arguments, **keywords)


def test_the_stated_error_covers_the_true_one_and_is_near_it():
    rng = np.random.default_rng(0)
    for _ in range(30):
        bias, maturity = 10 ** rng.uniform([-9, -2.5], [-3, 1])
        strikes = STRIKES ** np.sqrt(maturity)
        found = jc.price_with_error(Biased(bias), strikes, maturity, forward=1.0, method=jc.COS())
        true = abs(found.value - jc.price(jc.Black(0.2), strikes, maturity, forward=1.0))
        assert np.all(true <= found.error) and found.error.min() <= 30 * true.max()
        assert not found.converged.any()
    assert jc.price_with_error(
        Biased(0), STRIKES, 1.0, forward=1.0, method=jc.COS()
    ).converged.all()


def test_a_subclass_keeps_the_error_and_none_is_no_error():
    class Shifted(Biased):
        def log_cf(self, u, maturity):
            return super().log_cf(u, maturity) - 0.01 * u * (u + 1j)

    class Exact(Biased):
        def log_cf_error(self, u, maturity):
            return None

    assert Shifted(1e-3).log_cf_error(1j, 1.0) == Biased(1e-3).log_cf_error(1j, 1.0) == -1e-3
    assert jax.jit(lambda m: find_strip(Phi(m, jnp.ones(1)), PUT).noise)(Exact(1e-3)) == 0


@pytest.mark.parametrize("count", [2, 3])
def test_each_maturity_is_cut_off_at_its_own_breakdown(count):
    # The search for a range has three points for each maturity, on a second axis.
    limits = 10.0 ** np.arange(count)[:, None]
    frequencies = np.broadcast_to([0.5, 5.0, 50.0, 500.0], (count, 3, 4))
    phi = Phi(Biased(0.0), jnp.ones(count), max_frequency=jnp.asarray(limits))
    found = jax.jit(phi.log_bound)(1j * frequencies)
    assert np.array_equal(np.isneginf(found), frequencies > limits[:, :, None])


def test_several_maturities_can_be_traced():
    def price(model):
        return jc.price(model, STRIKES, np.array([[0.5], [1.0]]), forward=1.0)

    assert jax.eval_shape(price, Biased(1e-9)).shape == (2, len(STRIKES))


@slow
@pytest.mark.parametrize("method", [LOOSE, jc.LordKahl(), jc.SWIFT(1e-6)], ids=repr)
def test_a_solver_is_never_further_off_than_the_error(method):
    exact = np.array([heston_out_of_the_money(HESTON, k, 1.0) for k in STRIKES], float)
    terms = {"forward": 1.0, "call": STRIKES >= 1, "method": method}
    for steps in (4, 32, 256, 2048):
        found = quietly(jc.price_with_error, Stepped(steps), STRIKES, 1.0, **terms)
        assert np.all(abs(found.value - exact) <= found.error)
        assert steps > 32 or not found.converged.any()
    assert np.all(found.error <= 1e-6 * np.maximum(STRIKES, 1))


@slow
def test_the_warning_names_the_solver_and_its_remedy():
    with pytest.warns(
        jc.AccuracyWarning, match=r"Stepped.log_cf_error accounts for up to .* finely"
    ):
        jc.price(Stepped(64), STRIKES, 1.0, forward=1.0)
    with pytest.warns(jc.AccuracyWarning, match=r"log_cf_error shows a breakdown beyond u = "):
        jc.price(Stepped(8), STRIKES, 1.0, forward=1.0)


@slow
def test_a_gradient_ignores_what_a_solver_gives_after_its_breakdown():
    def delta(model):
        return jax.grad(lambda f: jc.price(model, 1.0, 1.0, forward=f, method=LOOSE))(1.0)

    assert np.isnan(Stepped(512).log_cf(np.array([1e4 + 0j]), 1.0)).all()
    assert delta(Stepped(512)) == pytest.approx(float(delta(jc.Heston(*HESTON))), abs=1e-5)


@slow
def test_traced_calls_report_convergence_too():
    def price(bias):
        return jc.price_with_error(Biased(bias), STRIKES, 1.0, forward=1.0, method=LOOSE)

    found = jax.vmap(price)(jnp.array([1e-9, 1e-4]))
    assert found.converged[0].all() and not found.converged[1].any()
    exact = jc.price(jc.Black(0.2), STRIKES, 1.0, forward=1.0)
    assert np.all(abs(found.value - exact[None]) <= found.error)
