"""Calls that `vmap` turns into loops over groups of its members, and their derivatives likewise.

Under a plain `vmap`, every buffer grows with the batch, and every loop runs as long as the slowest
member needs. A solver with large arrays can afford that for only so many members at once.

`jax.custom_batching.sequential_vmap` has the same purpose but no reverse mode. So the call is
traced to a jaxpr and wrapped in a primitive, the sequential call (`primitives.py` explains what a
primitive is). Its batching rule is a loop, and its JVP and transpose rules make further sequential
calls. So derivatives of every order loop too, whether `vmap` is applied before or after them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


def sequential_vmap(function: Callable[..., PyTree], *arguments: PyTree, width: int = 1) -> PyTree:
    """Return `function(*arguments)`, as a call that `vmap` runs on `width` elements at a time.

    `function` must not close over a traced value, which the rules below would not see.
    """
    program, result_types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _sequential_call_p.bind(
        *jax.tree.leaves(arguments), program=program, tangent_of=None, width=width
    )
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def sequential_jvp(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    tangents: dict[int, Array],
    width: int,
) -> list[Array]:
    """Return the tangents of the leaves of `function(*arguments)`, from a sequential call.

    `tangents` maps positions among the leaves of `arguments` to their tangents; the rest are zero.
    Reverse mode stores no intermediate values, and runs `function` again in its backward pass.
    """
    program = jax.make_jaxpr(function)(*arguments)
    return _tangent_call(program, jax.tree.leaves(arguments), tangents, width)


def _evaluate(*operands: Array, program: ClosedJaxpr, **_: object) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *operands)


def _tangent_call(
    program: ClosedJaxpr, primals: Sequence[Array], tangents: dict[int, Array], width: int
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
        width=width,
    )


def _jvp_rule(
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    program: ClosedJaxpr,
    tangent_of: _TangentOf | None,
    width: int,
) -> tuple[list[Array], list[Array]]:
    """Compute the results and their tangents by two separate calls.

    Reverse mode needs the results before any tangent is known, and cannot split one call in two.
    """
    results = _sequential_call_p.bind(*primals, program=program, tangent_of=tangent_of, width=width)
    return results, _tangent_call(program, primals, nonzero_tangents(tangents), width)


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Array,
    program: ClosedJaxpr,
    tangent_of: _TangentOf,
    width: int,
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

    instantiated = [ad.instantiate_zeros(x) for x in cotangents]
    pulled_back = sequential_vmap(pull_back, primals, instantiated, width=width)
    wanted = [
        cotangent if ad.is_undefined_primal(tangent) else None
        for cotangent, tangent in zip(pulled_back, tangents, strict=True)
    ]
    return [None] * primal_count + wanted


def _batching_rule(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    program: ClosedJaxpr,
    tangent_of: _TangentOf | None,
    width: int,
) -> tuple[list[Array], list[int]]:
    """Loop over groups of the batch. Each is a sequential call again, for any outer `vmap`."""
    batched = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    size = len(next(iter(batched.values())))
    groups = -(-size // width)
    if groups == size:

        def call_on(element: dict[int, Array]) -> list[Array]:
            own = with_replaced(operands, element)
            return _sequential_call_p.bind(
                *own, program=program, tangent_of=tangent_of, width=width
            )

        results = lax.map(call_on, batched)
        return results, [0] * len(results)

    members = -(-size // groups)
    # A call that computes tangents stays one, since only such a call can be transposed.
    original = program if tangent_of is None else tangent_of.program
    primal_count = len(original.in_avals)
    positions = () if tangent_of is None else tangent_of.positions
    # An operand and its tangent must have one shape, so if either is batched then both are.
    for pair in zip(positions, range(primal_count, len(operands)), strict=True):
        if not batched.keys().isdisjoint(pair):
            for i in {*pair} - batched.keys():
                batched[i] = jnp.broadcast_to(operands[i], (size, *operands[i].shape))
    in_axes = [0 if i in batched else None for i in range(primal_count)]
    side_by_side = jax.vmap(functools.partial(_evaluate, program=original), tuple(in_axes))

    def call_on_group(group: dict[int, Array]) -> list[Array]:
        own = with_replaced(operands, group)
        if tangent_of is None:
            return sequential_vmap(side_by_side, *own, width=width // members)
        tangents = dict(zip(positions, own[primal_count:], strict=True))
        return sequential_jvp(side_by_side, own[:primal_count], tangents, width // members)

    if groups == 1:
        results = call_on_group(batched)
    else:
        # The last member is repeated to fill the last group.
        index = np.minimum(np.arange(groups * members), size - 1).reshape(groups, members)
        grouped = lax.map(call_on_group, {i: operand[index] for i, operand in batched.items()})
        results = [result.reshape(-1, *result.shape[2:])[:size] for result in grouped]
    return results, [0] * len(results)


_sequential_call_p = new_primitive("jaxcos_sequential_call", _evaluate, _jvp_rule, _batching_rule)
_sequential_call_p.def_abstract_eval(lambda *_, program, **__: program.out_avals)
ad.primitive_transposes[_sequential_call_p] = _transpose_rule
