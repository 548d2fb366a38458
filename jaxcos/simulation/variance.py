"""The source for a square-root variance, dv = κ(θ − v) dt + σ√v dZ, and the assets that it drives.

A step of length Δ draws the next variance v′ from the law of `quadratic.py`, with the exact mean m
and the exact variance. The step's integral of v is then U = β(v + v′) + θ(Δ − 2β), with
β = tanh(κΔ/2)/κ. That is the trapezoidal rule, with weights that keep the mean exact for any κΔ.

The equation for v gives σ∫√v dZ = (1 + κβ)(v′ − m). This explains the share 2β/Δ of the variance of
∫√v dZ. The rest of it, and the part of an asset's noise that is independent of Z, are normal given
U, and so are drawn once for all the steps of a period. Each step's drift makes the forward an exact
martingale (Andersen, 2008).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.models.base import Parameter
from jaxcos.models.square_root import Piece, VarianceFactor
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import safe_sqrt
from jaxcos.numerics.forward_mode import in_forward_mode
from jaxcos.simulation.gaussian import Lognormal
from jaxcos.simulation.quadratic import QuadraticLaw
from jaxcos.simulation.source import Move, Period
from jaxcos.simulation.steps import count_steps

# The Taylor series of (1 − tanh(x)/x)/x² in x², and the x below which it is used.
_TANH_SERIES = (1 / 3, -2 / 15, 17 / 315, -62 / 2835, 1382 / 155925)
_TANH_SERIES_LIMIT = 0.05
# The floor under the mean of v′. It is so large that its square does not underflow in float32.
_MIN_MEAN = 1e-18


class SecondAsset(NamedTuple):
    """How a second asset differs from the first, whose correlation with Z is the factor's ρ."""

    rho: Parameter  #: Its correlation with Z.
    rho_12: Parameter  #: Its correlation with the first asset.


class Variance(NamedTuple):
    """One square-root variance. Asset i has the volatility `scales[i]`·√v."""

    factor: VarianceFactor
    steps: int | None  #: The least number a year, or None for the default.
    scales: Sequence[Parameter] = (1.0,)
    second: SecondAsset | None = None

    def move(self, period: Period, variance: Array | None) -> Move:
        assert variance is not None

        def through_piece(so_far: Move, piece_and_key: tuple[Piece, Array]) -> tuple[Move, None]:
            piece, key = piece_and_key
            assert so_far.variance is not None
            moved = self._through(piece, period._replace(key=key), so_far.variance)
            totals = [a + b for a, b in zip(so_far.log_returns, moved.log_returns, strict=True)]
            return Move(totals, moved.variance), None

        pieces = self.factor._pieces_between(period.start, period.end)
        keys = jax.random.split(period.key, len(pieces.duration))
        at_start = Move([jnp.zeros_like(variance) for _ in self.scales], variance)
        return lax.scan(through_piece, at_start, (pieces, keys))[0]

    def _through(self, piece: Piece, period: Period, variance: Array) -> Move:
        """The move over the part of a period in which the parameters are those of `piece`."""
        rhos = [piece.rho] if self.second is None else [piece.rho, self.second.rho]
        leverages = [scale * rho for scale, rho in zip(self.scales, rhos, strict=True)]
        count = count_steps(self.steps, piece, self.factor.v0, leverages, period.end)
        length = piece.duration / jnp.maximum(count, 1)
        unexplained = _one_less_tanh_ratio(0.5 * piece.kappa * length)
        share = 1 - unexplained
        step = Step.of(piece, length, share, leverages)
        for_steps, for_rest = jax.random.split(period.key)
        end = _take_steps(step, variance, count, for_steps)

        integral = (
            0.5 * share * length * end.sum_of_ends + piece.theta * piece.duration * unexplained
        )
        rest = self._independent_of_z(rhos, share)
        independent = rest.log_returns(period._replace(key=for_rest), integral)
        log_returns = [a + b for a, b in zip(end.log_returns, independent, strict=True)]
        return Move(log_returns, end.variance)

    def _independent_of_z(self, rhos: Sequence[Parameter], share: Array) -> Lognormal:
        """The assets' noise that the steps leave out, per unit of the integral of v."""
        sizes = [safe_sqrt(1 - share * rho**2) for rho in rhos]
        vols = [scale * size for scale, size in zip(self.scales, sizes, strict=True)]
        if self.second is None:
            return Lognormal(vols)
        both = sizes[0] * sizes[1]
        covariance = self.second.rho_12 - share * rhos[0] * rhos[1]
        return Lognormal(vols, covariance / jnp.where(both > 0, both, 1))


