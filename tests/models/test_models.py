"""Each model's log φ and its facts, against textbook formulas, ODEs and Lévy measures."""

import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

from jaxcos.models import (
    CGMY,
    MODELS,
    NIG,
    Bates,
    DoubleHeston,
    Kou,
    Merton,
    PiecewiseHeston,
    VarianceGamma,
)
from jaxcos.models.validity import check_model, model_is_valid
from jaxcos.numerics import elementary

HESTON = (0.04, 1.5, 0.06, 0.6, -0.7)
RADII = np.array([1e-9, 1e-3, 0.1, 0.5, 2, 7, 30, 300, 1e4, 1e8, 1e14, 1e20])
DIRECTIONS = 1j * np.exp(1j * math.pi / 8 * np.array([-1, 0, 1]))
SIZE = 3 * len(DIRECTIONS) * len(RADII)
CASES = [
    Bates(*HESTON, 0.4, -0.12, 0.18),
    Bates(*HESTON, 0, 0.3, 0.01),
    DoubleHeston(*HESTON, 0.02, 0.1, 0.1, 2.5, 0.9),
    Merton(0.12, 0.4, -0.12, 0.18),
    Merton(0, 20, 0.2, 0.001),
    Kou(0.15, 3, 0.2, 25, 10),
    Kou(0, 1, 1, 1.01, 0.1),
    Kou(0, 1e10, 0.5, 1e6, 1e6),
    VarianceGamma(0.12, -0.14, 0.2),
    VarianceGamma(0, 0.3, 2),
    VarianceGamma(0.2, -0.1, 1e-12),
    NIG(15, -5, 0.5),
    NIG(2, 0.99, 0.1),
    NIG(1e8, 3e7, 4e6),
    *(CGMY(0.7, 3, 8, y) for y in (-4.5, -0.5, -1e-9, 0, 0.5, 0.51, 1 - 1e-9, 1, 1.1, 1.98)),
    CGMY(1e7, 2e6, 1e6, 0.5),
]


@jax.jit
def _evaluate(model, w, maturity):
    return model.log_cf(-1j * w, maturity), model.log_cf_envelope(-1j * w, maturity)


def evaluate(model, w, maturity):
    """log φ and its envelope at w = iu, padded to one shape so that a model compiles once."""
    padded = np.resize(np.asarray(w, complex), SIZE)
    values = _evaluate(model, padded, float(maturity))
    return [np.asarray(value)[: np.size(w)].reshape(np.shape(w)) for value in values]


@jax.jit
def strip(model, maturity):
    return jnp.array(model.moment_strip(maturity))


def origins(model, maturity):
    """The middle of the strip, and points near both its ends."""
    low, high = np.clip(strip(model, maturity), -20, 20)
    return np.array([0.95 * low, 0.5, 1 + 0.95 * (high - 1)])


def rays(model, maturity, radii=RADII):
    return origins(model, maturity)[:, None, None] + DIRECTIONS[:, None] * radii


def heston_exponent(w, time, v0, kappa, theta, sigma, rho):
    beta = kappa - rho * sigma * w
    d = mp.sqrt(beta**2 - sigma**2 * w * (w - 1))
    g, decay = (beta - d) / (beta + d), mp.exp(-d * time)
    integral = (beta - d) * time - 2 * mp.log((1 - g * decay) / (1 - g))
    return (v0 * (beta - d) * (1 - decay) / (1 - g * decay) + kappa * theta * integral) / sigma**2


def merton_exponent(w, time, sigma, rate, mean, vol):
    return time * (sigma**2 * w**2 / 2 + rate * mp.expm1(mean * w + vol**2 * w**2 / 2))


def variance_gamma_exponent(w, time, sigma, theta, nu):
    # A difference of two gamma processes, whose logarithms each have an evident branch.
    root = mp.sqrt(theta**2 + 2 * sigma**2 / nu)
    return -time / nu * sum(mp.log(1 - w * nu * (theta + r) / 2) for r in (root, -root))


