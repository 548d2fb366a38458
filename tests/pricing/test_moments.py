"""Cumulants by autodiff and in closed form, against high-precision values and each other."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcos import analytic_cumulants, cumulants, truncation_range
from jaxcos.models import (
    CGMY,
    NIG,
    Bates,
    Black,
    DoubleHeston,
    Heston,
    Kou,
    Merton,
    Model,
    PiecewiseHeston,
    VarianceGamma,
)

RECORDS = json.loads((Path(__file__).parents[1] / "data" / "cumulants.json").read_text())
HESTON = (0.04, 1.5, 0.06, 0.6, -0.7)


class Poisson(Model):
    """A user's model with `log_cf` alone: c_n = rate·T·size^n from n = 2."""

    rate: float
    size: float

    def log_cf(self, u, maturity):
        drift = jnp.expm1(self.size) * 1j * u
        return self.rate * maturity * (jnp.exp(1j * u * self.size) - 1 - drift)


def paper_cumulants(v0, k, theta, s, r, T):
    """The appendix of Le Floc'h (2020), with −3 added to the κ⁴e^(−κT) coefficient of c4ᴬ."""
    v0, k, theta, s, r, T = map(mp.mpf, (v0, k, theta, s, r, T))
    e, f = mp.exp(-k * T), mp.mpf
    # fmt: off
    c1 = (1 - e) * (theta - v0) / (2*k) - theta * T / 2
    c2 = v0 / (4*k**3) * (
        4*k**2 * (1 + (r*s*T - 1)*e) + k * (4*r*s*(e - 1) - 2*s**2*T*e) + s**2 * (1 - e**2)
    ) + theta / (8*k**3) * (
        8*k**3*T - 8*k**2 * (1 + r*s*T + (r*s*T - 1)*e)
        + 2*k * ((1 + 2*e)*s**2*T + 8*(1 - e)*r*s) + s**2 * (e**2 + 4*e - 5)
    )
    b = (
        ((T**3*r**3*s - 3*T**2*r**2) * k**6
         - 1.5*T * (T**2*r**2*s**2 - 2*T*r*(r**2 + 2)*s + 4*r**2 + 2) * k**5
         + (0.75*T**3*r*s**3 - 6*T**2*(r**2 + 0.375)*s**2 + 6*T*r*(r**2 + 2)*s - 6*r**2) * k**4
         - s/8 * (T**3*s**3 - 24*T**2*r*s**2 + (72*T*r**2 + 18*T)*s - 48*r**3) * k**3
         - 3*s**2/8 * (T**2*s**2 - 7*T*s*r - 3) * k**2
         - 3*s**3/16 * (T*s + 10*r) * k + 3*s**4/8) * e
        + ((-1.5 - 3*T**2*r**2*s**2 + 6*T*s*r) * k**4
           + 3*s * (T**2*r*s**2 + (-3*T*r**2 - 1.5*T)*s + 3*r) * k**3
           - 0.75*s**2 * (T**2*s**2 - 10*T*s*r + 12*r**2 + 3) * k**2
           - (9*T*s - 30*r) * s**3*k/8 - 3*s**4/8) * e**2
        + 9*s**2/8 * ((T*s*r - 1)*k**2 + (-s**2*T/2 + 5*r*s/3)*k - s**2/3) * e**3
        - 3*s**4*e**4/32
        - 6 * (k*r*s - s**2/4 - k**2) * ((r**2 + 0.25)*k**2 - 1.25*k*r*s + 5*s**2/16)
    )
    a = (
        ((T**3*r**3*s - 3*T**2*r**2) * k**6
         - 1.5*T * (T**2*r**2*s**2 - 4*T*r*(r**2 + 1)*s + 8*r**2 + 2) * k**5
         + (0.75*T**3*r*s**3 - 10.5*T**2*(r**2 + f(3)/14)*s**2 + (18*T*r**3 + 24*T*r)*s
            - 18*r**2 - 3) * k**4
         - (T**3*s**3 - 42*T**2*r*s**2 + (240*T*r**2 + 54*T)*s - 192*r**3 - 192*r) * s*k**3/8
         - 0.75*s**2 * (T**2*s**2 - 17.5*T*s*r + 40*r**2 + 7.5) * k**2
         - 27*s**3*k/16 * (T*s - 20*r/3) - 21*s**4/16) * e
        + ((-0.75 - 1.5*T**2*r**2*s**2 + 3*T*s*r) * k**4
           + 1.5*s * (T**2*r*s**2 + (-4*T*r**2 - 1.5*T)*s + 4*r) * k**3
           - 3*s**2/8 * (T**2*s**2 - 14*T*s*r + 20*r**2 + 6) * k**2
           + (-15*T*s**4/16 + 4.5*r*s**3) * k - 21*s**4/32) * e**2
        + 3*s**2/8 * ((T*s*r - 1)*k**2 + (-s**2*T/2 + 2*r*s)*k - s**2/2) * e**3
        - 3*s**4*e**4/128
        + (-1.5*T - 6*T*r**2) * k**5 + ((6*T*r**3 + 9*T*r)*s + 18*r**2 + 3.75) * k**4
        - 9*s * (T*(r**2 + 0.25)*s + 8*r**3/3 + 10*r/3) * k**3
        + 3.75*s**2*k**2 * (T*s*r + 10*r**2 + f(11)/5)
        + (-16.5*r*s**3 - 15*T*s**4/32) * k + 279*s**4/128
    )
    # fmt: on
    return c1, c2, 2 * s**2 / k**7 * (v0 * b - theta * a)


