"""The structure of the bias and its pick-up noise (paper, Sect. 3.1 and 4.1)."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.fields import Array

PICKUP_MODES = 3  # neighbouring frequencies whose power is averaged: a pick-up's own drifts over the read-out
PICKUP_POWER = 4.5  # that mean over the white noise's, which noise reaches at one frequency in 7000
ROW_CLIP, ROW_LEEWAY = 5, 10  # standard deviations and ADU more, for the ramp and the pick-up; beyond is a cosmic ray
RAMP_SMOOTHING = 15  # rows, a Gaussian's sigma: what changes faster counts as pick-up
RAMP_PADDING = 100  # rows mirrored at either end: beyond that Gaussian's reach
COLUMN_PIECES = 8  # enough for a median to pass over a bad stretch, and each still long enough to have little noise
COLUMN_CLIP = 4  # standard deviations of a piece from that median: noise hardly ever gets there


def pickup_pattern(rows: Array) -> Array:
    """The part of a series of row means that stands above its white noise, by a Wiener filter."""
    modes = np.fft.rfft(rows)
    power = abs(modes) ** 2
    noise = np.median(power) / np.log(2)
    if noise == 0:
        return rows
    local = ndimage.uniform_filter1d(power, PICKUP_MODES)
    stands_out = ndimage.binary_dilation(local > PICKUP_POWER * noise, iterations=2)
    return np.fft.irfft(modes * stands_out * (1 - noise / np.maximum(local, noise)), rows.size)


def row_means(image: Array, level: float, sigma: float) -> Array:
    """Of a frame that is nearly level, less that level and without cosmic rays."""
    return _clipped_means(image, level, ROW_CLIP * sigma + ROW_LEEWAY)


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
    padded = np.pad(means, RAMP_PADDING, mode="reflect", reflect_type="even")
    ramp = ndimage.gaussian_filter1d(padded, RAMP_SMOOTHING)[RAMP_PADDING:-RAMP_PADDING]
    return ramp, pickup_pattern(means - ramp)


def column_pattern(stack: Array, noise: float) -> Array:
    """The level of each column of a stack whose rows are level; a bad stretch of a column does not move it."""
    pieces = np.array([piece.mean(axis=0) for piece in np.array_split(stack, COLUMN_PIECES)])
    middle = np.median(pieces, axis=0)
    limit = COLUMN_CLIP * noise / np.sqrt(len(stack) / COLUMN_PIECES) + robust_sigma(pieces - middle)
    agree = abs(pieces - middle) <= limit
    return middle + ((pieces - middle) * agree).sum(axis=0) / np.maximum(agree.sum(axis=0), 1)
