"""Cubic B-splines fitted to an order's pixels through banded normal equations.

The splines are uniform in a warped coordinate, in which break point n lies at n. That keeps them cheap wherever
the break points are.
"""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import LAGS, LEAST_SHARE, PAD, shares
from xshooter.fields import Array

BAND = 12  # coefficients that one bin, or two bins close together, can reach
SUPPORT = 4  # cubic B-splines that are not 0 at any one place


@kernel
def basis(place: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first coefficient that matters at a place, and the four weights."""
    first = int(place)
    t = np.float64(place) - first
    rest, square = 1 - t, t * t
    low, high = rest * rest * rest * (1 / 6), square * t * (1 / 6)
    second = 2 / 3 - square + 3 * high
    return first, (low, second, 1 - low - second - high, high)


@kernel
def evaluate(coefficients: Array, place: Array) -> Array:
    values = np.empty(place.shape, np.float32)
    for row in range(place.shape[0]):
        for column in range(place.shape[1]):
            first, (a, b, c, d) = basis(place[row, column])
            near = coefficients[first] * a + coefficients[first + 1] * b
            values[row, column] = near + coefficients[first + 2] * c + coefficients[first + 3] * d
    return values


@kernel
def normal_equations(
    place: Array, size: int, weight: Array, data: Array, position: Array, profile: Array, bins: int
) -> tuple[Array, Array]:
    """For data = spline + flux x profile, with a flux for each bin that is solved for and eliminated.

    Gives the lower band as (coefficient, diagonal), and the right side.
    """
    band, right = np.zeros((size + BAND, BAND)), np.zeros(size + BAND)
    owner = np.clip(position + 0.5, 0, bins - 1).astype(np.int32)
    origin = _first_coefficients(place, owner, bins, size)
    cross, norm, flux = np.zeros((bins, BAND)), np.zeros(bins), np.zeros(bins)
    for row in range(place.shape[0]):
        for column in range(place.shape[1]):
            w, p, d, k = weight[row, column], profile[row, column], data[row, column], owner[row, column]
            if w == 0:
                continue
            first, values = basis(place[row, column])
            offset = min(first - origin[k], BAND - SUPPORT)
            for i in range(SUPPORT):
                part = np.float64(w) * values[i]
                right[first + i] += part * d
                cross[k, offset + i] += part * p
                for j in range(i, SUPPORT):
                    band[first + i, j - i] += part * values[j]
            norm[k] += np.float64(w) * p * p
            flux[k] += w * p * d
    for k in np.flatnonzero(norm > 0):
        for i in range(BAND):
            right[origin[k] + i] -= cross[k, i] * flux[k] / norm[k]
            for j in range(i, BAND):
                band[origin[k] + i, j - i] -= cross[k, i] * cross[k, j] / norm[k]
    return band[:size], right[:size]


@kernel
def _first_coefficients(place: Array, owner: Array, bins: int, size: int) -> Array:
    origin = np.full(bins, size - 1)
    for row in range(place.shape[0]):
        for column in range(place.shape[1]):
            origin[owner[row, column]] = min(origin[owner[row, column]], int(place[row, column]))
    return origin


@kernel
def band_of_inverse(factor: Array) -> Array:
    """The band of a matrix's inverse, from its lower Cholesky factor (Takahashi's recursion); both (row, diagonal)."""
    size = factor.shape[0]
    inverse = np.zeros((size + BAND, BAND))
    for i in range(size - 1, -1, -1):
        for j in range(min(BAND, size - i) - 1, -1, -1):
            total = 1 / factor[i, 0] if j == 0 else 0.0
            for k in range(1, min(BAND, size - i)):
                total -= factor[i, k] * inverse[i + min(j, k), abs(j - k)]
            inverse[i, j] = total / factor[i, 0]
    return inverse[:size]


@kernel
def leakage(place: Array, origin: Array, position: Array, height: Array, weight: Array, reach: int) -> Array:
    """How much of each of `reach` coefficients from `origin` on goes into each bin of `spread(weight x spline)`."""
    bins = origin.size
    leak = np.zeros((bins, reach))
    for row in range(place.shape[0]):
        for column in range(place.shape[1]):
            if weight[row, column] == 0:
                continue
            first, values = basis(place[row, column])
            start, one, two, three = shares(position[row, column], height[row], bins)
            for n, share in enumerate((one, two, three)):
                k = start + n - PAD
                if share > LEAST_SHARE and 0 <= k < bins:
                    offset = min(max(first - origin[k], 0), reach - SUPPORT)
                    for i in range(SUPPORT):
                        leak[k, offset + i] += share * weight[row, column] * values[i]
    return leak


@kernel
def propagate(covariance: Array, origin: Array, left: Array, right: Array) -> Array:
    """The covariance between bins, at lags 0 to 2, that the coefficients' band of covariance gives: (3, bins)."""
    reach = left.shape[1]
    result, product = np.zeros((LAGS, origin.size)), np.zeros(reach + BAND)
    for k in range(origin.size):
        product[:] = 0
        for i in range(min(reach, covariance.shape[0] - origin[k])):
            if left[k, i] != 0:
                for j in range(max(i - BAND + 1, 0), min(i + BAND, covariance.shape[0] - origin[k])):
                    product[j] += left[k, i] * covariance[origin[k] + min(i, j), abs(i - j)]
        for lag in range(min(LAGS, origin.size - k)):
            offset = origin[k + lag] - origin[k]
            for j in range(reach):
                result[lag, k] += product[offset + j] * right[k + lag, j]
    return result
