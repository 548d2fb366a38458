"""Fit a model to quotes with any optax optimiser."""

from jaxcos.calibration.api import calibrate
from jaxcos.calibration.fit import Fit
from jaxcos.calibration.losses import objective, residuals
from jaxcos.calibration.marquardt import levenberg_marquardt

__all__ = ["Fit", "calibrate", "levenberg_marquardt", "objective", "residuals"]
