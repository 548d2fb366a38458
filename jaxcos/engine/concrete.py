"""A method on concrete options: two programs for a model and request, whatever the shapes.

The host deals the options into tiles and looks at the series' verdict, so the contour is compiled
only once an option needs it. Loops inside a program stop where its tile's options do.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine.programs import Program, pipelined
from jaxcos.engine.request import Request
from jaxcos.engine.tiles import Dealt, deal
from jaxcos.methods.base import Settings
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import float_type
from jaxcos.numerics.hints import SHORT_TRIPS
from jaxcos.numerics.trigonometric import tabulated

_CONTOUR_TRIPS = 16


def estimate(
    request: Request, settings: Settings, model: Model, maturity: np.ndarray, z: np.ndarray
) -> Solution:
    shape, flat = z.shape, z.ravel()
    if z.size == 0:  # One option that costs nothing tells the number of columns.
        one = estimate(request, settings, model, np.ones(1), np.full(1, np.nan))
        return Solution(*(np.empty((*x.shape[:-1], *shape), x.dtype) for x in one))
    found, pending = None, flat == flat
    if request.method.has_series:
        found = _sum_series(request._replace(wings=False), settings, model, maturity, z)
        pending &= ~found.converged
    if request.method.has_contour and (found is None or pending.any()):
        index = np.flatnonzero(pending)
        maturities = np.broadcast_to(maturity, shape).ravel()[index]
        for part, result in _integrate(request, settings, model, maturities, flat[index]):
            found = _collected(found, z.size, index[part], result, np.arange(len(index[part])))
    assert found is not None
    return Solution(*(x.reshape(x.shape[:-1] + shape) for x in found))


def _sum_series(
    request: Request, settings: Settings, model: Model, maturity: np.ndarray, z: np.ndarray
) -> Any:
    tile = request.sizes.costly_tile if request.has_derivatives else request.sizes.tile
    maturities, flat = maturity.ravel(), z.ravel()

    def launch(dealt: Dealt) -> Solution:
        strikes = np.zeros((tile.trips, tile.rows, tile.width), float_type())
        strikes.reshape(-1)[dealt.slots] = flat[dealt.options]
        times = maturities[dealt.maturity].astype(float_type(), copy=False)
        return _series(request, (settings, model), times, dealt.schedule, strikes)

    found = None
    for dealt, result in pipelined(launch, deal(maturity, z.shape, tile)):
        found = _collected(found, z.size, dealt.options, result, dealt.slots)
    return found


def _collected(found: Any, size: int, options: Any, result: Solution, slots: Any) -> Solution:
    """`found`, which is flat, with its `options` taken from the `slots` of a tile's result."""
    found = found or Solution(*(np.zeros((*x.shape[:-3], size), x.dtype) for x in result))
    for whole, tile in zip(found, result, strict=True):
        whole[..., options] = tile.reshape(*whole.shape[:-1], -1).take(slots, axis=-1, mode="clip")
    return found


@partial(Program, options=SHORT_TRIPS)
def _series(request: Request, numbers: Any, maturity: Array, schedule: Array, z: Array) -> Solution:
    (settings, model), method = numbers, request.method
    summation = partial(tabulated, longest=method.longest)

    def group(number: Array, found: Solution) -> Solution:
        phi = request.phi(model, _entry(maturity, number))
        value = request.series(phi, request.strip(phi), settings, summation)

        def trip(count: Array, found: Solution) -> Solution:
            return _written(found, value(_entry(z, count)), count)

        return lax.fori_loop(
            _entry(schedule, number + 1), _entry(schedule, number + 2), trip, found
        )

    return lax.fori_loop(0, schedule[0], group, _blank(request, model, z))


def _integrate(
    request: Request, settings: Settings, model: Model, maturity: np.ndarray, z: np.ndarray
) -> Iterator[tuple[slice, Solution]]:
    lanes, capacity = request.sizes.contours, _CONTOUR_TRIPS * request.sizes.contours
    options = np.stack([maturity, z]).astype(float_type())

    def launch(part: slice) -> Solution:
        count = len(z[part])
        # Lanes past the end repeat the last option, so that they add no nodes.
        index = np.minimum(part.start + np.arange(capacity), len(z) - 1)
        tile = options[:, index] if count else np.ones((2, capacity), options.dtype)
        trips = np.int32(-(-count // lanes))
        return _contours(request, (settings, model), trips, tile.reshape(2, -1, lanes, 1))

    starts = range(0, max(len(z), 1), capacity)
    return pipelined(launch, (slice(start, start + capacity) for start in starts))


@partial(Program, options=SHORT_TRIPS)
def _contours(request: Request, numbers: Any, trips: Array, options: Array) -> Solution:
    (settings, model), (maturity, z) = numbers, options

    def trip(count: Array, found: Solution) -> Solution:
        phi = request.phi(model, _entry(maturity, count)[:, 0])
        lanes = request.contour(phi, request.strip(phi), settings, _entry(z, count))
        return _written(found, lanes, count)

    return lax.fori_loop(0, trips, trip, _blank(request, model, z))


def _blank(request: Request, model: Model, z: Array) -> Solution:
    zeros, columns = jnp.zeros_like(z), request.phi(model, jnp.ones(1)).count
    wide = jnp.zeros_like(z, shape=(columns, *z.shape))
    return Solution(wide, zeros, zeros, zeros, zeros.astype("int32"), zeros.astype(bool))


def _written(whole: Solution, part: Solution, trip: Array) -> Solution:
    def write(x: Array, y: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, y, trip, x.ndim - 3, allow_negative_indices=False)

    return jax.tree.map(write, whole, part)


def _entry(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
