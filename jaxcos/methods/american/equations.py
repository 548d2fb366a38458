"""The integral equations of a put's exercise boundary B(τ), for a strike of 1.

They are systems A and B of Andersen, Lake and Offengenden (2016). If q < r < 0 the put is exercised
between two boundaries. Until these meet, each solves its own equation (Andersen and Lake, 2021).
Both are written ln B = ln X − η·y, with X = B(0), and η = 1 for the upper one and −1 for the lower.

τ is the time to maturity, r the interest rate and q the dividend yield. The unknown is
g = y/(σ√τ), with a row for each node and a column for each boundary. Φ and φ are the normal
distribution and density, and d±(t, S) = (ln S + (r − q ± σ²/2)t)/(σ√t).
"""

from typing import NamedTuple

from jaxcos.methods.american.discretisation import Quadrature
from jaxcos.numerics.arrays import namespace
from jaxcos.numerics.linear import dot
from jaxcos.numerics.normal import normal_cdf, normal_pdf
from jaxcos.numerics.types import FloatArray


class BoundaryParameters(NamedTuple):
    """The parameters of each boundary's equation."""

    r: FloatArray
    q: FloatArray
    sigma: FloatArray
    eta: FloatArray  #: 1 for an upper boundary and −1 for a lower one.
    log_start: FloatArray  #: ln X, where X = B(0) is 1 or r/q.

    def in_units_of(self, time: FloatArray) -> "BoundaryParameters":
        """Return the parameters of the same boundaries, with `time` as the unit of time."""
        sqrt_time = namespace(time).sqrt(time)
        return self._replace(r=self.r * time, q=self.q * time, sigma=self.sigma * sqrt_time)

    def as_rows(self) -> "BoundaryParameters":
        """Return the parameters with a leading axis, which broadcasts over the nodes."""
        return BoundaryParameters(*(array[None] for array in self))


def smooth_pasting(
    parameters: BoundaryParameters, g: FloatArray, rule: Quadrature
) -> tuple[FloatArray, FloatArray]:
    """Return ln(left/right) at the nodes, and its Jacobian by g, for the condition delta = −1:

        e^(−qτ) Φ(d₊) + ηq ∫ e^(−qt) Φ(ηd₊) dt = ∫ e^(−qt) φ(d₊)/(σ√t) · (r/B(τ − t) − q) dt.

    The lower boundary lacks the first term. Where the second is negative it is moved to the right,
    so that both sides are positive.
    """
    xp = namespace(g)
    d_strike, d, increment = _d_plus(parameters, g, rule)
    r, q, sigma, eta, log_start = parameters.as_rows()
    weight = rule.weight * xp.exp(-q[None] * rule.sqrt_t**2)
    density = weight * normal_pdf(d)

    # r/B − q is summed as (r/B − r/X) + (r/X − q), which avoids cancellation where X = r/q.
    r_over_start = xp.where(log_start < 0, q, r)[None]
    y = sigma[None] * ((rule.sqrt_tau * g)[:, None] + rule.sqrt_t * increment)  # At τ − t.
    growth = r_over_start * xp.expm1(eta[None] * y)
    gain = (growth + (r_over_start - q[None])) * (1 / sigma[None]) * (1 / rule.sqrt_t)

    discount = xp.where(eta > 0, xp.exp(-q * rule.sqrt_tau**2), 0)
    cdf_integral = (weight * normal_cdf(eta[None] * d)).sum(1)
    q_left = xp.where(eta * q > 0, eta * q, 0)
    q_right = xp.where(eta * q > 0, 0, -eta * q)
    # With this floor, neither the ratio of the two sides nor the square of either can underflow.
    tiny = xp.finfo(g.dtype).tiny ** 0.5
    left = xp.maximum(discount * normal_cdf(d_strike) + q_left * cdf_integral, tiny)
    right = xp.maximum((density * gain).sum(1) + q_right * cdf_integral, tiny)

    # The chain rule: a node's residual depends on g through the increments, and on its own g(τ).
    by_y = density * (growth + r_over_start)
    by_increment = density * (q_left / left - q_right / right)[:, None]
    by_increment += (eta / right)[:, None] * (density * gain * d - by_y)
    by_own_node = -discount * normal_pdf(d_strike) / left
    by_own_node -= eta / right * rule.sqrt_tau * (by_y * (1 / rule.sqrt_t)).sum(1)
    jacobian = dot(rule.to_increment.transpose(0, 2, 1), by_increment)
    return xp.log(left / right), jacobian + rule.to_g[..., None] * by_own_node[:, None]


def value_matching(parameters: BoundaryParameters, g: FloatArray, rule: Quadrature) -> FloatArray:
    """Return the put's value on the boundary less its payoff 1 − B(τ). On the true one it is 0."""
    xp = namespace(g)
    d_strike, d, _ = _d_plus(parameters, g, rule)
    r, q, sigma, eta, log_start = parameters.as_rows()

    def present_value(rate: FloatArray, d_strike: FloatArray, d: FloatArray) -> FloatArray:
        """The term of the asset, given q and d₊, or that of the cash, given r and d₋."""
        flow = rule.weight * xp.exp(-rate[None] * rule.sqrt_t**2) * normal_cdf(eta[None] * d)
        at_maturity = xp.where(eta > 0, xp.exp(-rate * rule.sqrt_tau**2) * normal_cdf(d_strike), 0)
        return at_maturity + rate * flow.sum(1)

    boundary = xp.exp(log_start - eta * sigma * rule.sqrt_tau * dot(rule.to_g, g))
    cash = present_value(r, d_strike - sigma * rule.sqrt_tau, d - sigma[None] * rule.sqrt_t)
    return boundary * present_value(q, d_strike, d) - cash


def _d_plus(
    parameters: BoundaryParameters, g: FloatArray, rule: Quadrature
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return d₊(τ, B(τ)), d₊(t, B(τ)/B(τ − t)), and the increment (y(τ − t) − y(τ))/(σ√t)."""
    r, q, sigma, eta, log_start = parameters.as_rows()
    drift = (r - q) / sigma + sigma / 2
    taus, points, nodes = rule.to_increment.shape
    increment = dot(rule.to_increment.reshape(-1, nodes), g).reshape(taus, points, -1)
    d_strike = log_start / sigma / rule.sqrt_tau - dot(rule.to_g, g) + drift * rule.sqrt_tau
    return d_strike, eta[None] * increment + drift[None] * rule.sqrt_t, increment
