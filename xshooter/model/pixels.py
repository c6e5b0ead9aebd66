"""The detector's own pixels in one order, and their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.scene import Scene, outliers, pixel_variance
from xshooter.algorithms.sky import SkyModel, gradient_sums
from xshooter.fields import Array, stored
from xshooter.model.quality import Quality

# What a profile may miss of a star's light in a pixel. It keeps a bright star out of the sky.
STAR_DOUBT = np.float32(0.03)
OUTLIER = 4.5  # standard deviations
SPOILS_SKY = 8  # standard deviations of an outlier for which the sky is fitted again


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
        return pixel_variance(light, self.floor / area[:, 0] ** 2, 1 / area[:, 0], self.flat_error)

    def weight(self, scene: Scene) -> Array:
        """For fitting the sky beside a star."""
        return self.good / (self.variance(scene.sky_image + scene.starlight) + (STAR_DOUBT * scene.starlight) ** 2)

    def scene(self, profiles: tuple[Array, ...] = (), guess: Scene | None = None) -> Scene:
        """Tell the sky from stars of these profiles, with weights from `guess` or from the rows on either side."""
        if guess is not None:
            return Scene(self.grid, self.density, self.weight(guess), profiles)
        if not profiles:  # the mean over the slit, whatever is in it
            return Scene(self.grid, self.density, self.good / self._row_variance(), profiles)
        light = self.density.copy()
        light[1:-1] = (self.density[:-2] + self.density[2:]) / 2
        return Scene(self.grid, self.density, self.good / (self.variance(light) + (STAR_DOUBT * light) ** 2), profiles)

    def cleaned(self, scene: Scene, sky: Array | None = None) -> "OrderPixels":
        """With the pixels flagged that the scene cannot explain, and the sharp features freed that it can.

        A fitted `sky` follows the lines closer than the scene's, so that less can hide on them.
        """
        expected = (scene.sky_image if sky is None else sky) + scene.starlight
        hit = self.quality == Quality.COSMIC_RAY.value
        variance = self.variance(expected)
        suspects = np.flatnonzero(((self.density - expected) ** 2 > 6 * variance) & self.good & self.grid.within | hit)
        (light, doubt), variance, hit = scene.at(suspects, sky), variance.ravel()[suspects], hit.ravel()[suspects]
        deviation = (self.density.ravel()[suspects] - light) / np.sqrt(variance + doubt**2)
        bright, dark = outliers(*np.divmod(suspects, self.grid.width), deviation * ~hit, OUTLIER)
        quality = self.quality.copy()
        quality.ravel()[suspects[bright]] = Quality.COSMIC_RAY.value
        quality.ravel()[suspects[dark]] = Quality.BAD_PIXEL.value
        quality.ravel()[suspects[hit & (deviation < 2) & (light**2 > 400 * variance)]] = 0
        return replace(self, quality=quality)

    def gradient_sums(self, scene: Scene) -> Array:
        return gradient_sums(scene, self.density, self.weight(scene))

    def fit_sky(self, guess: Scene, gradient: tuple[float, float]) -> tuple["OrderPixels", SkyModel]:
        """The pixels with their outliers flagged, and the sky that the others show."""
        pixels = self.cleaned(guess)
        scene = pixels.scene(guess.profiles, guess)
        data, weight = self.density - scene.starlight, pixels.weight(scene)
        profile = scene.profiles[0] if scene.profiles else np.zeros_like(data)
        model = SkyModel.fit(self.grid, data, weight, profile, scene.sky, gradient)
        sky = model.on(self.grid)
        pixels = pixels.cleaned(scene, sky)
        lost = ~pixels.good
        if ((data[lost] - sky[lost]) ** 2 * weight[lost]).max(initial=0) > SPOILS_SKY**2:
            model = SkyModel.fit(self.grid, data, weight * pixels.good, profile, scene.sky, gradient)
        return pixels, model

    def narrowed(self, columns: slice) -> "OrderPixels":
        """Only these columns of the strip."""
        given = self.given_variance
        return replace(
            self,
            grid=self.grid.narrowed(columns),
            counts=self.counts[:, columns].copy(),
            quality=self.quality[:, columns].copy(),
            given_variance=None if given is None else given[:, columns].copy(),
        )

    def settled(self, scene: Scene) -> "OrderPixels":
        """With the variance fixed at that of the light which is there now."""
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

    def _row_variance(self) -> Array:
        """Of a usual pixel in each row: (rows, 1)."""
        if self.given_variance is not None:
            return np.median(self.variance(self.density), axis=1, keepdims=True)
        return self.variance(self.density.sum(axis=1, keepdims=True) / np.float32(self.grid.width))
