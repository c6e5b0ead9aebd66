"""A star's flux in each bin, fitted together with the other light that lies under it."""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import LAGS, PAD, normal_sums, ratio, shares
from xshooter.algorithms.orders.extraction import Extraction
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array

RIDGE = 1e-7  # of the summed weights: it holds a term at zero that no pixel of the bin shows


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
