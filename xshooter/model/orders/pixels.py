"""The detector's own pixels in one order, and their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.sharpness import Spread, is_smooth, outliers
from xshooter.algorithms.orders.sky_and_stars import SkyAndStars, pixel_variance, pixel_weights
from xshooter.algorithms.orders.sky_gradient import gradient_sums
from xshooter.fields import Array, stored
from xshooter.model.quality import Quality

# What a profile may miss of a star's light in a pixel. It keeps a bright star out of the sky.
STAR_MISFIT = np.float32(0.03)
OUTLIER = 4.5  # standard deviations: noise gets there in about one pixel of an order
SUSPECT = 6  # squared standard deviations from which a pixel is looked at: just under what one beside a hit needs
EXPLAINED = 2  # standard deviations above the model within which a flagged pixel is no cosmic ray after all
SATURATED_WINDOW = 11  # rows that share a wavelength along a tilted slit
BRIGHT_PIXEL = 20  # signal to noise from which a real line can have edges as sharp as a cosmic ray's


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
    revised: Array | None = stored(
        "flat index and former quality of each pixel whose flag the sky's fit changed: (2, pixels)", default=None
    )

    @cached_property
    def density(self) -> Array:
        """Electrons per bin and arcsec of slit: the unit of everything that is fitted to the pixels."""
        return self.counts / self.grid.area

    @cached_property
    def good(self) -> Array:
        return self.quality == 0

    @property
    def saturated_rows(self) -> Array:
        """Those with a saturated pixel, and those that share its wavelengths along a tilted slit."""
        return ndimage.maximum_filter1d((self.quality & Quality.SATURATED.value).any(axis=1), SATURATED_WINDOW)

    def variance(self, light: Array) -> Array:
        """Of `density`, where this light is expected. A pixel's own value would bias the weights."""
        if self.given_variance is not None:
            return self.given_variance / self.grid.area**2
        return pixel_variance(light, *self._noise_terms)

    @cached_property
    def _noise_terms(self) -> tuple[Array, ...]:
        area = self.grid.area[:, 0]
        return tuple(each.astype(np.float32) for each in (self.floor / area**2, 1 / area, self.flat_error))

    def weight(self, sources: SkyAndStars) -> Array:
        """For fitting the sky beside a star."""
        return self._weight(sources.sky_image, sources.starlight)

    def _weight(self, sky: Array, star: Array) -> Array:
        if self.given_variance is not None:
            return self.good / (self.variance(sky) + (STAR_MISFIT * star) ** 2)
        return pixel_weights(self.good, sky, star, STAR_MISFIT, *self._noise_terms)

    def sky_and_stars(self, profiles: tuple[Array, ...] = (), guess: SkyAndStars | None = None) -> SkyAndStars:
        """Tell the sky from stars of these profiles, with weights from `guess` or from the rows on either side."""
        if guess is not None:
            return SkyAndStars(self.grid, self.density, self.weight(guess), profiles)
        if not profiles:  # the mean over the slit, whatever is in it
            return SkyAndStars(self.grid, self.density, self.good / self._row_variance(), profiles)
        return SkyAndStars(self.grid, self.density, self._first_weight, profiles)

    @property
    def _first_weight(self) -> Array:
        """All the light is taken as a star's."""
        light = np.empty_like(self.density)
        np.add(self.density[:-2], self.density[2:], out=light[1:-1])
        light[1:-1] *= 0.5
        light[[0, -1]] = self.density[[0, -1]]
        return self._weight(np.zeros_like(light), light)

    def cleaned(self, sources: SkyAndStars, spread: Spread, sky: Array | None = None) -> "OrderPixels":
        """With the pixels flagged that `sources` cannot explain, unless the optics have `spread` their light.

        Sharp features that they can explain are freed. A fitted `sky` follows the lines closer than the bins do, so
        that less can hide on them.
        """
        under = sources.sky_image if sky is None else sky
        expected, was_hit = under + sources.starlight, self.quality == Quality.COSMIC_RAY.value
        noise, residual = self.variance(expected), self.density - expected
        suspects = np.flatnonzero((residual**2 > SUSPECT * noise) & self.good & self.grid.within | was_hit)
        (light, misfit), variance, hit = sources.at(suspects, sky), noise.ravel()[suspects], was_hit.ravel()[suspects]
        deviation = (self.density.ravel()[suspects] - light) / np.sqrt(variance + misfit**2)
        lines, own_noise = self.density - under - sources.continuum, np.maximum(noise, self.variance(self.density))
        smooth = is_smooth(self.grid, suspects, lines, residual, own_noise, self.good, spread)
        bright, dark = outliers(*np.divmod(suspects, self.grid.width), deviation * ~hit, smooth, OUTLIER)
        quality = self.quality.copy()
        quality.ravel()[suspects[bright]] = Quality.COSMIC_RAY.value
        quality.ravel()[suspects[dark]] = Quality.BAD_PIXEL.value
        quality.ravel()[suspects[hit & (deviation < EXPLAINED) & (light**2 > BRIGHT_PIXEL**2 * variance)]] = 0
        return replace(self, quality=quality)

    def flagged(self, quality: Array) -> "OrderPixels":
        """With these flags in place of its own, which `unrevised` brings back."""
        changed = np.flatnonzero(quality != self.quality)
        return replace(self, quality=quality, revised=np.array([changed, self.quality.ravel()[changed]], np.int32))

    def unrevised(self) -> "OrderPixels":
        """With the flags that it had before a sky and a star were fitted, so that another fit starts afresh."""
        if self.revised is None:
            return self
        quality = self.quality.copy()
        quality.ravel()[self.revised[0]] = self.revised[1]
        return replace(self, quality=quality, revised=None)

    def gradient_sums(self, sources: SkyAndStars) -> Array:
        return gradient_sums(sources, self.density, self.weight(sources))

    def narrowed(self, columns: slice) -> "OrderPixels":
        """Only these columns of the strip, with the same `density`: a grid takes its area from its own middle."""
        given, grid = self.given_variance, self.grid.narrowed(columns)
        scale = (grid.area / self.grid.area).astype(np.float32)
        return replace(
            self,
            grid=grid,
            counts=self.counts[:, columns] * scale,
            quality=self.quality[:, columns].copy(),
            given_variance=None if given is None else given[:, columns] * scale**2,
            revised=None,
        )

    def settled(self, sources: SkyAndStars) -> "OrderPixels":
        """With the variance fixed at that of the light which is there now."""
        return replace(self, given_variance=self.variance(sources.sky_image + sources.starlight) * self.grid.area**2)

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
            revised=None,
        )

    def _row_variance(self) -> Array:
        """Of a usual pixel in each row: (rows, 1)."""
        if self.given_variance is not None:
            return np.median(self.variance(self.density), axis=1, keepdims=True)
        return self.variance(self.density.sum(axis=1, keepdims=True) / np.float32(self.grid.width))
