"""The public function: it checks the arguments, makes invalid traced ones harmless, and draws."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.engine.devices import call_on_mesh, to_host
from jaxcos.models import names
from jaxcos.models.base import Model
from jaxcos.models.dynamics import is_levy
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.models.validity import check_model, model_is_valid, require_single_model
from jaxcos.numerics.arrays import is_traced, on_host, standard_promotion, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing.diagnosis import check_normalisation
from jaxcos.pricing.inputs import MarketKeywords, given_market
from jaxcos.pricing.options import harmless_markets
from jaxcos.simulation.decomposition import sources_of
from jaxcos.simulation.derivatives import Sample, with_refusals
from jaxcos.simulation.paths import Paths, draw_paths
from jaxcos.simulation.smoothing import smoothing_bias
from jaxcos.simulation.timeline import Timeline, has_equal_periods
from jaxcos.term_structure import Market, TermStructure

# The bias of a European price that is promised, per unit of spot.
_MAX_BIAS = 1e-4


@standard_promotion
def simulate(
    model: Model,
    key: Array,
    times: ArrayLike,
    paths: int,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: None = None,
    discount: None = None,
    market: Market | Sequence[Market] | None = None,
    steps: int | None = None,
) -> Paths:
    """Risk-neutral Monte Carlo paths of the spot, as a pure and differentiable function of a key.

    The gradient of the mean of a continuous payoff is an unbiased estimate, though one with heavy
    tails very far from Feller's condition. That of a payoff with a jump, such as a digital's,
    leaves the jump out, so smooth it first.

    Args:
        model: Any built-in model but `RoughHeston`, a sum of them, or a model of your own that has
            `independent_increments` or `heston_and_jumps`.
        key: One key of `jax.random`.
        times: Increasing times in years, from 0 on.
        paths: The number of paths.
        spot: Today's price. For two assets it is a pair.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend yield. For two assets it is a pair.
        forward: It is refused, as for any contract on a path, since it holds for one time only.
        discount: Likewise.
        market: A `Market`, or a pair of them, in place of `spot`, `rate` and `dividend`. Escrowed
            dividends are those up to the last of the times.
        steps: The least number of steps a year that a stochastic variance takes. The default keeps
            the bias of a European price under 1e-4 of the spot. All else needs no steps.

    Returns:
        A named tuple. Its `spot` has the shape (paths, times), with a last axis for two assets. Its
            `variance` is the instantaneous stochastic variance in the same shape, or None if the
            model has none.

    Raises:
        ValueError: If a concrete argument is not valid, the model cannot be drawn, or a derivative
            cannot be estimated. Under tracing an invalid value or such a derivative is NaN.

    Examples:
        A lookback call, which pays the rise from the lowest of twelve monthly fixings:

        >>> import jax, numpy as np, jaxcos as jc
        >>> model, times = jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7), np.arange(1, 13) / 12
        >>> spot = jc.simulate(model, jax.random.key(0), times, 20_000, spot=100.0).spot
        >>> spot.shape, round(float((spot[:, -1] - spot.min(axis=1)).mean()))
        ((20000, 12), 12)
    """
    check_model(model)
    require_single_model(model)
    increments = sources_of(model, steps).increments
    key, times = _checked_key(key), _checked_times(times)
    paths = _checked_count("paths", paths)
    steps = None if steps is None else _checked_count("steps", steps)
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    markets, valid = _checked_markets(keywords, market, isinstance(model, TwoAssetModel))
    model, times = to_host((model, times))
    if on_host((model, times)):
        check_normalisation(model, times)

    is_stationary = increments is not None and is_levy(increments.model)
    sample = Sample(paths, is_stationary and has_equal_periods(times, markets))
    model, times = with_refusals(sample, model, times)
    result, bias = call_on_mesh(
        partial(_simulate, sample, steps), model, times, markets, key, valid
    )
    if not is_traced(bias):
        _check_bias(model, float(bias))
    return result


def _check_bias(model: Model, bias: float) -> None:
    if math.isnan(bias):
        raise ValueError(f"the log_cf of {names.title(model)} is not finite at low frequencies")
    if bias > _MAX_BIAS:
        checks.warn(
            f"the paths may bias a European price by {bias:.1e} of the spot: the model's "
            "law over one period has both a sharp peak and a long tail. Fewer times bias less"
        )


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _simulate(
    sample: Sample,
    steps: int | None,
    model: Model,
    times: Array,
    markets: tuple[TermStructure, ...],
    key: Array,
    valid: BoolArray,
) -> tuple[Paths, Array]:
    """The paths, and the bias that the tables of independent increments may bring."""
    model = jax.tree.map(partial(jnp.asarray, dtype=float), model)
    times_are_valid = checks.NON_NEGATIVE.holds(times).all() & (times[1:] > times[:-1]).all()
    # Invalid times are replaced, since they could make the steps run for ever.
    times = jnp.where(times_are_valid, times, jnp.linspace(0, 1, len(times)))
    # A time of 0 stays today, since a period of no length has no derivative by its length.
    times = jnp.where(times > 0, times, 0)
    valid &= times_are_valid & model_is_valid(stop_gradient(model))

    timeline, sources = Timeline.of(times, markets), sources_of(model, steps)
    bias = jnp.zeros(())
    if (increments := sources.increments) is not None:
        if sample.has_one_table:
            length = times[-1] / jnp.count_nonzero(times)
            increments = increments._replace(shared=increments.table(jnp.zeros(()), length))
        sources = sources._replace(increments=increments)
        bias = smoothing_bias(*stop_gradient((model, increments, timeline)))
    return draw_paths(sources, markets, timeline, key, sample.paths, valid), bias


def _checked_key(key: Array) -> Array:
    """A typed key, from one of either of JAX's two kinds."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key) if dtype == np.uint32 and np.ndim(key) else key
    if dtype is None or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a key such as jax.random.key(0), got {key!r:.80}")
    if key.shape:
        raise ValueError(f"key must be one key, got the shape {key.shape}. Use jax.vmap for many")
    return key


def _checked_times(given: ArrayLike) -> FloatArray:
    times = checks.vector("times", given)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times must be a list of one or more times, got the shape {times.shape}")
    checks.NON_NEGATIVE.check("times", times)
    checks.check_increasing("times", times)
    return times


def _checked_count(name: str, count: object) -> int:
    if is_traced(count):
        raise ValueError(f"{name} must be a Python int, and so a static argument of jax.jit")
    if isinstance(count, bool):
        raise ValueError(f"{name} must be a whole number, got {count!r}")
    return checks.count(name, count)


def _checked_markets(
    keywords: MarketKeywords, market: Market | Sequence[Market] | None, is_pair: bool
) -> tuple[tuple[TermStructure, ...], BoolArray]:
    """Each asset's market, and whether its traced numbers are valid."""
    keywords, dated = given_market(keywords, market, is_pair)
    if keywords.spot is None:
        raise ValueError(
            "simulate needs spot (with rate and dividend) or market, not forward. A future is a "
            "spot whose dividend equals the rate"
        )
    for name, (value, domain) in keywords.numbers().items():
        domain.check(name, value)
        if np.ndim(value):
            raise ValueError(
                f"{name} must be one number, got the shape {np.shape(value)}. A batch of markets "
                "goes through jax.vmap"
            )
    markets, valid = harmless_markets(*to_host((keywords, dated)))
    return cast(tuple[TermStructure, ...], markets), valid
