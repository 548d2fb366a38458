"""Custom derivative rules that survive every combination of JAX's transformations.

`jax.custom_jvp` alone is not enough. Reverse mode through `lax.scan` or `lax.map` replaces each
`custom_jvp` call in the loop by its body, so a further derivative (a Hessian, say) is taken of the
body and not by the rule. For a root search or an adaptive solver, that is wrong or impossible.

JAX never looks inside a primitive (`primitives.py` explains what one is). So the `custom_jvp` call
is traced to a jaxpr and wrapped in a primitive, the opaque call, which only evaluates that jaxpr.
Whenever the opaque call is differentiated, the `custom_jvp` is still there inside it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
from jax import Array
from jax.interpreters import ad

from jaxcos.numerics.arrays import standard_promotion
from jaxcos.numerics.primitives import new_primitive, nonzero_tangents, restrict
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


def _opaque_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, computed by a single primitive.

    The arrays that `function` closes over, the jaxpr's constants, become the first operands.
    """
    traced, result_types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _opaque_call_p.bind(
        *traced.consts,
        *jax.tree.leaves(arguments),
        jaxpr=traced.jaxpr,
        constant_count=len(traced.consts),
    )
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def _evaluate(*operands: Array, jaxpr: Jaxpr, constant_count: int) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, operands[:constant_count], *operands[constant_count:])


def _abstract_evaluate(*_: object, jaxpr: Jaxpr, constant_count: int) -> tuple[object, object]:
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
    operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any
) -> tuple[list[Array], list[int]]:
    """Vectorise the jaxpr, and wrap the result in an opaque call again to protect its rule."""

    # This is not a `functools.partial`, which JAX would name by printing the whole jaxpr.
    def evaluate(*operands: Array) -> list[Array]:
        return _evaluate(*operands, **parameters)

    results = _opaque_call(jax.vmap(evaluate, in_axes=tuple(axes)), *operands)
    return results, [0] * len(results)


_opaque_call_p = new_primitive("jaxcos_opaque_call", _evaluate, _jvp_rule, _batching_rule)
_opaque_call_p.def_effectful_abstract_eval(_abstract_evaluate)
