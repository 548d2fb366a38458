"""Forward values of options on two assets, by formulas that share no code with the package."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

import jaxcos as jc


class OwnBlack(jc.TwoAssetModel):
    """A user's model: fields and `log_cf`, and nothing else."""

    sigma_1: float
    sigma_2: float
    rho: float

    def log_cf(self, u1, u2, maturity):
        one, two, rho = jax.tree.leaves(self)
        square = one**2 * u1 * (u1 + 1j) + two**2 * u2 * (u2 + 1j) + 2 * rho * one * two * u1 * u2
        return -0.5 * maturity * square


class CommonJumps(OwnBlack):
    """Both assets jump together, each by its own fixed amount."""

    intensity: float
    jump_1: float
    jump_2: float

    def log_cf(self, u1, u2, maturity):
        jumps = jnp.exp(1j * (u1 * self.jump_1 + u2 * self.jump_2)) - 1
        drift = 1j * (u1 * jnp.expm1(self.jump_1) + u2 * jnp.expm1(self.jump_2))
        diffusion = OwnBlack(self.sigma_1, self.sigma_2, self.rho).log_cf(u1, u2, maturity)
        return diffusion + self.intensity * maturity * (jumps - drift)


def black_call(forward, strike, vol):
    """For a total vol that may be 0, and a strike of any sign."""
    if vol == 0 or strike <= 0 or forward == 0:
        return max(forward - strike, 0.0)
    d = np.log(forward / strike) / vol + vol / 2
    return forward * special.ndtr(d) - strike * special.ndtr(d - vol)


def lognormal(model, contract, strike, maturity, forwards, call=True):
    """Black's formula for the first asset given the second, integrated over the second."""
    one, two = model.sigma_1 * np.sqrt(maturity), model.sigma_2 * np.sqrt(maturity)
    shared, left = model.rho * one, one * np.sqrt((1 - model.rho) * (1 + model.rho))

    def assets(x):
        return (f * np.exp(s * (x - s / 2)) for f, s in zip(forwards, (shared, two), strict=True))

    def given(x):
        first, second = assets(x)
        if isinstance(contract, jc.Basket):
            w1, w2 = contract.weights * (1 if call else -1)
            rest = strike * (1 if call else -1) - w2 * second
            value = black_call(abs(w1) * first, rest if w1 >= 0 else -rest, left)
            return value if w1 >= 0 else value + w1 * first - rest
        above = [black_call(first, k, left) for k in (max(second, strike), strike, second)]
        if isinstance(contract, jc.BestOf):
            value, mean = above[0] + max(second - strike, 0), second + above[2]
        else:
            value, mean = above[1] - above[0], first - above[2]
        return value if call else value - mean + strike

    def gaps(x):
        first, second = assets(x)
        if isinstance(contract, jc.Basket):
            first, second = first * contract.weights[0], second * contract.weights[1]
            return first + second - strike, second - strike, np.ones_like(x)
        return first - second, first - strike, second - strike

    # The integrand bends sharply where a gap changes sign, so the pieces shrink towards there.
    x = np.linspace(-9 + min(shared, 0), 9 + max(shared, two), 4001)
    edges, steps = [*x[::200]], np.outer([-1, 1], [0, *0.2 ** np.arange(9)]).ravel()
    for i, gap in enumerate(gaps(x)):
        for j in np.flatnonzero(np.diff(gap > 0))[:4]:
            edges += [*optimize.brentq(lambda y, i=i: gaps(y)[i], x[j], x[j + 1]) + steps]
    pieces = (
        integrate.quad(lambda y: given(y) * np.exp(-y * y / 2), *ends, epsabs=1e-13, full_output=1)
        for ends in itertools.pairwise(np.unique(edges))
    )
    return sum(piece[0] for piece in pieces) / np.sqrt(2 * np.pi)


def heston_log_moment(model, maturity, w1, w2):
    """ln E[exp(w₁X₁ + w₂X₂)], in the textbook form of Albrecher et al. (2007)."""
    v0, kappa, theta, sigma, one, two, rho_12, rho_1, rho_2 = jax.tree.leaves(model)
    q = one**2 * w1 * (w1 - 1) + two**2 * w2 * (w2 - 1) + 2 * rho_12 * one * two * w1 * w2
    beta = kappa - sigma * (rho_1 * one * w1 + rho_2 * two * w2)
    d = np.sqrt(beta**2 - sigma**2 * q)
    g, decay = (beta - d) / (beta + d), np.exp(-d * maturity)
    integral = (beta - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g))
    return (v0 * (beta - d) * (1 - decay) / (1 - g * decay) + kappa * theta * integral) / sigma**2


def basket_put(log_moment, strike, forwards, step=0.1, reach=70, damping=0.5):
    """(K − S₁ − S₂)⁺ from the payoff's transform, in the manner of Hurd and Zhou (2010)."""
    line = damping + 1j * step * np.arange(-round(reach / step), round(reach / step) + 1)
    s1, s2 = line[:, None], line[None, len(line) // 2 :]
    logs = special.loggamma(s1) + special.loggamma(s2) - special.loggamma(s1 + s2 + 2)
    logs -= s1 * np.log(forwards[0] / strike) + s2 * np.log(forwards[1] / strike)
    columns = np.exp(logs + log_moment(-s1, -s2)).real.sum(0)
    return strike * (2 * columns.sum() - columns[0]) * (step / (2 * np.pi)) ** 2


def marginal(model, scale, rho):
    """The Heston model of a price whose vol is scale·√v, and has the correlation rho with v."""
    v0, theta = model.v0 * scale**2, model.theta * scale**2
    return jc.Heston(v0, model.kappa, theta, model.sigma * scale, rho)
