"""The sky of one order, fitted beside the sources and around whatever else the pixels show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xshooter.algorithms.orders.first_look import Light, Scene
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.line_changes import line_sums, line_templates
from xshooter.algorithms.orders.off_trace_light import NONE, find_patches, within
from xshooter.algorithms.orders.sharpness import Spread
from xshooter.algorithms.orders.sky_spline import SkyModel
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.fields import Array
from xshooter.model.orders.odd_lines import PATCH_MARGIN, WIDEST_PATCH
from xshooter.model.orders.pixels import STAR_DOUBT, OrderPixels

SPOILS_SKY = 8  # standard deviations of an outlier for which the sky is fitted again
SPLINE_MISFIT = 0.004  # of a line's height in a pixel, so that the brightest line does not decide alone
ON_STAR = 0.2  # of a star's peak
PHOTONS_RULE = 3.0  # times the variance without light, from which photons make most of a pixel's noise
LEAST_BRIGHT = 1000  # such pixels in an order: they give their scatter to 4%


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


def fit_sky(pixels: OrderPixels, guess: Scene, spread: Spread, gradient: tuple[float, float]) -> SkyFit:
    """Outliers are flagged, and smooth patches of light stay but are kept out of the sky."""
    grid, pixels = pixels.grid, pixels.cleaned(guess, spread)
    scene = pixels.scene(guess.profiles, guess)
    data, weight, first = pixels.density - scene.starlight, pixels.weight(scene), scene.sky
    profile = scene.profiles[0] if scene.profiles else np.zeros_like(data)

    def fitted(spared: Array) -> tuple[SkyModel, Array]:
        model = SkyModel.fit(grid, data, weight * (pixels.good & ~_under(grid, spared)), profile, first, gradient)
        return model, model.on(grid)

    model, sky = fitted(NONE)
    pixels = pixels.cleaned(scene, spread, sky)
    lost = ~pixels.good
    if ((data[lost] - sky[lost]) ** 2 * weight[lost]).max(initial=0) > SPOILS_SKY**2:
        model, sky = fitted(NONE)
    patches = _patches(pixels, scene, sky)
    if patches.size:  # the sky has taken up part of their light, and hidden their skirts
        off_stars = np.all([each < ON_STAR * each.max() for each in scene.profiles], axis=0)
        scene = Scene(
            grid, pixels.density, weight * (pixels.good & ~(_under(grid, patches) & off_stars)), scene.profiles
        )
        data = pixels.density - scene.starlight
        patches = _patches(pixels, scene, fitted(patches)[1])
        model, sky = fitted(patches)
    lines = line_templates(Light(model.at_bins(), scene.sky.variance))
    star = scene.continuum
    trust = (pixels.good & ~within(grid, patches, PATCH_MARGIN)) / pixels.variance(sky + star)
    sums = line_sums(grid, lines, pixels.density - sky - star, trust, star, SPLINE_MISFIT)
    return SkyFit(pixels, model, patches, _scatter(pixels, scene, sky), lines, sums)


def _under(grid: PixelGrid, patches: Array) -> Array:
    return within(grid, patches[patches[:, 3] - patches[:, 2] < WIDEST_PATCH], PATCH_MARGIN)


def _patches(pixels: OrderPixels, scene: Scene, sky: Array) -> Array:
    light, doubt = scene.misfit(sky)
    # Without its core a star's flux is a guess, and its wings would pass for a patch.
    weight = (pixels.good & ~pixels.saturated_rows[:, None]) / pixels.variance(sky + scene.starlight)
    return find_patches(pixels.grid, pixels.density - light, weight, doubt)


def _scatter(pixels: OrderPixels, scene: Scene, sky: Array) -> dict[str, float]:
    """Of the pixels about the model, over their errors: of all, and of those off and on the stars."""
    rows, noise = slice(None, None, 5), pixels.variance(sky + scene.starlight)
    variance, star = noise[rows], scene.starlight[rows]
    pulls = (pixels.density[rows] - sky[rows] - star) / np.sqrt(variance + (STAR_DOUBT * star) ** 2)
    used = pixels.good[rows] & pixels.grid.within[rows]
    lit = scene.profiles[0][rows] > ON_STAR * scene.peaks[0] if scene.profiles else np.zeros_like(used)
    parts = {"residual_scatter": used, "sky_scatter": used & ~lit, "star_scatter": used & lit}
    figures = {name: robust_sigma(pulls[where]) for name, where in parts.items() if where.any()}
    return figures | _photon_scatter(pixels, sky + scene.starlight, noise)


def _photon_scatter(pixels: OrderPixels, light: Array, variance: Array) -> dict[str, float]:
    """Where photons make the noise, so that it tests the gain. From one row to the next a misfit hardly changes."""
    bright = pixels.good & pixels.grid.within & (light * pixels.grid.area > PHOTONS_RULE * pixels.floor[:, None])
    rows, columns = np.nonzero(bright[1:] & bright[:-1] & (np.diff(pixels.grid.start) == 0)[:, None])
    if rows.size < LEAST_BRIGHT or pixels.given_variance is not None:
        return {}
    here, there = ((rows[:: 1 + rows.size // 10000] + step, columns[:: 1 + rows.size // 10000]) for step in (0, 1))
    steps = (pixels.density[here] - light[here]) - (pixels.density[there] - light[there])
    return {
        "photon_scatter": robust_sigma(steps / np.sqrt(variance[here] + variance[there])),
        "photon_pixels": steps.size,
    }
