"""The spectrum of one order: its weights, its errors with the sky's, and its flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xshooter.algorithms import extraction
from xshooter.algorithms.binning import moments, ratio, sample, spread
from xshooter.algorithms.rectify import repair
from xshooter.algorithms.scene import SHARED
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
    companion = np.zeros_like(pixels.counts)
    if len(profiles) > 1:
        scene = pixels.scene(profiles, pixels.scene(profiles))
        companion = sample(scene.stars[1].values, pixels.grid.position) * profiles[1]
    columns = _lit_columns(profiles[0], 0.0 if method == "sum" else FAINTEST)
    pixels, profile = pixels.narrowed(columns), profiles[0][:, columns].copy()
    grid, others = pixels.grid, sky_on(pixels, models) + companion[:, columns]
    data, variance = pixels.density - others, pixels.variance(others)
    _, _, norm, _, signal = moments(grid.position, grid.bins, pixels.good / variance, profile, data)
    rough = ratio(signal, norm)
    variance = pixels.variance(
        others + sample(steady(rough, SHARED * (ratio(1.0, norm) + abs(rough))), grid.position) * profile
    )
    optimal = extraction.optimal_weights(grid, profile, variance)
    if method == "optimal":
        weight = optimal
    else:
        weight = extraction.best_aperture(profile, variance) if method == "aperture" else np.ones_like(profile)
    used = weight * pixels.good
    found = extraction.extract(grid, data, variance, profile, used)
    covariance = found.covariance
    for model in models:
        partner = None
        if own_sky and method != "optimal":
            # The sky was fitted to the pixels that are summed, so part of their noise cancels.
            best = optimal * pixels.good
            norms = ratio(found.norm, spread(grid.position, grid.height, grid.bins, best * profile))
            partner = 2 * best * sample(norms, grid.position) - used
        covariance = covariance + extraction.normalised(model.error_in(grid, used, partner), found.norm)
    under_star = ratio(spread(grid.position, grid.height, grid.bins, used * others), found.norm)
    covariance = covariance + [SKY_FLOOR**2 * under_star * np.roll(under_star, -lag) for lag in range(3)]
    return _flagged(pixels, found.flux, covariance, weight * profile, found.norm)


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
    cover = spread(grid.position, grid.height, grid.bins, weight * pixels.good)
    return _flagged(pixels, found.flux, covariance, weight, cover)


def _flagged(pixels: OrderPixels, flux: Array, covariance: Array, importance: Array, cover: Array) -> Found:
    """Flag the bins that lost most of their weight, by what took it, and all in which the source saturates."""
    where = (pixels.grid.position, pixels.grid.height, pixels.grid.bins)
    whole = spread(*where, importance)
    lost = (cover < LEAST_COVER * whole) | ~(covariance[0] > 0)
    quality = np.zeros(flux.size, np.uint8)
    present = np.bitwise_or.reduce(pixels.quality, axis=None)
    for flag in (Quality.BAD_PIXEL, Quality.COSMIC_RAY, Quality.SATURATED):
        if present & flag.value and (lost.any() or flag is Quality.SATURATED):
            share = ratio(spread(*where, importance * (pixels.quality & flag.value != 0)), whole)
            quality[share > 0.01 if flag is Quality.SATURATED else lost & (share > 0.2)] |= flag.value
    quality[(lost & (quality == 0)) | ~(covariance[0] > 0)] |= Quality.NO_DATA.value
    return Found(flux, covariance[0].clip(0), extraction.correlation(covariance), quality)
