"""Path contracts under a user's sum of Heston's model and jumps that are not stationary."""

import pytest
from numpy.testing import assert_allclose

import jaxcos as jc

MARKET = {"spot": 100.0, "rate": 0.03}


class QuickeningJumps(jc.Model):
    intensity: float

    independent_increments = True

    def log_cf(self, u, maturity):
        return jc.Kou(0.0, self.intensity, 0.3, 12.0, 6.0).log_cf(u, maturity + maturity**2)


class Sum(jc.Model):
    heston: jc.Heston
    jumps: jc.Model

    def heston_and_jumps(self):
        return self.heston, self.jumps


MODEL = Sum(jc.Heston(0.04, 1.5, 0.06, 0.4, -0.7), QuickeningJumps(0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract", [jc.Bermudan(4), jc.Asian(1)], ids=["call never exercised early", "one fixing"]
)
def test_contracts_that_are_european_have_its_price(contract):
    result = jc.price_with_error(MODEL, 100.0, 1.0, **MARKET, contract=contract)
    assert result.converged
    assert abs(result.value - jc.price(MODEL, 100.0, 1.0, **MARKET)) <= result.error


@pytest.mark.slow
def test_theta_counts_both_the_variance_and_the_jumps():
    theta = jc.greeks(MODEL, 100.0, 1.0, **MARKET, contract=jc.Bermudan(4)).theta
    later, sooner = (jc.price(MODEL, 100.0, 1.0 + step, **MARKET) for step in (1e-3, -1e-3))
    assert_allclose(theta, (sooner - later) / 2e-3, rtol=1e-4)
