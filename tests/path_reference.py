"""Asians and forward starts by formulas that share no code with the package.

A law is a function of periods (w, start, end), last first, that gives ln E[exp Σ w·ΔX]. Prices
come from Lewis's integral, by Gauss–Legendre panels along a ray.
"""

from itertools import pairwise

import numpy as np

import jaxcos as jc


def variance_law(v0, pieces, steps=4):
    """For `pieces` of (start, κ, θ, σ, ρ). Short steps keep each logarithm near its last value."""
    starts = [piece[0] for piece in pieces]

    def law(periods):
        b = total = 0
        for w, start, end in periods:
            edges = sorted({start, end, *(time for time in starts if start < time < end)})[::-1]
            for late, early in pairwise(edges):
                _, kappa, theta, sigma, rho = pieces[np.searchsorted(starts, early, "right") - 1]
                for _ in range(steps):
                    b, area = _riccati(b, w, kappa, sigma, rho, (late - early) / steps)
                    total = total + kappa * theta * area
        return v0 * b + total

    return law


def _riccati(b, w, kappa, sigma, rho, time):
    """B and ∫B dt for B' = w(w − 1)/2 − (κ − ρσw)B + σ²B²/2, from b, in extended precision."""
    w = np.asarray(w, np.clongdouble)
    kappa, sigma, rho, time = map(np.longdouble, (kappa, sigma, rho, time))
    source, beta = w * (w - 1) / 2, kappa - rho * sigma * w
    if sigma == 0:
        span = -np.expm1(-kappa * time) / kappa if kappa else time
        rest = (time - span) / kappa if kappa else time**2 / 2
        return b * np.exp(-kappa * time) + source * span, b * span + source * rest
    d = np.sqrt(kappa**2 + (sigma - 2 * kappa * rho) * sigma * w - (1 - rho**2) * (sigma * w) ** 2)
    root = (beta - d) / sigma**2
    span = np.where(d == 0, time, -np.expm1(-d * time) / np.where(d == 0, 1, d))
    growth = 1 - sigma**2 / 2 * (b - root) * span
    area = root * time - 2 * np.log(growth) / sigma**2
    return root + (b - root) * np.exp(-d * time) / growth, area


def levy_law(exponent):
    def law(periods):
        return sum((end - start) * (exponent(w) - w * exponent(1)) for w, start, end in periods)

    return law


def events_law(times, vols):
    times, vols = np.broadcast_arrays(times, vols)

    def law(periods):
        return sum(
            w * (w - 1) / 2 * np.sum(vols[(start + 1e-12 < times) & (times <= end + 1e-12)] ** 2)
            for w, start, end in periods
        )

    return law


def law_of(model):
    from scipy.special import gamma

    m, name = model, type(model).__name__
    if hasattr(m, "parts"):
        return lambda periods: sum(law_of(part)(periods) for part in m.parts)
    if name == "Events":
        return events_law(m.times, m.vols)

    def normal_jumps(w):
        return m.jump_intensity * np.expm1(m.jump_mean * w + (m.jump_vol * w) ** 2 / 2)

    def kou_jumps(w):
        up, down = m.eta_up / (m.eta_up - w), m.eta_down / (m.eta_down + w)
        return m.jump_intensity * (m.p_up * up + (1 - m.p_up) * down - 1)

    def tempered(w):
        return (m.M - w) ** m.Y - m.M**m.Y + (m.G + w) ** m.Y - m.G**m.Y

    exponents = {
        "Black": lambda w: (m.sigma * w) ** 2 / 2,
        "Merton": lambda w: (m.sigma * w) ** 2 / 2 + normal_jumps(w),
        "Bates": normal_jumps,
        "Kou": lambda w: (m.sigma * w) ** 2 / 2 + kou_jumps(w),
        "NIG": lambda w: (
            m.delta * (np.sqrt(m.alpha**2 - m.beta**2) - np.sqrt(m.alpha**2 - (m.beta + w) ** 2))
        ),
        "VarianceGamma": lambda w: -np.log(1 - m.nu * w * (m.theta + m.sigma**2 * w / 2)) / m.nu,
        "CGMY": lambda w: m.C * gamma(-m.Y) * tempered(w),
    }
    parts = [levy_law(exponents[name])] if name in exponents else []
    for suffix in {"Heston": [""], "Bates": [""], "DoubleHeston": ["_1", "_2"]}.get(name, []):
        v0, *piece = (getattr(m, x + suffix) for x in ("v0", "kappa", "theta", "sigma", "rho"))
        parts.append(variance_law(v0, [(0.0, *piece)]))
    if name == "PiecewiseHeston":
        columns = np.broadcast_arrays(m.start_times, m.kappa, m.theta, m.sigma, m.rho)
        parts.append(variance_law(m.v0, list(zip(*columns, strict=True))))
    return lambda periods: sum(part(periods) for part in parts)


