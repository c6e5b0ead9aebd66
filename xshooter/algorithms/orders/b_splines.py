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


def normal_equations(
    place: Array, size: int, weight: Array, data: Array, position: Array, profile: Array, bins: int
) -> tuple[Array, Array]:
    """For data = spline + flux x profile, with a flux for each bin that is solved for and eliminated.

    Gives the lower band as (coefficient, diagonal), and the right side.
    """
    band, right = np.zeros((size + BAND, BAND)), np.zeros(size + BAND)
    owner = np.clip(position + np.float32(0.5), 0, bins - 1).astype(np.uint32)
    origin = np.full(bins, size - 1)
    _lower_to_first(origin, place, owner)
    cross, norm, flux = np.zeros((bins, BAND)), np.zeros(bins), np.zeros(bins)
    _add_pixels(band, right, cross, norm, flux, place, owner, origin, weight, data, profile)
    _eliminate_fluxes(band, right, cross, norm, flux, origin)
    return band[:size], right[:size]


@kernel
def _lower_to_first(origin: Array, place: Array, owner: Array) -> None:
    """To the first coefficient that each bin's pixels reach."""
    for row in range(place.shape[0]):
        for column in range(place.shape[1]):
            first, k = int(place[row, column]), owner[row, column]
            if first < origin[k]:
                origin[k] = first


@kernel
def _add_pixels(
    band: Array, right: Array, cross: Array, norm: Array, flux: Array,
    place: Array, owner: Array, origin: Array, weight: Array, data: Array, profile: Array,
) -> None:  # fmt: skip
    """A run of pixels with the same bin and the same first coefficient is summed before it is stored."""
    for row in range(place.shape[0]):
        column = 0
        while column < place.shape[1]:
            first, k = int(place[row, column]), owner[row, column]
            aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = pp = py = 0.0
            ay = by = cy = dy = ap = bp = cp = dp = 0.0
            while column < place.shape[1] and int(place[row, column]) == first and owner[row, column] == k:
                w, p, y = np.float64(weight[row, column]), profile[row, column], data[row, column]
                _, (a, b, c, d) = basis(place[row, column])
                column += 1
                if w != 0:
                    wa, wb, wc, wd = w * a, w * b, w * c, w * d
                    aa, ab, ac, ad, bb = aa + wa * a, ab + wa * b, ac + wa * c, ad + wa * d, bb + wb * b
                    bc, bd, cc, cd, dd = bc + wb * c, bd + wb * d, cc + wc * c, cd + wc * d, dd + wd * d
                    ay, by, cy, dy, py = ay + wa * y, by + wb * y, cy + wc * y, dy + wd * y, py + w * p * y
                    ap, bp, cp, dp, pp = ap + wa * p, bp + wb * p, cp + wc * p, dp + wd * p, pp + w * p * p
            products = ((aa, ab, ac, ad), (bb, bc, bd, 0.0), (cc, cd, 0.0, 0.0), (dd, 0.0, 0.0, 0.0))
            at, offset = np.uint64(first), np.uint64(min(first - origin[k], BAND - SUPPORT))
            for i in range(SUPPORT):
                right[at + np.uint64(i)] += (ay, by, cy, dy)[i]
                cross[k, offset + np.uint64(i)] += (ap, bp, cp, dp)[i]
                for j in range(SUPPORT):
                    band[at + np.uint64(i), j] += products[i][j]
            norm[k] += pp
            flux[k] += py


@kernel
def _eliminate_fluxes(band: Array, right: Array, cross: Array, norm: Array, flux: Array, origin: Array) -> None:
    for k in range(norm.size):
        for i in range(BAND if norm[k] > 0 else 0):
            share = cross[k, i] / norm[k]
            if share != 0:
                right[origin[k] + i] -= share * flux[k]
                for j in range(i, BAND):
                    band[origin[k] + i, j - i] -= share * cross[k, j]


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
