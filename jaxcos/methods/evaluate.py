"""Run a method, and differentiate it with its range, terms and contour held constant.

Reverse mode cannot pass through loops of data-dependent length. So a derivative is the same
sum over derivatives of φ: the rule below asks for those as further columns, and is then a plain
linear map that transposes. It calls itself, which gives every order.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcos.methods import tuning
from jaxcos.methods.base import Estimate, Method
from jaxcos.methods.integrand import PUT, Integrand, Level, Payoff, Request
from jaxcos.methods.layout import Runs, by_maturity
from jaxcos.models.base import Model


def evaluate(
    model: Model,
    maturity: Array,
    z: Array,
    method: Method,
    *,
    payoff: Payoff = PUT,
    wings: bool = False,
    runs: Runs | None = None,
) -> Estimate:
    """Out-of-the-money values at log-strikes `z`, which `maturity` must broadcast to.

    Inputs are taken as valid. An entry whose `z` is NaN costs nothing and has the value 0.
    """
    model, maturity, z = jax.tree.map(lambda x: jnp.asarray(x, float), (model, maturity, z))
    maturity = maturity.reshape((1,) * (z.ndim - maturity.ndim) + maturity.shape)
    request = Request(payoff, tuning.for_default_device(), wings)
    return _evaluate(method, request, model, maturity, z, runs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    method: Method, request: Request, model: Model, maturity: Array, z: Array, runs: Runs | None
) -> Estimate:
    # Under `shard_map` a loop must start with the type it ends with, so all inputs vary together.
    zero = sum(jnp.zeros_like(x, shape=()) for x in jax.tree.leaves((model, maturity, z)))
    model, maturity, z = jax.tree.map(lambda x: x + zero, (model, maturity, z))
    rows = partial(method.estimate, Integrand(model, request))
    sizes = request.tuning
    sizes = sizes._replace(rows=sizes.costly_rows) if request.levels else sizes
    return by_maturity(rows, maturity, z, runs, sizes)


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(
    method: Method, request: Request, primals: Any, tangents: Any
) -> tuple[Estimate, Estimate]:
    *by_model, by_maturity, by_z = jax.tree.leaves(tangents[:3])
    moving = tuple(i for i, t in enumerate([*by_model, by_maturity]) if _moves(t))
    level = Level(moving, _moves(by_z))
    deeper = _evaluate(method, request._replace(levels=(*request.levels, level)), *primals)

    shape = by_z.shape
    by_parameter = [t.ravel() for t in by_model if _moves(t)]
    by_option = [t for t in (by_maturity, by_z) if _moves(t)]
    count = sum(t.size for t in by_parameter)
    blocks = 1 + count + len(by_option)
    columns = deeper.columns.reshape(blocks, len(deeper.columns) // blocks, *shape)

    terms = [columns[1 + count + i] * t[None] for i, t in enumerate(by_option)]
    if count:
        weights = jnp.concatenate(by_parameter).reshape(-1, *[1] * (1 + len(shape)))
        terms.append(jnp.sum(columns[1 : 1 + count] * weights, axis=0))
    estimate = deeper._replace(columns=columns[0])
    zeros = zero_from_primal(estimate, symbolic_zeros=True)
    return estimate, zeros._replace(columns=sum(terms[1:], terms[0])) if terms else zeros


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)
