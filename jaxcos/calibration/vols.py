"""A model's vols at the quotes of a fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.calibration.targets import Targets
from jaxcos.engine.derivatives.partials import Partials
from jaxcos.engine.formulas import Formula
from jaxcos.engine.solve import solve
from jaxcos.methods.base import Method
from jaxcos.methods.european import european_problem
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model, summands
from jaxcos.models.validity import model_is_valid, require_single_model
from jaxcos.numerics.arrays import epsilon, namespace, numpy_or_jit, on_host, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing import black_vols

# From 1/4 to 1,024, which spans the frequencies that matter for maturities of a day to decades.
_FREQUENCIES = 4.0 ** np.arange(-1, 6)
# A price that misses the pricer's tolerance is harmless if its vol is right to 0.01 points.
_HARMLESS_VOL_ERROR = 1e-4


def model_vols(model: Model, targets: Targets, method: Method) -> FloatArray:
    """The vol at each quote, or NaN everywhere if the model is invalid."""
    solution, valid = _solve(model, targets, method)
    return _nan_unless(valid, black_vols.of_solution(solution, targets.z, targets.maturity))


def vols_with_slopes(
    model: Model, targets: Targets, method: Method, leaves: tuple[int, ...]
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """`model_vols`, their Jacobian by the model's `leaves`, and whether they are accurate."""
    solution, valid = _solve(model, targets, method, Partials(leaves) if leaves else None)
    vols, slope = black_vols.with_slopes(solution, targets.z, targets.maturity)
    accurate = valid
    if method.adaptive:
        error = slope * (solution.range_error + solution.series_error)
        # Float32 cannot reach that accuracy in the wings, and there the limit is about one point.
        harmless = (vols > 0) & (error < max(_HARMLESS_VOL_ERROR, 1e5 * epsilon()))
        accurate = (solution.converged | harmless | (targets.weight == 0)).all()
    return _nan_unless(valid, vols), (slope * solution.columns[1:]).T, accurate


def is_distribution(model: Model, maturity: FloatArray) -> BoolArray:
    """Whether |φ| ≤ 1 at a few points: all that can be asked of a model that states no domain."""
    return _IS_DISTRIBUTION(model, maturity)


def _is_distribution(model: Model, maturity: Array) -> Array:
    require_single_model(model)
    u = jnp.asarray(_FREQUENCIES, complex)
    log_cf = jax.vmap(lambda time: model.log_cf(u, time))(maturity.ravel())
    return jnp.all(log_cf.real <= 1e3 * epsilon(), axis=1).reshape(maturity.shape)


_IS_DISTRIBUTION = Formula(_is_distribution, lengths=(1,))


def _solve(
    model: Model, targets: Targets, method: Method, partials: Partials | None = None
) -> tuple[Solution, BoolArray]:
    """The out-of-the-money prices at the quotes, and whether the model is valid."""
    valid = model_is_valid(stop_gradient(model))
    if not all(part.domain for part in summands(model)):
        valid = valid & is_distribution(stop_gradient(model), targets.maturity.max())
    z = namespace(valid, targets.z).where(valid & targets.is_quote, targets.z, np.nan)
    problem = partial(european_problem, method, PUT, wings=True, model=model)
    if not on_host((model, targets)):
        solvers, task = problem(targets.maturity, z)
        return solve(solvers, model, task, partials, groups=targets.groups), valid
    # The programs for concrete options serve any number of them, so the padding is left out.
    count = targets.is_quote.sum()
    solvers, task = problem(targets.maturity[:count], z[:count])
    return jax.tree.map(partial(_padded, size=len(z)), solve(solvers, model, task, partials)), valid


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


@numpy_or_jit
def _nan_unless(valid: BoolArray, vols: FloatArray) -> FloatArray:
    return vols * namespace(vols).where(valid, vols.dtype.type(1), np.nan)
