"""Break points for the sky's spline: close together on the lines, far apart between them (paper, Sect. 5.7)."""

import numpy as np
from scipy import ndimage

from xshooter.fields import Array

WIDEST = 32.0  # bins between break points in a featureless sky
SPACING = (0.7, 1.3, 2.4, 4.8, 9.6)  # what structure on the scales 1, 2, 4, 8 and 16 bins needs
# The noise of each wavelet plane for bins of unit variance, whose neighbours are correlated as shared pixels make them
_NOISE = np.array([0.63, 0.35, 0.21, 0.145, 0.10])
_SMOOTH = np.array([1, 4, 6, 4, 1]) / 16


def warp(sky: Array, variance: Array, finest: Array) -> Array:
    """For each bin, the number of break points before it; they lie at least `finest` bins apart.

    Wavelets tell on which scales the sky has structure.
    """
    density, rough = np.full(sky.size, 1 / WIDEST), sky
    for scale, spacing in enumerate(SPACING):
        reach = 2**scale
        taps = np.zeros(4 * reach + 1)
        taps[::reach] = _SMOOTH
        smooth = ndimage.convolve1d(rough, taps, mode="reflect")
        power = (rough - smooth) ** 2 / (ndimage.uniform_filter1d(variance, 2 * reach + 1) * _NOISE[scale] ** 2)
        # A line, or a forest of lines that are each too weak to see
        needed = (power > 3.5**2) | (ndimage.uniform_filter1d(np.where(power < 12, power, 1), 24 * reach) > 2.2)
        closer = np.where(power > 40**2, 1.4, 1.0)  # a spline's error grows with the line
        density = np.maximum(density, ndimage.maximum_filter1d(needed * closer / spacing, 3 * reach + 4))
        rough = smooth
    # The spacing must change gently, or the splines bend where it jumps.
    density = np.exp(ndimage.gaussian_filter1d(np.log(ndimage.maximum_filter1d(density, 3)), 1.5))
    density = np.minimum(density, 1 / finest)
    return np.cumsum(density) - density[0]
