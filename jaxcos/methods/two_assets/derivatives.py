"""A leg's value and Greeks, as columns that every transform can differentiate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.two_assets.leg import Leg, Plan, Roles, Scheme
from jaxcos.numerics.forward import in_forward_mode, unravel

_FIRST, _SECOND, _VOL = range(3)
_PAIRS = [(_FIRST, _FIRST), (_FIRST, _SECOND), (_SECOND, _SECOND)]
_PAIRS += [(_FIRST, _VOL), (_SECOND, _VOL), (_VOL, _VOL)]
# Second derivatives magnify an error, so their grid is this much tighter.
_CURVATURE_FACTOR = 10


class Columns(NamedTuple):
    """What is known of some legs, which lie along the last axis."""

    value: Any
    range_error: Any
    series_error: Any
    terms: Any
    by_amount: Any  # The first asset's, and the second's.
    by_vol: Any
    by_amounts: Any  # First and first, first and second, second and second.
    by_amount_and_vol: Any
    by_vol_twice: Any
    by_maturity: Any
    by_parameter: Any  # A row for each element of the model's leaves.

    @classmethod
    def of(cls, rows: Any) -> "Columns":
        """From the rows of `columns` with the Greeks."""
        return cls._make(
            [*rows[:4], rows[4:6], rows[6], rows[7:10], rows[10:12], *rows[12:14], rows[14:]]
        )


def columns(scheme: Scheme, greeks: bool, roles: Roles, leg: Leg) -> Array:
    """One leg's `Columns` as a vector: the first four, or with `greeks` all of them."""
    roles = roles._replace(tol=roles.tol / _CURVATURE_FACTOR) if greeks else roles
    plan = scheme.plan(*lax.stop_gradient((roles, leg)))
    value = in_forward_mode(scheme.value, _planned_value)(plan, leg)
    head = jnp.stack([value, plan.range_error, plan.series_error, plan.terms])
    return jnp.append(head, in_forward_mode(_greeks(scheme))(plan, leg)) if greeks else head


def _planned_value(plan: Plan, _: Leg) -> Array:
    return plan.value


@functools.cache
def _greeks(scheme: Scheme) -> Callable[[Plan, Leg], Array]:
    """Second derivatives are costly, so only the amounts and the vol move in those."""

    def greeks(plan: Plan, leg: Leg) -> Array:
        leaves, tree = jax.tree.flatten((leg.maturity, leg.model))

        def with_parameters_moved(by: Array) -> Array:
            maturity, model = jax.tree.unflatten(tree, map(jnp.add, leaves, unravel(by, leaves)))
            return scheme.value(plan, leg._replace(model=model, maturity=maturity))

        def with_market_moved(by: Array) -> Array:
            model = leg.model.shift_vol(by[_VOL]) or leg.model
            first, second = leg.first + by[_FIRST], leg.second + by[_SECOND]
            return scheme.value(plan, leg._replace(model=model, first=first, second=second))

        def along(u: Array, v: Array) -> tuple[Array, Array]:
            def by_u(at: Array) -> Array:
                return jax.jvp(with_market_moved, (at,), (u,))[1]

            return jax.jvp(by_u, (jnp.zeros_like(u),), (v,))

        once, twice = jax.vmap(along)(*jnp.asarray(np.eye(3)[np.transpose(_PAIRS)], float))
        by_parameter = jax.jacfwd(with_parameters_moved)(jnp.zeros(sum(map(jnp.size, leaves))))
        return jnp.concatenate([once[3:], twice, by_parameter])

    return greeks
