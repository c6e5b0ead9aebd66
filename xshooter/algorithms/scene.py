"""A first look at an order, bin by bin: how much is sky and how much is star, and which pixels are neither."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.binning import moments, ratio, sample
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.smoothing import bridge
from xshooter.fields import Array

SHARED = 2 / 3  # of a bin's variance that is left because its pixels are shared with its neighbours


class Light(NamedTuple):
    """One source's light in each bin."""

    values: Array
    variance: Array


def separate(grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> list[Light]:
    """The sky, level along the slit, and then the flux of each profile (none, one or two) that fit `data` best."""
    columns = profiles or (weight,)
    sums = [moments(grid.position, grid.height, grid.bins, weight, profile, data) for profile in columns]
    count, mean = sums[0][0], ratio(sums[0][3], sums[0][0])
    sky, sky_variance = mean, ratio(np.ones_like(count), count)
    known, stars = count > 0, []
    if profiles:
        shares = np.array([ratio(each[1], count) for each in sums])
        inverse = _inverse_normal(grid, weight, profiles, sums, shares)
        fluxes = np.einsum("ijk,jk->ik", inverse, [each[4] - each[1] * mean for each in sums])
        sky = mean - (shares * fluxes).sum(axis=0)
        sky_variance = sky_variance + np.einsum("ik,ijk,jk->k", shares, inverse, shares)
        known = known & (inverse[0, 0] > 0)
        stars = [_light(flux, inverse[i, i], known) for i, flux in enumerate(fluxes)]
    return [_light(sky, sky_variance, known), *stars]


def _inverse_normal(
    grid: PixelGrid, weight: Array, profiles: tuple[Array, ...], sums: list[Array], shares: Array
) -> Array:
    """The covariance of the stars' fluxes once the sky is eliminated: (star, star, bin). 0 where it is singular."""
    own = [each[2] * (1 + 1e-6) - each[1] * share for each, share in zip(sums, shares, strict=True)]
    if len(profiles) == 1:
        return ratio(np.ones_like(own[0]), own[0])[None, None]
    mixed = moments(grid.position, grid.height, grid.bins, weight, *profiles)[4] - sums[0][1] * shares[1]
    return ratio(np.array([[own[1], -mixed], [-mixed, own[0]]]), own[0] * own[1] - mixed**2)


def _light(values: Array, variance: Array, known: Array) -> Light:
    if not known.any():
        return Light(np.zeros_like(values), np.ones_like(values))
    return Light(bridge(values, known), SHARED * np.where(known, variance, variance[known].max()))


def unresolved(values: Array, grid: PixelGrid) -> Array:
    """At each pixel, how far a spectrum may differ from its binned self: much on a narrow line, else little."""
    swing = ndimage.maximum_filter1d(values, 3) - ndimage.minimum_filter1d(values, 3)
    return sample(0.5 * swing, grid.position)


def outliers(deviation: Array, threshold: float) -> tuple[Array, Array]:
    """The pixels that are too bright and too dark, from their deviations in units of the noise."""
    bright = deviation > threshold
    near = ndimage.maximum_filter1d(bright.any(axis=1), 3)
    rows = np.flatnonzero(near)
    bright[rows] |= ndimage.binary_dilation(bright[rows], np.ones((3, 3))) & (deviation[rows] > 2.5)
    # A hit lifts the fit, so the rest of its rows only seem dark.
    dark = (deviation < -threshold - 0.5) & ~near[:, None]
    return bright, dark