TEXTBOOK = {
    Bates: lambda w, t, *p: heston_exponent(w, t, *p[:5]) + merton_exponent(w, t, 0, *p[5:]),
    DoubleHeston: lambda w, t, *p: heston_exponent(w, t, *p[:5]) + heston_exponent(w, t, *p[5:]),
    Merton: merton_exponent,
    Kou: lambda w, t, sigma, rate, p, up, down: (
        t * (sigma**2 * w**2 / 2 + rate * (p * up / (up - w) + (1 - p) * down / (down + w) - 1))
    ),
    VarianceGamma: variance_gamma_exponent,
    NIG: lambda w, t, a, b, delta: (
        t * delta * (mp.sqrt(a**2 - b**2) - mp.sqrt(a - b - w) * mp.sqrt(a + b + w))
    ),
    CGMY: lambda w, t, c, g, m, y: t * c * mp.gamma(-y) * ((m - w)**y - m**y + (g + w)**y - g**y),
}  # fmt: skip


def textbook(model, w, maturity, step=0):
    """log φ in mpmath, with every parameter moved by `step` and a hair off any singular limit."""
    values = [mp.mpf(value) + step + mp.mpf("1e-70") for value in jax.tree.leaves(model)]
    exponent, w, one = TEXTBOOK[type(model)], mp.mpc(w), 1 + mp.mpf("1e-120")
    return exponent(w, maturity, *values) - w * exponent(one, maturity, *values)


@pytest.mark.parametrize("model", CASES, ids=repr)
def test_log_cf_is_the_analytic_continuation_along_rays(model):
    w = np.append(rays(model, 0.7).ravel()[3:], [1e-9j, 1e-4, -1e-2])
    value, _ = evaluate(model, w, 0.7)
    assert np.isfinite(value).all()
    if isinstance(model, Bates | Merton):
        # Beyond this, the exponent of a jump's φ is capped on purpose.
        below_cap = (model.jump_mean * w + model.jump_vol**2 * w**2 / 2).real < 100
        w, value = w[below_cap], value[below_cap]
    with mp.workdps(130):
        expected = np.array([textbook(model, point, 0.7) for point in w], complex)
    assert_allclose(value, expected, rtol=2e-13)


@pytest.mark.parametrize("model", CASES, ids=repr)
def test_envelope_bounds_the_modulus_and_has_no_ripples(model):
    value, envelope = evaluate(model, rays(model, 0.7), 0.7)
    assert (envelope >= value.real - 1e-14 * abs(value)).all()
    for origin in origins(model, 0.7):
        value, envelope = evaluate(model, origin + 1j * np.linspace(0, 12, SIZE) ** 2, 0.7)
        assert_allclose(envelope[0], value[0].real, rtol=1e-13)
        assert (np.diff(envelope) <= 1e-13 * abs(envelope[1:])).all()


def test_levy_puts_match_the_reference_values():
    records = json.loads((Path(__file__).parents[1] / "data" / "european.json").read_text())
    classes = {cls.__name__: cls for cls in MODELS.values()}
    nodes = np.arange(-4, 4, 8 / (8 * SIZE))
    radii = np.exp(math.pi / 2 * np.sinh(nodes))
    weights = radii * math.pi / 2 * np.cosh(nodes) * (nodes[1] - nodes[0])
    for record in (r for r in records if r["group"] == "levy"):
        # Lewis's integral for the highest strike, on a ray along which it decays.
        model, strike = classes[record["model"]](**record["params"]), record["strikes"][-1]
        w = 0.5 + DIRECTIONS[0] * radii
        log_cf = np.ravel([evaluate(model, part, record["maturity"])[0] for part in np.split(w, 8)])
        terms = np.exp(log_cf + (1 - w) * math.log(strike)) / (w * (w - 1)) * DIRECTIONS[0]
        assert abs(strike + terms.imag @ weights / math.pi - record["puts"][-1]) < 1e-11 * strike