class Step(NamedTuple):
    """The coefficients of a step. They are the same for all paths."""

    decay: Array  #: e^(−κΔ).
    inflow: Array  #: The mean of v′ if v is 0.
    decayed_length: Array  #: (1 − e^(−κΔ))/κ.
    sigma: Array
    loadings: list[Array]  #: Each asset's log return per unit of (v′ − m)/σ.

    @classmethod
    def of(cls, piece: Piece, length: Array, share: Array, leverages: Sequence[Parameter]) -> Self:
        """The step of a `length` Δ. `share` is 2β/Δ, and a leverage is an asset's scale times ρ."""
        beta, decay = 0.5 * share * length, jnp.exp(-piece.kappa * length)
        decayed_length = beta * (1 + decay)
        # The second term comes from the drift −U/2 of a log return, since U moves with v′.
        loadings = [
            leverage * (1 + piece.kappa * beta) - 0.5 * leverage**2 * share * beta * piece.sigma
            for leverage in leverages
        ]
        inflow = piece.kappa * piece.theta * decayed_length
        return cls(decay, inflow, decayed_length, piece.sigma, loadings)

    def take(self, variance: Array, normal: Array) -> tuple[Array, list[Array]]:
        """v′, and the part of each asset's log return that goes with Z."""
        # A variance that has been absorbed at 0 would otherwise give 0/0.
        mean = jnp.maximum(self.decay * variance + self.inflow, _MIN_MEAN)
        # This is the deviation of v′ per unit of σ, which lets σ be 0.
        deviation = jnp.sqrt(self.decayed_length * (mean - 0.5 * self.inflow))
        law = QuadraticLaw.with_variation(self.sigma * deviation / mean)
        ratio, shock = law.draw(normal)
        weights = [loading * deviation for loading in self.loadings]
        return mean * ratio, [weight * shock - law.log_moment(weight) for weight in weights]


class _State(NamedTuple):
    """Where each path is after some steps."""

    variance: Array
    sum_of_ends: Array  #: The sum of v + v′ over the steps.
    log_returns: list[Array]  #: The part of each asset's that goes with Z.


@in_forward_mode
def _take_steps(step: Step, variance: Array, count: Array, key: Array) -> _State:
    def take_step(i: Array, state: _State) -> _State:
        # Single precision takes half the time, and its normals reach beyond five deviations.
        normal = jax.random.normal(jax.random.fold_in(key, i), variance.shape, jnp.float32)
        following, changes = step.take(state.variance, normal.astype(variance.dtype))
        log_returns = list(map(jnp.add, state.log_returns, changes))
        return _State(following, state.sum_of_ends + (state.variance + following), log_returns)

    zeros = jnp.zeros_like(variance)
    start = _State(variance, zeros, [zeros for _ in step.loadings])
    return lax.fori_loop(0, count, take_step, start)


def _one_less_tanh_ratio(x: Array) -> Array:
    """1 − tanh(x)/x, accurately near 0."""
    is_small = x < _TANH_SERIES_LIMIT
    small, large = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = small**2 * el.polynomial(_TANH_SERIES, small**2)
    return jnp.where(is_small, series, 1 - jnp.tanh(large) / large)
