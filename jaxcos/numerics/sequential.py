"""Calls that `vmap` turns into loops, and whose derivatives it turns into loops too.

Under `vmap`, a branch runs all its sides and every buffer grows with the batch. A solver that
branches between small and very large sizes can afford neither.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.interpreters import ad, batching, mlir

from jaxcos.numerics.rules import new_primitive


def sequential_vmap(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must close over no traced value."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _primitive().bind(*jax.tree.leaves(arguments), program=closed, origin=None)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def sequential_jvp(
    function: Callable[..., Any], arguments: Any, tangents: dict[int, Any]
) -> list[Any]:
    """The leaves of `function`'s JVP, given the tangents of some leaves of `arguments`.

    Reverse mode stores nothing, and runs `function` again on its way back.
    """
    return _change(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments), tangents)


def _run(*operands: Any, program: Any, origin: Any = None) -> list[Any]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *operands)


def _of_moving(program: Any, primals: Sequence[Any], moving: Sequence[int]) -> Callable[..., Any]:
    def function(*values: Any) -> list[Any]:
        changed = dict(zip(moving, values, strict=True))
        return _run(*(changed.get(i, x) for i, x in enumerate(primals)), program=program)

    return function


def _change(program: Any, primals: Sequence[Any], tangents: dict[int, Any]) -> list[Any]:
    moving = tuple(tangents)

    def linear(primals: Any, changes: Any) -> Any:
        at = [primals[i] for i in moving]
        return jax.jvp(_of_moving(program, primals, moving), at, changes)[1]

    changes = list(tangents.values())
    derived = jax.make_jaxpr(linear)(primals, changes)
    return _primitive().bind(*primals, *changes, program=derived, origin=(program, moving))


def _jvp(primals: Any, tangents: Any, *, program: Any, origin: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    results = _primitive().bind(*primals, program=program, origin=origin)
    return results, _change(program, primals, moving)


def _transpose(cotangents: Any, *operands: Any, program: Any, origin: Any) -> list[Any]:
    source, moving = origin
    primals, changes = operands[: -len(moving)], operands[-len(moving) :]

    def pulled_back(primals: Any, cotangents: Any) -> Any:
        at = [primals[i] for i in moving]
        return jax.vjp(_of_moving(source, primals, moving), *at)[1](cotangents)

    found = sequential_vmap(pulled_back, primals, [ad.instantiate_zeros(x) for x in cotangents])
    wanted = [x if ad.is_undefined_primal(t) else None for x, t in zip(found, changes, strict=True)]
    return [None] * len(primals) + wanted


def _batch(operands: Any, axes: Any, **parameters: Any) -> Any:
    pairs = enumerate(zip(operands, axes, strict=True))
    mapped = {i: jax.numpy.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None}

    def one(values: dict[int, Any]) -> list[Any]:
        return _primitive().bind(*(values.get(i, x) for i, x in enumerate(operands)), **parameters)

    results = lax.map(one, mapped)
    return results, [0] * len(results)


@functools.cache
def _primitive() -> Any:
    primitive = new_primitive("jaxcos_in_turn")
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(lambda *_, program, origin: program.out_avals)
    ad.primitive_jvps[primitive] = _jvp
    ad.primitive_transposes[primitive] = _transpose
    batching.primitive_batchers[primitive] = _batch
    mlir.register_lowering(primitive, mlir.lower_fun(_run))
    return primitive
