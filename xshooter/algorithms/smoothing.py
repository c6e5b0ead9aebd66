"""Smooth and robust summaries of noisy series."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.constants import SIGMA_PER_MAD, TINY_DOUBLE
from xshooter.algorithms.orders.binning import ratio
from xshooter.fields import Array

FIRST_CLIP = 5  # standard deviations: wide, since the median deviation of whole numbers can be far too low
CLIP = 4.5  # standard deviations: takes a negligible part of the variance of normal noise
ROUNDING = 1e-12  # of the largest sum of weights: a running sum leaves this much where it should be 0
STEADY_REACH = 12  # bins on either side: a bin's own noise is then a 25th of its mean
STANDS_OUT = 3.5  # standard deviations of a line that is kept: noise gets there in one bin of 2000


def robust_sigma(values: Array) -> float:
    """The standard deviation of normal noise, from the median absolute deviation."""
    return SIGMA_PER_MAD * float(np.median(abs(values - np.median(values)))) if values.size else 0.0


def clipped_variance(values: Array) -> float:
    """The variance without outliers; unlike the median deviation, it is not upset by whole numbers."""
    deviation, limit = values - np.median(values), FIRST_CLIP * robust_sigma(values) + 1
    for _ in range(2):
        variance = float(np.var(deviation[abs(deviation) < limit], dtype=float))
        limit = CLIP * variance**0.5 + 1
    return variance


def running_mean(values: Array, weight: Array, size: int) -> Array:
    """Weighted, along the last axis; 0 where nothing has weight."""
    total = ndimage.uniform_filter1d(weight.astype(float), size)
    total[total < ROUNDING * total.max()] = 0
    return ratio(ndimage.uniform_filter1d(values * weight.astype(float), size), total)


def running_median(values: Array, size: int) -> Array:
    """The medians of blocks of this size, joined by straight lines: far quicker than a true running one."""
    blocks = max(values.size // size, 1)
    size = values.size // blocks
    medians = np.median(values[: blocks * size].reshape(blocks, size), axis=1)
    return np.interp(np.arange(values.size), (np.arange(blocks) + 0.5) * size - 0.5, medians)


@kernel
def steady(values: Array, variance: Array) -> Array:
    """A spectrum without its noise: the running mean, but the values themselves where they stand out from it.

    Weights made from this do not depend on a pixel's own noise, which would bias the flux low.
    """
    weight, result = np.where(variance > 0, 1 / variance, 0.0), np.empty(values.size)
    for k in range(values.size):
        total, signal = TINY_DOUBLE, 0.0
        for near in range(max(k - STEADY_REACH, 0), min(k + STEADY_REACH + 1, values.size)):
            total, signal = total + weight[near], signal + weight[near] * values[near]
        result[k] = signal / total
    for line in np.flatnonzero((values - result) ** 2 * weight > STANDS_OUT**2):
        for near in range(max(int(line) - 1, 0), min(int(line) + 2, values.size)):
            if weight[near] > 0:
                result[near] = values[near]
    return result


def bridge(values: Array, known: Array) -> Array:
    """Fill a series with straight lines where it is not known."""
    if known.all() or not known.any():
        return values
    index = np.arange(values.size)
    return np.interp(index, index[known], values[known])
