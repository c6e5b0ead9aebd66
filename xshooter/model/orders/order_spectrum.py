"""The spectrum of one order: its weights, its errors with the sky's, and its flags."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders import extraction
from xshooter.algorithms.orders.binning import LAGS, moments, ratio, sample, spread
from xshooter.algorithms.orders.extraction import Extraction
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.host import Host
from xshooter.algorithms.orders.off_trace_light import PATCH_SIZE, bins_of, within
from xshooter.algorithms.orders.resampling import repair
from xshooter.algorithms.orders.sky_and_stars import CONTINUUM, ROW_STEP, SHARED, Light, SkyAndStars, separate
from xshooter.algorithms.orders.sky_spline import SkyModel
from xshooter.algorithms.smoothing import running_median, steady
from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.model.orders.odd_lines import sort_patches
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.orders.sky_of_order import OrderSky
from xshooter.model.psf import PSFModel
from xshooter.model.quality import Quality

METHODS = ("optimal", "aperture", "sum")
FAINTEST = 0.003  # of the profile's peak: fainter pixels add nothing to a weighted sum but time
SKY_FLOOR = 0.001  # of the sky under a star: how even the slit's illumination can be made
CROWDED = 3.0  # FWHM within which a neighbour's error reaches the star
HOST_LINE = 5.0  # standard deviations above the host's continuum, and half of that again
LEAST_VARIANCE = 0.5  # of the optimal sum's: below it, large terms that cancel have left only their rounding
MISFIT_SIGNIFICANCE = 3.0  # errors of a bin's chi-square that are put down to chance
COHERENT_PIXELS = 2.0  # about as many under a star share one misfit of the sky
LEAST_COVER = 0.2  # of a bin's weight that good pixels must carry: with less, the flux is mostly the profile's guess
LEAST_CAUSE = 0.2  # of a lost bin's weight that a kind of flag must have taken to be named as a cause
LEAST_SATURATED = 0.01  # of a bin's weight: saturation takes the brightest pixels, so even this much flags it
SMOOTHING = 3  # pixels or bins over which light without a model is averaged: the least that tames its noise
HOST_LINE_WINDOW = 5  # bins around one in a host's line that belong to it: its flanks
REPAIRED_VARIANCE = 2.5  # of a repaired pixel in a sum, over a good one's: it repeats the noise of its two neighbours


class Found(NamedTuple):
    flux: Array
    variance: Array
    correlation: Array
    quality: Array


def sky_on(pixels: OrderPixels, models: Sequence[SkyModel]) -> Array:
    return reduce(np.add, (model.on(pixels.grid) for model in models)) if models else np.zeros_like(pixels.counts)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise SettingsError(f"the extraction is one of {', '.join(METHODS)}, not {method!r}")


def point_source(pixels: OrderPixels, sky: OrderSky, psf: PSFModel, method: str) -> Found:
    check_method(method)
    profiles, lines = psf.on(pixels.grid), sort_patches(sky.patches, psf, pixels.grid)
    crowded = psf.host is not None or any(abs(step) < CROWDED * psf.fwhm() for step in psf.neighbours)
    whole = crowded or method != "optimal" or lines.own.size or lines.under.size
    columns = _lit_columns(profiles[0], 0.0 if whole else FAINTEST)
    beside, lights = _other_sources(pixels, sky.models, profiles)
    under = lines.under if psf.host is None else np.vstack([lines.under, _emission_lines(lights[-1])])
    pixels, profiles = pixels.narrowed(columns), tuple(each[:, columns].copy() for each in profiles)
    star = _Star(pixels, sky, profiles, beside[:, columns])
    best = star.jointly(profiles[1:], level=True) if crowded else star.summed(star.optimal)
    found, weight = best, star.weight
    if method != "optimal":
        weight = extraction.best_aperture(profiles[0], star.variance) if method == "aperture" else np.ones_like(weight)
        found = star.unweighted(weight * pixels.good, best)
    elif lines.own.size:
        found = _replaced(found, star.in_apertures(lines.own), lines.own)
    if under.size:
        found = _replaced(found, star.over_free_background(psf, under), under)
    under_star = SKY_FLOOR * ratio(_spread(pixels.grid, star.optimal * star.others), star.norm)
    covariance = found.covariance + [under_star * np.roll(under_star, -lag) for lag in range(LAGS)]
    cover = _spread(pixels.grid, weight * profiles[0] * pixels.good)
    return _flagged(pixels, found.flux, covariance, weight * profiles[0], cover)


def with_sky_misfit(found: Found, pixels: OrderPixels, sky: Array, sources: SkyAndStars) -> Found:
    """With larger errors in the bins whose pixels beside the stars scatter about the `sky` by more than their own.

    On the brightest lines, a hundredth of a pixel in their shape exceeds the photons' noise.
    """
    grid, stars = pixels.grid, sources.starlight
    beside = (pixels.good & grid.within & (stars < sky.clip(0) + pixels.floor[:, None] / grid.area)).astype(np.float32)
    squares = ((pixels.density - sky - stars) ** 2 * pixels.weight(sources)).astype(np.float32)
    count = _spread(grid, beside)
    mean = ratio(_spread(grid, beside * squares), count)
    excess = mean - 1 - MISFIT_SIGNIFICANCE * np.sqrt(ratio(2.0, count))
    return found._replace(variance=found.variance * (1 + COHERENT_PIXELS * ndimage.maximum_filter1d(excess.clip(0), 3)))


class _Star:
    """The pixels around a star, and the ways to sum them. `beside` is the light of its neighbours and its host."""

    def __init__(self, pixels: OrderPixels, sky: OrderSky, profiles: tuple[Array, ...], beside: Array) -> None:
        self.pixels, self.grid, self.sky, self.profiles, self.beside = pixels, pixels.grid, sky, profiles, beside
        self.profile, self.others = profiles[0], sky_on(pixels, sky.models) + beside
        self.data = pixels.density - self.others
        light = self.others + _starlight(pixels, self.data, self.others, self.profile)
        if sky.patches.size:  # no model has their light
            seen = ndimage.uniform_filter(repair(pixels.density, pixels.good), SMOOTHING)
            light = np.where(within(self.grid, sky.patches, 0.5), np.maximum(light, seen), light)
        self.variance = pixels.variance(light)
        self.weight = extraction.optimal_weights(self.grid, self.profile, self.variance)
        self.optimal = self.weight * pixels.good
        self.norm = _spread(self.grid, self.optimal * self.profile)

    def summed(self, weight: Array, data: Array | None = None) -> Extraction:
        """With the sky's error, which is independent of the optimal sum and of pixels that it was not fitted to."""
        found = extraction.extract(self.grid, self.data if data is None else data, self.variance, self.profile, weight)
        sky = sum(extraction.normalised(model.error_in(self.grid, weight), found.norm) for model in self.sky.models)
        return found._replace(covariance=found.covariance + sky)

    def unweighted(self, weight: Array, best: Extraction) -> Extraction:
        """A sky that was fitted to these very pixels takes up part of their noise."""
        if self.sky.own and self.sky.models:
            found = extraction.extract(self.grid, self.data, self.variance, self.profile, weight)
            fitted = self.pixels.good / self.variance
            sky = self.sky.models[0].error_in_own(self.grid, weight, self.profile, fitted)
            found = found._replace(covariance=found.covariance + extraction.normalised(sky, found.norm))
        else:
            found = self.summed(weight)
        # The neighbours' and the host's errors, which `best` holds, go with their light.
        covariance = found.covariance + (best.covariance - self.summed(self.optimal).covariance)
        lost = covariance[0] < LEAST_VARIANCE * best.covariance[0]
        return found._replace(covariance=np.where(lost, best.covariance, covariance))

    def in_apertures(self, apertures: Array) -> Extraction:
        """The plain sum over each, which holds a line's light whatever its profile."""
        inside = within(self.grid, apertures + np.array([-2, 2, 0, 0]))
        inside &= self.pixels.quality & Quality.NO_DATA.value == 0
        return self.summed(inside.astype(np.float32), repair(self.data, self.pixels.good))

    def jointly(self, shapes: Sequence[Array], level: bool = False, where: Array | bool = True) -> Extraction:
        """Fitted in each bin with these shapes, and with a `level` that takes up the error of the sky."""
        terms = np.array([self.profile, *shapes, *[np.ones_like(self.profile)] * level], np.float32)
        weight = self.optimal / self.profile * where
        return extraction.fit_jointly(self.grid, self.data + self.beside, self.variance, weight, terms)

    def over_free_background(self, psf: PSFModel, patches: Array) -> Extraction:
        """A host's lines need not lie as its continuum does: under them the background is any smooth curve."""
        centre = float(np.mean(psf.centres))
        drift = sample(psf.centre(self.grid.wavelength) - centre, self.grid.position)
        terms = Host(centre, float(psf.fwhm())).terms(self.grid.slit - drift)
        where = within(self.grid, [(first - 2, last + 2, -np.inf, np.inf) for first, last, _, _ in patches])
        return self.jointly([*self.profiles[1:], *terms], where=where)


