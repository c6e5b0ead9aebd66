"""The spectrum of one order: its weights, its errors with the sky's, and its flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xshooter.algorithms import extraction
from xshooter.algorithms.binning import moments, ratio, sample, spread
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.rectify import repair
from xshooter.algorithms.scene import SHARED, separate
from xshooter.algorithms.sky import SkyModel
from xshooter.algorithms.smoothing import steady
from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.model.pixels import OrderPixels
from xshooter.model.quality import Quality

METHODS = ("optimal", "aperture", "sum")
FAINTEST = 0.003  # of the profile's peak: fainter pixels add nothing to a weighted sum but time
SKY_FLOOR = 0.001  # of the sky under a star: how even the slit's illumination can be made
LEAST_COVER = 0.2  # of a bin's weight that good pixels must carry


class Found(NamedTuple):
    flux: Array
    variance: Array
    correlation: Array
    quality: Array


def sky_on(pixels: OrderPixels, models: Sequence[SkyModel]) -> Array:
    return sum((model.on(pixels.grid) for model in models), np.zeros_like(pixels.counts))


def point_source(
    pixels: OrderPixels, models: Sequence[SkyModel], own_sky: bool, profiles: tuple[Array, ...], method: str
) -> Found:
    if method not in METHODS:
        raise SettingsError(f"the extraction is one of {', '.join(METHODS)}, not {method!r}")
    columns = _lit_columns(profiles[0], 0.0 if method == "sum" else FAINTEST)
    companion = _companion(pixels, models, profiles)[:, columns]
    pixels, profile = pixels.narrowed(columns), profiles[0][:, columns].copy()
    grid, others = pixels.grid, sky_on(pixels, models) + companion
    data = pixels.density - others
    variance = pixels.variance(others + _starlight(pixels, data, others, profile))

    def summed(weight: Array, optimal: Array | None = None) -> extraction.Extraction:
        found = extraction.extract(grid, data, variance, profile, weight)
        if optimal is not None:
            optimal = optimal * sample(ratio(found.norm, _spread(grid, optimal * profile)), grid.position)
        sky = sum(extraction.normalised(model.error_in(grid, weight, optimal), found.norm) for model in models)
        return found._replace(covariance=found.covariance + sky)

    weight = extraction.optimal_weights(grid, profile, variance)
    optimal = weight * pixels.good
    found = best = summed(optimal)
    if method != "optimal":
        weight = extraction.best_aperture(profile, variance) if method == "aperture" else np.ones_like(profile)
        found = summed(weight * pixels.good, optimal if own_sky else None)
    # On a sky line most of a wide sum's noise cancels. The optimal error is a safe limit for what is left.
    covariance = np.where(found.covariance[0] < best.covariance[0], best.covariance, found.covariance)
    under_star = SKY_FLOOR * ratio(_spread(grid, optimal * others), best.norm)
    covariance = covariance + [under_star * np.roll(under_star, -lag) for lag in range(3)]
    return _flagged(pixels, found.flux, covariance, weight * profile, found.norm)


def _spread(grid: PixelGrid, values: Array) -> Array:
    return spread(grid.position, grid.height, grid.bins, values)


def _companion(pixels: OrderPixels, models: Sequence[SkyModel], profiles: tuple[Array, ...]) -> Array:
    """The light of the second star, if there is one."""
    if len(profiles) < 2:
        return np.zeros_like(pixels.counts)
    lights = separate(
        pixels.grid, pixels.density - sky_on(pixels, models), pixels.weight(pixels.scene(profiles)), profiles
    )
    return sample(lights[2].values, pixels.grid.position) * profiles[1]


def _starlight(pixels: OrderPixels, data: Array, others: Array, profile: Array) -> Array:
    """Without its noise, from a first extraction."""
    grid = pixels.grid
    _, _, norm, _, signal = moments(grid.position, grid.bins, pixels.good / pixels.variance(others), profile, data)
    rough = ratio(signal, norm)
    return sample(steady(rough, SHARED * (ratio(1.0, norm) + abs(rough))), grid.position) * profile


def _lit_columns(profile: Array, faintest: float) -> slice:
    brightest = profile[::16].max(axis=0)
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
    # A repaired pixel repeats the noise of its neighbours.
    found = extraction.extract(grid, data, np.where(pixels.good, variance, 2.5 * variance), level, weight)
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
            quality[share > 0.01 if flag is Quality.SATURATED else lost & (share > 0.2)] |= flag.value
    quality[(lost & (quality == 0)) | ~(covariance[0] > 0)] |= Quality.NO_DATA.value
    return Found(flux, covariance[0].clip(0), extraction.correlation(covariance), quality)
