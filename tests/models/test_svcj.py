"""The SVCJ example, a user's affine model, against Bates and its own differential equations."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxcos as jc

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "svcj.py"))
MODEL = EXAMPLE["MODEL"]
# Its strip of moments is narrow, and its jumps in variance outweigh the diffusion.
WILD = EXAMPLE["SVCJ"](0.04, 1.5, 0.06, 0.6, -0.7, 1.0, 0.2, -0.05, -0.5, 0.1)
SPOT, RATE = 100.0, 0.0319
MONEYNESS = np.array([0.8, 1.0, 1.15])
RESET, FIXINGS = 0.4, 4
FORWARD_START, ASIAN = jc.ForwardStart(RESET), jc.Asian(FIXINGS, geometric=True)


def calls(model, contract):
    """One-year calls at `MONEYNESS`, which must have converged."""
    strikes = MONEYNESS * (1 if isinstance(contract, jc.ForwardStart) else SPOT)
    result = jc.price_with_error(model, strikes, 1.0, spot=SPOT, rate=RATE, contract=contract)
    assert result.converged.all()
    return result


def assert_within_error(result, expected):
    assert (abs(result.value - expected) <= result.error + 1e-9).all()


def log_moment_by_ode(m, periods):
    """ln E[exp(Σ w·ΔX)] for `periods` of (w, length) from today on, with no closed form."""
    size = max(np.size(w) for w, _ in periods)

    def jump(w, b):
        normal = np.exp(w * m.jump_mean + 0.5 * (w * m.jump_vol) ** 2)
        return normal / (1 - m.variance_jump * (m.jump_slope * w + b)) - 1

    def slopes(_, state, w):
        b = state[:size]
        of_b = w * (w - 1) / 2 - (m.kappa - m.rho * m.sigma * w) * b + (m.sigma * b) ** 2 / 2
        of_a = m.kappa * m.theta * b + m.intensity * (jump(w, b) - w * jump(1, 0))
        return np.append(of_b, of_a)

    state = np.zeros(2 * size, complex)
    for w, length in reversed(periods):
        solution = solve_ivp(
            slopes, (0, length), state, "DOP853", [length], args=(w,), rtol=1e-12, atol=1e-13
        )
        state = solution.y[:, -1]
    return m.v0 * state[:size] + state[size:]


def calls_by_quadrature(log_moment, strikes):
    """E[(exp(Y) − K)⁺] by Lewis's integral, where `log_moment(w)` is ln E[exp(wY)]."""
    edges = np.append(0, np.geomspace(0.25, 600, 48))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half_widths = np.diff(edges)[:, None] / 2
    w = 0.5 + 1j * (edges[:-1, None] + half_widths * (nodes + 1)).ravel()
    terms = np.exp(log_moment(w) + (1 - w) * np.log(strikes)[:, None]) / (w * (w - 1))
    mean = np.exp(log_moment(np.ones(1)).real)
    return mean + terms.real @ (half_widths * weights).ravel() / np.pi


def test_european_call_of_duffie_pan_and_singleton():
    assert_allclose(calls(MODEL, jc.European()).value[1], 6.8618756, rtol=0, atol=5e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, WILD], ids=["example", "wild"])
def test_forward_starts_follow_the_differential_equations(model):
    def log_moment(w):
        return log_moment_by_ode(model, [(1, RESET), (w, 1 - RESET)])

    forward_strikes = MONEYNESS * np.exp(-RATE * (1 - RESET))
    expected = SPOT * calls_by_quadrature(log_moment, forward_strikes)
    assert_within_error(calls(model, FORWARD_START), expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, WILD], ids=["example", "wild"])
def test_geometric_asians_follow_the_differential_equations(model):
    def log_moment(w):
        periods = [(w * (1 - i / FIXINGS), 1 / FIXINGS) for i in range(FIXINGS)]
        return log_moment_by_ode(model, periods) + w * RATE * (FIXINGS + 1) / (2 * FIXINGS)

    expected = SPOT * np.exp(-RATE) * calls_by_quadrature(log_moment, MONEYNESS)
    assert_within_error(calls(model, ASIAN), expected)


@pytest.mark.slow
@pytest.mark.parametrize("contract", [jc.ForwardStart(0.0), jc.Asian(1, geometric=True)], ids=repr)
def test_a_reset_today_and_a_single_fixing_are_europeans(contract):
    assert_within_error(calls(MODEL, contract), calls(MODEL, jc.European()).value)


@pytest.mark.slow
@pytest.mark.parametrize("contract", [FORWARD_START, ASIAN], ids=repr)
def test_it_is_bates_without_jumps_in_variance(contract):
    bates = calls(jc.Bates(0.04, 1.5, 0.06, 0.6, -0.7, 1.0, -0.05, 0.1), contract)
    assert_within_error(calls(WILD.replace(variance_jump=0), contract), bates.value)
