"""The integral equations of a put's exercise boundary B(τ), for a strike of 1.

They are systems A and B of Andersen, Lake and Offengenden (2016). If q < r < 0 the put is exercised
between two boundaries. Until these meet, each solves its own equation (Andersen and Lake, 2021).
Both are written ln B = ln X − η·y, with η = 1 for the upper one and −1 for the lower.
"""

from typing import NamedTuple

from jaxcos.methods.american.arrays import Array, normal_cdf, normal_pdf
from jaxcos.methods.american.scheme import Integrals
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot


class Side(NamedTuple):
    """One boundary's market, and where the boundary starts."""

    r: Array
    q: Array
    sigma: Array
    eta: Array
    log_start: Array  # ln X, where X = B(0) is 1 or r/q.

    def in_units_of(self, time: Array) -> "Side":
        root = namespace(time).sqrt(time)
        return self._replace(r=self.r * time, q=self.q * time, sigma=self.sigma * root)


def _d_plus(side: Side, g: Array, rule: Integrals) -> tuple[Array, Array, Array]:
    """d₊(τ, B(τ)), d₊(t, B(τ)/B(τ − t)), and (y(τ − t) − y(τ))/(σ√t)."""
    r, q, sigma, eta, log_start = (x[None] for x in side)
    drift = (r - q) / sigma + sigma / 2
    rise = dot(rule.rise.reshape(-1, len(g)), g).reshape(*rule.rise.shape[:2], -1)
    to_strike = log_start / sigma / rule.root_tau - dot(rule.value, g) + drift * rule.root_tau
    return to_strike, eta[None] * rise + drift[None] * rule.root_t, rise


def smooth_pasting(side: Side, g: Array, rule: Integrals) -> tuple[Array, Array]:
    """ln(left/right) at the nodes, and its derivative by g, for the condition that delta is −1:

        e^(−qτ) Φ(d₊) + ηq ∫ e^(−qt) Φ(ηd₊) dt = ∫ e^(−qt) φ(d₊)/(σ√t) · (r/B(τ − t) − q) dt.

    The lower boundary lacks the first term. The second changes sides where it is negative.
    """
    xp = namespace(g)
    to_strike, d, rise = _d_plus(side, g, rule)
    r, q, sigma, eta, log_start = (x[None] for x in side)
    weight = rule.weight * xp.exp(-q[None] * rule.root_t**2)
    density = weight * normal_pdf(d)

    r_over_start = xp.where(log_start < 0, q, r)[None]
    y = sigma[None] * ((rule.root_tau * g)[:, None] + rule.root_t * rise)
    growth = r_over_start * xp.expm1(eta[None] * y)
    gain = (growth + (r_over_start - q[None])) * (1 / sigma[None]) * (1 / rule.root_t)

    discount = xp.where(eta > 0, xp.exp(-q * rule.root_tau**2), 0)
    held = (weight * normal_cdf(eta[None] * d)).sum(1)
    q_left, q_right = xp.where(eta * q > 0, eta * q, 0), xp.where(eta * q > 0, 0, -eta * q)
    tiny = xp.finfo(g.dtype).tiny ** 0.5
    left = xp.maximum(discount * normal_cdf(to_strike) + q_left * held, tiny)
    right = xp.maximum((density * gain).sum(1) + q_right * held, tiny)

    by_y = density * (growth + r_over_start)
    by_rise = density * (q_left / left - q_right / right)[:, None]
    by_rise += (eta / right)[:, None] * (density * gain * d - by_y)
    by_own_node = -discount * normal_pdf(to_strike) / left
    by_own_node -= eta / right * rule.root_tau * (by_y * (1 / rule.root_t)).sum(1)
    jacobian = dot(rule.rise.transpose(0, 2, 1), by_rise)
    return xp.log(left / right), jacobian + rule.value[..., None] * by_own_node[:, None]


def value_mismatch(side: Side, g: Array, rule: Integrals) -> Array:
    """The put's value on the boundary less 1 − B(τ), which is 0 on the true one."""
    xp = namespace(g)
    to_strike, d, _ = _d_plus(side, g, rule)
    r, q, sigma, eta, log_start = (x[None] for x in side)

    def leg(rate: Array, to_strike: Array, d: Array) -> Array:
        flow = rule.weight * xp.exp(-rate[None] * rule.root_t**2) * normal_cdf(eta[None] * d)
        last = xp.where(eta > 0, xp.exp(-rate * rule.root_tau**2) * normal_cdf(to_strike), 0)
        return last + rate * flow.sum(1)

    boundary = xp.exp(log_start - eta * sigma * rule.root_tau * dot(rule.value, g))
    cash = leg(r, to_strike - sigma * rule.root_tau, d - sigma[None] * rule.root_t)
    return boundary * leg(q, to_strike, d) - cash