def lewis_call(log_moment, z):
    """E[(e^y − e^z)⁺] where E[e^y] = 1, on whichever of three rays the integrand dies soonest."""

    def integrand(r, direction):
        w = 0.5 + r * direction
        return np.exp(log_moment(w) + (1 - w) * z) * direction / (w * (w - 1))

    def end_of(direction):
        r = np.geomspace(0.1, 1e13, 120)
        with np.errstate(all="ignore"):
            size = np.nan_to_num(np.abs(integrand(r, direction)) * r, nan=np.inf)
        last = np.max(r[np.minimum(np.flatnonzero(size > 1e-13) + 1, len(r) - 1)], initial=1)
        return last if size.max() < 1e3 else np.inf

    direction = min(np.exp(1j * (np.pi / 2 + np.array([0, 0.15, -0.15]))), key=end_of)
    end, (nodes, weights) = end_of(direction), np.polynomial.legendre.leggauss(16)
    previous = np.nan
    for density in 2 ** np.arange(1, 9):
        edges = np.sinh(np.linspace(0, span := np.arcsinh(2 * end), int(density * span))) / 2
        half = np.diff(edges)[:, None] / 2
        values = integrand((edges[:-1, None] + half * (1 + nodes)).ravel(), direction)
        value = 1 + float((values.imag * (half * weights).ravel()).sum()) / np.pi
        if abs(value - previous) < 1e-11:
            return value
        previous = value
    raise AssertionError("the reference integral has not converged")


def call_and_scale(law, contract, strike, maturity, spot, rate, dividend):
    """A call's present value, and the discounted max(F, K) that its tolerance is relative to."""
    if isinstance(contract, jc.ForwardStart):
        reset = contract.reset

        def log_moment(w):
            return law([(w, reset, maturity), (np.ones_like(w), 0.0, reset)])

        forward = spot * np.exp((rate - dividend) * maturity)
        strike = strike * spot * np.exp((rate - dividend) * reset)
    else:
        times = contract.dates
        times = times if np.ndim(times) else maturity * np.arange(1, times + 1) / times
        total, edges = len(times) + len(contract.past), [0.0, *times]

        def raw(w):
            spans = list(pairwise(edges))[::-1]
            return law([(w * k / total, *span) for k, span in enumerate(spans, 1)])

        def log_moment(w):
            return raw(w) - w * convexity

        convexity = float(np.real(raw(np.ones(1, complex)) + np.zeros(1))[0])
        logs = np.log([*contract.past, *(spot * np.exp((rate - dividend) * np.asarray(times)))])
        forward = np.exp(logs.mean() + convexity)
    discount = np.exp(-rate * maturity)
    value = forward * lewis_call(log_moment, np.log(strike / forward))
    return discount * value, discount * max(forward, strike)


