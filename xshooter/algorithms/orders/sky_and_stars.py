"""An order's light, bin by bin: how much is sky and how much is star, before the sky has a spline."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import moments, nearest_bin, normal_sums, ratio, sample
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import bridge, running_median, steady
from xshooter.fields import Array

SHARED = 2 / 3  # of a bin's variance that is left because its pixels are shared with its neighbours
CONTINUUM = 61  # bins whose median is a star's continuum: several times an emission line's width
RIDGE = 1e-6  # share by which a diagonal is raised, so that a bin can be solved whose terms look alike
UNMEASURED = 1e20  # variance from which a bin has no pixels, and only TINY on its diagonal
THIN = 1e-3  # bins: a height at which a pixel falls into its nearest bin alone
# Where each sum of `_parabola_sums` stands in the equations for 1, slit, slit squared and a profile
_PLACES = np.array([[0, 1, 2, 5, 9], [1, 2, 3, 6, 10], [2, 3, 4, 7, 11], [5, 6, 7, 8, 12]])
_DISTINCT_SUMS = int(_PLACES.max()) + 1
ROW_STEP = 16  # rows between those in which a profile's peak is looked up: it changes slowly along an order

# What the bins may miss in a pixel. More would overlook cosmic rays and faint lines; less would flag real light.
FLUX_ERROR = 0.15  # of the sky's `local_range`: what a star's flux takes up of a tilted sky line that bins miss
PROFILE_ERROR = 0.04  # of a star's light: the misfit of its profile
STAR_LINE_VARIANCE = 4  # times the variance: only a line twice as clear as `steady` asks for counts as a star's own
# ... where single pixels are judged
PIXEL_SKY_ERROR = 0.007  # of the sky: the flat and the illumination
PIXEL_RANGE_PARTS = 4  # a pixel is off by one part in so many of the `local_range`, since it lies anywhere in its bin
SPLINE_RANGE_PARTS = 100  # the same for the sky's spline, which follows a line within the bins
# ... and where patches of many are, in which a small misfit stands out
PATCH_SKY_ERROR = np.float32(0.01)  # of the sky: an uneven illumination does not average down
PATCH_SKY_PARTS, PATCH_STAR_PARTS = 30, 8  # of the `local_range` of the sky and of a star
SHARP_SKY_PARTS = 10  # the same for sky lines of two or three pixels, whose flanks a slight lean moves far
WING_ERROR = 0.05  # of a star's peak, added to its profile: the far wings are the least known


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
        return [_light(flux, each, variances[0] < UNMEASURED) for flux, each in zip(fluxes.T, variances, strict=True)]
    count, overlap, norm, total, signal = moments(grid.position, grid.bins, weight, (*profiles, weight)[0], data)
    mean, share = ratio(total, count), ratio(overlap, count)
    if not profiles:
        return [_light(mean, ratio(1.0, count), count > 0)]
    variance = ratio(1.0, norm * (1 + RIDGE) - overlap * share)
    flux = (signal - overlap * mean) * variance
    sky = _light(mean - share * flux, ratio(1.0, count) + share**2 * variance, variance > 0)
    return [sky, _light(flux, variance, variance > 0)]


def fit_bins(grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> tuple[Array, Array]:
    """A parabola along the slit and these profiles, on each bin's nearest pixels: (bin, term), and covariance."""
    if len(profiles) > 1:
        shapes = np.array([np.ones_like(data), grid.slit, grid.slit**2, *profiles], np.float32)
        return _solved(normal_sums(grid.position, np.full_like(grid.height, THIN), grid.bins, weight, shapes, data))
    sums = _parabola_sums(grid.position, grid.slit, grid.bins, weight, (*profiles, data)[0], data)[:, _PLACES]
    return _solved(sums if profiles else np.delete(sums[:, :-1], -2, axis=2))


@kernel
def inverses(matrices: Array) -> Array:
    """Of many small, positive definite matrices, by Gauss and Jordan: LAPACK spends far longer on each call."""
    result, size = matrices.copy(), matrices.shape[1]
    for k in range(len(result)):
        for pivot in range(size):
            scale, result[k, pivot, pivot] = 1 / result[k, pivot, pivot], 1.0
            for j in range(size):
                result[k, pivot, j] *= scale
            for i in range(size):
                if i != pivot:
                    factor, result[k, i, pivot] = result[k, i, pivot], 0.0
                    for j in range(size):
                        result[k, i, j] -= factor * result[k, pivot, j]
    return result


def _solved(sums: Array) -> tuple[Array, Array]:
    diagonal = np.eye(sums.shape[1])
    covariance = inverses(sums[..., :-1] * (1 + RIDGE * diagonal) + TINY * diagonal)
    return np.einsum("kij,kj->ki", covariance, sums[..., -1]), covariance


@kernel
def _parabola_sums(position: Array, slit: Array, bins: int, weight: Array, profile: Array, data: Array) -> Array:
    """The distinct sums of each bin's normal equations. A run of pixels in one bin is summed before it is stored."""
    sums = np.zeros((bins, _DISTINCT_SUMS))
    for row in range(position.shape[0]):
        column = 0
        while column < position.shape[1]:
            k = nearest_bin(position[row, column])
            s0 = s1 = s2 = s3 = s4 = p0 = p1 = p2 = pp = d0 = d1 = d2 = dp = 0.0
            while column < position.shape[1] and nearest_bin(position[row, column]) == k:
                w, x, p, d = np.float64(weight[row, column]), slit[row, column], profile[row, column], data[row, column]
                wx, wxx = w * x, w * x * x
                s0, s1, s2, s3, s4 = s0 + w, s1 + wx, s2 + wxx, s3 + wxx * x, s4 + wxx * x * x
                p0, p1, p2, pp = p0 + w * p, p1 + wx * p, p2 + wxx * p, pp + w * p * p
                d0, d1, d2, dp = d0 + w * d, d1 + wx * d, d2 + wxx * d, dp + w * p * d
                column += 1
            if 0 <= k < bins:
                for term, total in enumerate((s0, s1, s2, s3, s4, p0, p1, p2, pp, d0, d1, d2, dp)):
                    sums[k, term] += total
    return sums


