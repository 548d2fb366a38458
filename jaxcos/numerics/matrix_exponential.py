"""The exponential of stiff matrices, whose eigenvalues extend far into the left half plane.

The method is scaling and squaring around a rational approximation with a single pole (Nørsett,
1978). With W = 1/(1 − γz) and Y = W − 1,

    e^z = W Σ Lⱼ(1/γ) (−Y)^j,

where Lⱼ are the Laguerre polynomials. The approximation tends to 0 as z → −∞, as e^z does, so the
number of squarings depends on the accuracy wanted and not on the norm of the matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import laguerre

from jaxcos.numerics.arrays import on_host
from jaxcos.numerics.linear import dot
from jaxcos.numerics.loops import for_loop
from jaxcos.numerics.types import ComplexArray

# The pole 1/γ. At a root of L₅ the sixth term vanishes, so five terms are accurate to fifth order.
# The third root is the one that makes the approximation stable in the left half plane.
_POLE = float(laguerre.lagroots([0, 0, 0, 0, 0, 1])[2])
# The coefficients (−1)^j Lⱼ(1/γ) of Y^j, for 0 ≤ j ≤ 4.
_SERIES = (laguerre.lagvander(_POLE, 4)[0] * (-1.0) ** np.arange(5)).tolist()


def exponential(matrices: ComplexArray, squarings: int) -> ComplexArray:
    """Return the exponential of each matrix in the last two axes, whatever its norm.

    Five `squarings` leave an error of about 1e-8, and each further one divides that by 32.
    """
    identity = np.eye(matrices.shape[-1])
    gamma_z = matrices * (1 / (_POLE * 2**squarings))
    w = (np.linalg.inv if on_host(matrices) else _inverses)(identity - gamma_z)
    y = dot(w, gamma_z)
    y_squared = dot(y, y)
    higher_terms = dot(y_squared, _SERIES[2] * identity + _SERIES[3] * y + _SERIES[4] * y_squared)
    # The loop squares X = e^z − 1, as (1 + X)² − 1 = 2X + X². With the 1 added in, the slowly
    # decaying modes would be rounded, and each squaring would double that error.
    expm1 = y + dot(w, _SERIES[1] * y + higher_terms)
    return identity + for_loop(lambda _, x: 2 * x + dot(x, x), squarings, expm1)


@jax.custom_jvp
def _inverses(matrices: Array) -> Array:
    """Return the inverse of each matrix in the last two axes.

    On CPU, jaxlib hands a batch of matrices to its thread pool and waits inside that pool. Two such
    calls at once deadlock a pool of two threads, so on CPU the matrices go one at a time.
    """

    def one_at_a_time(matrices: Array) -> Array:
        stack = matrices.reshape(-1, *matrices.shape[-2:])
        return lax.map(jnp.linalg.inv, stack).reshape(matrices.shape)

    return lax.platform_dependent(matrices, cpu=one_at_a_time, default=jnp.linalg.inv)


@_inverses.defjvp
def _inverses_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of W = 1/A is −W dA W, which needs no further solve."""
    inverses = _inverses(*primals)
    return inverses, -dot(inverses, dot(*tangents, inverses))
