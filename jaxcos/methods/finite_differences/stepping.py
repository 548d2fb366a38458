"""Steps back in time, by the modified Craig–Sneyd scheme of in 't Hout and Welfert (2009).

With A times the length of a step, and its terms A₁ along S and A₂ along v, a step is

    δ = P⁻¹ A u,    u ← u + P⁻¹ (A u + ½ A δ − w (A₁ + A₂) δ),    P = (1 − w A₁)(1 − w A₂).

This is of the second order whatever matrices stand for A₁ and A₂, which only keep it stable. So
they are factored once for a whole period, at its mean rates, and they carry no derivative.

Exercise at any time is by the splitting of Ikonen and Toivanen (2004). The equation gains a
Lagrange multiplier, the rate at which value has to be added to keep u at the payoff or above it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.methods.finite_differences.asset import AssetNodes, Stencil
from jaxcos.methods.finite_differences.jumps import JumpTerm
from jaxcos.methods.finite_differences.timeline import Period
from jaxcos.methods.finite_differences.variance import VarianceNodes, VarianceTerms
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.numerics.arrays import stop_gradient, take
from jaxcos.numerics.linear import add_diagonal, dot, invert_batch
from jaxcos.numerics.tridiagonal import TridiagonalFactors
from jaxcos.numerics.types import FloatArray, IntArray
from jaxcos.term_structure import TermStructure
from jaxcos.term_structure.dated import carried_escrow

# At this implicit weight w a step removes the highest frequencies, of which a payoff has many.
_DAMPING_WEIGHT = 1 - math.sqrt(0.5)
# The Lagrange multiplier of the previous step leaves an error of nearly the first order. So it is
# also updated between the two stages, by this many times the payoff's excess over the value, since
# P⁻¹ damps the update. That more than halves the error.
_OVER_RELAXATION = 2
# Explicit jumps are stable while a step has under one on average. The coarsest level has two steps
# in a period.
_STABLE_JUMPS_PER_PERIOD = 2


class State(NamedTuple):
    u: Array
    multiplier: Array | None = None  #: None unless the option can be exercised at any time.


class Equation(NamedTuple):
    """A model and a market, at one level's nodes."""

    model: JumpDiffusion
    market: TermStructure
    asset: AssetNodes
    variance: VarianceNodes | None
    jumps: JumpTerm | None  #: None with an escrow too, since the term then varies in time.

    def along_asset(
        self, length: Array, growth: FloatArray, log_discount: FloatArray, risky_share: FloatArray
    ) -> Stencil:
        """A₁ for a step of this length, over which the forward's logarithm rises by `growth`."""
        asset = self.asset
        v = 0.0 if self.variance is None else self.variance.v
        diffusion = 0.5 * length * (v + self.model.vol**2) * risky_share**2
        # Far below, the value is a multiple of cash, and far above it is a multiple of the asset.
        own = jnp.where(asset.is_absorbing, 0, log_discount + asset.is_far_above * growth)
        return Stencil(
            backward=diffusion * asset.curvature.backward + growth * asset.slope.backward,
            forward=diffusion * asset.curvature.forward + growth * asset.slope.forward,
            own=own,
        )


class _StepTerms(NamedTuple):
    """The parts of A that change from one step of a period to the next."""

    along_asset: Stencil
    risky_share: FloatArray
    jumps: JumpTerm | None


