"""The spectral filter that ends the double series smoothly, and the estimate of what it leaves out.

A series that ends abruptly has Gibbs oscillations far from each singularity of the density. The
filter confines them, by giving harmonic k the weight erfc((k − cutoff)/width)/2.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

#: The series is summed in square blocks, with this many harmonics along each side. A larger block
#: makes better use of matrix products, but lets the series grow only in coarser steps.
BLOCK_SIZE = 32

#: Where the result of `weights` holds the filter, and the two bands that measure its error.
FILTER, ERROR_BANDS = 0, slice(1, None)

# The width, over the square root of the number of harmonics. With that growth, both the share of
# harmonics that the filter damps and its spread in space tend to 0. The factor trades one for the
# other.
_WIDTH_FACTOR = 0.55
# The series ends this many widths beyond the cutoff, where the weight is about 1e-16.
_WIDTHS_TO_END = 5.8
# A single block is enough only for a φ that decays by itself. Its filter is narrow, and ends at a
# weight of about 1e-11, so that few of the harmonics are damped.
_SINGLE_BLOCK_WIDTH = 1.5
_SINGLE_BLOCK_WIDTHS_TO_END = 4.7
# At x periods from a point mass, the filtered density has fallen by exp(−(π·width·x)²). That is
# about 1e-11 where width·x has this value.
_SPREAD_TIMES_WIDTH = 1.6
# The error bands are centred this many widths below the cutoff. There are two, in case the terms
# cancel by chance in one of them.
_BAND_OFFSETS = (0, 1.5)


class SpectralFilter(NamedTuple):
    """A filter for each of the two coordinates. Every field holds t, then z."""

    cutoff: Array  #: The harmonic whose weight is 1/2.
    width: Array  #: The scale, in harmonics, over which the weight falls.
    spread: Array  #: How far the filter spreads a point mass, in periods. It is 0 for one block.

    @classmethod
    def for_blocks(cls, blocks: Array) -> Self:
        """The filter for a series with these numbers of blocks in t and in z."""
        harmonics = BLOCK_SIZE * blocks
        has_several = blocks > 1
        width = jnp.where(has_several, _WIDTH_FACTOR * jnp.sqrt(harmonics), _SINGLE_BLOCK_WIDTH)
        widths_to_end = jnp.where(has_several, _WIDTHS_TO_END, _SINGLE_BLOCK_WIDTHS_TO_END)
        spread = jnp.where(has_several, _SPREAD_TIMES_WIDTH / width, 0)
        return cls(harmonics - widths_to_end * width, width, spread)

    def weights(self, harmonic: Array) -> Array:
        """Three sets of weights for `harmonic`, which has a row for t and a row for z.

        The result has the shape (3, 2, harmonics). The first set is the filter. Each of the others
        averages the terms over a Gaussian band near the cutoff, and multiplies that mean by twice
        the cutoff. That is twice the remainder of a series whose terms fall as 1/k², as a kink's
        do.
        """
        cutoff, width = self.cutoff[:, None], self.width[:, None]
        distance = (harmonic - cutoff) / width
        band_height = 2 * cutoff / (width * math.sqrt(math.pi))
        bands = [band_height * jnp.exp(-((distance + offset) ** 2)) for offset in _BAND_OFFSETS]
        # Each harmonic but 0 stands for its negative too. The caller has already added the two
        # signs in t, so only those in z are doubled here.
        multiplicity = jnp.where(harmonic > 0, 1, 0.5) * jnp.array([[1.0], [2.0]])
        return multiplicity * jnp.stack([0.5 * lax.erfc(distance), *bands])
