"""The source for independent increments, which inverts the distribution function of a period.

With X the log return of a period, one FFT of E[e^(wX)] along Re w = 1/2 gives the probabilities of
a grid of cells. That line lies inside the strip of finite moments of every model, and the damping
e^(X/2) keeps a fat left tail from wrapping round to the right. Where φ has not died by the grid's
highest frequency, as under an atom or a sharp peak, X is smoothed by a normal variable with a
deviation of about two cells, which keeps the forward a martingale.

A draw solves S(x) = u for a uniform u, where S(x) = P(X > x). It moves smoothly with every
parameter, even with a jump intensity, whereas a drawn count of jumps has the derivative 0.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.methods.characteristic import Phi
from jaxcos.methods.payoffs import DIGITAL
from jaxcos.methods.strip import CHERNOFF_END_GAP, find_strip
from jaxcos.models.base import Model, is_user_defined
from jaxcos.models.periods import Periods, log_moment
from jaxcos.numerics import elementary as el
from jaxcos.numerics.arrays import epsilon, single_precision, stop_gradient, take
from jaxcos.numerics.grid_search import logistic_grid
from jaxcos.simulation.source import Move, Period

# More cells need less smoothing, and take longer to tabulate. `_locate` needs a power of two.
_CELLS = 2**16
# The real part of w, midway between the moments 0 and 1 that every model has.
_DAMPING = 0.5
# Chernoff's bound is tried at this many orders in each tail.
_ORDERS = 64
# The mass that may wrap round from either end of the grid. Chernoff's bound overstates it widely.
_WRAPPED_MASS = 1e-7
# Each end of the grid depends on the other, and this many rounds settle both.
_RANGE_ROUNDS = 4
# The grid reaches at least this far from 0, so that a model with no volatility has one too.
_MIN_DISTANCE = 1e-4
# The grid has this share more at each end, since the smoothing spreads an atom that lies there.
_MARGIN = 0.005
# The smoothing brings |φ| down to this, over the top quarter of the frequencies.
_NEGLIGIBLE_MODULUS = 1e-9
# In float32 a smaller mass is averaged over this much probability on each side. It is some tens of
# times the rounding of S, and a small share of a day's jumps.
_AVERAGED_MASS = 4e-6


class Table(NamedTuple):
    """The law of a period's log return on equal cells. Any mass below is put at their edge."""

    low: Array  #: The lower edge of the first cell.
    width: Array  #: That of a cell.
    masses: Array  #: The probability of each cell.
    #: The same, but averaged over neighbours where a mass is so small that rounding shows in it.
    averaged_masses: Array
    survival: Array  #: S at the lower edge of each cell.
    added_variance: Array  #: That of the smoothing.

    @classmethod
    def of(cls, model: Model, start: Array, end: Array) -> Self:
        """The table for a period, whose length must be above 0."""
        low, high = _range(*stop_gradient((model, start, end)))
        width = (high - low) / _CELLS
        # A cell is centred on 0, so that moving the grid is a rotation, which loses no digits.
        first = jnp.floor(low / width)
        frequencies = 2 * math.pi / (_CELLS * width) * jnp.arange(_CELLS // 2 + 1, dtype=float)
        w = _DAMPING + el.times_i(frequencies)
        moments, added_variance = _smoothed_moments(model, w, start, end)
        # A draw is uniform within its cell, which multiplies the mean of e^X by about
        # exp(width²/24). Lowering X by that exponent keeps the forward a martingale.
        damped = jnp.fft.irfft((moments * el.exp(-(width**2) / 24 * w)).conj(), _CELLS)
        centres = width * (first + jnp.arange(_CELLS, dtype=float))
        masses = jnp.roll(damped, -first.astype("int32")) * jnp.exp(-_DAMPING * centres)

        # Rounding can make the sum rise a little, so S is its running maximum. S keeps the
        # derivatives of the plain sum, which are smoother.
        total = lax.cumsum(masses, reverse=True)
        falling = lax.cummax(stop_gradient(total), reverse=True)
        survival = falling + (total - stop_gradient(total))
        averaged = _averaged(masses, falling) if single_precision() else masses
        return cls(width * (first - 0.5), width, masses, averaged, survival, added_variance)

    def invert(self, uniform: Array) -> Array:
        """The x at which S(x) is each `uniform`. It is NaN if the table is."""
        cell, fraction = _locate(stop_gradient(self.survival), uniform)
        edges = jnp.append(self.survival, 0)
        at_root = (1 - fraction) * take(edges, cell) + fraction * take(edges, cell + 1)

        # The `shift` is 0. Its first two derivatives are those of the root, by the implicit
        # function theorem. It divides by a mass, since a difference of S may have lost its digits.
        masses = jnp.maximum(self.averaged_masses, epsilon() / _CELLS)
        mass = take(masses, cell)
        rise = 0.5 * (take(masses, cell + 1) - take(masses, jnp.maximum(cell - 1, 0)))
        shift = (at_root - stop_gradient(at_root)) / mass
        shift -= 0.5 * shift**2 * stop_gradient(rise / mass)
        is_below = self.survival[0] <= uniform
        return self.low + self.width * jnp.where(is_below, 0, cell + fraction + shift)


class Increments(NamedTuple):
    """A model with independent increments."""

    model: Model
    shared: Table | None = None  #: The table of every period, if they all have one law.

    def table(self, start: Array, end: Array) -> Table:
        if self.shared is not None:
            return self.shared
        # A period of no length has no table. It gets that of a year, which callers ignore.
        return Table.of(self.model, start, jnp.where(end > start, end, start + 1))

    def move(self, period: Period, variance: Array | None) -> Move:
        # Half a step of the uniform numbers keeps them off 0, which is the end of the right tail.
        uniform = jax.random.uniform(period.key, (period.paths,)) + 0.5 * epsilon()
        log_return = self.table(period.start, period.end).invert(uniform)
        return Move([jnp.where(period.end > period.start, log_return, 0)])


def _locate(survival: Array, level: Array) -> tuple[Array, Array]:
    """The cell in which S falls to each `level`, and the fraction of it at which it does."""
    # This bisection takes a third of the time of `jnp.searchsorted`, which allows for any length.
    cell = jnp.zeros_like(level, "int32")
    for half in _CELLS >> np.arange(1, _CELLS.bit_length(), dtype="int32"):
        cell += jnp.where(take(survival, cell + half) > level, half, 0)
    edges = jnp.append(survival, 0)
    lower, upper = take(edges, cell), take(edges, cell + 1)
    return cell, (lower - level) / jnp.where(lower > level, lower - upper, jnp.inf)


def _averaged(masses: Array, survival: Array) -> Array:
    """The masses, with each small one replaced by the mean mass between two nearby quantiles."""
    level = jnp.clip(survival - 0.5 * stop_gradient(masses), epsilon(), 1 - epsilon())
    reach = jnp.minimum(_AVERAGED_MASS, 0.5 * jnp.minimum(level, 1 - level))
    (first, first_part), (last, last_part) = (_locate(survival, level + x) for x in (reach, -reach))
    mean = 2 * reach / jnp.maximum((last - first) + (last_part - first_part), 1)
    return jnp.where(masses > _AVERAGED_MASS, masses, mean + (masses - stop_gradient(masses)))


def _smoothed_moments(model: Model, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """E[e^(wX)] once X is smoothed, and the variance that this adds. NaN if `log_cf` fails."""
    is_usable = jnp.ones(len(w), bool)
    if is_user_defined(model):
        # A user's formula may overflow or underflow. It is then used only below the frequency at
        # which it first does, and gets a harmless w beyond, so that no NaN reaches a derivative.
        is_finite = jnp.isfinite(_log_moment(*stop_gradient((model, w, start, end))))
        is_usable = jnp.cumsum(~is_finite) == 0
    exponent = _log_moment(model, jnp.where(is_usable, w, w[0]), start, end)

    is_in_top_quarter = is_usable & (4 * jnp.arange(len(w)) >= 3 * is_usable.sum())
    excess = stop_gradient(exponent.real) - math.log(_NEGLIGIBLE_MODULUS)
    needed = jnp.where(is_in_top_quarter, 2 * excess / w.imag**2, 0)
    has_failed = ~is_in_top_quarter.any()
    added_variance = jnp.where(has_failed, jnp.nan, jnp.maximum(needed.max(), 0))
    smoothed = el.exp(exponent + 0.5 * added_variance * w * (w - 1))
    return jnp.where(is_usable | has_failed, smoothed, 0), added_variance


def _log_moment(model: Model, w: Array, start: Array, end: Array) -> Array:
    """ln E[e^(wX)] for the log return of a period."""
    return log_moment(model, Periods(1, lambda _: (w, start, end)))


def _range(model: Model, start: Array, end: Array) -> tuple[Array, Array]:
    """The ends of the grid, from Chernoff's bound on the damped law.

    What wraps round from one end to the other is magnified there by e^(|x|/2) once it is undamped.
    """
    margins = jnp.concatenate(find_strip(Phi(model, end[None]), DIGITAL).margins())
    # The orders run from 1/2 downwards in the first row, and upwards in the second.
    distances = logistic_grid(jnp.linspace(0, 1, _ORDERS), _DAMPING + margins, CHERNOFF_END_GAP)
    orders = _DAMPING + np.array([[-1], [1]]) * distances
    log_moments = _log_moment(model, orders.ravel().astype(complex), start, end).real
    log_ratios = log_moments.reshape(orders.shape) - math.log(_WRAPPED_MASS)
    log_ratios = jnp.where(jnp.isnan(log_ratios), jnp.inf, log_ratios)
    # Undamping magnifies rounding too, which limits the range.
    furthest = 10.0 if single_precision() else 20.0
    ends = jnp.zeros(2)
    for _ in range(_RANGE_ROUNDS):
        bounds = (log_ratios + _DAMPING * ends[::-1, None]) / distances
        ends = jnp.clip(bounds.min(axis=1), _MIN_DISTANCE, furthest)
    ends += _MARGIN * ends.sum()
    return -ends[0], ends[1]
