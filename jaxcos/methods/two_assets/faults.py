"""What can be wrong with a joint `log_cf` that a user wrote."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcos.methods.faults import Breaks, find_breaks
from jaxcos.methods.payoffs import PUT
from jaxcos.models.base import is_user_defined
from jaxcos.numerics.elementary import complex_where

#: The arguments, by column, at which ln φ is 0.
CORNERS = ((0, -1j, 0), (0, 0, -1j))
# The oblique ones are irrational, so that no ordinary law is flat along them and shows its noise.
_RAYS = ((1.0, 0.0), (0.0, 1.0), (1.0, 0.618034), (1.0, -0.618034))


def log_phi(model: Any, arguments: Iterable[Array], maturity: Any) -> Array:
    """`log_cf`, but 0 at the corners where a formula is 0/0."""
    u1, u2 = arguments
    logs = model.log_cf(u1, u2, maturity).astype(complex)
    if not is_user_defined(model):
        return logs
    return complex_where(jnp.isnan(logs) & (u1.real == 0) & (u2.real == 0), 0j, logs)


def breaks_on_rays(model: Any, maturity: Array, origin: Any = (0, 0)) -> Breaks:
    """The first jump and the first overflow on four rays from `origin`, and the worst errors."""

    def along(ray: Array) -> Breaks:
        def log_cf(u: Array, time: Array) -> Array:
            return model.log_cf(origin[0] + ray[0] * u, origin[1] + ray[1] * u, time)

        one_asset: Any = SimpleNamespace(log_cf=log_cf)
        return find_breaks(one_asset, maturity, PUT.decay)

    overflow, jump, by_overflow, by_jump = jax.vmap(along)(jnp.array(_RAYS))
    return Breaks(overflow.min(), jump.min(), by_overflow.max(), by_jump.max())
