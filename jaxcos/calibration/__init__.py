"""Fit a model to quotes with any optax optimiser.

`api.calibrate` pads the quotes (`targets`), lists the free parameters (`space`) and picks starts
(`starts`). `search` then minimises the least-squares `problem`, in `coordinates` that have no
bounds, by a `descent` from each start, and by further ones with undetermined parameters held
(`holding`, `trials`). `uncertainty` and `diagnosis` judge the minimum, and `implicit`
differentiates it. `assembly` makes the `Fit`.

Throughout, z is the log-moneyness ln(K/F), T the maturity in years, and `xp` is `numpy` for
concrete values and `jax.numpy` for traced ones, so that the same code serves both.
"""

from jaxcos.calibration.api import calibrate
from jaxcos.calibration.fit import Fit
from jaxcos.calibration.losses import objective, residuals
from jaxcos.calibration.marquardt import levenberg_marquardt

__all__ = ["Fit", "calibrate", "levenberg_marquardt", "objective", "residuals"]
