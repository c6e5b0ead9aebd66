"""Wavelengths before and after they are tuned on the sky lines."""

import numpy as np

from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import LIGHT_SPEED


def residuals(series, arm):
    """Of each exposure through a narrow slit, in Angstrom; the error of its shift is taken at the arm's middle."""
    trend = series.flexure(arm)
    trend = trend[trend["slit"] < 5]
    pixel = np.mean(ARMS[arm].wavelength_range) * ARMS[arm].velocity_step / LIGHT_SPEED
    return {
        "airmass": np.asarray(trend["airmass"]),
        "before": np.asarray(trend["residual"]),
        "after": -pixel * np.asarray(trend["error"]),
        "single lines": np.asarray(trend["residual_tuned"]),
    }
