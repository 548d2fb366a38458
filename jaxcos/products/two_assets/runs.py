"""Running a two-asset method: concrete legs in tiles of one shape, and others as traced."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcos.engine.programs import Program, elementwise
from jaxcos.methods.two_assets.derivatives import columns
from jaxcos.methods.two_assets.leg import Leg, Roles, Scheme
from jaxcos.methods.two_assets.lognormal import LOGNORMAL
from jaxcos.methods.two_assets.series import SERIES
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.models.validity import require_single_model
from jaxcos.numerics.arrays import float_type, on_host, standard_promotion
from jaxcos.numerics.hints import SHORT_TRIPS

# Programs are kept on disk by a key, and a name is one that stays the same.
_SCHEMES = {"lognormal": LOGNORMAL, "series": SERIES}


def value_legs(scheme: str, greeks: bool, model: TwoAssetModel, legs: Any) -> Any:
    """The rows of `Columns`, for legs whose rows are the fields of `Roles` and then of `Leg`."""
    if not on_host((model, legs)):
        return _traced((scheme, greeks), model, legs)
    wanted = np.isfinite(legs[2])
    lengths = (_SCHEMES[scheme].batch,)
    found = elementwise(_tile, (scheme, greeks), model, [x[wanted] for x in legs], lengths)
    rows = np.zeros((len(found), len(wanted)), float_type())
    rows[:, wanted] = found
    return rows


@partial(Program, options=SHORT_TRIPS)
def _tile(key: tuple[str, bool], model: TwoAssetModel, tile: Array) -> Array:
    return _each(_SCHEMES[key[0]], key[1], model, tuple(tile))


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _traced(key: tuple[str, bool], model: TwoAssetModel, legs: tuple[Array, ...]) -> Array:
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    return _each(_SCHEMES[key[0]], key[1], model, legs)


def _each(scheme: Scheme, greeks: bool, model: TwoAssetModel, legs: tuple[Array, ...]) -> Array:
    require_single_model(model)

    def one(leg: tuple[Array, ...]) -> Array:
        return columns(scheme, greeks, Roles(*leg[:3]), Leg(model, *leg[3:]))

    count = len(legs[0])
    if scheme.batch == 1 or count == 0:
        return lax.map(one, legs).T
    # Padding keeps a last, shorter batch from being compiled too.
    size = min(scheme.batch, count)
    tiles = tuple(jnp.pad(x, (0, -count % size), mode="edge").reshape(-1, size) for x in legs)
    rows = lax.map(jax.vmap(one), tiles)
    return rows.reshape(-1, rows.shape[-1])[:count].T
