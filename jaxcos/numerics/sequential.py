"""Calls that `vmap` turns into loops, and whose derivatives it turns into loops too.

Under `vmap`, a `lax.cond` or `lax.switch` runs all of its branches, and every buffer grows with the
batch. A solver that branches between small and very large sizes can afford neither.

`jax.custom_batching.sequential_vmap` has the same purpose but no reverse mode. So the call is
traced to a jaxpr and wrapped in a primitive, the sequential call (`primitives.py` explains what a
primitive is). Its batching rule is a loop, and its JVP and transpose rules make further sequential
calls. So derivatives of every order loop too, whether `vmap` is applied before or after them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxcos.numerics.primitives import new_primitive, nonzero_tangents, restrict, with_replaced
from jaxcos.numerics.types import PyTree

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr


class _TangentOf(NamedTuple):
    """What a call that computes tangents is the derivative of, which its transpose needs to know.

    The operands of such a call are those of `program`, and then the tangents of some of them.
    """

    program: ClosedJaxpr
    positions: tuple[int, ...]  # Of the operands that have tangents.


def sequential_vmap(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, as a call that `vmap` runs on one element after another.

    `function` must not close over a traced value, which the rules below would not see.
    """
    program, result_types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _sequential_call_p.bind(*jax.tree.leaves(arguments), program=program, tangent_of=None)
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def sequential_jvp(
    function: Callable[..., PyTree], arguments: Sequence[PyTree], tangents: dict[int, Array]
) -> list[Array]:
    """Return the tangents of the leaves of `function(*arguments)`, from a sequential call.

    `tangents` maps positions among the leaves of `arguments` to their tangents; the rest are zero.
    Reverse mode stores no intermediate values, and runs `function` again in its backward pass.
    """
    program = jax.make_jaxpr(function)(*arguments)
    return _tangent_call(program, jax.tree.leaves(arguments), tangents)


def _evaluate(
    *operands: Array, program: ClosedJaxpr, tangent_of: _TangentOf | None = None
) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *operands)


def _tangent_call(
    program: ClosedJaxpr, primals: Sequence[Array], tangents: dict[int, Array]
) -> list[Array]:
    """Return the tangents of the results of `program`, from a call that is linear in `tangents`."""
    positions = tuple(tangents)
    tangent_values = list(tangents.values())

    def push_forward(primals: Sequence[Array], tangent_values: list[Array]) -> list[Array]:
        evaluate = functools.partial(_evaluate, program=program)
        function, point = restrict(evaluate, primals, positions)
        _, result_tangents = jax.jvp(function, point, tangent_values)
        return result_tangents

    return _sequential_call_p.bind(
        *primals,
        *tangent_values,
        program=jax.make_jaxpr(push_forward)(primals, tangent_values),
        tangent_of=_TangentOf(program, positions),
    )


def _jvp_rule(
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    program: ClosedJaxpr,
    tangent_of: _TangentOf | None,
) -> tuple[list[Array], list[Array]]:
    """Compute the results and their tangents by two separate calls.

    Reverse mode needs the results before any tangent is known, and cannot split one call in two.
    """
    results = _sequential_call_p.bind(*primals, program=program, tangent_of=tangent_of)
    return results, _tangent_call(program, primals, nonzero_tangents(tangents))


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Array,
    program: ClosedJaxpr,
    tangent_of: _TangentOf,
) -> list[Array | None]:
    """Transpose a call that computes tangents, by a sequential call of the original's VJP.

    JAX passes a placeholder, an "undefined primal", for each operand whose cotangent it wants. The
    rule returns a cotangent for each of those, and None for every other operand.
    """
    primal_count = len(operands) - len(tangent_of.positions)
    primals, tangents = operands[:primal_count], operands[primal_count:]

    def pull_back(primals: Sequence[Array], cotangents: list[Array]) -> tuple[Array, ...]:
        evaluate = functools.partial(_evaluate, program=tangent_of.program)
        function, point = restrict(evaluate, primals, tangent_of.positions)
        _, vjp = jax.vjp(function, *point)
        return vjp(cotangents)

    pulled_back = sequential_vmap(pull_back, primals, [ad.instantiate_zeros(x) for x in cotangents])
    wanted = [
        cotangent if ad.is_undefined_primal(tangent) else None
        for cotangent, tangent in zip(pulled_back, tangents, strict=True)
    ]
    return [None] * primal_count + wanted


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any
) -> tuple[list[Array], list[int]]:
    """Loop over the batch. The body is a sequential call again, so an outer `vmap` loops too."""
    batched = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }

    def call_on(element: dict[int, Array]) -> list[Array]:
        return _sequential_call_p.bind(*with_replaced(operands, element), **parameters)

    results = lax.map(call_on, batched)
    return results, [0] * len(results)


_sequential_call_p = new_primitive("jaxcos_sequential_call", _evaluate, _jvp_rule, _batching_rule)
_sequential_call_p.def_abstract_eval(lambda *_, program, tangent_of: program.out_avals)
ad.primitive_transposes[_sequential_call_p] = _transpose_rule