def puts_on_two_dates(law, times, strikes, spot, rate, dividend, reach=100.0, step=0.15):
    """Undiscounted puts on the mean of two fixings, by the trapezoidal rule on Mellin's integral

    (1 − x − y)⁺ = ∫∫ Γ(a)Γ(b)/Γ(a + b + 2) x^−a y^−b da db/(2πi)², where Re a = Re b = 0.6.
    """
    from scipy.special import loggamma

    heights = step * np.arange(-int(8 / step), int(reach / step))
    both, second = np.meshgrid(heights[heights >= 0], heights)
    near = second < both + 8  # The gamma functions vanish beyond.
    s, b = 1.2 + 1j * both[near], 0.6 + 1j * second[near]
    first, last = np.log(spot / 2) + (rate - dividend) * np.asarray(times)
    logs = law([(-b, *times), (-s, 0.0, times[0])]).astype(complex) - (s - b) * first - b * last
    terms = np.exp(logs + loggamma(s - b) + loggamma(b) - loggamma(s + 2)) * (1 + (s.imag > 0))
    assert np.abs(terms[s.imag > 0.95 * reach]).sum() * spot**1.2 < 1e-8
    return np.array([(terms * k ** (s + 1)).real.sum() for k in strikes]) * (step / 2 / np.pi) ** 2


def random_model(name, rng):
    """Ordinary parameters, with each limit among them now and then."""

    def draw(low, high, *limits):
        if limits and rng.random() < 0.15:
            return float(rng.choice(limits))
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def variance():
        rho = rng.choice([-1.0, 1.0]) if rng.random() < 0.15 else rng.uniform(-0.98, 0.8)
        return draw(1e-3, 0.5, 0), draw(0.05, 20, 0), draw(5e-3, 0.4, 0), draw(0.05, 3, 0), rho

    def jumps():
        return draw(0.05, 3, 0), rng.uniform(-0.3, 0.1), draw(0.05, 0.4)

    def pieces():
        starts = np.cumsum([0, draw(0.05, 1), draw(0.05, 2)])
        return draw(1e-3, 0.5), starts, *np.transpose([variance()[1:] for _ in starts])

    parameters = {
        "Black": lambda: [draw(0.01, 1.5, 0)],
        "Merton": lambda: [draw(0.03, 0.6), *jumps()],
        "Kou": lambda: [draw(0.03, 0.6, 0), draw(0.1, 5), rng.random(), draw(2, 40), draw(1, 30)],
        "NIG": lambda: [alpha := draw(3, 40), rng.uniform(-0.9, 0.5) * alpha, draw(0.05, 1)],
        "VarianceGamma": lambda: [draw(0.05, 0.5), rng.uniform(-0.4, 0.1), draw(0.02, 1)],
        "CGMY": lambda: [draw(0.02, 2), draw(1, 15), draw(2, 30), rng.choice([0.3, 0.7, 1.4])],
        "Heston": variance,
        "Bates": lambda: [*variance(), *jumps()],
        "DoubleHeston": lambda: [*variance(), *variance()],
        "PiecewiseHeston": pieces,
    }
    return getattr(jc, name)(*parameters[name]())


def random_option(kind, rng):
    """A contract, a strike, a maturity and a market."""
    maturity, rate = float(np.exp(rng.uniform(np.log(0.01), np.log(15)))), rng.uniform(-0.02, 0.1)
    market = {"spot": 100.0, "rate": rate, "dividend": rng.choice([rate, 0, 0.04])}
    moneyness = np.exp(0.3 * np.sqrt(maturity) * rng.normal() * rng.choice([0, 0.3, 1]))
    if kind is jc.ForwardStart:
        share = rng.choice([0, 1e-3, 0.999, 1, *rng.random(6)])
        return jc.ForwardStart(share * maturity), moneyness, maturity, market
    dates = int(rng.choice([1, 2, 3, 7, 20]))
    if rng.random() < 0.6:
        ends = [[], [0], [maturity], [0, maturity]][rng.integers(4)]
        dates = np.sort([*rng.uniform(0, maturity, dates), *ends])
    past = rng.uniform(80, 125, rng.choice([0, 0, 1, 5, 60]))
    return jc.Asian(dates, True, past), 100 * moneyness, maturity, market
