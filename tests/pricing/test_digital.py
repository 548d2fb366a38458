"""Digitals and densities."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma, norm

import jaxcos as jc
from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.swift import wavelet_sum
from jaxcos.numerics.trigonometric import streamed


@pytest.mark.parametrize("method", [jc.AdaptiveCOS(), jc.COS(), jc.ClassicCOS()])
def test_fang_and_oosterlee_cash_or_nothing(method):
    call, put = jc.digital_price(
        jc.Black(0.2), 120, 0.1, spot=100, rate=0.05, call=[True, False], method=method
    )
    assert 120 * call == pytest.approx(0.273306496, abs=1e-9)
    assert call + put == pytest.approx(np.exp(-0.005), abs=1e-15)


@pytest.mark.slow
def test_derivatives_match_the_normal_law():
    x, sigma = np.array([-0.5, 0.0, 0.2]), 0.3
    d = (x + sigma**2 / 2) / sigma

    def digital(sigma, shift):
        return jc.digital_price(jc.Black(sigma), np.exp(x) + shift, 1.0, forward=1.0, call=False)

    by_sigma, by_strike = jax.jacfwd(digital, (0, 1))(sigma, 0.0)
    assert_allclose(by_sigma, norm.pdf(d) * (1 - d / sigma), atol=1e-9)
    assert_allclose(by_strike, norm.pdf(d) / (sigma * np.exp(x)), atol=1e-9)
    slope = jax.grad(lambda x: jc.density(jc.Black(sigma), x, 1.0).sum())(x)
    assert_allclose(slope, -d * norm.pdf(d) / sigma**2, atol=1e-8)


def test_short_dated_variance_gamma_density():
    sigma, theta, nu, maturity, x = 0.2, -0.15, 0.3, 0.02, np.array([-0.3, -0.02, 0.0, 0.05])
    drift = maturity * np.log(1 - theta * nu - 0.5 * sigma**2 * nu) / nu

    def given_clock(log_time, x):
        time = np.exp(log_time)
        normal = norm.pdf(x, drift + theta * time, sigma * time**0.5)
        return time * gamma.pdf(time, maturity / nu, scale=nu) * normal

    true = [
        quad(given_clock, -25, 4, (point,), epsabs=1e-12, epsrel=1e-12, limit=200)[0] for point in x
    ]
    found = jc.density(jc.VarianceGamma(sigma, theta, nu), x, maturity)
    assert_allclose(found, true, rtol=1e-10, atol=1e-10)


def test_swift_is_a_sum_of_shannon_wavelets():
    # A coarse scale, so that the answer depends on the method and not only on the model.
    scale, count, first, z = 2, 6, -6, 0.1
    a, u = first / 2**scale, (np.arange(count) + 0.5) * np.pi * 2**scale / count
    total = 0
    for centre in (first + np.arange(2 * count)) / 2**scale:
        coefficient = np.mean(np.exp(-0.02 * u * (u + 1j) - 1j * u * centre).real)

        def payoff_times_wavelet(y, centre=centre):
            return (np.exp(z) - np.exp(y)) * np.mean(np.cos(u * (y - centre)))

        total += 2**scale * coefficient * quad(payoff_times_wavelet, a, z)[0]

    columns = (jax.numpy.array([[value]], float) for value in (a, 2 * count / 2**scale, count))
    with jax.numpy_rank_promotion("allow"):
        value = wavelet_sum(Phi(jc.Black(0.2), np.ones(1)), PUT, *columns, streamed)
        assert value(np.array([[z]])).item() == pytest.approx(total, abs=1e-13)
