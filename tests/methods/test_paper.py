"""The tables and figures of Le Floc'h (2020)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.independent import heston_log_moment, heston_out_of_the_money

TWO_DAYS = (0.1, 1.0, 0.1, 1.0, -0.9)
CHALLENGING = jc.Heston(0.0225, 0.1, 0.01, 2.0, 0.5)
STRIKES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])
TRUE_TABLE_2 = np.array([119.385324, 834.407726, 20511.935044, 6563.828879, 3951.920143])


def table_2(method):
    return jc.price_with_error(
        CHALLENGING, STRIKES, 1.0, forward=1.0, discount=1e6, call=STRIKES >= 1, method=method
    )


@pytest.mark.parametrize(("level", "b"), [(12, 0.2810), (16, 0.3747), (24, 0.5622)])
def test_table_1(level, b):
    found = jc.truncation_range(jc.Heston(*TWO_DAYS), 2 / 365, level, fourth_cumulant=False)
    assert found[1] == pytest.approx(b, abs=2e-4)


@pytest.mark.parametrize(
    ("method", "printed"),
    [
        (jc.ClassicCOS(16384), [119.38531, 834.40756, 20511.93388, 6563.82102, 3951.86703]),
        (jc.COS(16384), [119.38418, 834.40657, 20511.93388, 6563.82773, 3951.91908]),
    ],
)
def test_table_2(method, printed):
    result = table_2(method)
    assert_allclose(result.value, printed, rtol=0, atol=5e-6)
    assert np.all(result.range_error >= abs(result.value - TRUE_TABLE_2))
    assert np.all(result.series_error < result.range_error)
    assert not result.converged.any()


def test_table_2_reference_rows():
    assert_allclose(table_2(jc.LordKahl()).value, TRUE_TABLE_2, rtol=0, atol=5e-7)


@pytest.mark.slow
def test_two_day_example():
    strikes = np.linspace(1, 1.32, 17)
    true = np.array([float(heston_out_of_the_money(TWO_DAYS, k, 2 / 365)) for k in strikes])
    improved, classic = (
        jc.price(jc.Heston(*TWO_DAYS), strikes, 2 / 365, forward=1.0, method=kind(256, 12, False))
        for kind in (jc.COS, jc.ClassicCOS)
    )
    assert abs(improved - true).max() < 2e-15
    assert abs(classic - true).max() == pytest.approx(1.5e-2, rel=0.1)


def test_improved_formula_is_the_papers_term_by_term():
    parameters, terms, maturity = (0.04, 1.5, 0.06, 0.6, -0.7), 37, 0.8
    model = jc.Heston(*parameters)
    a, b = map(float, jc.truncation_range(model, maturity, 6))
    z = np.concatenate([[a - 0.1], np.linspace(a, b, 9)[1:-1], [b + 0.1]])
    eta = np.arange(1, terms)[:, None] * np.pi / (b - a)
    sin, cos = np.sin(eta * (z - a)), np.cos(eta * (z - a))
    payoff = (np.exp(a) - np.exp(z) * (cos + eta * sin)) / (1 + eta**2) + np.exp(z) * sin / eta
    weights = np.exp(heston_log_moment(parameters, 1j * eta, maturity) - 1j * eta * a).real
    puts = (np.exp(a) + np.exp(z) * (z - a - 1) + 2 * (weights * payoff).sum(axis=0)) / (b - a)
    puts[0], puts[-1] = 0, np.expm1(z[-1])

    contract = {"strike": np.exp(z), "maturity": maturity, "forward": 1.0, "call": False}
    result = jc.price_with_error(model, **contract, method=jc.COS(terms, 6))
    assert_allclose(result.value, puts, rtol=0, atol=1e-14)
    assert np.all(result.error >= abs(puts - jc.price(model, **contract)))
    assert np.all(result.series_error[1:-1] > 1e-6)
