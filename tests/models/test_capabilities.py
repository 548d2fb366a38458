"""What a model says that it can supply, and what a subclass inherits of that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.models import MODELS
from jaxcos.models.base import is_user_defined, supplies
from jaxcos.models.derived import Fixings, forward_return, geometric_mean
from jaxcos.models.dynamics import (
    SquareRootVariance,
    dynamics_of,
    has_one_variance,
    is_lognormal,
)
from jaxcos.models.periods import has_explosion_test, has_joint_cf, is_affine

HESTON = (0.04, 1.5, 0.06, 0.6, -0.7)
JUMPS = (0.4, -0.12, 0.18)
AFFINE = [
    jc.Heston(*HESTON),
    jc.Bates(*HESTON, *JUMPS),
    jc.DoubleHeston(*HESTON, 0.02, 0.1, 0.1, 1.2, 0.3),
    jc.PiecewiseHeston(0.04, [0, 0.25, 0.6], [4, 2, 1], 0.06, [1.5, 1, 0.7], -0.5),
]
U = np.array([[0, -1j, 0.7], [3 - 0.5j, 10 + 0.3j, 40]])


class Delegating(jc.Model):
    """A user's model that has nothing but the two affine members."""

    inner: jc.Model

    def affine_state(self):
        return self.inner.affine_state()

    def affine_step(self, u, coefficient, start, end):
        return self.inner.affine_step(u, coefficient, start, end)


class Sum(jc.Model):
    """A user's model that has nothing but `heston_and_jumps`."""

    heston: jc.Model
    jumps: jc.Model

    def heston_and_jumps(self):
        return self.heston, self.jumps


def derived_log_cfs(model):
    fixings = Fixings(np.array([0, 0.2, 0.5, 1.0]), None, 0.8)
    laws = model, forward_return(model, 0.4), geometric_mean(model, fixings)
    return jnp.stack([law.log_cf(jnp.asarray(U), 0.9) for law in laws])


def test_what_the_built_in_models_supply():
    def names(test):
        return {name for name, cls in MODELS.items() if test(cls.first_guesses(0.2, 0.2, 0)[0])}

    affine = {"heston", "bates", "double-heston", "piecewise-heston"}
    assert names(is_affine) == names(has_explosion_test) == affine
    assert names(has_joint_cf) == set(MODELS) - {"rough-heston"}
    assert names(has_one_variance) == {"heston", "bates"}
    assert names(is_lognormal) == {"black"}
    assert not names(is_user_defined)
    assert jc.TwoAssetBlack(0.1, 0.2, 0.3).lognormal_vols() == (0.1, 0.2, 0.3)
    assert not is_lognormal(jc.TwoAssetHeston(*[0.1] * 9))
    assert dynamics_of(AFFINE[0]) == (SquareRootVariance(*HESTON), None, None)
    assert dynamics_of(AFFINE[1]) == (SquareRootVariance(*HESTON), jc.Merton(0, *JUMPS), None)
    assert supplies(jc.Heston, "first_guesses") and not supplies(Sum, "first_guesses")


@pytest.mark.slow
@pytest.mark.parametrize("model", AFFINE, ids=lambda model: type(model).__name__)
def test_the_public_step_gives_the_laws_that_the_private_members_do(model):
    both = jax.jit(lambda model: (derived_log_cfs(Delegating(model)), derived_log_cfs(model)))
    assert_allclose(*both(model), rtol=1e-12, atol=1e-14)


def test_heston_and_jumps_alone_gives_the_laws_of_the_sum():
    model = Sum(jc.Heston(*HESTON), jc.Merton(0, *JUMPS))
    assert is_user_defined(model) and has_joint_cf(model) and not has_explosion_test(model)
    both = jax.jit(lambda: (derived_log_cfs(model), derived_log_cfs(AFFINE[1])))
    assert_allclose(*both(), rtol=1e-12, atol=1e-14)


def test_a_subclass_that_adds_a_field_keeps_every_member():
    class Tagged(jc.Bates):
        tag: float = 1.0

    model = Tagged(*HESTON, *JUMPS)
    assert has_explosion_test(model) and has_one_variance(model) and not is_user_defined(model)


@pytest.mark.parametrize("parent", [jc.Black, jc.TwoAssetBlack, *map(type, AFFINE)])
def test_another_log_cf_loses_the_inherited_members(parent):
    class Mixin:
        def log_cf(self, u, maturity):
            return super().log_cf(u, 2 * maturity)

    class Own(parent):
        log_cf = Mixin.log_cf

    class Mixed(Mixin, parent):
        pass

    class Grandchild(Own):
        tag: float = 1.0

    members = ["affine_state", "affine_step", "heston_and_jumps", "lognormal_vols", "moment_strip"]
    members += ["independent_increments", "contour_angle", "_for_each_variance", "_normal_jumps"]
    for cls in Own, Mixed, Grandchild:
        assert not [name for name in members if supplies(cls, name)]


def test_another_step_changes_log_cf_and_is_trusted_with_nothing():
    class Faster(jc.Heston):
        def affine_step(self, u, coefficient, start, end):
            return super().affine_step(u, coefficient, 2 * start, 2 * end)

        def contour_angle(self):
            return 0.5

    model = Faster(*HESTON)
    assert is_affine(model) and not has_one_variance(model) and not has_explosion_test(model)
    assert model.moment_strip(1.0) is None
    law = forward_return(model, 0.5)
    assert is_user_defined(law) and not supplies(law, "log_cf_envelope")
    assert law.moment_strip(1.0) is None and law.contour_angle() == 0
    both = jax.jit(lambda u: (model.log_cf(u, 1.0), AFFINE[0].log_cf(u, 2.0)))
    assert_allclose(*both(U), rtol=1e-13, atol=1e-15)


def test_a_step_added_to_a_model_leaves_its_log_cf():
    class Stepped(jc.Black):
        def affine_state(self):
            return jnp.zeros(1)

        def affine_step(self, u, coefficient, start, end):
            return self.log_cf(u, end - start), coefficient

    assert Stepped.log_cf is jc.Black.log_cf and is_lognormal(Stepped(0.2))


@pytest.mark.parametrize(
    ("state", "step", "error", "message"),
    [
        (None, lambda u, b: (u, b), TypeError, r"must also define affine_state\(\)"),
        (0.04, lambda u, b: (u, b), ValueError, "affine_state must return a vector"),
        ([0.04], lambda u, b: u, TypeError, r"the pair \(constant, new_coefficient\)"),
        ([0.04], lambda u, b: (u, b[0]), ValueError, "factors on a further first axis"),
        ([0.04], lambda u, b: (np.exp(u), b), TypeError, "Mistaken.affine_step passes .* NumPy"),
    ],
)
def test_mistakes_in_the_affine_members_are_explained(state, step, error, message):
    class Mistaken(jc.Model):
        def affine_state(self):
            return state

        def affine_step(self, u, coefficient, start, end):
            return step(u, coefficient)

    with pytest.raises(error, match=message):
        jax.eval_shape(lambda u: Mistaken().log_cf(u, 1.0), U)


def test_mistakes_in_heston_and_jumps_are_explained():
    with pytest.raises(TypeError, match=r"Sum\.heston_and_jumps .* independent_increments"):
        dynamics_of(Sum(AFFINE[0], AFFINE[0]))
    with pytest.raises(TypeError, match=r"the pair \(heston, jumps\)"):
        dynamics_of(Sum(jc.Black(0.2), AFFINE[0]))
