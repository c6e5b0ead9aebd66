"""The detector's own pixels in one order, and their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.binning import sample
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.scene import Light, outliers, separate, unresolved
from xshooter.algorithms.smoothing import steady
from xshooter.fields import Array, stored
from xshooter.model.quality import Quality

STAR_DOUBT = (
    0.03  # of a star's light in a pixel: what its profile may miss, so that a bright one is kept out of the sky
)
OUTLIER = 4.5  # standard deviations


class Scene(NamedTuple):
    """What an order shows: its sky and stars bin by bin, and the same at each pixel, per bin and arcsec."""

    sky: Light
    stars: list[Light]
    sky_image: Array
    star_images: list[Array]

    @property
    def starlight(self) -> Array:
        return sum(self.star_images[1:], self.star_images[0]) if self.stars else np.zeros_like(self.sky_image)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderPixels:
    """Over (row, column) of a strip. Nothing has been resampled, so the pixels' errors are independent."""

    grid: PixelGrid = stored("where the pixels lie")
    counts: Array = stored("flat-fielded, with the sky in and the background out", "electron")
    quality: Array = stored("0 for a pixel to trust, else bits: 1 no data, 2 bad, 4 cosmic ray, 8 saturated")
    floor: Array = stored("variance of a pixel without light, in each row", "electron2")
    flat_error: Array = stored("relative error of the flat in each row")
    given_variance: Array | None = stored(
        "of each pixel, where it does not follow from its light", "electron2", default=None
    )

    @cached_property
    def density(self) -> Array:
        """Electrons per bin and arcsec of slit: the unit of everything that is fitted to the pixels."""
        return self.counts / self.grid.area

    @cached_property
    def good(self) -> Array:
        return self.quality == 0

    def variance(self, light: Array) -> Array:
        """Of `density`, where this light is expected. A pixel's own value would bias the weights."""
        area = self.grid.area
        if self.given_variance is not None:
            return self.given_variance / area**2
        light = np.maximum(light, 0)
        return self.floor[:, None] / area**2 + light * (1 / area + light * self.flat_error[:, None] ** 2)

    def weight(self, sky: Array, starlight: Array) -> Array:
        """For fitting the sky beside a star."""
        return self.good / (self.variance(sky + starlight) + (np.float32(STAR_DOUBT) * starlight) ** 2)

    def scene(self, profiles: tuple[Array, ...] = (), guess: Scene | None = None) -> Scene:
        """Tell the sky from stars of these profiles. The weights come from `guess`, else from a fit without any."""
        if guess is None:
            plain = separate(self.grid, self.density, self.good.astype(np.float32), profiles)
            guess = self._drawn([light._replace(variance=self._noise_of(light, plain[0])) for light in plain], profiles)
        weight = self.weight(guess.sky_image, guess.starlight)
        return self._drawn(separate(self.grid, self.density, weight, profiles), profiles)

    def cleaned(self, scene: Scene, profiles: tuple[Array, ...]) -> "OrderPixels":
        """With the pixels flagged that the scene cannot explain, and the sharp features freed that it can."""
        stars = [
            sample(star.values, self.grid.position) * shape for star, shape in zip(scene.stars, profiles, strict=True)
        ]
        light = sample(scene.sky.values, self.grid.position) + sum(stars)
        doubt = unresolved(scene.sky.values, self.grid) + np.float32(0.03) * abs(light)
        for star, image, profile in zip(scene.stars, stars, profiles, strict=True):
            doubt += np.float32(0.05) * abs(image) + profile * unresolved(_significant(star), self.grid)
        variance = self.variance(scene.sky_image + scene.starlight)
        deviation = (self.density - light) / np.sqrt(variance + (doubt / 2) ** 2)
        bright, dark = outliers(deviation * (self.good & self.grid.within), OUTLIER)
        quality = self.quality | bright * np.uint8(Quality.COSMIC_RAY) | dark * np.uint8(Quality.BAD_PIXEL)
        quality[(self.quality == Quality.COSMIC_RAY.value) & (deviation < 2) & (light**2 > 400 * variance)] = 0
        return replace(self, quality=quality)

    def settled(self, profiles: tuple[Array, ...]) -> "OrderPixels":
        """With the variance fixed at that of the light which is there now."""
        scene = self.scene(profiles)
        return replace(self, given_variance=self.variance(scene.sky_image + scene.starlight) * self.grid.area**2)

    def minus(self, other: "OrderPixels", scale: float) -> "OrderPixels":
        """Less `scale` times the same detector pixels of another exposure. Both must be `settled`."""
        assert self.given_variance is not None and other.given_variance is not None
        rows = self.grid.rows - other.grid.first_row
        inside = rows.clip(0, other.grid.start.size - 1)
        columns = (self.grid.start - other.grid.start[inside])[:, None] + np.arange(self.grid.width)
        there = (inside[:, None], columns.clip(0, other.grid.width - 1))
        missing = (rows != inside)[:, None] | (columns != there[1])
        return replace(
            self,
            counts=self.counts - np.float32(scale) * other.counts[there],
            given_variance=self.given_variance + np.float32(scale**2) * other.given_variance[there],
            quality=self.quality | other.quality[there] | missing * np.uint8(Quality.NO_DATA),
        )

    def _noise_of(self, light: Light, level: Light) -> Array:
        """The variance of a fit without weights."""
        rows = self.grid.along[0].clip(0, self.grid.bins - 1).astype(int)
        pixel = np.median(self.variance(level.values[rows, None].astype(np.float32)), axis=1)
        return light.variance * np.interp(np.arange(self.grid.bins), self.grid.along[0], pixel)

    def _drawn(self, lights: list[Light], profiles: tuple[Array, ...]) -> Scene:
        images = [sample(steady(*light), self.grid.position) for light in lights]
        return Scene(lights[0], lights[1:], images[0], [a * b for a, b in zip(images[1:], profiles, strict=True)])


def _significant(star: Light) -> Array:
    return steady(star.values, 4 * star.variance)
