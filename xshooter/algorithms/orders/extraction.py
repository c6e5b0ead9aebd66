"""From an order's pixels to its spectrum (paper, Sect. 5.8.2; Horne 1986, PASP 98, 609).

Every method is one weighted sum, flux = sum(weight x data) / sum(weight x profile). They differ in the weights.
Where other light lies under the star, `fit_jointly` fits both in each bin instead.
"""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import LAGS, PAD, normal_sums, ratio, sample, shares, spread, weighted_sums
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array

RIDGE = 1e-7  # of the summed weights: it holds a term at zero that no pixel of the bin shows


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


def fit_jointly(grid: PixelGrid, data: Array, variance: Array, weight: Array, shapes: Array) -> Extraction:
    """The flux of the first of `shapes`, over (term, row, column). Its errors count the freedom of all the others."""
    sums = normal_sums(grid.position, grid.height, grid.bins, weight, shapes, data)
    normal, size = sums[..., :-1], len(shapes)
    ridge = RIDGE * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY
    mix = np.linalg.inv(normal + ridge * np.eye(size))[:, 0] * (normal[:, :1, 0] > 0)
    covariance = _covariance(
        grid.position, grid.height, weight, shapes, variance, np.pad(mix, ((PAD, PAD + 2), (0, 0)))
    )
    return Extraction(np.einsum("ki,ki->k", mix, sums[..., -1]), covariance, ratio(1.0, mix[:, 0]))


@kernel
def _covariance(position: Array, height: Array, weight: Array, shapes: Array, variance: Array, mix: Array) -> Array:
    """At lags 0 to 2. `mix` tells how each padded bin's flux combines the terms."""
    bins = mix.shape[0] - 2 * PAD - 2
    covariance, counts = np.zeros((LAGS, mix.shape[0])), np.zeros(2 * LAGS - 1)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            if weight[row, column] == 0:
                continue
            first, one, two, three = shares(position[row, column], height[row], bins)
            for n, share in enumerate((one, two, three)):
                counts[n] = 0.0
                for i in range(shapes.shape[0]):
                    counts[n] += share * weight[row, column] * mix[first + n, i] * shapes[i, row, column]
            for n in range(LAGS):
                for lag in range(LAGS):
                    covariance[lag, first + n] += counts[n] * counts[n + lag] * variance[row, column]
    return covariance[:, PAD : PAD + bins].copy()
