"""Prices to a tolerance: coarsely for every option, and finely for those that need it."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxcos.methods.american.scheme import COARSE, FINE
from jaxcos.methods.american.value import OneMarket, Options, price_at
from jaxcos.numerics.arrays import namespace

DEFAULT_TOLERANCE = 1e-5
# Options refined at a time, so that a hard one does not slow a whole batch.
_GROUP = 8


def allowed_error(options: Options, tol: ArrayLike) -> Array:
    """tol × discount × max(F, K)."""
    spot, strike, maturity, rate, dividend = options[:5]
    xp = namespace(spot)
    legs = spot * xp.exp(-dividend * maturity), strike * xp.exp(-rate * maturity)
    return xp.asarray(tol, spot.dtype) * xp.maximum(*legs)


@jax.jit
def refined_price(options: Options, tol: ArrayLike) -> tuple[Array, Array]:
    """Each option's present value and its error.

    Both are NaN for an option with a NaN, a spot or strike that is not positive, or a negative
    maturity or vol.
    """
    valid, options = checked(options)
    allowed = lax.stop_gradient(allowed_error(options, tol))
    value, error = price_at(options, COARSE)
    missed = ~(error <= allowed)
    fine_value, fine_error = _refined(options, missed)
    better = missed & ~(fine_error > error)
    value, error = jnp.where(better, fine_value, value), jnp.where(better, fine_error, error)
    return jnp.where(valid, value, jnp.nan), jnp.where(valid, error, jnp.nan)


def checked(options: Options) -> tuple[Array, Options]:
    """Which options have a price, and the options with a harmless one in place of the rest."""
    xp = namespace(options.spot)
    finite = xp.isfinite(xp.stack(options[:6]))
    market = finite[2:].all(0) & (options.maturity >= 0) & (options.sigma >= 0)
    valid = market & finite[:2].all(0) & (options.spot > 0) & (options.strike > 0)
    # A bad strike must not spoil a market that others share.
    kept = (valid,) * 2 + (market if isinstance(options, OneMarket) else valid,) * 5
    return valid, type(options)._make(map(xp.where, kept, options, (1, 1, 0, 0, 0, 0, False)))


def _refined(options: Options, wanted: Array) -> tuple[Array, Array]:
    """Fine values and errors, at least where they are wanted."""
    count = len(wanted)
    size = min(_GROUP, count)
    order = jnp.argsort(~wanted)
    groups = jnp.pad(order, (0, -count % size), mode="edge").reshape(-1, size)

    # Reverse mode would otherwise keep room for every group's integrands, needed or not.
    @jax.checkpoint
    def refine(group: tuple[Options, Array]) -> tuple[Array, Array]:
        return lax.cond(
            _anywhere(group[1]),
            lambda options: price_at(options, FINE),
            lambda options: (jnp.zeros_like(options.spot),) * 2,
            group[0],
        )

    value, error = lax.map(refine, jax.tree.map(lambda x: x[groups], (options, wanted)))
    back = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))
    return value.ravel()[back], error.ravel()[back]


@custom_vmap
def _anywhere(flags: Array) -> Array:
    """Whether any flag is set, across `vmap` too, which would otherwise run both branches."""
    return flags.any()


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False
