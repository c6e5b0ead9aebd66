"""The pattern that an infrared array shows without light, and its read noise. Images are over (y, x)."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.smoothing import clipped_variance, robust_sigma
from xshooter.fields import Array

BLOCK = (8, 4)  # rows and columns that are judged together: narrower than the gaps between the orders
DIM_PERCENTILE = 15  # of the blocks: fewer than lie between and beside the orders
LOCAL = 24  # pixels on a side whose median is the dark's level there; the amplifiers' glow is wider
WARM = 5.0  # standard deviations of the pattern: such a pixel's current is unsteady, and does not scale with time
OUTLIER = 4.0  # standard deviations of a step from row to row, beyond which it is a cosmic ray's or a warm pixel's
LEAST_READ_SHARE = 0.3  # of a dim pixel's variance: a level that claims more for photons is an offset, not light


def warm_pixels(dark: Array) -> Array:
    """The pixels that stand out of their surroundings, either way."""
    rows, columns = (size // LOCAL for size in dark.shape)
    levels = np.median(dark[: rows * LOCAL, : columns * LOCAL].reshape(rows, LOCAL, columns, LOCAL), axis=(1, 3))
    fine = dark - ndimage.zoom(levels, np.divide(dark.shape, levels.shape), order=1, mode="nearest", grid_mode=True)
    return abs(fine) > WARM * robust_sigma(fine[::7, ::3])


def dim_blocks(image: Array) -> Array:
    """A mask over the blocks of an image, true for the darkest."""
    levels = _blocks(image).mean(axis=(2, 3))
    return levels <= np.percentile(levels, DIM_PERCENTILE)


def pattern_share(image: Array, pattern: Array, dim: Array) -> float:
    """The multiple of a dark's `pattern` that leaves the least scatter in the `dim` blocks of an image.

    It is below 1 as far as the dark's own noise would do harm, and follows a dark of another length as far as it holds.
    """
    own, theirs = _steps(image, dim), _steps(pattern, dim)
    usual = (abs(own) <= OUTLIER * robust_sigma(own)) & (abs(theirs) <= OUTLIER * robust_sigma(theirs))
    power = float(np.square(theirs[usual], dtype=float).sum())
    return max(float(np.multiply(own[usual], theirs[usual], dtype=float).sum()) / power, 0.0) if power else 0.0


def unlit_noise(image: Array, dim: Array) -> float:
    """Of a pixel without light in an image in electrons: the read noise, and what is left of the pattern."""
    variance, light = clipped_variance(_steps(image, dim)) / 2, max(float(np.median(_blocks(image)[dim])), 0.0)
    return float(np.sqrt(max(variance - light, LEAST_READ_SHARE * variance)))


def _blocks(image: Array) -> Array:
    """Over (row of blocks, column of blocks, row, column)."""
    rows, columns = np.floor_divide(image.shape, BLOCK)
    return image[: rows * BLOCK[0], : columns * BLOCK[1]].reshape(rows, BLOCK[0], columns, BLOCK[1]).swapaxes(1, 2)


def _steps(image: Array, dim: Array) -> Array:
    """From one row to the next, in which scattered light cancels."""
    blocks = _blocks(image)[dim]
    return (blocks[:, ::2] - blocks[:, 1::2]).ravel()
