"""The structure of the bias and its pick-up noise (paper, Sect. 3.1 and 4.1)."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.fields import Array


def pickup_pattern(rows: Array) -> Array:
    """The part of a series of row means that stands above its white noise, by a Wiener filter."""
    modes = np.fft.rfft(rows)
    power = abs(modes) ** 2
    noise = np.median(power) / np.log(2)
    if noise == 0:
        return rows
    local = ndimage.uniform_filter1d(power, 3)
    stands_out = ndimage.binary_dilation(local > 4.5 * noise, iterations=2)
    return np.fft.irfft(modes * stands_out * (1 - noise / np.maximum(local, noise)), rows.size)


def row_means(image: Array, level: float, sigma: float) -> Array:
    """Of a frame that is nearly level, less that level and without cosmic rays."""
    return _clipped_means(image, level, 5 * sigma + 10)


@kernel
def _clipped_means(image: Array, level: float, limit: float) -> Array:
    means = np.zeros(image.shape[0])
    for y in range(image.shape[0]):
        total, count = 0.0, 0
        for x in range(image.shape[1]):
            value = image[y, x] - level
            keep = abs(value) < limit
            total, count = total + value * keep, count + keep
        means[y] = total / max(count, 1)
    return means


def split_rows(means: Array) -> tuple[Array, Array]:
    """A frame's row means as the smooth ramp, which every frame has, and the pick-up, which is its own."""
    padded = np.pad(means, 100, mode="reflect", reflect_type="even")
    ramp = ndimage.gaussian_filter1d(padded, 15)[100:-100]
    return ramp, pickup_pattern(means - ramp)


def column_pattern(stack: Array, noise: float) -> Array:
    """The level of each column of a stack whose rows are level; a bad stretch of a column does not move it."""
    pieces = np.array([piece.mean(axis=0) for piece in np.array_split(stack, 8)])
    middle = np.median(pieces, axis=0)
    agree = abs(pieces - middle) <= 4 * noise / np.sqrt(len(stack) / 8) + robust_sigma(pieces - middle)
    return middle + ((pieces - middle) * agree).sum(axis=0) / np.maximum(agree.sum(axis=0), 1)