@pytest.mark.parametrize("record", RECORDS)
def test_heston_reference_values(record):
    model, expected = Heston(**record["params"]), np.array(record["cumulants"])
    assert_allclose(cumulants(model, record["maturity"]), expected, rtol=1e-9)
    assert_allclose(analytic_cumulants(model, record["maturity"]), expected[[0, 1, 3]], rtol=1e-9)


def test_heston_matches_the_corrected_paper_over_the_whole_region():
    rng = np.random.default_rng(1)
    # Both kinds change formula between κT = 0.4 and 2.5, so draw densely there too.
    decays = [
        *[0.0] * 10,
        0.5,
        2,
        1e4,
        *10 ** rng.uniform(-10, 4, 250),
        *rng.uniform(0.4, 2.5, 150),
    ]
    for decay in decays:
        v0, theta = rng.permutation([10 ** rng.uniform(-4, 0), rng.choice([0, 0.01, 1])])
        sigma = 10 ** rng.uniform(rng.choice([-8, -1]), 0.7)
        rho = rng.choice([-1, 0, 1, *rng.uniform(-1, 1, 4)])
        maturity = 10 ** rng.uniform(-4, 1.7)
        kappa = decay / maturity
        with mp.workdps(500):
            expected = np.array(
                paper_cumulants(v0, kappa or "1e-50", theta, sigma, rho, maturity), float
            )
        model = Heston(v0, kappa, theta, sigma, rho)
        close = {"rtol": 1e-9, "atol": 0 if kappa else 1e-40, "err_msg": f"{model}, {maturity}"}
        assert_allclose(analytic_cumulants(model, maturity), expected, **close)
        assert_allclose(np.array(cumulants(model, maturity))[[0, 1, 3]], expected, **close)


@pytest.mark.parametrize("kappa", [0.0, 1.0, 2.0, 50.0])
def test_heston_closed_form_has_the_right_gradient(kappa):
    point = (0.04, kappa, 0.06, 0.6, -0.7, 1.0)
    c4 = jax.grad(lambda p: analytic_cumulants(Heston(*p[:5]), p[5])[2])(point)
    with mp.workdps(300):
        centre = [mp.mpf(value or "1e-20") for value in point]
        expected = [
            mp.diff(lambda *p: paper_cumulants(*p)[2], centre, tuple(row), h=mp.mpf("1e-40"))
            for row in np.eye(6, dtype=int).tolist()
        ]
    assert_allclose(c4, np.array(expected, float), rtol=1e-10, atol=1e-18)


