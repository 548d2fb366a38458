"""Heston's model with parameters that change at fixed times. See `square_root` for the symbols."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.checks import NON_NEGATIVE
from jaxcos.models import explosion, square_root
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.dynamics import JumpDiffusion, SquareRootVariance
from jaxcos.models.heston import Heston
from jaxcos.models.square_root import Exponent, Piece, State, VarianceFactor, shift_variance
from jaxcos.numerics.elementary import times_i
from jaxcos.numerics.types import BoolArray

_PER_PIECE = ("kappa", "theta", "sigma", "rho")


class PiecewiseHeston(AnalyticModel):
    """Heston's model with κ, θ, σ and ρ constant from each of `start_times` to the next.

    Each of the four is an array with one value per piece, or a scalar that all pieces share.
    The first piece starts at 0 and the last never ends. Vega is per unit of √v0.

    Attributes:
        v0: Today's variance, at least 0.
        start_times: When each piece starts, in years, rising from 0. They are never fitted.
        kappa: The speed κ of mean reversion, at least 0.
        theta: The long-run variance θ, at least 0.
        sigma: The volatility σ of the variance, at least 0.
        rho: The correlation ρ between the forward and its variance, from −1 to 1.

    Examples:
        Here only κ changes, after three months:

        >>> import jaxcos as jc
        >>> model = jc.PiecewiseHeston(
        ...     v0=0.04, start_times=[0, 0.25], kappa=[6.0, 1.5], theta=0.06, sigma=0.6, rho=-0.7
        ... )
        >>> model.kappa.tolist()
        [6.0, 1.5]
    """

    v0: Parameter
    start_times: Parameter
    kappa: Parameter
    theta: Parameter
    sigma: Parameter
    rho: Parameter

    domain = {**Heston.domain, "start_times": NON_NEGATIVE}
    constants = ("start_times",)

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        """Heston's v0·B + Σ κθ∫B dt, with B carried back from maturity through each piece."""
        w = times_i(u)
        zero = jnp.zeros_like(w)
        step = partial(square_root.step_back, w)
        today = _scan_back(step, Exponent(zero, zero), self._pieces(maturity))
        return self.v0 * today.coefficient + today.constant

    def conditions(self) -> Mapping[str, BoolArray]:
        self._check_lengths()
        times = self.start_times
        return {
            "start_times begins at 0": times[0] == 0,
            "start_times increases": (times[1:] > times[:-1]).all(),
        }

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return explosion.bisect_strip(self._has_moment, maturity)

    def affine_state(self) -> Array:
        return jnp.asarray([self.v0])

    def affine_step(
        self, u: Array, coefficient: Array, start: Parameter, end: Parameter
    ) -> tuple[Array, Array]:
        return square_root.affine_step(self, u, coefficient, start, end)

    def shift_vol(self, shift: Parameter) -> Self:
        return self.replace(v0=shift_variance(self.v0, shift))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        # Short expiries usually need faster mean reversion and a higher vol of variance.
        kappa, sigma, rho = [4.0, 2.0, 1.0], [1.5, 1.0, 0.7], [-0.5] * 3
        return [cls(short_vol**2, [0.0, 0.25, 1.0], kappa, [long_vol**2] * 3, sigma, rho)]

    def _current_variance(self) -> Parameter:
        return self.v0

    def _for_each_variance(self, function: Callable[[VarianceFactor], Array]) -> Array:
        return function(self)[None]

    def _jump_diffusion(self) -> JumpDiffusion:
        _, *by_piece = self._pieces(0.0)
        variance = SquareRootVariance(self.v0, *by_piece)
        return JumpDiffusion(variance=variance, start_times=self._starts())

    def _back_through(
        self, step: Callable[[State, Piece], State], state: State, start: Parameter, end: Parameter
    ) -> State:
        return _scan_back(step, state, self._pieces_between(start, end))

    def _pieces_between(self, start: Parameter, end: Parameter) -> Piece:
        until_end = self._pieces(end)
        return until_end._replace(duration=until_end.duration - self._pieces(start).duration)

    def _has_moment(self, maturity: Array, s: Array) -> Array:
        at_maturity = explosion.RealSolution(jnp.zeros_like(s), is_finite=jnp.ones_like(s, bool))
        step = partial(explosion.step_back, s)
        return _scan_back(step, at_maturity, self._pieces(maturity)).is_finite

    def _pieces(self, maturity: Parameter) -> Piece:
        """All pieces, as vectors. A duration is the time that the piece runs before `maturity`."""
        self._check_lengths()
        starts = self._starts()
        ends = jnp.append(starts[1:], jnp.inf)
        # At a breakpoint, the derivative by the maturity belongs to the piece that ends there.
        # `jnp.clip` would share it between that piece and the next.
        has_begun = (maturity > starts) | (starts == 0)
        durations = jnp.where(has_begun, jnp.where(maturity <= ends, maturity, ends) - starts, 0)
        parameters = (jnp.full(starts.shape, getattr(self, name), float) for name in _PER_PIECE)
        return Piece(durations, *parameters)

    def _starts(self) -> Array:
        return lax.stop_gradient(jnp.asarray(self.start_times, float))

    def _check_lengths(self) -> None:
        shape = np.shape(self.start_times)
        if len(shape) != 1 or shape[0] == 0:
            raise ValueError(f"start_times must be a list of one or more times, got shape {shape}")
        for name in _PER_PIECE:
            if (found := np.shape(getattr(self, name))) not in ((), shape):
                raise ValueError(
                    f"{name} must be a scalar or have one value for each of the {shape[0]} "
                    f"start_times, got shape {found}"
                )


def _scan_back(step: Callable[[State, Piece], State], state: State, pieces: Piece) -> State:
    """`state = step(state, piece)` for each of the stacked `pieces`, the last one first."""
    state, _ = lax.scan(
        lambda later, piece: (step(later, piece), None), state, pieces, reverse=True
    )
    return state
