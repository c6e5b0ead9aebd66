"""Whether a bright pixel's light came through the optics, which spread all light over its neighbours."""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array

TOO_SHARP = 2.5  # standard deviations by which a pixel may stand out further than the optics allow
SHARED = 1.5  # standard deviations of light that the neighbours must show, along the slit and along the order
LEEWAY = 0.8  # of the neighbours' least share: images are not quite Gaussian, and lines are tilted
BESIDE_HIT = 2.5  # standard deviations at which a pixel next to a hit belongs to it: low, since that is likely
ROW_STRIDE = 4096  # more columns than any strip has, so that row and column make one number


class Spread(NamedTuple):
    """The FWHM of the sharpest image, in pixels."""

    rows: float
    columns: float


def is_smooth(
    grid: PixelGrid, pixels: Array, light: Array, residual: Array, variance: Array, usable: Array, spread: Spread
) -> Array:
    """For these flat indices. `light` is without sky and continuum, `residual` also without the star's lines."""
    along, across = _neighbours(grid, pixels)
    smooth = np.ones(pixels.size, bool)
    for image, beside, fwhm in (
        (light, along, spread.rows),
        (light, across, spread.columns),
        (residual, along, spread.rows),
    ):
        known = usable.ravel()[beside]
        count = np.maximum(known.sum(axis=0), 1)
        mean = (image.ravel()[beside] * known).sum(axis=0) / count
        noise = np.sqrt((variance.ravel()[beside] * known).sum(axis=0)) / count
        share = LEEWAY * 0.5 ** (2 / fwhm) ** 2
        lack = share * image.ravel()[pixels] - mean
        lack_error = np.hypot(noise, share * np.sqrt(variance.ravel()[pixels]))
        smooth &= (lack < TOO_SHARP * lack_error) & (mean > SHARED * noise)
    return smooth


def outliers(rows: Array, columns: Array, deviation: Array, smooth: Array, threshold: float) -> tuple[Array, Array]:
    """Which of these pixels are too bright and too dark, from their deviations in units of the noise.

    Those that are `smooth` hold real light, unless they touch one that is not.
    """
    high, place = deviation > threshold, rows * ROW_STRIDE + columns
    around = place[high & ~smooth, None] + (ROW_STRIDE * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).ravel()
    # Extra light lifts the fit, so the rest of its rows only seem dark.
    lifted = np.isin(rows, rows[high | (smooth & (deviation > 0)), None] + np.arange(-1, 2))
    return (deviation > BESIDE_HIT) & np.isin(place, around), (deviation < -threshold - 0.5) & ~lifted


def _neighbours(grid: PixelGrid, pixels: Array) -> tuple[Array, Array]:
    """Flat indices of the two along the order, in the same column of the detector, and of the two along the slit."""
    (rows, columns), steps = np.divmod(pixels, grid.width), np.array([[-1], [1]])
    other = (rows + steps).clip(0, grid.start.size - 1)
    along = other * grid.width + (columns + grid.start[rows] - grid.start[other]).clip(0, grid.width - 1)
    return along, rows * grid.width + (columns + steps).clip(0, grid.width - 1)
