"""Custom rules for derivatives and for `vmap`, which survive every combination of transformations.

`jax.custom_jvp` alone is not enough. Reverse mode through `lax.scan` or `lax.map` replaces each
`custom_jvp` call in the loop by its body, so a further derivative (a Hessian, say) is taken of the
body and not by the rule. For a root search or an adaptive solver, that is wrong or impossible.

JAX never looks inside a primitive (`primitives.py` explains what one is). So the `custom_jvp` call
is traced to a jaxpr and wrapped in a primitive, the opaque call, which only evaluates that jaxpr.
Whenever the opaque call is differentiated, the `custom_jvp` is still there inside it.

The same primitive can carry a rule for `vmap`. `jax.custom_batching.custom_vmap` has that purpose
too, but refuses a function that closes over a value of the batch.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from jaxcos.numerics.arrays import is_traced, standard_promotion
from jaxcos.numerics.primitives import FlatFunction, new_primitive, nonzero_tangents, restrict
from jaxcos.numerics.types import PyTree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr


def with_custom_jvp(
    function: Callable[..., PyTree],
    rule: Callable[..., tuple[PyTree, PyTree]],
    static: int = 0,
    *,
    symbolic_zeros: bool = False,
) -> Callable[..., PyTree]:
    """Return `function`, jitted, with a JVP `rule` that no transformation drops.

    The first `static` arguments of `function` are hashable and have no derivative. As for
    `jax.custom_jvp`, `rule(*static arguments, primals, tangents)` returns the value and its
    tangent, and with `symbolic_zeros` a tangent that is known to be zero arrives as a
    `SymbolicZero`. For higher derivatives to use the rule too, the rule must get its value from the
    function that is returned here.
    """
    static_positions = tuple(range(static))

    def attach_rule(body: Callable[..., PyTree]) -> Callable[..., PyTree]:
        custom = jax.custom_jvp(body, nondiff_argnums=static_positions)
        custom.defjvp(standard_promotion(rule), symbolic_zeros=symbolic_zeros)
        return custom

    inner = attach_rule(standard_promotion(function))

    @functools.wraps(function)
    def opaque(*arguments: Any) -> PyTree:
        return _opaque_call(functools.partial(inner, *arguments[:static]), *arguments[static:])

    # The rule is attached a second time, outside `jit`. Where JAX keeps that one, the rule sees
    # concrete values under a plain `grad`, and the body of `function` need not be traced.
    return attach_rule(jax.jit(opaque, static_argnums=static_positions))


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """Return the tangents that JAX does not know to be 0, by the number of their leaf."""
    numbered = enumerate(jax.tree.leaves(tangents))
    return {i: tangent for i, tangent in numbered if not isinstance(tangent, SymbolicZero)}


def with_batch_axes(function: Callable[..., PyTree], static: int = 0) -> Callable[..., PyTree]:
    """Return `function` without its argument `rank`, as a call that `vmap` hands the whole batch.

    `function(*static arguments, rank, *arguments)` gets an axis for each of the `rank` `vmap`s
    around the call, at the front of every array. The axis has the length 1 in an array that its
    `vmap` does not map. The results must start with the same axes, at their full lengths.
    """

    def call(settings: tuple[Hashable, ...], rank: int, *arguments: PyTree) -> PyTree:
        structure = jax.tree.structure(arguments)

        def of_batch(*operands: Array) -> list[Array]:
            batch = jax.tree.unflatten(structure, operands)
            return jax.tree.leaves(call(settings, rank + 1, *batch))

        body = functools.partial(standard_promotion(function), *settings, rank)
        return _opaque_call(body, *arguments, of_batch=of_batch)

    def outside_vmap(*arguments: Any) -> PyTree:
        return call(arguments[:static], 0, *arguments[static:])

    outside_vmap.__name__ = function.__name__.strip("_")  # Profiles and errors show this name.
    return outside_vmap


def _opaque_call(
    function: Callable[..., PyTree], *arguments: PyTree, of_batch: FlatFunction | None = None
) -> PyTree:
    """Return `function(*arguments)`, computed by a single primitive.

    The arrays that `function` closes over, the jaxpr's constants, become the first operands. Under
    `vmap`, `of_batch` takes the place of `function`, and gets the batch as each leaf's first axis.
    """
    traced, result_types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _opaque_call_p.bind(
        *traced.consts,
        *jax.tree.leaves(arguments),
        jaxpr=traced.jaxpr,
        constant_count=len(traced.consts),
        # `of_batch` traces the function again, when a tracer that it closes over may be stale.
        of_batch=None if any(map(is_traced, traced.consts)) else of_batch,
    )
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def _evaluate(*operands: Array, jaxpr: Jaxpr, constant_count: int, **_: object) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, operands[:constant_count], *operands[constant_count:])


def _abstract_evaluate(*_operands: object, jaxpr: Jaxpr, **_: object) -> tuple[object, object]:
    """Return the types of the results, and the side effects, such as a `jax.debug.print`."""
    return [result.aval for result in jaxpr.outvars], jaxpr.effects


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], **parameters: Any
) -> tuple[list[Array], list[Array]]:
    """Differentiate the jaxpr in the ordinary way, which finds the `custom_jvp` inside it.

    The tangents then pass through the custom rule's own operations and never through an opaque
    call, which therefore needs no transpose rule.
    """
    nonzero = nonzero_tangents(tangents)
    function, point = restrict(functools.partial(_evaluate, **parameters), primals, list(nonzero))
    return jax.jvp(function, point, list(nonzero.values()))


def _batching_rule(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    of_batch: FlatFunction | None,
    **parameters: Any,
) -> tuple[list[Array], list[int]]:
    """Use `of_batch`, or else vectorise the jaxpr, in a new opaque call that protects its rule."""
    if of_batch is not None:
        pairs = list(zip(operands, axes, strict=True))[parameters["constant_count"] :]
        batch_first = [
            jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
        ]
        results = of_batch(*batch_first)
        return results, [0] * len(results)

    # This is not a `functools.partial`, which JAX would name by printing the whole jaxpr.
    def evaluate(*operands: Array) -> list[Array]:
        return _evaluate(*operands, **parameters)

    results = _opaque_call(jax.vmap(evaluate, in_axes=tuple(axes)), *operands)
    return results, [0] * len(results)


_opaque_call_p = new_primitive("jaxcos_opaque_call", _evaluate, _jvp_rule, _batching_rule)
_opaque_call_p.def_effectful_abstract_eval(_abstract_evaluate)
