"""Jumps on known dates, such as those of earnings announcements."""

from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcos.checks import NON_NEGATIVE, POSITIVE
from jaxcos.models.base import AnalyticModel, Parameter
from jaxcos.models.black import Black
from jaxcos.models.dynamics import JumpDiffusion
from jaxcos.models.jumps import DatedJumps
from jaxcos.numerics.arrays import namespace, stop_gradient
from jaxcos.numerics.types import BoolArray

# Over a time that equals the events' variance, this model has their law.
_UNIT_VOL = Black(1.0)


class Events(AnalyticModel):
    """A normal jump in ln F at each of some known times. Add it to another model with `+`.

    The jumps leave the forward a martingale. An option that matures at an event includes it. Theta
    keeps the times fixed in the calendar, and the vega of a sum is that of its other parts.

    Attributes:
        times: When the jumps happen, in years from today, above 0. They are never fitted.
        vols: The standard deviation of a jump in ln F, at least 0: one for each time, or one for
            all. It is not annualised, so 0.07 is a typical move of 7%.

    Examples:
        A move of 6% adds as much variance to a quarter as raising the vol from 16% to 20% does:

        >>> import jaxcos as jc
        >>> model = jc.Black(0.16) + jc.Events(times=[0.1], vols=0.06)
        >>> print(f"{jc.model_vol(model, 100.0, 0.25, forward=100.0):.4f}")
        0.2000
    """

    times: Parameter
    vols: Parameter

    domain = {"times": POSITIVE, "vols": NON_NEGATIVE}
    constants = ("times",)
    independent_increments = True

    def log_cf(self, u: Array, maturity: Parameter) -> Array:
        return _UNIT_VOL.log_cf(u, self._dated_jumps().variance(0.0, maturity))

    def conditions(self) -> Mapping[str, BoolArray]:
        self._check_lengths()
        return {}

    def moment_strip(self, maturity: Parameter) -> tuple[Parameter, Parameter]:
        return -jnp.inf, jnp.inf

    def analytic_cumulants(self, maturity: Parameter) -> tuple[Array, Array, Array]:
        return _UNIT_VOL.analytic_cumulants(self._dated_jumps().variance(0.0, maturity))

    @classmethod
    def first_guesses(cls, short_vol: Array, long_vol: Array, skew: Array) -> Sequence[Self]:
        # An announcement typically moves a stock as much as ten ordinary days do. A fit replaces
        # the time by the caller's.
        return [cls(times=[1.0], vols=[long_vol * (10 / 365) ** 0.5])]

    def _jump_diffusion(self) -> JumpDiffusion:
        return JumpDiffusion(events=self._dated_jumps())

    def _dated_jumps(self) -> DatedJumps:
        self._check_lengths()
        xp = namespace(self.times, self.vols)
        times = xp.atleast_1d(stop_gradient(self.times))
        return DatedJumps(times, xp.broadcast_to(self.vols**2, times.shape))

    def _check_lengths(self) -> None:
        shape, of_vols = np.shape(self.times), np.shape(self.vols)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"times must be a list of one or more times, got shape {shape}")
        if of_vols not in ((), (1,), shape):
            raise ValueError(
                f"vols must be a scalar or have one value for each of the {np.size(self.times)} "
                f"times, got shape {of_vols}"
            )
