"""Functions that change no value, and only steer how XLA on CPU cuts a program into kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.numerics.arrays import is_traced

#: Options for a program of thousands of tiny operations, which can take half a minute to fuse.
UNFUSED = {"xla_disable_hlo_passes": "fusion", "xla_backend_optimization_level": 0}
#: Options for a program whose loops do little on each trip. Kernels lifted out of them are more to
#: compile, and kernels shared between threads take longer to start than to run.
SHORT_TRIPS = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # As fast as level 3, a fifth sooner.
}


def keep_fused(x: Array) -> Array:
    """A non-negative root, quotient or exponential, unchanged, but kept inside its kernel.

    XLA ends a kernel at each such result that is used twice, and repeats the cheap work before it
    in every kernel that needs it. One cheap step in between keeps φ in one kernel.
    """
    return lax.max(x, np.zeros((), x.dtype))


@jax.custom_jvp
def fusion_barrier(x: Array) -> Array:
    """`x` unchanged, but as a quotient, so that its kernel runs once for all that use it."""
    zero, one = (np.asarray(number, x.real.dtype) for number in (0, 1))
    unit = lax.max(lax.min(x.real, zero), one)
    return lax.div(x, lax.complex(unit, unit - one) if jnp.iscomplexobj(x) else unit)


fusion_barrier.defjvps(lambda tangent, _value, _x: tangent)


def in_one_kernel(
    function: Callable[..., Sequence[Array]], count: int, *arrays: Array
) -> list[Array]:
    """The `count` results of an elementwise `function`, each computed once.

    A kernel has one result, so XLA would cut the function into a dozen that repeat one another's
    work. It is cheaper to run it all `count` times, side by side, and keep one result from each.
    """
    shape = (count, *jnp.broadcast_shapes(*(x.shape for x in arrays)))
    lane = lax.broadcasted_iota("int32", shape, 0)
    results = function(*(jnp.where(lane < count, x, np.zeros((), x.dtype)) for x in arrays))
    return list(fusion_barrier(lax.select_n(lane, *results)))


def kept_in_loop(body: Callable[..., Any], counter: Array, *arguments: Any) -> Any:
    """`body(*arguments)`, with all that it closes over tied to a loop's non-negative `counter`.

    XLA would lift each small product of those values out of the loop as a kernel of its own, which
    costs more to compile and to launch than the arithmetic that it saves.
    """
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(*arguments)
    running = counter >= 0

    def tie(x: Any) -> Any:
        tied = jnp.where(running, x, lax.full_like(x, 0, shape=())) if is_traced(x) else x
        # Under `shard_map` the counter may vary between devices where `x` does not.
        return tied if jax.typeof(tied) == jax.typeof(x) else x

    results = jax.core.eval_jaxpr(
        closed.jaxpr, [*map(tie, closed.consts)], *jax.tree.leaves(arguments)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
