"""Whether a bright pixel's light came through the optics, which spread all light over its neighbours."""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array

TOO_SHARP = 2.5  # standard deviations by which a pixel may stand out further than the optics allow
SHARED = 1.5  # standard deviations of light that the neighbours must show, along the slit and along the order
LEEWAY = 0.8  # of the neighbours' least share: images are not quite Gaussian, and lines are tilted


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
        smooth &= (lack < TOO_SHARP * np.hypot(noise, share * np.sqrt(variance.ravel()[pixels]))) & (
            mean > SHARED * noise
        )
    return smooth


def _neighbours(grid: PixelGrid, pixels: Array) -> tuple[Array, Array]:
    """Flat indices of the two along the order, in the same column of the detector, and of the two along the slit."""
    (rows, columns), steps = np.divmod(pixels, grid.width), np.array([[-1], [1]])
    other = (rows + steps).clip(0, grid.start.size - 1)
    along = other * grid.width + (columns + grid.start[rows] - grid.start[other]).clip(0, grid.width - 1)
    return along, rows * grid.width + (columns + steps).clip(0, grid.width - 1)