def _replaced(found: Extraction, other: Extraction, patches: Array) -> Extraction:
    there = bins_of(patches, found.flux.size)
    return Extraction(*(np.where(there, new, old) for new, old in zip(other, found, strict=True)))


def _spread(grid: PixelGrid, values: Array) -> Array:
    return spread(grid.position, grid.height, grid.bins, values)


def _other_sources(
    pixels: OrderPixels, models: Sequence[SkyModel], profiles: tuple[Array, ...]
) -> tuple[Array, list[Light]]:
    """The light of the star's neighbours and host, if it has any: of all in each pixel, and of each in each bin."""
    if len(profiles) < 2:
        return np.zeros_like(pixels.counts), []
    data = pixels.density - sky_on(pixels, models)
    lights = separate(pixels.grid, data, pixels.weight(pixels.sky_and_stars(profiles)), profiles)[2:]
    images = (sample(light.values, pixels.grid.position) for light in lights)
    return sum(map(np.multiply, images, profiles[1:]), np.zeros_like(data)), lights


def _emission_lines(host: Light) -> Array:
    """As patches over the whole slit."""
    continuum = running_median(host.values, CONTINUUM)
    excess = ndimage.uniform_filter1d(host.values - continuum, SMOOTHING)
    found = excess > HOST_LINE * np.sqrt(host.variance) + 0.5 * abs(continuum)
    runs = ndimage.find_objects(ndimage.label(ndimage.maximum_filter1d(found, HOST_LINE_WINDOW))[0])
    return np.reshape([(run.start, run.stop - 1, -np.inf, np.inf) for (run,) in runs], (-1, PATCH_SIZE))


