"""What must hold for any model and market, on seeded random draws that include the limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.independent import merton_by_poisson_sum

TOL = 1e-10


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw(seed):
    rng = np.random.default_rng(seed)

    def or_limit(value, *limits):
        return rng.choice(limits) if rng.random() < 0.15 else value

    model = jc.Heston(
        or_limit(log_uniform(rng, 1e-4, 1), 0),
        or_limit(log_uniform(rng, 0.01, 20), 0, 300),
        or_limit(log_uniform(rng, 1e-4, 1), 0),
        or_limit(log_uniform(rng, 0.01, 4), 0, 1e-8),
        or_limit(rng.uniform(-1, 1), -1, 1),
    )
    maturity = log_uniform(rng, 1 / 525600, 50)
    moneyness = np.exp(min(0.2 * maturity**0.5, 0.6) * np.linspace(-7, 7, 10))
    return model, moneyness, maturity, log_uniform(rng, 1e-4, 1e8)


@pytest.mark.parametrize("seed", range(150))
def test_no_arbitrage_and_scaling(seed):
    model, moneyness, maturity, forward = draw(seed)
    strike, slack = forward * moneyness, 2 * TOL * forward * moneyness.max()
    call, put = (
        np.asarray(jc.price_with_error(model, strike, maturity, forward=forward, call=kind).value)
        for kind in (True, False)
    )
    assert_allclose(call - put, forward - strike, rtol=0, atol=1e-15 * strike.max())
    assert np.all((np.maximum(forward - strike, 0) <= call) & (call <= forward))
    assert np.all((np.maximum(strike - forward, 0) <= put) & (put <= strike))
    assert np.all(np.diff(call) <= slack)
    assert np.all(np.diff(put) >= -slack)
    share = (strike[1:-1] - strike[:-2]) / (strike[2:] - strike[:-2])
    assert np.all(put[1:-1] <= (1 - share) * put[:-2] + share * put[2:] + slack)

    unit = jc.price_with_error(model, moneyness, maturity, forward=1.0, method=jc.LordKahl())
    assert np.all(abs(call / forward - unit.value) <= TOL * np.maximum(moneyness, 1))


@pytest.mark.parametrize(
    ("kind", "method"),
    [("put", jc.AdaptiveCOS()), ("put", jc.LordKahl())]
    + [
        (kind, m)
        for kind in ("digital", "density")
        for m in (jc.AdaptiveCOS(), jc.LordKahl(), jc.SWIFT())
    ],
)
def test_merton_against_its_poisson_sum(kind, method):
    """Narrow jumps put ripples in φ, and short maturities send them to the contour."""
    rng = np.random.default_rng(1)
    shortest = 1e-3 if isinstance(method, jc.SWIFT) else 2e-6
    for _ in range(150):
        ranges = [(0.05, 0.5), (0.05, 3), (0.01, 0.3), (0.02, 0.4)]
        parameters = np.array([log_uniform(rng, *limits) for limits in ranges]) * [1, 1, -1, 1]
        model, maturity = jc.Merton(*parameters), log_uniform(rng, shortest, 10)
        z = np.append(0.2 * maturity**0.5 * np.linspace(-4, 3, 8), [-0.3, 0.1])
        true = merton_by_poisson_sum(parameters, z, maturity, kind)
        if kind == "density":
            found, unit = jc.density(model, z, maturity, method=method), np.maximum(true, 1)
        else:
            price, unit = (jc.price, np.exp(z.clip(0))) if kind == "put" else (jc.digital_price, 1)
            found = price(model, np.exp(z), maturity, forward=1.0, call=False, method=method)
        assert np.all(abs(found - true) <= TOL * unit), (model, maturity)