class Stepper:
    """The equal steps of one period.

    Args:
        equation: What is solved.
        period: The time that the steps cover.
        count: Their number.
    """

    def __init__(self, equation: Equation, period: Period, count: IntArray) -> None:
        self._equation, self._period = equation, period
        self._length = (period.end - period.start) / count
        market, pieces = equation.market, equation.model.variance

        weight: FloatArray = _DAMPING_WEIGHT
        self._variance_terms: VarianceTerms | None = None
        if equation.variance is not None and pieces is not None:
            # The explicit mixed term needs at least this weight (in 't Hout and Mishra, 2013).
            rho = stop_gradient(take(pieces.rho, period.piece))
            weight = jnp.maximum(weight, (1 + jnp.abs(rho)) / 6)
            terms = equation.variance.terms(pieces, period.piece)
            self._variance_terms = VarianceTerms(*(self._length * term for term in terms))
            self._implicit_in_v = stop_gradient(weight * self._variance_terms.along)
            self._inverse_in_v = invert_batch(add_diagonal(-self._implicit_in_v, 1.0)[..., None])

        escrows = self._escrow(period.start), self._escrow(period.end)
        self._jumps = self._earlier_jumps = equation.jumps
        if escrows[0] is not None and equation.model.jumps is not None:
            self._earlier_jumps, self._jumps = (
                JumpTerm.of(equation.model.jumps, equation.asset, escrow) for escrow in escrows
            )

        growth = market.log_growth(period.start, period.end) / count
        stand_in = equation
        if self._jumps is not None:
            growth += self._length * self._jumps.drift
            stand_in = equation._replace(model=_with_jumps_as_diffusion(equation.model, period))
        log_discount = market.log_discount(period.start, period.end) / count
        # The implicit term must cover the most diffusion that any of the period's steps has.
        risky_share = jnp.maximum(*map(equation.asset.risky_share, escrows))
        implicit = stand_in.along_asset(
            weight * self._length, weight * growth, weight * log_discount, risky_share
        )
        self._implicit_in_asset = backward, forward, own = stop_gradient(implicit)
        self._factors = TridiagonalFactors.of(backward, 1 - own - backward + forward, -forward)

    def __call__(self, steps_done: IntArray, state: State, payoff: Array | None) -> State:
        """Return the state one step earlier. `payoff` is that of exercise at any time."""
        terms = self._terms_until(self._period.end - steps_done * self._length)
        u, multiplier = state
        explicit = self._change(terms, u)
        if multiplier is None or payoff is None:
            predicted = self._solve(explicit)
            return State(u + self._solve(explicit + self._correction(terms, predicted)))

        added = self._length * multiplier
        predicted = self._solve(explicit + added)
        added = jnp.maximum(added + _OVER_RELAXATION * (payoff - (u + predicted)), 0)
        continuation = (
            u + self._solve(explicit + added + self._correction(terms, predicted)) - added
        )
        added = jnp.maximum(payoff - continuation, 0)
        takes_time = self._length > 0
        multiplier = jnp.where(
            takes_time, added / jnp.where(takes_time, self._length, 1), multiplier
        )
        return State(jnp.maximum(continuation, payoff), multiplier)

    def _terms_until(self, end: Array) -> _StepTerms:
        """Return the terms of the step that ends at this time."""
        equation, period, market = self._equation, self._period, self._equation.market
        start, middle = end - self._length, end - self._length / 2
        risky_share = equation.asset.risky_share(self._escrow(middle))
        rates = market.log_growth(start, end), market.log_discount(start, end)
        jumps, earlier = self._jumps, self._earlier_jumps
        if jumps is not None and earlier is not None and earlier is not jumps:
            # The escrow only earns interest within a period, so the jumps' matrix is nearly linear.
            span = period.end - period.start
            share = (period.end - middle) / jnp.where(span > 0, span, 1)
            jumps = jumps._replace(
                payoffs=jumps.payoffs + share * (earlier.payoffs - jumps.payoffs)
            )
        return _StepTerms(
            equation.along_asset(self._length, *rates, risky_share), risky_share, jumps
        )

    def _escrow(self, time: Array) -> Array | None:
        return carried_escrow(self._equation.market, self._period.start, time)

    def _change(self, terms: _StepTerms, u: Array) -> Array:
        """Return A u."""
        along_variance = None if self._variance_terms is None else self._variance_terms.along
        return self._apply(terms, along_variance, 1.0, u)

    def _correction(self, terms: _StepTerms, predicted: Array) -> Array:
        """Return ½ A δ − w (A₁ + A₂) δ."""
        pairs = zip(terms.along_asset, self._implicit_in_asset, strict=True)
        along_asset = Stencil(*(0.5 * explicit - implicit for explicit, implicit in pairs))
        along_variance = None
        if self._variance_terms is not None:
            along_variance = 0.5 * self._variance_terms.along - self._implicit_in_v
        return self._apply(terms._replace(along_asset=along_asset), along_variance, 0.5, predicted)

    def _apply(
        self, terms: _StepTerms, along_variance: Array | None, share: float, u: Array
    ) -> Array:
        """Return the terms along S and v of `u`, plus a `share` of the mixed term and the jumps."""
        change = terms.along_asset(u)
        if self._variance_terms is not None:
            # Taking out what does not depend on v changes nothing but the rounding.
            varying = u - u[:, :1]
            mixed = dot(self._equation.asset.slope(varying), self._variance_terms.mixed)
            change += dot(varying, along_variance) + share * terms.risky_share * mixed
        if terms.jumps is not None:
            change += share * self._length * terms.jumps(u)
        return change

    def _solve(self, change: Array) -> Array:
        """Return P⁻¹ `change`."""
        change = self._factors.solve(change)
        return change if self._variance_terms is None else dot(change, self._inverse_in_v[..., 0])


def _with_jumps_as_diffusion(model: JumpDiffusion, period: Period) -> JumpDiffusion:
    """Return the model for A₁, in which a diffusion of their variance stands in for frequent jumps.

    It damps every frequency at least as fast as they do, which keeps their explicit term stable.
    Rare jumps need none of it, and it would only blur a kink.
    """
    assert model.jumps is not None
    expected_count = model.jumps.intensity * (period.end - period.start)
    share = jnp.clip(expected_count / _STABLE_JUMPS_PER_PERIOD - 1, 0, 1)
    return model._replace(vol=jnp.sqrt(model.vol**2 + share * model.jumps.variance_rate()))
