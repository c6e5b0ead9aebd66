"""From an order's pixels to its spectrum (paper, Sect. 5.8.2; Horne 1986, PASP 98, 609).

Every method is one weighted sum, flux = sum(weight x data) / sum(weight x profile). They differ in the weights.
"""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.orders.binning import LAGS, ratio, sample, spread, weighted_sums
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array


class Extraction(NamedTuple):
    flux: Array
    covariance: Array  # at lags 0 to 2: (3, bins)
    norm: Array  # the sum of weight x profile, by which the flux was divided


def optimal_weights(grid: PixelGrid, profile: Array, variance: Array) -> Array:
    """profile / variance, with the same total at every wavelength, so that a line's bright rows count in full."""
    weight = profile / variance
    total = spread(grid.position, grid.height, grid.bins, weight * profile)
    return weight * sample(ratio(np.ones_like(total), total), grid.position)


def best_aperture(profile: Array, variance: Array) -> Array:
    """In each row, 1 for the pixels whose sum has the highest signal to noise."""
    ranks = np.argsort(-profile, axis=1)
    signal, noise = (np.take_along_axis(each, ranks, axis=1).cumsum(axis=1) for each in (profile, variance))
    last = np.take_along_axis(ranks, (signal**2 / noise).argmax(axis=1)[:, None], axis=1)
    return (profile >= np.take_along_axis(profile, last, axis=1)).astype(np.float32)


def extract(grid: PixelGrid, data: Array, variance: Array, profile: Array, weight: Array) -> Extraction:
    sums = weighted_sums(grid.position, grid.height, grid.bins, weight, profile, data, variance)
    norm, total, covariance = sums[0], sums[1], sums[-LAGS:]
    return Extraction(ratio(total, norm), normalised(covariance, norm), norm)


def normalised(covariance: Array, norm: Array) -> Array:
    """The covariance at lags 0 to 2 of sums that are then divided by `norm`."""
    return ratio(covariance, np.array([norm * np.roll(norm, -lag) for lag in range(LAGS)]))


def correlation(covariance: Array) -> Array:
    """Of each bin with the next and the next but one."""
    return normalised(covariance, np.sqrt(covariance[0].clip(0)))[1:]
