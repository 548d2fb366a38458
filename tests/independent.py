"""Reference values whose formulas share no code with the package."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import jaxcos as jc

RECORDS = json.loads((Path(__file__).parent / "data" / "european.json").read_text())
MOST_STRIKES = max(len(record["strikes"]) for record in RECORDS)


def records(*groups, model=None):
    return [r for r in RECORDS if r["group"] in groups and model in (None, r["model"])]


def padded(values):
    """Repeated up to the longest record's length, so that all share a compiled program."""
    assert np.size(values) <= MOST_STRIKES
    return np.resize(np.asarray(values, float), MOST_STRIKES)


def heston_log_moment(parameters, w, maturity, math=np):
    """ln E[e^(wX)] in the textbook form of Albrecher et al. (2007)."""
    v0, kappa, theta, sigma, rho = parameters
    beta = kappa - rho * sigma * w
    d = math.sqrt(beta**2 - sigma**2 * (w * w - w))
    g, decay = (beta - d) / (beta + d), math.exp(-d * maturity)
    mean_reversion = (beta - d) * maturity - 2 * math.log((1 - g * decay) / (1 - g))
    return (
        v0 * (beta - d) * (1 - decay) / (1 - g * decay) + kappa * theta * mean_reversion
    ) / sigma**2


class TextbookHeston(jc.Model):
    """A user's model: fields and `log_cf`, with no domain, strip or first guess."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    def log_cf(self, u, maturity):
        return heston_log_moment(jax.tree.leaves(self), 1j * u, maturity, jnp)


def heston_out_of_the_money(parameters, strike, maturity, digits=30):
    """The put below a unit forward or the call above it, by Lewis's integral on a tilted ray."""
    with mp.workdps(digits):
        v0, kappa, theta, sigma, rho = parameters = [mp.mpf(float(p)) for p in parameters]
        z, maturity = mp.log(float(strike)), mp.mpf(float(maturity))
        drift = -rho * (v0 + kappa * theta * maturity) / sigma
        # Tilt only where the oscillation dies on the same side near the origin and far from it.
        lean = mp.sign(z) if z * (z - drift) > 0 else 0
        direction = mp.expj(mp.pi / 2 - lean * mp.pi / 12)

        def integrand(r):
            w = 0.5 + r * direction
            exponent = heston_log_moment(parameters, w, maturity, mp) + (1 - w) * z
            return (mp.exp(exponent) * direction / (w * (w - 1))).imag

        negligible = mp.mpf(10) ** (12 - digits)

        def integral(start, end):
            # On a fast oscillation `quad` runs out of nodes, and says so only through its error.
            value, error = mp.quad(integrand, [start, end], method="gauss-legendre", error=True)
            middle = (start + end) / 2
            return value if error < negligible else integral(start, middle) + integral(middle, end)

        total, start, end = mp.exp(min(z, 0)), 0, mp.mpf(0.5)
        while True:
            total += integral(start, end) / mp.pi
            w = 0.5 + end * direction
            size = (heston_log_moment(parameters, w, maturity, mp) + (1 - w) * z).real
            if mp.exp(size) / end < negligible:
                return total
            start, end = end, 2 * end


def black_out_of_the_money(z, total_vol):
    with mp.workdps(60):
        z, total_vol, sign = mp.mpf(float(z)), mp.mpf(float(total_vol)), 1 if z >= 0 else -1
        d = -z / total_vol + total_vol / 2
        return sign * (mp.ncdf(sign * d) - mp.exp(z) * mp.ncdf(sign * (d - total_vol)))


def merton_by_poisson_sum(parameters, z, maturity, kind):
    """A Merton put, digital put or density, as a mixture over the number of jumps."""
    from scipy.stats import norm, poisson

    sigma, intensity, mean, vol = parameters
    jumps = np.arange(200)[:, None]
    drift = -(0.5 * sigma**2 + intensity * np.expm1(mean + 0.5 * vol**2)) * maturity
    centre, spread = drift + jumps * mean, np.sqrt(sigma**2 * maturity + jumps * vol**2)
    d = (z - centre) / spread
    parts = {
        "put": np.exp(z) * norm.cdf(d) - np.exp(centre + spread**2 / 2) * norm.cdf(d - spread),
        "digital": norm.cdf(d),
        "density": norm.pdf(d) / spread,
    }
    return np.sum(poisson.pmf(jumps, intensity * maturity) * parts[kind], axis=0)
