"""How much work one loop trip takes on, by platform."""

from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    rows: int  # Maturities summed together, all for as long as the longest series takes.
    costly_rows: int  # The same with derivatives, or in a table that may end at any row.
    options: int  # Options summed together, if that is fewer rows.
    width: int  # Strikes in a row, beyond which a maturity is split to bound memory.
    contours: int  # Options integrated together: a prime, so that a row's wings spread over all.


# A CPU wants small pieces that stay in cache and stop early; an accelerator wants few, wide trips.
CPU = Tuning(rows=32, costly_rows=10, options=16384, width=16384, contours=13)
ACCELERATOR = Tuning(rows=8192, costly_rows=512, options=1 << 22, width=1 << 22, contours=2039)


def for_default_device() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
