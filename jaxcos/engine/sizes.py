"""How many options are solved together, for each kind of work and each kind of device."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxcos.engine.devices import default_platform
from jaxcos.methods.solver import Workload
from jaxcos.numerics.trigonometric import LONG_BLOCK


class Tile(NamedTuple):
    """The fixed shape in which a compiled program takes concrete options."""

    rows: int
    width: int  #: Options in a row. At a width of 1 they share nothing, so they are not grouped.
    batches: int = 1  #: Matrices of that shape in one call. The program stops at the last in use.


class Sizes(NamedTuple):
    """The batches of one kind of work."""

    #: For concrete options.
    tile: Tile
    tile_with_derivatives: Tile
    #: The limits where any shape will do, which is under tracing and in NumPy.
    rows: int
    rows_with_derivatives: int
    width: int  #: A longer row is cut, which bounds memory.
    options: int  #: In the whole batch, if that allows fewer rows.
    #: Up to this many concrete options are refined by a loop on the host, in NumPy if it can be.
    host_loop_up_to: float = 0
    #: Whether derivatives are taken one direction after another, which takes far less memory.
    sequential_directions: bool = False
    #: For a solver with reverse mode, the members of a `vmap` that run side by side.
    members: int = 1
    #: The same at the solver's largest size. It is lower, since few members need that size and all
    #: that run side by side pay for it.
    members_at_largest_size: int = 1
    #: A batch of a traced flat table has at least this many rows.
    table_rows: int = 10
    #: As a fallback under tracing, the solver takes one in this many of a batch's options at once.
    options_per_miss: int = 64
    #: One step of a series takes this many terms for each of its rows, and at most `most_terms`.
    #: Both are empirical: longer steps launch fewer kernels, and leave more of the last one unused.
    terms_per_row: int = 120
    most_terms: int = 6144

    def terms_at_once(self, rows: int, width: int) -> int:
        """The terms that one step takes, over all the series of a batch of this shape."""
        # Each block in a step has an array of the row's width, and those must fit in memory.
        most = min(self.most_terms, LONG_BLOCK * max(1, self.options // width))
        return min(self.terms_per_row * rows, most)

    def rows_for_misses(self, options: int) -> int:
        """The height of a fallback's batches, for the misses among this many options."""
        usual = min(self.rows, options // self.options_per_miss)
        return min(options, max(self.tile.rows, usual))


def _one_option_a_row(tile_rows: int, batches: int, rows: int) -> Sizes:
    tile = Tile(tile_rows, 1, batches)
    return Sizes(tile, tile, rows, rows, width=1, options=rows)


# Few options need the fine boundary, and NumPy solves this many in less time than compiling takes.
_FINE_BOUNDARIES_ON_HOST = 128

# A CPU is fastest on batches that stay in its cache. Where the rows of a batch all run as long as
# the slowest, smaller ones are better still. The values below were tuned on the benchmarks.
CPU: Mapping[Workload, Sizes] = {
    # The sum adds a strike at the angle 0, which fills widths of 63 and 31 up to whole vectors.
    # With derivatives each unused slot of a row costs more, so the rows are narrower.
    Workload.SERIES: Sizes(Tile(1, 63, 64), Tile(1, 31, 64), 512, 256, width=16384, options=16384),
    Workload.CONTOUR: _one_option_a_row(13, batches=16, rows=128),
    # A recursion has too many sizes to compile for a concrete price, and is mostly long FFTs, at
    # which NumPy is as fast. Its Greeks are compiled, and pay for every slot of their tile.
    Workload.RECURSION: Sizes(
        Tile(8, 4096),
        Tile(8, 128),
        rows=8,
        rows_with_derivatives=8,
        width=4096,
        options=8 * 4096,
        host_loop_up_to=math.inf,
        sequential_directions=True,
        members=2,
    ),
    # Each row has its own nodes, and its options cost only an interpolation each.
    Workload.FINITE_DIFFERENCES: Sizes(
        Tile(1, 256),
        Tile(1, 256),
        rows=1,
        rows_with_derivatives=1,
        width=4096,
        options=4096,
        host_loop_up_to=math.inf,
        members=4,
    ),
    Workload.COARSE_BOUNDARY: Sizes(Tile(32, 1, 8), Tile(32, 1, 8), 128, 32, 4096, options=4096),
    Workload.FINE_BOUNDARY: _one_option_a_row(8, batches=8, rows=128)._replace(
        host_loop_up_to=_FINE_BOUNDARIES_ON_HOST, options_per_miss=4096
    ),
    Workload.QUADRATURE: _one_option_a_row(32, batches=32, rows=32),
    # One row's series is already a matrix, and its length varies a hundredfold between rows.
    Workload.DOUBLE_SERIES: Sizes(Tile(1, 64, 16), Tile(1, 64, 16), 1, 1, width=256, options=256),
    Workload.CLOSED_FORM: Sizes(Tile(4, 64, 4), Tile(4, 64, 4), 256, 32, 1 << 20, options=1 << 20),
}

# An accelerator needs few, wide steps, so only its memory limits a batch. These sizes have not been
# tuned on one.
ACCELERATOR: Mapping[Workload, Sizes] = {
    **CPU,
    Workload.SERIES: Sizes(
        Tile(256, 255),
        Tile(256, 127),
        rows=1 << 17,
        rows_with_derivatives=1 << 14,
        width=1 << 22,
        options=1 << 22,
        table_rows=512,
        terms_per_row=1536,
        most_terms=1 << 24,
    ),
    Workload.CONTOUR: _one_option_a_row(2048, batches=16, rows=1 << 16)._replace(
        options_per_miss=4
    ),
    Workload.RECURSION: CPU[Workload.RECURSION]._replace(members=8),
    Workload.FINITE_DIFFERENCES: CPU[Workload.FINITE_DIFFERENCES]._replace(
        members=64, members_at_largest_size=8
    ),
    Workload.COARSE_BOUNDARY: Sizes(
        Tile(4096, 1), Tile(1024, 1), 1 << 16, 1 << 13, width=1 << 16, options=1 << 16
    ),
    Workload.FINE_BOUNDARY: _one_option_a_row(256, batches=1, rows=1 << 13)._replace(
        host_loop_up_to=_FINE_BOUNDARIES_ON_HOST, options_per_miss=4
    ),
    Workload.QUADRATURE: _one_option_a_row(4096, batches=1, rows=1 << 16),
    Workload.DOUBLE_SERIES: Sizes(
        Tile(16, 256), Tile(16, 64), 4096, 256, width=1 << 16, options=1 << 16, table_rows=16
    ),
    Workload.CLOSED_FORM: Sizes(Tile(256, 256), Tile(256, 256), 1 << 17, 1 << 14, 1 << 22, 1 << 22),
}
# The lengths of the vectors in which an accelerator takes the concrete arguments of a formula.
_ACCELERATOR_FORMULA_LENGTHS = (1 << 12, 1 << 20)


def for_default_device() -> Mapping[Workload, Sizes]:
    return CPU if default_platform() == "cpu" else ACCELERATOR


def formula_lengths(on_cpu: tuple[int, ...]) -> tuple[int, ...]:
    return on_cpu if for_default_device() is CPU else _ACCELERATOR_FORMULA_LENGTHS