@pytest.mark.parametrize("y", [-1.5, 0, 1, 1.4])
def test_cgmy_is_the_integral_of_its_levy_measure(y):
    w = 0.3 + 2j

    def side(sign, rate):
        def integrand(root):
            x = sign * root**5
            jump = sum((w**n - w) * x**n / math.factorial(n) for n in range(2, 60))
            return 0.7 * jump * math.exp(-rate * abs(x)) / abs(x) ** (1 + y) * 5 * root**4

        return quad(integrand, 0, 1.4, complex_func=True, epsabs=1e-14, epsrel=1e-13)[0]

    assert_allclose(evaluate(CGMY(0.7, 7, 9, y), w, 1)[0], side(1, 9) + side(-1, 7), rtol=1e-12)


@jax.jit
def slope_and_curvature(model, w):
    """Two derivatives of log φ as all parameters rise together."""

    def moved(step):
        return jax.tree.map(lambda value: value + step, model).log_cf(-1j * w, 0.7)

    return jax.jvp(lambda step: jax.jvp(moved, (step,), (1.0,))[1], (0.0,), (1.0,))


@pytest.mark.parametrize(
    "model",
    [
        Merton(0, 0, -0.1, 0),
        Merton(0.2, 1, 0, 0),
        Kou(0, 0, 0, 5, 4),
        Kou(0.1, 2, 1, 5, 4),
        VarianceGamma(0.2, -0.1, 0),
        VarianceGamma(0.2, -0.1, 1e-7),
        VarianceGamma(0, 0.2, 0.5),
        VarianceGamma(0, 0, 0),
        NIG(5, 0, 0),
        *(CGMY(0.7, 3, 8, y) for y in (-1, 0, 1e-8, 0.03, 0.5, 1 - 1e-8, 1)),
        CGMY(0, 3, 8, 1),
    ],
    ids=repr,
)
def test_limits_have_the_right_derivatives(model):
    w = np.array([0.01j, 0.5 + 0.3j, -2 + 3j, 20 + 60j, 0.5 + 1e4j])
    with mp.workdps(200):
        h = mp.mpf("1e-25")
        low, mid, high = (
            np.array([textbook(model, point, 0.7, k * h) for point in w]) for k in (1, 2, 3)
        )
        expected = np.array([(high - low) / (2 * h), (high - 2 * mid + low) / h**2], complex)
    assert_allclose(slope_and_curvature(model, w), expected, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize(
    "model",
    [Merton(0, 0, 0, 0), VarianceGamma(0, 0, 0), CGMY(1, 3, 8, 0), CGMY(1, 3, 8, 1)],
    ids=repr,
)
def test_masked_branches_leave_reverse_mode_finite(model):
    u = np.array([0, -1j, 3, 1e20 * np.exp(0.39j)])
    assert np.isfinite(jax.tree.leaves(_gradient(model, u))).all()


@jax.jit
@jax.grad
def _gradient(model, u):
    return model.log_cf(u, 0.7).real.sum()


def test_strips_end_at_the_singularities():
    assert strip(Kou(0.1, 0, 1, 5, 4), 1.0).tolist() == [-4, 5]
    assert strip(NIG(15, -5, 0.5), 1.0).tolist() == [-10, 20]
    assert strip(CGMY(1, 3, 8, 0.5), 1.0).tolist() == [-3, 8]
    for theta in (-0.3, 0, 0.3):
        roots = np.sort(np.roots([0.5 * 0.04 * 0.4, theta * 0.4, -1]))
        assert_allclose(strip(VarianceGamma(0.2, theta, 0.4), 1.0), roots)
    assert strip(VarianceGamma(0, -0.5, 0.5), 1.0).tolist() == [-4, math.inf]
    assert strip(VarianceGamma(0.2, 0.1, 0), 1.0).tolist() == [-math.inf, math.inf]
    # One factor sets the lower end and the other the upper.
    first, second = (0.04, 1, 0.04, 1, -0.9), (0.04, 1, 0.04, 1, 0.9)
    expected = [strip(pieces(first), 1.0)[0], strip(pieces(second), 1.0)[1]]
    assert_allclose(strip(DoubleHeston(*first, *second), 1.0), expected)


def pieces(heston):
    """Heston's parameters, repeated over three pieces."""
    return PiecewiseHeston(heston[0], [0, 0.25, 2], *([value] * 3 for value in heston[1:]))


def integrate_pieces(model, w, maturity):
    """log φ from the Riccati equation, which has no logarithm; infinite if it explodes."""
    state, n = np.zeros(2 * len(w), complex), len(w)
    ends = np.minimum([*model.start_times[1:], maturity], maturity)
    rows = zip(
        ends - model.start_times, model.kappa, model.theta, model.sigma, model.rho, strict=True
    )

    def slope(_, y, kappa, theta, sigma, rho):
        b = y[:n]
        riccati = w * (w - 1) / 2 - (kappa - rho * sigma * w) * b + sigma**2 * b**2 / 2
        return np.append(riccati, kappa * theta * b)

    for time, *args in reversed([row for row in rows if row[0] > 0]):
        solution = solve_ivp(slope, (0, time), state, "DOP853", args=args, rtol=1e-12, atol=1e-14)
        if not solution.success:
            return np.full(n, np.inf)
        state = solution.y[:, -1]
    return model.v0 * state[:n] + state[n:]


def hard_pieces(seed):
    rng = np.random.default_rng(seed)
    kappa = rng.choice([0, 0.05, 1, 10], 3)
    sigma = rng.permutation([3, rng.choice([0, 1e-6, 0.3]), 1])
    rho = rng.choice([-1, -0.9, 0, 0.9, 1], 3)
    model = PiecewiseHeston(0.04, [0, 0.25, 2], kappa, rng.uniform(0.01, 1, 3), sigma, rho)
    return model, float(rng.choice([1, 2, 2.1, 6]))


@pytest.mark.parametrize("seed", range(12))
def test_piecewise_heston_follows_its_ode_along_rays(seed):
    model, maturity = hard_pieces(seed)
    w = rays(model, maturity, np.geomspace(0.01, 60, len(RADII))).ravel()
    expected = integrate_pieces(model, w, maturity)
    assert_allclose(evaluate(model, w, maturity)[0], expected, rtol=1e-9, atol=1e-12)
    assert np.isfinite(evaluate(model, rays(model, maturity), maturity)[0]).all()


@pytest.mark.parametrize("maturity", [0.2, 1.0, 5.0])
def test_piecewise_strip_ends_where_the_ode_explodes(maturity):
    model = PiecewiseHeston(0.04, [0, 0.25, 2], [0, 3, 1], [0.1] * 3, [3, 0.4, 1], [0.8, -0.9, 0])
    for origin, end in zip((0, 1), np.asarray(strip(model, maturity)), strict=True):
        inside, outside = origin + (end - origin) * np.array([[1], [1.001]])
        assert np.isfinite(integrate_pieces(model, inside, maturity))
        assert np.isinf(integrate_pieces(model, outside, maturity))


def test_piecewise_maturity_derivative_at_a_breakpoint_is_the_left_one():
    u = np.array([0.7, 3 - 0.5j])
    model = PiecewiseHeston(0.04, [0, 0.5], [1.5, 9], 0.06, [0.6, 2], -0.7)

    @jax.jit
    def slope(model, time):
        return jax.jvp(lambda m, t: m.log_cf(u, t), (model, time), (only_start_times, 1.0))[1]

    only_start_times = PiecewiseHeston(0, [1, 1], [0, 0], 0, [0, 0], 0)
    with mp.workdps(40):
        for time in (0.0, 0.3, 0.5):
            expected = [
                mp.diff(lambda t, w=1j * point: heston_exponent(mp.mpc(w), t, *HESTON), time)
                for point in u
            ]
            assert_allclose(slope(model, time), np.array(expected, complex), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (PiecewiseHeston(0.04, [0, 1], [1, 2, 3], 0.1, 1, 0), "kappa .* each of the 2 start_times"),
        (PiecewiseHeston(0.04, 0, 1, 0.1, 1, 0), "start_times must be a list"),
        (PiecewiseHeston(0.04, [0.5, 1], 1, 0.1, 1, 0), "begins at 0"),
        (PiecewiseHeston(0.04, [0, 1, 1], 1, 0.1, 1, 0), "increases"),
        (PiecewiseHeston(0.04, [0, 1], 1, 0.1, 1, [0, -2]), "rho"),
        (DoubleHeston(*HESTON, -0.1, 1, 0.1, 1, 0), "v0_2"),
        (Bates(*HESTON, -1, 0, 0.1), "jump_intensity"),
        (Kou(0.1, 1, 0.5, 1, 3), "eta_up"),
        (VarianceGamma(0.5, 0.9, 1), "forward exists"),
        (NIG(3, 2, 1), "forward exists"),
        (NIG(3, -3, 1), "-alpha < beta"),
        (CGMY(1, 5, 1, 0.5), "parameter M"),
        (CGMY(1, 5, 5, 2), "parameter Y"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        check_model(model)


def test_conditions_use_no_jax_on_concrete_values_and_hold_under_tracing():
    for good, changes in [
        (NIG(3, 1, 1), {"beta": 2}),
        (VarianceGamma(0.5, 0.1, 1), {"theta": 0.9}),
        (pieces(HESTON), {"start_times": [0, 2, 1]}),
    ]:
        assert all(isinstance(holds, bool | np.bool_) for holds in good.conditions().values())
        assert jax.jit(model_is_valid)(good)
        assert not jax.jit(model_is_valid)(good.replace(**changes))


def test_shift_vol_moves_the_spot_volatility():
    assert_allclose(Bates(*HESTON, 1, 0, 0.1).shift_vol(0.1).v0, 0.09)
    assert_allclose(pieces(HESTON).shift_vol(0.1).v0, 0.09)
    assert Merton(0.25, 1, 0, 0.1).shift_vol(0.5) == Merton(0.75, 1, 0, 0.1)
    assert Kou(0.25, 1, 0.5, 5, 5).shift_vol(0.5) == Kou(0.75, 1, 0.5, 5, 5)
    for before, after in [((0.01, 0.03), (0.0225, 0.0675)), ((0, 0), (0.005, 0.005))]:
        model = DoubleHeston(before[0], *HESTON[1:], before[1], *HESTON[1:]).shift_vol(0.1)
        assert_allclose((model.v0_1, model.v0_2), after)
    for model in (VarianceGamma(0.2, 0, 1), NIG(3, 1, 1), CGMY(1, 5, 5, 1)):
        assert model.shift_vol(0.1) is None


@pytest.mark.parametrize("cls", MODELS.values())
def test_first_guesses_are_valid_in_any_market(cls):
    rng = np.random.default_rng(2)
    for _ in range(20):
        guesses = cls.first_guesses(*10 ** rng.uniform(-2, 0.6, 2), rng.normal())
        assert guesses
        for guess in guesses:
            check_model(guess)


@pytest.mark.parametrize("cls", MODELS.values())
def test_float32_programs_hold_no_float64(cls):
    def facts(vol, u):
        model = cls.first_guesses(vol, vol, -vol)[0]
        hooks = model.moment_strip(vol), model.analytic_cumulants(vol), model.shift_vol(vol)
        return model.log_cf_envelope(u, vol), model.log_cf(u, vol), hooks

    with jax.enable_x64(False):
        assert "f64" not in jax.jit(facts).lower(0.2, np.ones(3, np.complex64)).as_text()


@pytest.mark.parametrize(
    "model",
    [
        Merton(0.2, 0, 0.3, 0),
        Kou(0.15, 3, 0.2, 25, 10),
        VarianceGamma(0.2, -0.1, 1e-4),
        NIG(1e4, -2e3, 400),
        CGMY(0.7, 30, 80, 1),
    ],
    ids=repr,
)
def test_float32_values(model):
    w = rays(model, 0.7, RADII[:-2]).ravel()
    with jax.enable_x64(False):
        single = np.asarray(jax.jit(type(model).log_cf)(model, -1j * w, 0.7))
    assert single.dtype == np.complex64
    assert_allclose(single, evaluate(model, w, 0.7)[0], rtol=2e-5)


def test_complex_expm1_is_accurate_near_zero():
    z = np.array([1e-12 + 1e-9j, -1e-5j, 0.3 - 2j, -800 + 5j, 30 + 100j])
    assert_allclose(elementary.expm1(z), np.array([mp.expm1(x) for x in z], complex), rtol=2e-15)
