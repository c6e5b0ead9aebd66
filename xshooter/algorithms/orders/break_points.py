"""Break points for the sky's spline: close together on the lines, far apart between them (paper, Sect. 5.7)."""

import numpy as np
from scipy import ndimage

from xshooter.fields import Array

WIDEST = 32.0  # bins between break points in a featureless sky
SPACING = (0.7, 1.3, 2.4, 4.8, 9.6)  # what structure on the scales 1, 2, 4, 8 and 16 bins needs
# The noise of each wavelet plane for bins of unit variance, whose neighbours are correlated as shared pixels make them
_NOISE = np.array([0.63, 0.35, 0.21, 0.145, 0.10])
_SMOOTH = np.array([1, 4, 6, 4, 1]) / 16  # the cubic B-spline of the a trous wavelet transform
LINE = 3.5  # standard deviations in a wavelet plane: noise gets there in one bin of 2000, and only costs a break point
FOREST = 2.2  # mean power, over that of noise, of lines that are each too weak to see
FOREST_WINDOW = 24  # times the scale: so many samples of noise seldom have that mean
FOREST_LINE = 12  # power from which a bin is a line of its own, about LINE squared, and is left out of that mean
BRIGHT_LINE = 40  # standard deviations from which a line gets more break points: a spline's error grows with it
CLOSER = 1.4  # so many times more, which quarters the error of a cubic
LINE_REACH, LINE_MARGIN = 3, 4  # times the scale, and bins more, over which a line needs its density: out to its feet
# Bins over which the density is widened, then a Gaussian's sigma that rounds it: splines bend where their spacing jumps
WIDENING, ROUNDING = 3, 1.5


def warp(sky: Array, variance: Array, finest: Array) -> Array:
    """For each bin, the number of break points before it; they lie at least `finest` bins apart.

    Wavelets tell on which scales the sky has structure.
    """
    density, rough = np.full(sky.size, 1 / WIDEST), sky
    for scale, spacing in enumerate(SPACING):
        reach = 2**scale
        taps = np.zeros((_SMOOTH.size - 1) * reach + 1)
        taps[::reach] = _SMOOTH
        smooth = ndimage.convolve1d(rough, taps, mode="reflect")
        power = (rough - smooth) ** 2 / (ndimage.uniform_filter1d(variance, 2 * reach + 1) * _NOISE[scale] ** 2)
        forest = ndimage.uniform_filter1d(np.where(power < FOREST_LINE, power, 1), FOREST_WINDOW * reach) > FOREST
        needed = ((power > LINE**2) | forest) * np.where(power > BRIGHT_LINE**2, CLOSER, 1.0) / spacing
        density = np.maximum(density, ndimage.maximum_filter1d(needed, LINE_REACH * reach + LINE_MARGIN))
        rough = smooth
    density = np.exp(ndimage.gaussian_filter1d(np.log(ndimage.maximum_filter1d(density, WIDENING)), ROUNDING))
    density = np.minimum(density, 1 / finest)
    return np.cumsum(density) - density[0]
