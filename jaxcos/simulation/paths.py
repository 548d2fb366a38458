"""The loop over the periods, which turns the sources' log returns into spots."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcos.engine.devices import default_platform
from jaxcos.numerics.loops import varying_like
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.simulation.decomposition import Sources
from jaxcos.simulation.source import Period
from jaxcos.simulation.timeline import Timeline
from jaxcos.term_structure import TermStructure
from jaxcos.term_structure.dated import escrow

# A CPU draws at most this many paths at once, so that their working arrays stay in its cache.
_LARGEST_BLOCK = 2**16


class Paths(NamedTuple):
    """What `simulate` returns. Each array has a row for each path and a column for each time."""

    spot: Array
    variance: Array | None


class _State(NamedTuple):
    """Where each path is at the end of a period."""

    risky_spots: list[Array]  #: Each asset's spot less any escrow.
    variances: list[Array]  #: One for each square-root variance.


def draw_paths(
    sources: Sources,
    markets: Sequence[TermStructure],
    timeline: Timeline,
    key: Array,
    paths: int,
    valid: BoolArray,
) -> Paths:
    """The paths, which are NaN, like their derivatives, unless the inputs are `valid`."""
    blocks = math.ceil(paths / _LARGEST_BLOCK)
    size = math.ceil(paths / blocks)

    def draw_block(key: Array) -> Paths:
        return _draw_block(sources, markets, timeline, key, size, valid)

    keys = jax.random.split(key, blocks)
    if blocks == 1:
        return draw_block(keys[0])
    # An accelerator draws the same blocks side by side, and so gives the same paths.
    drawn = lax.map(draw_block, keys) if default_platform() == "cpu" else jax.vmap(draw_block)(keys)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:paths], drawn)


def _draw_block(
    sources: Sources,
    markets: Sequence[TermStructure],
    timeline: Timeline,
    key: Array,
    paths: int,
    valid: BoolArray,
) -> Paths:
    one_or_nan = jnp.where(valid, 1.0, jnp.nan)

    def in_escrow(market: TermStructure, time: FloatArray) -> FloatArray:
        value = escrow(market, time, until=timeline.ends[-1])
        return 0.0 if value is None else value

    # Reverse mode stores only the states, and so needs memory in proportion to the output.
    @jax.checkpoint
    def through_period(state: _State, row: tuple[Array, ...]) -> tuple[_State, Paths]:
        number, start, end, paid = row
        period = Period(start, end, jax.random.fold_in(key, number), paths)
        log_returns, variances = _move_all(sources, period, state.variances)
        risky_spots, spots = [], []
        for asset, market in enumerate(markets):
            growth = jnp.exp(market.log_growth(start, end) + log_returns[asset])
            risky_spots.append(jnp.maximum(state.risky_spots[asset] * growth - paid[asset], 0))
            spots.append(risky_spots[asset] + in_escrow(market, end))
        by_asset = Paths(_stacked(spots), _variance_of_assets(sources, variances))
        return _State(risky_spots, variances), jax.tree.map(lambda x: one_or_nan * x, by_asset)

    spots = [market.spot - in_escrow(market, 0.0) for market in markets]
    today = _State(
        [jnp.full(paths, spot, float) for spot in spots],
        [jnp.full(paths, source.factor.v0, float) for source in sources.variances],
    )
    today = varying_like(today, (jax.random.key_data(key), sources, markets, timeline))
    rows = jnp.arange(len(timeline.ends)), timeline.starts, timeline.ends, timeline.paid
    _, by_period = lax.scan(through_period, today, rows)
    if timeline.asked is not None:
        by_period = jax.tree.map(lambda x: x[timeline.asked], by_period)
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), by_period)


def _move_all(
    sources: Sources, period: Period, variances: list[Array]
) -> tuple[list[Array], list[Array]]:
    """Each asset's log return over a period, and each variance at its end."""
    moves = [
        source.move(period._replace(key=jax.random.fold_in(period.key, number)), variance)
        for number, (source, variance) in enumerate(zip_longest(sources.in_order(), variances))
    ]
    by_asset = zip(*(move.log_returns for move in moves), strict=True)
    log_returns = [sum(others, first) for first, *others in by_asset]
    return log_returns, [move.variance for move in moves if move.variance is not None]


def _variance_of_assets(sources: Sources, variances: list[Array]) -> Array | None:
    """The instantaneous variance that the square-root variances give each asset."""
    terms = [
        _stacked([scale**2 * variance for scale in source.scales])
        for source, variance in zip(sources.variances, variances, strict=True)
    ]
    return sum(terms[1:], terms[0]) if terms else None


def _stacked(by_asset: list[Array]) -> Array:
    """The array of one asset, or those of two along a last axis."""
    return by_asset[0] if len(by_asset) == 1 else jnp.stack(by_asset, axis=-1)
