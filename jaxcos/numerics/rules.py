"""Derivative rules that hold under every pair of transforms.

Reverse mode through `lax.scan` or `lax.map` replaces each `jax.custom_jvp` by its body, so the next
derivative is taken of the body. That is wrong, or impossible, for a search or a solver. JAX does
not look inside a primitive of one's own, so a function that is sealed in one keeps its rule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import ad, batching, mlir

from jaxcos.numerics.arrays import standard_promotion


def with_rule(
    function: Callable[..., Any], rule: Callable[..., Any], static: int = 0, **options: bool
) -> Callable[..., Any]:
    """`function`, compiled, with the JVP `rule`. Its first `static` arguments are hashable."""
    fixed = tuple(range(static))

    def ruled(body: Callable[..., Any]) -> Any:
        result = jax.custom_jvp(body, nondiff_argnums=fixed)
        result.defjvp(standard_promotion(rule), **options)
        return result

    inner = ruled(standard_promotion(function))

    @functools.wraps(function)
    def sealed(*arguments: Any) -> Any:
        return _seal(functools.partial(inner, *arguments[:static]), *arguments[static:])

    # The rule stands outside too, where it sees concrete values and spares tracing the body.
    return ruled(jax.jit(sealed, static_argnums=fixed))


def new_primitive(name: str) -> Any:
    """Importing the class from `jax.extend` is slow, and makes JAX compile everything again."""
    return type(jax.lax.add_p)(name)


def _seal(function: Callable[..., Any], *arguments: Any) -> Any:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = [*closed.consts, *jax.tree.leaves(arguments)]
    results = _primitive().bind(*operands, jaxpr=closed.jaxpr, constants=len(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*operands: Any, jaxpr: Any, constants: int) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, operands[:constants], *operands[constants:])


def _types(*_: Any, jaxpr: Any, constants: int) -> Any:
    return [result.aval for result in jaxpr.outvars], jaxpr.effects


def _jvp(primals: Any, tangents: Any, **program: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(values: dict[int, Any]) -> list[Any]:
        return _run(*(values.get(i, primal) for i, primal in enumerate(primals)), **program)

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _batch(operands: Any, axes: Any, **program: Any) -> Any:
    # JAX would name a `partial` by printing the whole program.
    results = _seal(jax.vmap(lambda *each: _run(*each, **program), tuple(axes)), *operands)
    return results, [0] * len(results)


@functools.cache
def _primitive() -> Any:
    sealed = new_primitive("jaxcos_sealed")
    sealed.multiple_results = True
    sealed.def_impl(_run)
    sealed.def_effectful_abstract_eval(_types)
    ad.primitive_jvps[sealed] = _jvp
    batching.primitive_batchers[sealed] = _batch
    mlir.register_lowering(sealed, mlir.lower_fun(_run))
    return sealed
