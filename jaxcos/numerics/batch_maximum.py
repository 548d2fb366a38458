"""The maximum over the members of a `vmap`, as a value that is not batched.

A `lax.switch` or a `lax.cond` on a batched index runs all of its branches. On an index that the
members share, it runs only one.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxcos.numerics.primitives import new_primitive


def largest_in_batch(index: Array) -> Array:
    """Return an index as it is, or under `vmap` the largest of any member, which they share."""
    (largest,) = _largest_in_batch_p.bind(jnp.asarray(index))
    return largest


def _largest_jvp(
    primals: Sequence[Array], tangents: list[ad.Zero]
) -> tuple[list[Array], list[ad.Zero]]:
    return [largest_in_batch(*primals)], tangents


def _largest_batched(
    operands: Sequence[Array], axes: Sequence[int]
) -> tuple[list[Array], list[None]]:
    return [largest_in_batch(operands[0].max(axes[0], initial=0))], [None]


_largest_in_batch_p = new_primitive(
    "jaxcos_largest_in_batch", lambda index: [index], _largest_jvp, _largest_batched
)
_largest_in_batch_p.def_abstract_eval(lambda index: [index])
