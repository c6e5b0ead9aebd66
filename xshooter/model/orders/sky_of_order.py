"""The sky of one order, fitted beside the sources and around whatever else the pixels show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.line_changes import NO_LINE_SUMS, line_sums, line_templates
from xshooter.algorithms.orders.off_trace_light import ENDS, NO_PATCHES, find_patches, within
from xshooter.algorithms.orders.sharpness import Spread
from xshooter.algorithms.orders.sky_and_stars import Light, SkyAndStars
from xshooter.algorithms.orders.sky_spline import SkyModel
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.fields import Array
from xshooter.model.orders.odd_lines import PATCH_MARGIN, WIDEST_PATCH
from xshooter.model.orders.pixels import STAR_MISFIT, OrderPixels

SPOILS_SKY = 8  # standard deviations of an outlier for which the sky is fitted again
SPLINE_MISFIT = 0.004  # of a line's height in a pixel, so that the brightest line does not decide alone
ON_STAR = 0.2  # of a star's peak: pixels above it hold most of its light
PHOTONS_RULE = 3.0  # times the variance without light, from which photons make most of a pixel's noise
LEVEL_LIGHT = 0.05  # relative change of the light from pixel to pixel, up to which a misfit of its shape is small
LEAST_BRIGHT = 1000  # such pixels in an order: they give their scatter to 4%
MOST_BRIGHT = 10000  # of them that are used: they give it to about 1%, and more only cost time
SCATTER_ROW_STEP = 5  # every fifth row still gives tens of thousands of pixels


class OrderSky(NamedTuple):
    """What an extraction must know of the sky."""

    models: Sequence[SkyModel]
    own: bool  # whether it was fitted to the order's own pixels
    patches: Array


class SkyFit(NamedTuple):
    pixels: OrderPixels  # with their outliers flagged
    model: SkyModel
    patches: Array
    figures: dict[str, Any]
    lines: Array  # its `line_templates`
    line_sums: Array  # what the pixels show of their changes along the slit


def fit_sky(
    pixels: OrderPixels, guess: SkyAndStars, spread: Spread, gradient: tuple[float, float], sharp: bool = False
) -> SkyFit:
    """Outliers are flagged, and smooth patches of light stay but are kept out of the sky.

    In `sharp` orders, lines and stars take only two or three pixels.
    """
    grid, pixels = pixels.grid, pixels.cleaned(guess, spread)
    sources = pixels.sky_and_stars(guess.profiles, guess)
    data, weight, first = pixels.density - sources.starlight, pixels.weight(sources), sources.sky
    profile = sources.profiles[0] if sources.profiles else np.zeros_like(data)

    def fitted(spared: Array) -> tuple[SkyModel, Array]:
        model = SkyModel.fit(grid, data, weight * (pixels.good & ~_under(grid, spared)), profile, first, gradient)
        return model, model.on(grid)

    model, sky = fitted(NO_PATCHES)
    pixels = pixels.cleaned(sources, spread, sky)
    lost = ~pixels.good
    if ((data[lost] - sky[lost]) ** 2 * weight[lost]).max(initial=0) > SPOILS_SKY**2:
        model, sky = fitted(NO_PATCHES)
    patches = _patches(pixels, sources, sky, sharp)
    if patches.size:  # the sky has taken up part of their light, and hidden their faint edges
        off_stars = np.all([each < ON_STAR * each.max() for each in sources.profiles], axis=0)
        sources = SkyAndStars(
            grid, pixels.density, weight * (pixels.good & ~(_under(grid, patches) & off_stars)), sources.profiles
        )
        data = pixels.density - sources.starlight
        patches = _patches(pixels, sources, fitted(patches)[1], sharp)
        model, sky = fitted(patches)
    lines = line_templates(Light(model.at_bins(), sources.sky.variance))
    figures = _scatter(pixels, sources, sky, sharp)
    if sharp and sources.stars:  # a bright sky's slope along the slit has gone into the first estimate of a faint star
        sources = SkyAndStars(grid, pixels.density - sky, weight * pixels.good, sources.profiles)
    return SkyFit(pixels, model, patches, figures, lines, _line_sums(pixels, lines, sky, sources.continuum, patches))


def _line_sums(pixels: OrderPixels, lines: Array, sky: Array, star: Array, patches: Array) -> Array:
    if not lines.any():
        return NO_LINE_SUMS
    light = sky + star
    weight = (pixels.good & ~within(pixels.grid, patches, PATCH_MARGIN)) / pixels.variance(light)
    return line_sums(pixels.grid, lines, pixels.density - light, weight, star, SPLINE_MISFIT)


def _under(grid: PixelGrid, patches: Array) -> Array:
    return within(grid, patches[np.ptp(patches[:, ENDS], axis=1) < WIDEST_PATCH], PATCH_MARGIN)


def _patches(pixels: OrderPixels, sources: SkyAndStars, sky: Array, sharp: bool) -> Array:
    light, misfit = sources.misfit(sky, sharp)
    # Without its core a star's flux is a guess, and its wings would pass for a patch.
    weight = (pixels.good & ~pixels.saturated_rows[:, None]) / pixels.variance(sky + sources.starlight)
    return find_patches(pixels.grid, pixels.density - light, weight, misfit)


def _scatter(pixels: OrderPixels, sources: SkyAndStars, sky: Array, sharp: bool) -> dict[str, float]:
    """Of the pixels about the model, over their errors: of all, and of those off and on the stars."""
    rows, noise = slice(None, None, SCATTER_ROW_STEP), pixels.variance(light := sky + sources.starlight)
    variance, star = noise[rows], sources.starlight[rows]
    pulls = (pixels.density[rows] - sky[rows] - star) / np.sqrt(variance + (STAR_MISFIT * star) ** 2)
    used = pixels.good[rows] & pixels.grid.within[rows]
    lit = sources.profiles[0][rows] > ON_STAR * sources.peaks[0] if sources.profiles else np.zeros_like(used)
    parts = {"residual_scatter": used, "sky_scatter": used & ~lit, "star_scatter": used & lit}
    figures = {name: robust_sigma(pulls[where]) for name, where in parts.items() if where.any()}
    return figures | _photon_scatter(pixels, light, noise, sharp)


def _photon_scatter(pixels: OrderPixels, light: Array, variance: Array, sharp: bool) -> dict[str, float]:
    """Where photons make the noise, so that it tests the gain. From one row to the next a misfit hardly changes."""
    bright = pixels.good & pixels.grid.within & (light * pixels.grid.area > PHOTONS_RULE * pixels.floor[:, None])
    if sharp:  # there it does, on the flanks of lines and of a slanting trace
        bright &= np.hypot(*np.gradient(light)) < LEVEL_LIGHT * light
    pairs = np.flatnonzero(bright[1:] & bright[:-1] & (np.diff(pixels.grid.start) == 0)[:, None])
    if pairs.size < LEAST_BRIGHT or pixels.given_variance is not None:
        return {}
    rows, columns = np.divmod(pairs[:: 1 + pairs.size // MOST_BRIGHT], pixels.grid.width)
    here, there = ((rows + step, columns) for step in (0, 1))
    steps = (pixels.density[here] - light[here]) - (pixels.density[there] - light[there])
    return {
        "photon_scatter": robust_sigma(steps / np.sqrt(variance[here] + variance[there])),
        "photon_pixels": steps.size,
    }
