"""Compiler hints: functions that change no value, and only steer XLA's fusion on CPU.

XLA fuses chains of elementwise operations into kernels, each of which is one loop with one result
in memory. It copies a cheap operation (a sum, a product, a maximum) into every kernel that needs
its result. An expensive one (a quotient, a root, an exponential) whose result is used twice ends a
kernel instead. Both choices can be wrong for a long formula such as a characteristic function φ,
and the functions here overrule them.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import is_traced
from jaxcos.numerics.types import AnyArray, PyTree

Result = TypeVar("Result")

#: Compiler options for a program of thousands of tiny operations, which XLA can take half a minute
#: to fuse.
NO_FUSION_OPTIONS = {"xla_disable_hlo_passes": "fusion", "xla_backend_optimization_level": 0}
#: Compiler options for a program whose loops do little work in each iteration.
SMALL_LOOP_OPTIONS = {
    # Each operation that is hoisted out of a loop is one more kernel to compile, and a small kernel
    # that is split between threads takes longer to start than to run.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
    # In bits. This lets XLA use the widest vector registers, where the CPU has them.
    "xla_cpu_prefer_vector_width": 512,
    # The code is as fast as at level 3, and compiles a fifth sooner.
    "xla_backend_optimization_level": 2,
}


def keep_fused(x: Array) -> Array:
    """Return a non-negative root, quotient or exponential `x`, without letting it end a kernel.

    XLA ends a kernel at each such result that is used twice, and repeats the cheap work before it
    in every kernel that needs that work. Here the only user of `x` is max(x, 0), which is cheap, so
    that all of φ can stay in one kernel.
    """
    return lax.max(x, np.zeros((), x.dtype))


@jax.custom_jvp
def fusion_barrier(x: Array) -> Array:
    """Return `x`, computed once and stored, instead of again in every kernel that reads it.

    XLA does not copy a division into several kernels. So `x` is divided by (x > 0) | 1, which is 1.
    XLA does not see that. The code generator after it does, and so no division is left to run.
    """
    is_positive = lax.gt(x.real, np.zeros((), x.real.dtype)).astype("int32")
    divisor = lax.bitwise_or(is_positive, np.int32(1)).astype(x.dtype)
    return lax.optimization_barrier(lax.div(x, divisor))


fusion_barrier.defjvps(lambda tangent, _value, _x: tangent)


def in_one_kernel(
    function: Callable[..., Sequence[Array]], count: int, *arrays: Array
) -> list[Array]:
    """Return the `count` results of the elementwise `function(*arrays)`, from a single kernel.

    A kernel has one result, so XLA would cut a function with several into a dozen kernels that
    repeat one another's work. It is cheaper to run the whole function on `count` stacked copies of
    the arguments, and to keep result i from copy i.
    """
    shape = (count, *jnp.broadcast_shapes(*(x.shape for x in arrays)))
    copy_index = lax.broadcasted_iota("int32", shape, 0)
    # The condition always holds. Unlike a broadcast, it makes each copy depend on its index.
    copies = [jnp.where(copy_index < count, x, np.zeros((), x.dtype)) for x in arrays]
    return list(fusion_barrier(lax.select_n(copy_index, *function(*copies))))


def multithreaded(counter: Array) -> Array:
    """Return a loop's `counter`, in a form that lets the loop's kernels use several threads.

    JAX 0.12 compiles a loop of any size as one kernel on one thread, unless the loop holds an
    operation that needs the runtime. A sort is the cheapest of those.
    """
    return lax.sort(jnp.stack([counter, counter + 1]))[0]


def kept_in_loop(body: Callable[..., Result], counter: Array, *arguments: PyTree) -> Result:
    """Return `body(*arguments)` inside a loop, in a form that XLA cannot hoist out of the loop.

    XLA would move each small product of loop-invariant values out of the loop as a kernel of its
    own, which costs more to compile and to launch than the arithmetic that it saves. So each traced
    value that `body` closes over is made to depend on the loop's non-negative `counter`.
    """
    traced, result_types = jax.make_jaxpr(body, return_shape=True)(*arguments)
    always_true = counter >= 0

    def depend_on_counter(x: AnyArray) -> AnyArray:
        if not is_traced(x):
            return x
        dependent = jnp.where(always_true, x, lax.full_like(x, 0, shape=()))
        # Under `shard_map` the counter may vary between devices where `x` does not. That would
        # change the type of `x`, for which the body has been traced already.
        return dependent if jax.typeof(dependent) == jax.typeof(x) else x

    closed_over = [depend_on_counter(x) for x in traced.consts]
    results = jax.core.eval_jaxpr(traced.jaxpr, closed_over, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(result_types), results)
