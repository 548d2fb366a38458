"""Running the American method: concrete options in tiles of one shape, and others as traced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.engine.programs import Program, elementwise
from jaxcos.methods import american
from jaxcos.methods.american import COARSE, FINE, Options, Sensitivities
from jaxcos.methods.american.scheme import Scheme
from jaxcos.numerics.arrays import on_host

_TILES = {COARSE: 32, FINE: 8}
# NumPy prices this many options finely in far less time than compiling would take.
_FEW = 128


def prices(options: Options, tol: Any) -> tuple[Any, Any]:
    """Values and errors. On the host, an option whose `tol` is infinite is skipped."""
    if not on_host(options):
        return american.american_price(options, tol)
    value, error = _refined(_prices_at, options, tol)
    return value, error


def sensitivities(options: Options, tol: Any) -> Sensitivities:
    if not on_host(options):
        return american.american_sensitivities(options, tol)
    return Sensitivities(*_refined(partial(_tiled, _sensitivities), options, tol))


def vols(price: Any, options: Options, tol: Any) -> tuple[Any, Any]:
    """Vols and causes. The host steers the search, so that the prices' program serves it too."""
    if not on_host(options):
        return american.american_vol(price, options, tol)
    with np.errstate(all="ignore"):
        return american.find_vol(prices, price, options, tol)


def _refined(
    run: Callable[[Options, Scheme], np.ndarray], options: Options, tol: Any
) -> np.ndarray:
    """The rows that `run` gives, of which the second is the error: fine where coarse misses."""
    with np.errstate(all="ignore"):
        allowed = american.allowed_error(options, tol)
        wanted = np.broadcast_to(np.isfinite(tol), allowed.shape)
        coarse = run(Options(*(x[wanted] for x in options)), COARSE)
        table = np.zeros((len(coarse), len(wanted)), coarse.dtype)
        table[:, wanted] = coarse
        if len(missed := np.flatnonzero(wanted & ~(table[1] <= allowed))):
            fine = run(Options(*(x[missed] for x in options)), FINE)
            table[:, missed] = np.where(fine[1:2] > table[1:2, missed], table[:, missed], fine)
    return table


def _prices_at(options: Options, scheme: Scheme) -> np.ndarray:
    if scheme == FINE and len(options.spot) <= _FEW:
        return np.stack(american.price_at(options, scheme))
    return _tiled(_prices, options, scheme)


def _tiled(program: Program, options: Options, scheme: Scheme) -> np.ndarray:
    return elementwise(program, scheme, (), options, lengths=(_TILES[scheme],))


def _of_tile(tile: Array) -> Options:
    return Options._make([*tile[:-1], tile[-1] > 0])


@Program
def _prices(scheme: Scheme, _numbers: Any, tile: Array) -> Array:
    return jnp.stack(american.price_at(_of_tile(tile), scheme))


@Program
def _sensitivities(scheme: Scheme, _numbers: Any, tile: Array) -> Array:
    pricer = partial(american.price_at, scheme=scheme)
    return jnp.stack(american.sensitivities_of(pricer, _of_tile(tile)))
