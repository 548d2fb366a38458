"""The smooth end of a two-dimensional series, and the measure of what it leaves out."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

#: The frequencies along each side of a tile.
TILE = 32


class Taper(NamedTuple):
    """An error function of the term's index. Each field has an entry for each direction."""

    centre: Any
    width: Any
    reach: Any  # How far it spreads a point mass, in periods.

    @classmethod
    def of(cls, tiles: Array) -> "Taper":
        """One tile is for a φ that dies away by itself, and so spends few terms on the taper."""
        width = jnp.where(tiles > 1, 0.55 * jnp.sqrt(TILE * tiles), 1.5)
        end = jnp.where(tiles > 1, 5.8, 4.7) * width
        return cls(TILE * tiles - end, width, jnp.where(tiles > 1, 1.6 / width, 0))

    def weights(self, index: Array) -> Array:
        """Three weights for each of a row of indices in each direction.

        The first sums the series. The others average the terms in two bands at its end, and scale
        that to twice the remainder of a series that falls as 1/index², which is a kink's.
        """
        centre, width = self.centre[:, None], self.width[:, None]
        place, scale = (index - centre) / width, 2 * centre / (width * math.sqrt(math.pi))
        bands = (scale * jnp.exp(-((place + back) ** 2)) for back in (0, 1.5))
        # Each index but 0 stands for its negative too, and the terms come summed over ±t.
        twice = jnp.where(index > 0, 1, 0.5) * jnp.array([[1.0], [2.0]])
        return twice * jnp.stack([0.5 * lax.erfc(place), *bands])