def _starlight(pixels: OrderPixels, data: Array, others: Array, profile: Array) -> Array:
    """Without its noise, from a first extraction."""
    grid = pixels.grid
    _, _, norm, _, signal = moments(grid.position, grid.bins, pixels.good / pixels.variance(others), profile, data)
    rough = ratio(signal, norm)
    return sample(steady(rough, SHARED * (ratio(1.0, norm) + abs(rough))), grid.position) * profile


def _lit_columns(profile: Array, faintest: float) -> slice:
    brightest = profile[::ROW_STEP].max(axis=0)
    lit = np.flatnonzero(brightest >= faintest * brightest.max())
    return slice(int(lit[0]), int(lit[-1]) + 1)


def extended_source(
    pixels: OrderPixels, models: Sequence[SkyModel], slit_range: tuple[float, float], sky_shared_by: float
) -> Found:
    grid, sky = pixels.grid, sky_on(pixels, models)
    chosen = (grid.slit >= slit_range[0]) & (grid.slit <= slit_range[1]) & (pixels.quality & Quality.NO_DATA.value == 0)
    weight, level = chosen.astype(np.float32), np.ones_like(sky)
    data = repair(pixels.density - sky, pixels.good)
    rough = extraction.extract(grid, data, pixels.variance(sky + data), level, weight)
    variance = pixels.variance(sky + sample(steady(rough.flux, rough.covariance[0]), grid.position))
    found = extraction.extract(grid, data, np.where(pixels.good, variance, REPAIRED_VARIANCE * variance), level, weight)
    covariance = found.covariance
    for model in models:
        covariance = covariance + sky_shared_by * extraction.normalised(model.error_in(grid, weight), found.norm)
    cover = _spread(grid, weight * pixels.good)
    return _flagged(pixels, found.flux, covariance, weight, cover)


def _flagged(pixels: OrderPixels, flux: Array, covariance: Array, importance: Array, cover: Array) -> Found:
    """Flag the bins that lost most of their weight, by what took it, and all in which the source saturates."""
    whole = _spread(pixels.grid, importance)
    lost = (cover < LEAST_COVER * whole) | ~(covariance[0] > 0)
    quality = np.zeros(flux.size, np.uint8)
    present = np.bitwise_or.reduce(pixels.quality, axis=None)
    for flag in (Quality.BAD_PIXEL, Quality.COSMIC_RAY, Quality.SATURATED):
        if present & flag.value and (lost.any() or flag is Quality.SATURATED):
            share = ratio(_spread(pixels.grid, importance * (pixels.quality & flag.value != 0)), whole)
            flagged = share > LEAST_SATURATED if flag is Quality.SATURATED else lost & (share > LEAST_CAUSE)
            quality[flagged] |= flag.value
    quality[(lost & (quality == 0)) | ~(covariance[0] > 0)] |= Quality.NO_DATA.value
    return Found(flux, covariance[0].clip(0), extraction.correlation(covariance), quality)
