"""How much work one loop trip or one program takes on, by platform."""

from typing import NamedTuple

import jax


class Tile(NamedTuple):
    """The one shape in which concrete options are summed."""

    rows: int  # Maturities summed together.
    width: int  # Strikes of each that one trip takes.
    trips: int


class Sizes(NamedTuple):
    rows: int  # Traced maturities summed together, all for as long as the longest series takes.
    costly_rows: int  # The same with derivatives, or in a table that may end at any row.
    options: int  # Options summed together, if that is fewer rows.
    width: int  # Strikes in a row, beyond which a maturity is split to bound memory.
    contours: int  # Options integrated together: a prime, so that a row's wings spread over all.
    tile: Tile


# A CPU wants small pieces that stay in cache and stop early; an accelerator wants few, wide trips.
CPU = Sizes(32, 10, 16384, 16384, contours=13, tile=Tile(rows=1, width=60, trips=128))
ACCELERATOR = Sizes(8192, 512, 1 << 22, 1 << 22, contours=2039, tile=Tile(64, 252, 4))


def for_default_device() -> Sizes:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
