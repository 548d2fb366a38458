"""Models to simulate, and the comparison of a sample's mean with an exact value."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcos as jc

FLAT = {"spot": 100.0, "rate": 0.04, "dividend": 0.015}
#: As fitted to real chains. All are far from Feller's condition.
FITS = {
    "SPX 2011": jc.Heston(0.0224, 2.632, 0.07346, 1.056, -0.7279),
    "SPY 2024": jc.Heston(0.01278, 1.362, 0.04627, 0.6256, -0.6362),
    "SPX March 2020": jc.Heston(0.5332, 3.767, 0.1502, 3.402, -0.8116),
    "AAPL 2025": jc.Heston(0.1491, 9.834, 0.08353, 2.483, -0.5112),
}
HESTON = FITS["SPX 2011"]


class GrowingCrashRisk(jc.Model):
    """A user's model whose increments are independent but not stationary."""

    sigma: float
    intensity: float
    size: float

    independent_increments = True

    def log_cf(self, u, maturity):
        w = 1j * u
        jumps = 1 / (1 + self.size * w) - 1 + w * self.size / (1 + self.size)
        return 0.5 * self.sigma**2 * maturity * w * (w - 1) + self.intensity * maturity**2 * jumps


MODELS = {
    "Black": jc.Black(0.25),
    "Merton": jc.Merton(0.15, 0.8, -0.15, 0.12),
    "Kou": jc.Kou(0.12, 3.0, 0.25, 20.0, 9.0),
    "VarianceGamma": jc.VarianceGamma(0.2, -0.18, 0.4),
    "NIG": jc.NIG(7.0, -3.5, 0.2),
    "CGMY": jc.CGMY(0.4, 3.0, 12.0, 0.6),
    **FITS,
    "Bates": jc.Bates(0.03, 2.0, 0.05, 1.1, -0.7, 0.5, -0.12, 0.15),
    "DoubleHeston": jc.DoubleHeston(0.02, 8.0, 0.02, 1.5, -0.5, 0.01, 0.7, 0.03, 0.4, 0.3),
    "PiecewiseHeston": jc.PiecewiseHeston(
        0.04, [0, 0.3, 0.5], [5, 2, 1], [0.04, 0.09, 0.05], [1.5, 1.0, 0.7], [-0.4, -0.8, -0.6]
    ),
    "Events": jc.Black(0.2) + jc.Events([0.1, 0.5], [0.08, 0.12]),
    "A sum": HESTON + jc.Kou(0.05, 1.0, 0.3, 20.0, 8.0) + jc.Events([0.6], 0.1),
    "A user's": GrowingCrashRisk(0.15, 1.2, 0.1),
}


def assert_within_four_errors(samples, exact):
    """The first axis of `samples` runs over independent draws."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - exact)
    # The small constant is for values that are not random, and so differ by rounding alone.
    assert (gap <= 4 * error + 1e-9).all(), (samples.mean(axis=0), exact, error)
    return error


def puts(spot, strikes):
    """The payoffs, with the strikes along a new last axis."""
    return np.maximum(np.asarray(strikes) - np.asarray(spot)[..., None], 0)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def gradients(mean_payoff, point, batches=32, seed=0):
    """Independent estimates of the gradient of `mean_payoff(point, key)`, one to a row."""
    gradient = jax.jit(jax.grad(mean_payoff))
    return np.stack(
        [flat(gradient(point, key)) for key in jax.random.split(jax.random.key(seed), batches)]
    )


def mean_put(model, market, key, times, paths, strike=100.0):
    spot = jc.simulate(model, key, times, paths, market=market).spot[:, -1]
    return market.discount(times[-1]) * jnp.maximum(strike - spot, 0).mean()
