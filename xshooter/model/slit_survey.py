"""What lies in the slit, from the profiles of an exposure's orders."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.binning import ratio, sample, stack_slit
from xshooter.algorithms.scene import SHARED, Scene, swing
from xshooter.algorithms.smoothing import steady
from xshooter.algorithms.stars import CELLS, Profiles, Star, find_lines, find_stars
from xshooter.fields import Array
from xshooter.model.pixels import OrderPixels
from xshooter.model.quality import Quality

LINE_BINS = 12  # in a chunk that is searched for an emission line


class SlitSurvey(NamedTuple):
    """The profiles with the mean light of each wavelength taken off, and the stars in them, brightest first."""

    profiles: Profiles
    stars: list[Star]

    @classmethod
    def of(cls, orders: Sequence[OrderPixels], span: tuple[float, float]) -> "SlitSurvey":
        profiles = Profiles.joined([_above_mean(pixels, index, 1) for index, pixels in enumerate(orders)])
        return cls(profiles, find_stars(profiles, span))

    @property
    def level(self) -> float:
        """Of all the light in the slit, in the unit of a star's height."""
        return float(np.average(self.profiles.level, weights=self.profiles.weight.sum(axis=1) + 1e-30))


def line_position(orders: Sequence[OrderPixels]) -> float | None:
    """Where emission lines lie in the slit, if any do. A line has many bright pixels, a faint cosmic ray few."""
    parts = [_above_mean(pixels, index, pixels.grid.bins // LINE_BINS, 3.0) for index, pixels in enumerate(orders)]
    return find_lines(Profiles.joined(parts))


def star_profiles(pixels: OrderPixels, index: int, scene: Scene) -> Profiles:
    """The starlight over the star's spectrum, in as many chunks as the signal affords."""
    star, position = scene.stars[0], pixels.grid.position
    flux = steady(*star)
    chunks = int(np.clip(np.sqrt(np.sum(flux**2 / star.variance)) / 60, 1, 6))
    flux = np.maximum(flux, np.sqrt(ndimage.uniform_filter1d(star.variance, 101).clip(0)))
    level, sky = (
        sample(flux, position),
        float(np.sum(scene.sky.values * flux / star.variance) / np.sum(flux**2 / star.variance)),
    )
    variance = pixels.variance(scene.sky_image + scene.starlight) + sample((swing(scene.sky.values) / 6) ** 2, position)
    data = pixels.density - sample(scene.sky.values, position)
    return _stack(pixels, index, chunks, pixels.good / variance, level, data, sky)


def _above_mean(pixels: OrderPixels, index: int, chunks: int, limit: float | None = None) -> Profiles:
    """With a `limit`, no pixel counts for more than so many standard deviations."""
    # A saturated core is too low, but a hole there would part the star in two.
    pixels = replace(pixels, quality=pixels.quality & ~np.uint8(Quality.SATURATED))
    scene, position = pixels.scene(), pixels.grid.position
    # One weight for the whole slit at each wavelength: the star's own noise would weigh it out of sight.
    noise = scene.sky.variance * pixels.grid.width / SHARED + (swing(scene.sky.values) / 6) ** 2
    weight = pixels.good * sample(1 / noise, position)
    level = float(np.average(scene.sky.values, weights=1 / noise))
    data = pixels.density - sample(scene.sky.values, position)
    if limit:
        data = np.minimum(data, sample(limit * np.sqrt(noise), position))
    return _stack(pixels, index, chunks, weight, np.ones_like(data), data, level)


def _stack(
    pixels: OrderPixels, index: int, chunks: int, weight: Array, level: Array, data: Array, mean: float
) -> Profiles:
    grid, one = pixels.grid, np.ones(chunks)
    signal, total, offset, place = stack_slit(grid.position, grid.slit, grid.bins, chunks, CELLS, weight, level, data)
    middle = ratio(place.sum(axis=1), total.sum(axis=1), grid.bins / 2)
    return Profiles(
        values=ratio(signal, total),
        weight=total,
        offset=ratio(offset, total),
        wavelength=grid.wavelength_at(middle),
        order=np.full(chunks, index),
        phase=2 * middle / grid.bins - 1,
        pixel=grid.pixel_scale * one,
        level=mean * one,
    )
