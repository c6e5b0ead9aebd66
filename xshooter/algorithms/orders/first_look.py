"""A first look at an order, bin by bin: how much is sky and how much is star, and which pixels are neither."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import moments, normal_sums, ratio, sample
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import bridge, running_median, steady
from xshooter.fields import Array

SHARED = 2 / 3  # of a bin's variance that is left because its pixels are shared with its neighbours
CONTINUUM = 61  # bins whose median is a star's continuum


class Light(NamedTuple):
    """One source's light in each bin."""

    values: Array
    variance: Array


def separate(grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> list[Light]:
    """The sky, level along the slit, and then the flux of each profile that fit `data` best."""
    if len(profiles) > 1:
        shapes = np.array([np.ones_like(data), *profiles], np.float32)
        fluxes, covariance = _solved(normal_sums(grid.position, grid.height, grid.bins, weight, shapes, data))
        variances = np.diagonal(covariance, axis1=1, axis2=2).T
        return [_light(flux, each, variances[0] < 1e20) for flux, each in zip(fluxes.T, variances, strict=True)]
    count, overlap, norm, total, signal = moments(grid.position, grid.bins, weight, (*profiles, weight)[0], data)
    mean, share = ratio(total, count), ratio(overlap, count)
    if not profiles:
        return [_light(mean, ratio(1.0, count), count > 0)]
    variance = ratio(1.0, norm * (1 + 1e-6) - overlap * share)
    flux = (signal - overlap * mean) * variance
    sky = _light(mean - share * flux, ratio(1.0, count) + share**2 * variance, variance > 0)
    return [sky, _light(flux, variance, variance > 0)]


def fit_bins(grid: PixelGrid, data: Array, weight: Array, shapes: tuple[Array, ...]) -> tuple[Array, Array]:
    """A constant and these shapes, fitted to each bin's nearest pixels: (bin, term), and the covariance."""
    terms = np.stack((np.ones_like(data), *shapes, data), axis=-1)
    return _solved(_nearest_sums(grid.position, grid.bins, weight, terms))


def _solved(sums: Array) -> tuple[Array, Array]:
    diagonal = np.eye(sums.shape[1])
    covariance = np.linalg.inv(sums[..., :-1] * (1 + 1e-6 * diagonal) + 1e-30 * diagonal)
    return np.einsum("kij,kj->ki", covariance, sums[..., -1]), covariance


@kernel
def _nearest_sums(position: Array, bins: int, weight: Array, terms: Array) -> Array:
    """`terms` is over (row, column, term), with the data as the last."""
    size = terms.shape[2] - 1
    sums = np.zeros((bins, size, size + 1))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            k, w = int(position[row, column] + 1.5) - 1, np.float64(weight[row, column])
            if w > 0 and 0 <= k < bins:
                for i in range(size):
                    part = w * terms[row, column, i]
                    for j in range(i, size + 1):
                        sums[k, i, j] += part * terms[row, column, j]
    for i in range(size):
        for j in range(i):
            sums[:, i, j] = sums[:, j, i]
    return sums


def _light(values: Array, variance: Array, known: Array) -> Light:
    if not known.any():
        return Light(np.zeros_like(values), np.ones_like(values))
    return Light(bridge(values, known), SHARED * np.where(known, variance, variance[known].max()))


class Scene:
    """What an order shows: its sky and its stars, bin by bin, per arcsec of slit."""

    def __init__(self, grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> None:
        self.grid, self.profiles = grid, profiles
        self.sky, *stars = separate(grid, data, weight, profiles)
        # Bins are too coarse for a tilted sky line, and a star's flux takes up what they miss.
        self.peaks = [float(profile[::16].max()) for profile in profiles]
        missed = (0.15 * swing(self.sky.values)) ** 2
        self.stars = [
            Light(star.values, star.variance + missed / peak**2) for star, peak in zip(stars, self.peaks, strict=True)
        ]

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

    @cached_property
    def continuum(self) -> Array:
        """The stars' light at each pixel, without their lines."""
        levels = (sample(running_median(star.values, CONTINUUM), self.grid.position) for star in self.stars)
        return sum(map(np.multiply, levels, self.profiles), np.zeros(self.grid.position.shape, np.float32))

    def misfit(self, sky: Array) -> tuple[Array, Array]:
        """With a fitted `sky`: the light at each pixel, bin by bin, and the most that it may miss of a true star."""
        position = self.grid.position
        light, doubt = sky.copy(), sample(swing(self.sky.values) / 30, position) + np.float32(0.01) * abs(sky)
        for star, profile, peak in zip(self.stars, self.profiles, self.peaks, strict=True):
            light += sample(star.values, position) * profile
            flux = sample(0.04 * abs(star.values) + swing(steady(star.values, 4 * star.variance)) / 8, position)
            doubt += flux * (profile + np.float32(0.05 * peak))
        return light, doubt

    def at(self, pixels: Array, sky: Array | None = None) -> tuple[Array, Array]:
        """The light at these flat indices, bin by bin, and how far it may be from the truth beyond the noise."""
        position = self.grid.position.ravel()[None, pixels]
        light = sample(self.sky.values, position) if sky is None else sky.ravel()[None, pixels]
        doubt = sample(swing(self.sky.values) / (4 if sky is None else 100), position) + 0.007 * abs(light)
        for star, profile in zip(self.stars, self.profiles, strict=True):
            flux, shape = sample(star.values if sky is None else steady(*star), position), profile.ravel()[pixels]
            light += flux * shape
            doubt += shape * (0.04 * abs(flux) + sample(swing(steady(star.values, 4 * star.variance)) / 4, position))
        return light[0], doubt[0]


def swing(values: Array) -> Array:
    """How much a spectrum changes around each bin; on a narrow line the pixels differ from the bins by a part of it."""
    padded = np.concatenate((values[:1], values, values[-1:]))
    return np.ptp([padded[:-2], values, padded[2:]], axis=0)


def outliers(rows: Array, columns: Array, deviation: Array, smooth: Array, threshold: float) -> tuple[Array, Array]:
    """Which of these pixels are too bright and too dark, from their deviations in units of the noise.

    Those that are `smooth` hold real light, unless they touch one that is not.
    """
    high, place = deviation > threshold, rows * 4096 + columns
    around = place[high & ~smooth, None] + (4096 * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).ravel()
    # Extra light lifts the fit, so the rest of its rows only seem dark.
    lifted = np.isin(rows, rows[high | (smooth & (deviation > 0)), None] + np.arange(-1, 2))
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
