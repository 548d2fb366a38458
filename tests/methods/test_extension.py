"""A method or a payoff that is written outside the package."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from jaxcos.engine import solve as engine
from jaxcos.methods.base import Method
from jaxcos.methods.european import european_problem
from jaxcos.methods.payoffs import DENSITY, DIGITAL, PUT, Payoff, Put
from jaxcos.methods.solution import Solution

SIGMA = 0.25
LOG_STRIKES = np.array([-3.0, -0.4, -0.05, 0.0, 0.1, 0.6, 3.0])
D1 = -LOG_STRIKES / SIGMA + SIGMA / 2


def solve(payoff, method, sigma=SIGMA, z=LOG_STRIKES):
    """The out-of-the-money values of a payoff under Black, at one year and on a unit forward."""
    solvers, task = european_problem(method, payoff, np.ones(1), z)
    return engine.solve(solvers, jc.Black(sigma), task)


def call(method):
    return float(jc.price(jc.Black(SIGMA), 1.0, 1.0, forward=1.0, method=method))


def constant(value, z):
    """A solution that shows `value` as the price of every option, and is cheap to compile."""
    zeros = jnp.zeros_like(z)
    columns = jnp.where(jnp.isnan(z), 0, value + zeros)[None]
    return Solution(columns, zeros, zeros, zeros, zeros.astype("int32"), zeros == 0)


@dataclasses.dataclass(frozen=True)
class ByContour(Method):
    first: float
    second: float = 0.0

    has_series: ClassVar[bool] = False
    has_contour: ClassVar[bool] = True

    def contour(self, phi, payoff, strip, settings, z, wings):
        return constant(self.first + self.second, z)


@dataclasses.dataclass(frozen=True)
class FromCOS(jc.COS):
    extra: float = 0.0

    def series(self, phi, payoff, strip, settings, summation):
        return lambda z: constant(self.extra + self.terms / 1000 + self.L / 100, z)


@dataclasses.dataclass(frozen=True)
class FromSWIFT(jc.SWIFT):
    extra: float = dataclasses.field(kw_only=True)

    def series(self, phi, payoff, strip, settings, summation):
        return lambda z: constant(self.extra + self.tol, z)


class FromDefault(jc.AdaptiveCOS):
    def series(self, phi, payoff, strip, settings, summation):
        return lambda z: constant(self.tol, z)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (ByContour(0.1), 0.1),
        (ByContour(0.1, 0.2), 0.3),
        (FromCOS(7, 3.0), 0.037),
        (FromCOS(9, 3.0, extra=0.5), 0.539),
        (FromSWIFT(1e-3, extra=0.25), 0.251),
        (FromDefault(1e-3), 1e-3),
        (FromDefault(1e-2), 1e-2),
    ],
    ids=repr,
)
def test_every_field_of_a_subclass_reaches_its_formula(method, expected):
    assert call(method) == pytest.approx(expected, abs=1e-15)


def test_the_fields_of_a_subclass_reach_its_formula_under_jit():
    @jax.jit
    def price(sigma):
        return jc.price(jc.Black(sigma), 1.0, 1.0, forward=1.0, method=FromCOS(9, 3.0, extra=0.5))

    assert price(SIGMA) == pytest.approx(0.539, abs=1e-15)


def test_a_subclass_whose_equality_ignores_an_attribute_is_refused():
    class Shifted(jc.COS):
        def __init__(self, shift):
            super().__init__()
            self.shift = shift

    assert Shifted(0.1) == Shifted(0.2)
    with pytest.raises(TypeError, match=r"Shifted has attributes that == ignores \(shift\)"):
        call(Shifted(0.1))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (jc.AdaptiveCOS(1e-6), jc.AdaptiveCOS(1e-12)),
        (jc.SWIFT(1e-6), jc.SWIFT(1e-12)),
        (jc.COS(64, 8), jc.COS(16384, 20)),
        (jc.ClassicCOS(64, 8), jc.ClassicCOS(16384, 20)),
    ],
    ids=repr,
)
def test_the_settings_of_a_built_in_method_share_one_program(first, second):
    assert first.without_settings() == second.without_settings()
    assert first.settings(False, False) != second.settings(False, False)


@dataclasses.dataclass(frozen=True)
class AssetOrNothing(Payoff):
    """F_T if F_T < K, for which f(x) = eˣ. It grows like the put, but has a jump and one pole."""

    growth: ClassVar[int] = 1
    decay: ClassVar[int] = 1

    def transform(self, p):
        return 1 / (p + 1)

    def intrinsic(self, phi, z):
        return phi.at_minus_i

    def residue(self, phi, z):
        return jnp.where(z < 0, jnp.zeros_like(z), -phi.at_minus_i)

    def cos_formula(self, phi, a, b, N, summation):
        """Vₖ = 2/(b − a) · (eᶻ cos θₖ + ηₖeᶻ sin θₖ − eᵃ)/(1 + ηₖ²)."""

        def of_cos_and_sin(k):
            eta = k * (np.pi / (b - a))
            weight = phi(eta, origin=a).real * (jnp.where(k > 0, 2, 1) / (1 + eta**2))
            return weight, eta * weight

        series = summation(of_cos_and_sin, N)

        def value(z):
            at_z, at_a = series(np.pi * (z - a) / (b - a))
            return (jnp.exp(z) * at_z - jnp.exp(a) * at_a) / (b - a)

        return value


#: The asset-or-nothing put where z < 0, and minus the call elsewhere.
ASSET_OR_NOTHING = np.where(LOG_STRIKES < 0, norm.cdf(-D1), -norm.cdf(D1))
UNIT = np.exp(np.maximum(LOG_STRIKES, 0))


@pytest.mark.parametrize("method", [jc.AdaptiveCOS(), jc.AdaptiveCOS(1e-4), jc.COS()], ids=repr)
def test_a_new_payoff_matches_blacks_formula(method):
    solve(PUT, method)  # The put's program exists first, and must not be reused.
    found = solve(AssetOrNothing(), method)
    assert found.converged.all()
    true_error = abs(found.value - ASSET_OR_NOTHING)
    assert np.all(true_error <= found.range_error + found.series_error)
    assert np.all(true_error <= method.requested_tol * UNIT)


def test_a_new_payoff_keeps_its_relative_accuracy_on_the_contour():
    found = solve(AssetOrNothing(), jc.LordKahl())
    assert found.converged.all()
    assert_allclose(found.value, ASSET_OR_NOTHING, rtol=1e-9)


def test_a_new_payoff_gets_its_residue_between_the_poles():
    # At this variance no damping above 1 is better than 1/2, where the values are not scaled.
    sigma, z = 8.0, np.array([-0.4, 0.0, 0.6])
    d1 = -z / sigma + sigma / 2
    found = solve(AssetOrNothing(), jc.LordKahl(), sigma, z)
    assert found.converged.all() and np.all(found.log_scale[z >= 0] == 0)
    assert_allclose(found.value, np.where(z < 0, norm.cdf(-d1), -norm.cdf(d1)), rtol=1e-9)


def test_a_new_payoff_is_differentiable():
    def value(sigma, shift):
        return solve(AssetOrNothing(), jc.COS(), sigma, LOG_STRIKES + shift).value

    by_sigma, by_log_strike = jax.jacfwd(value, (0, 1))(SIGMA, 0.0)
    assert_allclose(by_sigma, norm.pdf(D1) * (D1 - SIGMA) / SIGMA, atol=1e-9)
    assert_allclose(by_log_strike, norm.pdf(D1) / SIGMA, atol=1e-9)


@pytest.mark.parametrize("method", [jc.ClassicCOS(), jc.SWIFT()], ids=repr)
def test_a_method_refuses_a_payoff_that_lacks_its_coefficients(method):
    with pytest.raises(NotImplementedError, match=f"AssetOrNothing.* {type(method).__name__} need"):
        solve(AssetOrNothing(), method)


def test_an_incomplete_payoff_is_refused():
    class OnlyTransform(Payoff):
        growth, decay = 1, 1

        def transform(self, p):
            return 1 / (p + 1)

    with pytest.raises(TypeError, match="abstract"):
        OnlyTransform()
    with pytest.raises(TypeError, match="would inherit the formulas of Put"):
        type("FromPut", (Put,), {"transform": OnlyTransform.transform})


def test_payoffs_are_equal_only_within_their_class():
    assert len({PUT, Put(), DIGITAL, DENSITY, AssetOrNothing(), AssetOrNothing()}) == 4
    assert repr((PUT, DIGITAL, DENSITY)) == "(Put(), Digital(), Density())"