def _light(values: Array, variance: Array, known: Array) -> Light:
    if not known.any():
        return Light(np.zeros_like(values), np.ones_like(values))
    return Light(bridge(values, known), SHARED * np.where(known, variance, variance[known].max()))


class SkyAndStars:
    """What an order shows: its sky and its stars, bin by bin, per arcsec of slit."""

    def __init__(self, grid: PixelGrid, data: Array, weight: Array, profiles: tuple[Array, ...]) -> None:
        self.grid, self.profiles = grid, profiles
        self.sky, *stars = separate(grid, data, weight, profiles)
        self.peaks = [float(profile[::ROW_STEP].max()) for profile in profiles]
        missed = (FLUX_ERROR * local_range(self.sky.values)) ** 2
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
        return self._imaged([steady(*star) for star in self.stars])

    @cached_property
    def continuum(self) -> Array:
        """The stars' light at each pixel, without their lines."""
        return self._imaged([running_median(star.values, CONTINUUM) for star in self.stars])

    def _imaged(self, spectra: list[Array]) -> Array:
        images = [sample(spectrum, self.grid.position) for spectrum in spectra]
        for image, profile in zip(images, self.profiles, strict=True):
            image *= profile
        return reduce(np.add, images) if images else np.zeros(self.grid.position.shape, np.float32)

    def misfit(self, sky: Array, sharp: bool = False) -> tuple[Array, Array]:
        """With a fitted `sky`: the light at each pixel, bin by bin, and the most that it may miss of a true star."""
        position = self.grid.position
        light = sky.copy()
        parts = SHARP_SKY_PARTS if sharp else PATCH_SKY_PARTS
        error = sample(local_range(self.sky.values) / parts, position) + PATCH_SKY_ERROR * abs(sky)
        for star, profile, peak in zip(self.stars, self.profiles, self.peaks, strict=True):
            light += sample(star.values, position) * profile
            flux = sample(PROFILE_ERROR * abs(star.values) + _line_range(star) / PATCH_STAR_PARTS, position)
            error += flux * (profile + np.float32(WING_ERROR * peak))
        return light, error

    def at(self, pixels: Array, sky: Array | None = None) -> tuple[Array, Array]:
        """The light at these flat indices, bin by bin, and how far it may be from the truth beyond the noise."""
        position = self.grid.position.ravel()[None, pixels]
        light = sample(self.sky.values, position) if sky is None else sky.ravel()[None, pixels]
        parts = PIXEL_RANGE_PARTS if sky is None else SPLINE_RANGE_PARTS
        error = sample(local_range(self.sky.values) / parts, position) + PIXEL_SKY_ERROR * abs(light)
        for star, profile in zip(self.stars, self.profiles, strict=True):
            flux, shape = sample(star.values if sky is None else steady(*star), position), profile.ravel()[pixels]
            light += flux * shape
            error += shape * (PROFILE_ERROR * abs(flux) + sample(_line_range(star) / PIXEL_RANGE_PARTS, position))
        return light[0], error[0]


def _line_range(star: Light) -> Array:
    """The `local_range` of its lines, without that of its noise."""
    return local_range(steady(star.values, STAR_LINE_VARIANCE * star.variance))


def local_range(values: Array) -> Array:
    """How much a spectrum changes around each bin; on a narrow line the pixels differ from the bins by a part of it."""
    padded = np.concatenate((values[:1], values, values[-1:]))
    before, after = padded[:-2], padded[2:]
    return np.maximum(np.maximum(before, values), after) - np.minimum(np.minimum(before, values), after)


@kernel
def pixel_variance(light: Array, floor: Array, shot: Array, relative: Array) -> Array:
    """floor + shot x light + (relative x light)^2, with the three given for each row."""
    variance = np.empty(light.shape, np.float32)
    for row in range(light.shape[0]):
        constant, linear, square = np.float32(floor[row]), np.float32(shot[row]), np.float32(relative[row] ** 2)
        for column in range(light.shape[1]):
            value = max(light[row, column], np.float32(0))
            variance[row, column] = constant + value * (linear + value * square)
    return variance


@kernel
def pixel_weights(
    good: Array, sky: Array, star: Array, misfit: float, floor: Array, shot: Array, relative: Array
) -> Array:
    """One over the `pixel_variance` of sky + star with the share `misfit` of the star added, in one pass."""
    weight = np.empty(sky.shape, np.float32)
    for row in range(sky.shape[0]):
        constant, linear, square = np.float32(floor[row]), np.float32(shot[row]), np.float32(relative[row] ** 2)
        for column in range(sky.shape[1]):
            value, missed = max(sky[row, column] + star[row, column], np.float32(0)), misfit * star[row, column]
            variance = constant + value * (linear + value * square) + missed * missed
            weight[row, column] = np.float32(good[row, column]) / variance
    return weight
