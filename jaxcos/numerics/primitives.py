"""What the JAX primitives of `rules.py`, `sequential.py` and `batch_maximum.py` have in common.

A primitive is an operation that JAX treats as indivisible, like `sin` or `add`. Tracing a function
records its primitives in a small program, called a jaxpr. A transformation never looks inside a
primitive, but calls the rule that the primitive has registered for that transformation:

- The implementation computes the results from concrete arrays.
- Abstract evaluation gives the shapes and types of the results while tracing.
- The lowering gives the code that XLA compiles.
- The JVP rule maps the operands (primals) and their tangents to the results and their tangents.
  That is forward mode, and the first half of reverse mode.
- The transpose rule is the second half of reverse mode. It is needed only if the primitive is
  applied to tangents, in which it must be linear, and it maps the cotangents of the results to
  those of the tangents.
- The batching rule says what `vmap` does. It is given the operands and the batch axis of each, or
  None for an operand without one, and returns the results and their batch axes.

`primitive.bind(*operands, **parameters)` applies a primitive. The operands are a flat list of
arrays, the parameters are static, and every rule receives both. Our two calls have a jaxpr
as a parameter and simply evaluate it, so they change no value. What they gain is control over how
that jaxpr is transformed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
from jax import Array
from jax.interpreters import ad, batching, mlir

if TYPE_CHECKING:
    from jax.extend.core import Primitive

#: A function from a flat list of arrays, passed one by one, to a flat list of arrays.
FlatFunction = Callable[..., list[Array]]


def new_primitive(
    name: str,
    implementation: FlatFunction,
    jvp_rule: Callable[..., Any],
    batching_rule: Callable[..., Any],
) -> Primitive:
    """Return a primitive with a list of results, which compiles to its inlined `implementation`.

    The caller still has to register its abstract evaluation, and any transpose rule.
    """
    # The class is public in `jax.extend`, but importing that module is slow, and in JAX 0.12 it
    # changes the cache key of every jitted function, which is then compiled again.
    primitive = type(jax.lax.add_p)(name)
    primitive.multiple_results = True
    primitive.def_impl(implementation)
    # JAX 0.12 calls this where the jaxpr holds an operation that it defines by others, such as
    # `jnp.searchsorted`. That happens only after the last transformation.
    primitive.to_lojax = implementation  # type: ignore[method-assign]
    mlir.register_lowering(primitive, mlir.lower_fun(implementation))
    ad.primitive_jvps[primitive] = jvp_rule
    batching.primitive_batchers[primitive] = batching_rule
    return primitive


def nonzero_tangents(tangents: Sequence[Array | ad.Zero]) -> dict[int, Array]:
    """Return the tangents by position, without those that JAX knows to be zero."""
    return {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}


def with_replaced(operands: Sequence[Array], replacements: Mapping[int, Array]) -> list[Array]:
    """Return `operands`, with those at the positions in `replacements` replaced."""
    return [replacements.get(i, operand) for i, operand in enumerate(operands)]


def restrict(
    function: FlatFunction, operands: Sequence[Array], positions: Sequence[int]
) -> tuple[FlatFunction, list[Array]]:
    """Return `function` as a function of the operands at `positions` alone, and those operands.

    The other operands keep their values, so that `jax.jvp` and `jax.vjp` do no work for them.
    """

    def restricted(*values: Array) -> list[Array]:
        return function(*with_replaced(operands, dict(zip(positions, values, strict=True))))

    return restricted, [operands[i] for i in positions]