@pytest.mark.parametrize(
    "models",
    [
        [Black(0.3), Black(0)],
        [Bates(*HESTON, 0.4, -0.12, 0.18), Bates(*HESTON, 0, 0.1, 0)],
        [DoubleHeston(*HESTON, 0.02, 0.0, 0.1, 1.5, 0.3)],
        [Merton(0.12, 0.4, -0.12, 0.18), Merton(0, 3, 0.2, 0)],
        [Kou(0.15, 3, 0.2, 25, 10), Kou(0, 1, 1, 1.01, 0.1)],
        [VarianceGamma(0.12, -0.14, 0.2), VarianceGamma(0, 0.3, 1), VarianceGamma(0.2, 0.1, 1e-9)],
        [NIG(15, -5, 0.5), NIG(2, 0.99, 0.1), NIG(1e6, 3e5, 4e4)],
        [CGMY(0.7, 3, 8, y) for y in (-2.5, 0, 0.5, 1, 1 + 1e-9, 1.98)],
    ],
    ids=lambda models: type(models[0]).__name__,
)
@pytest.mark.slow
def test_closed_forms_agree_with_autodiff(models):
    maturity = np.array([[0.0, 0.02], [0.7, 9.0]])
    for model in models:
        closed = analytic_cumulants(model, maturity)
        assert closed.shape == (3, 2, 2)
        assert_allclose(np.array(cumulants(model, maturity))[[0, 1, 3]], closed, rtol=1e-9)


def test_heston_closed_form_in_float32_then_float64():
    maturity = np.array([1e-3, 0.5, 1.3, 1.4, 30])
    with mp.workdps(100):
        expected = np.array([paper_cumulants(*HESTON, time) for time in maturity], float).T
    with jax.enable_x64(False):
        assert_allclose(analytic_cumulants(Heston(*HESTON), maturity), expected, rtol=1e-5)
    assert_allclose(analytic_cumulants(Heston(*HESTON), maturity), expected, rtol=1e-13)


def test_a_users_model_to_sixth_order():
    expected = 6 * 0.3 ** np.arange(1, 7) - 6 * np.expm1(0.3) * np.eye(6)[0]
    assert_allclose(cumulants(Poisson(3, 0.3), 2, order=6), expected, rtol=1e-13)


def test_concrete_arguments_inside_jit():
    assert_allclose(jax.jit(lambda: cumulants(Black(0.5), 2, order=2))(), [-0.25, 0.5])


def test_range_of_equal_pieces_is_hestons():
    pieces = PiecewiseHeston(0.04, [0, 0.5, 3], *HESTON[1:])
    c1, c2, _ = analytic_cumulants(Heston(*HESTON), 2)
    expected = c1 - 12 * c2**0.5, c1 + 12 * c2**0.5
    assert_allclose(truncation_range(pieces, 2, fourth_cumulant=False), expected, rtol=1e-11)


@pytest.mark.parametrize("fourth", [True, False])
def test_range_without_a_closed_form(fourth):
    c1, half = 6 * (0.3 - np.expm1(0.3)), 8 * np.sqrt(6 * 0.3**2 + fourth * np.sqrt(6 * 0.3**4))
    assert_allclose(truncation_range(Poisson(3, 0.3), 2, 8, fourth), (c1 - half, c1 + half))


def test_range_is_differentiable_where_the_fourth_cumulant_is_zero():
    upper = jax.vmap(jax.grad(lambda sigma: truncation_range(Black(sigma), 4.0)[1]))
    assert_allclose(upper(np.array([0.1, 0.5])), [24 - 0.4, 24 - 2])


def test_autodiff_cumulants_can_be_differentiated_and_mapped():
    slopes = jax.vmap(jax.grad(lambda m: cumulants(m, 2.0)[3]))(Poisson([1, 3], [0.5, 0.3]))
    assert_allclose(slopes.size, [8 * 0.5**3, 24 * 0.3**3])


@pytest.mark.parametrize("function", [cumulants, analytic_cumulants, truncation_range])
def test_bad_input_raises_or_gives_nan_under_tracing(function):
    with pytest.raises(ValueError, match=r"maturity .* got -1"):
        function(Black(0.2), -1)
    with pytest.raises(ValueError, match="so that the forward exists"):
        function(NIG(2, 1.5, 1), 1)
    with pytest.raises(ValueError, match="vmap"):
        function(Black([0.1, 0.2]), 1)
    traced, maturity = jax.jit(function), np.array([1.0, -1.0])
    assert (np.isnan(traced(Black(0.2), maturity)) == [False, True]).all()
    assert np.isnan(traced(Black(-0.2), maturity)).all()


def test_other_errors_say_what_to_change():
    with pytest.raises(ValueError, match="Poisson has no closed-form cumulants: use cumulants"):
        analytic_cumulants(Poisson(1, 1), 1)
    with pytest.raises(ValueError, match=r"order .* got 0"):
        cumulants(Black(0.2), 1, order=0)
    with pytest.raises(ValueError, match=r"L .* got -2"):
        truncation_range(Black(0.2), 1, L=-2)
