"""A first look at an order, bin by bin: how much is sky and how much is star, and which pixels are neither."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.binning import moments, ratio, sample
from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.smoothing import bridge, steady
from xshooter.fields import Array

SHARED = 2 / 3  # of a bin's variance that is left because its pixels are shared with its neighbours


class Light(NamedTuple):
    """One source's light in each bin."""

    values: Array
    variance: Array


def separate(grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> list[Light]:
    """The sky, level along the slit, and then the flux of each profile (none, one or two) that fit `data` best."""
    columns = profiles or (weight,)
    sums = [moments(grid.position, grid.bins, weight, profile, data) for profile in columns]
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
    mixed = moments(grid.position, grid.bins, weight, *profiles)[4] - sums[0][1] * shares[1]
    return ratio(np.array([[own[1], -mixed], [-mixed, own[0]]]), own[0] * own[1] - mixed**2)


def _light(values: Array, variance: Array, known: Array) -> Light:
    if not known.any():
        return Light(np.zeros_like(values), np.ones_like(values))
    return Light(bridge(values, known), SHARED * np.where(known, variance, variance[known].max()))


class Scene:
    """What an order shows: its sky and its stars, bin by bin, per arcsec of slit."""

    def __init__(self, grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> None:
        self.grid, self.profiles = grid, profiles
        self.sky, *self.stars = separate(grid, data, weight, profiles)

    @cached_property
    def sky_image(self) -> Array:
        """At each pixel, without the noise."""
        return sample(steady(*self.sky), self.grid.position)

    @cached_property
    def starlight(self) -> Array:
        """At each pixel, without the noise."""
        light = np.zeros(self.grid.position.shape, np.float32)
        for star, profile in zip(self.stars, self.profiles, strict=True):
            light += sample(steady(*star), self.grid.position) * profile
        return light

    def at(self, pixels: Array) -> tuple[Array, Array]:
        """The light at these flat indices, bin by bin, and how far it may be from the truth beyond the noise."""
        position = self.grid.position.ravel()[None, pixels]
        light = sample(self.sky.values, position)
        doubt = sample(swing(self.sky.values) / 4, position) + 0.015 * abs(light)
        for star, profile in zip(self.stars, self.profiles, strict=True):
            flux, shape = sample(star.values, position), profile.ravel()[pixels]
            light += flux * shape
            doubt += shape * (0.04 * abs(flux) + sample(swing(steady(star.values, 4 * star.variance)) / 4, position))
        return light[0], doubt[0]


def swing(values: Array) -> Array:
    """How much a spectrum changes around each bin; on a narrow line the pixels differ from the bins by a part of it."""
    padded = np.concatenate((values[:1], values, values[-1:]))
    return np.ptp([padded[:-2], values, padded[2:]], axis=0)


def outliers(rows: Array, columns: Array, deviation: Array, threshold: float) -> tuple[Array, Array]:
    """Which of these pixels are too bright and too dark, from their deviations in units of the noise."""
    hit, place = deviation > threshold, rows * 4096 + columns
    around = place[hit, None] + (4096 * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).ravel()
    # A hit lifts the fit, so the rest of its rows only seem dark.
    lifted = np.isin(rows, rows[hit, None] + np.arange(-1, 2))
    return (deviation > 2.5) & np.isin(place, around), (deviation < -threshold - 0.5) & ~lifted


@kernel
def pixel_variance(light: Array, floor: Array, shot: Array, relative: Array) -> Array:
    """floor + shot x light + (relative x light)^2, with the three given for each row."""
    variance = np.empty(light.shape, np.float32)
    for row in range(light.shape[0]):
        for column in range(light.shape[1]):
            value = max(light[row, column], np.float32(0))
            variance[row, column] = floor[row] + value * (shot[row] + value * relative[row] * relative[row])
    return variance
