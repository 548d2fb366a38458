"""Contracts as values: their pytrees, and the checks of their terms."""

import jax
import numpy as np
import pytest

import jaxcos as jc


def test_counts_and_flags_are_static_and_numbers_are_leaves():
    barrier = jc.Barrier(12, lower=80, knock_in=True)
    assert jax.tree.leaves(barrier) == [80.0, 0.0]
    assert jax.tree.map(lambda x: 2 * x, barrier) == jc.Barrier(12, lower=160, knock_in=True)
    assert jax.tree.structure(barrier) != jax.tree.structure(jc.Barrier(13, 80, knock_in=True))
    assert jax.tree.leaves(jax.tree.map(lambda _: True, barrier)) == [True, True]


def test_listed_terms_cannot_be_changed_through_the_callers_array():
    dates = np.array([0.5, 1.0])
    bermudan = jc.Bermudan(dates)
    dates[0] = 0.25
    assert bermudan == jc.Bermudan([0.5, 1.0]) and hash(bermudan) == hash(jc.Bermudan([0.5, 1]))


def test_a_contract_that_jax_put_together_is_checked_when_it_is_priced():
    negated = jax.tree.map(lambda x: -x, jc.Barrier(12, lower=80.0))
    with pytest.raises(ValueError, match="lower must be finite and >= 0, got -80"):
        jc.price(jc.Black(0.2), 100.0, 1.0, spot=100.0, contract=negated)


def test_an_upper_level_may_be_infinite_but_not_zero():
    assert jc.Barrier(4, 80.0, [120.0, np.inf]).upper[1] == np.inf
    with pytest.raises(ValueError, match="upper must be > 0, got 0"):
        jc.Barrier(4, upper=0.0)
