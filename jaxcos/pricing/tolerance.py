"""From the keywords `method` and `tol` to a method."""

from jaxcos import checks
from jaxcos.methods.adaptive import AdaptiveCOS
from jaxcos.methods.base import FLOAT32_TOL, Method
from jaxcos.numerics.arrays import single_precision

#: The default for American options: a tenth of a cent on a spot of 100, finer than they are quoted.
AMERICAN_TOL = 1e-5


def choose_method(method: Method | None, tol: float | None, default_tol: float) -> Method:
    """`method` if it is given, and otherwise the default method at `tol` or at `default_tol`."""
    if method is None:
        method = AdaptiveCOS(default_tol if tol is None else tol)
    elif tol is not None:
        raise ValueError("give either tol or method, not both: tol means method=AdaptiveCOS(tol)")
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as AdaptiveCOS(), got {method!r}")
    if method.adaptive and method.requested_tol < FLOAT32_TOL and single_precision():
        _warn_of_float32(method.requested_tol)
    return method


def tolerance_of(method: Method) -> float:
    """The tolerance that a method works to, which in float32 may be looser than was asked."""
    return method.settings(False, False).absolute


_warned_of_float32 = False


def _warn_of_float32(requested: float) -> None:
    global _warned_of_float32
    if _warned_of_float32:
        return
    _warned_of_float32 = True
    checks.warn(
        f"JAX is in float32, so jaxcos works to {FLOAT32_TOL:g}, not {requested:g}. "
        'Turn float64 on with jax.config.update("jax_enable_x64", True), '
        f"or pass tol={FLOAT32_TOL:g}"
    )
