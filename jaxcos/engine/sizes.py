"""How much work one loop trip or one program takes on, by platform."""

from typing import NamedTuple

import jax


class Tile(NamedTuple):
    """The one shape in which concrete options are summed."""

    rows: int  # Maturities summed together.
    width: int  # Strikes of each that one trip takes. The sum adds one more, at angle 0.
    trips: int


class Sizes(NamedTuple):
    rows: int  # Traced maturities summed together, all for as long as the longest series takes.
    costly_rows: int  # The same with derivatives, or in a table that may end at any row.
    options: int  # Options summed together, if that is fewer rows.
    width: int  # Strikes in a row, beyond which a maturity is split to bound memory.
    contours: int  # Options integrated together: a prime, so that a row's wings spread over all.
    tile: Tile
    costly_tile: Tile  # With derivatives, where strikes left empty cost more and trips less.


# A CPU wants small pieces that stay in cache and stop early; an accelerator wants few, wide trips.
CPU = Sizes(32, 10, 16384, 16384, 13, Tile(1, 63, 64), Tile(1, 31, 64))
ACCELERATOR = Sizes(8192, 512, 1 << 22, 1 << 22, 2039, Tile(64, 255, 4), Tile(64, 127, 4))


def for_default_device() -> Sizes:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
