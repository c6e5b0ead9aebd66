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


def median(values: Array) -> float:
    """As `np.median`, in a tenth of its time: a single partition has vector code, and NumPy's three have none."""
    if not values.size:
        return np.nan
    middle = values.size // 2
    ranked = np.partition(values.astype(np.result_type(values, np.float32), copy=False), middle, axis=None)
    return float(ranked[middle] if values.size % 2 else (ranked[middle] + ranked[:middle].max()) / 2)


def robust_sigma(values: Array) -> float:
    """The standard deviation of normal noise, from the median absolute deviation."""
    return SIGMA_PER_MAD * median(abs(values - median(values))) if values.size else 0.0


def clipped_variance(values: Array) -> float:
    """The variance without outliers; unlike the median deviation, it is not upset by whole numbers."""
    deviation, limit = values - median(values), FIRST_CLIP * robust_sigma(values) + 1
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
    ranked = np.sort(values[: blocks * size].reshape(blocks, size), axis=1)  # quicker than np.median
    medians = (ranked[:, size // 2] + ranked[:, (size - 1) // 2]) / 2
    return np.interp(np.arange(values.size), (np.arange(blocks) + 0.5) * size - 0.5, medians)


@kernel
def steady(values: Array, variance: Array) -> Array:
    """A spectrum without its noise: the running mean, but the values themselves where they stand out from it.

    Weights made from this do not depend on a pixel's own noise, which would bias the flux low.
    """
    weight, mean, result = np.empty(values.size), np.empty(values.size), np.empty(values.size)
    for k in range(values.size):
        weight[k] = 1 / variance[k] if variance[k] > 0 else 0.0
    for k in range(values.size):
        total, signal = TINY_DOUBLE, 0.0
        for near in range(np.uint64(max(k - STEADY_REACH, 0)), np.uint64(min(k + STEADY_REACH + 1, values.size))):
            total, signal = total + weight[near], signal + weight[near] * values[near]
        mean[k] = result[k] = signal / total
    for k in range(values.size):
        if (values[k] - mean[k]) * (values[k] - mean[k]) * weight[k] > STANDS_OUT * STANDS_OUT:
            for beside in range(max(k - 1, 0), min(k + 2, values.size)):
                result[beside] = values[beside] if weight[beside] > 0 else result[beside]
    return result


def bridge(values: Array, known: Array) -> Array:
    """Fill a series with straight lines where it is not known."""
    if known.all() or not known.any():
        return values
    index = np.arange(values.size)
    return np.interp(index, index[known], values[known])
