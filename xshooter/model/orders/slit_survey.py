"""What lies in the slit, from the profiles of an exposure's orders."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.binning import ratio, sample, stack_slit
from xshooter.algorithms.orders.sky_and_stars import CONTINUUM, SHARED, SkyAndStars, local_range
from xshooter.algorithms.orders.slit_profiles import CELLS, Profiles, Star, find_lines, find_stars
from xshooter.algorithms.orders.source_search import WELL_SEEN
from xshooter.algorithms.smoothing import running_median, steady
from xshooter.fields import Array
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.quality import Quality

STRONG_LINE = 2.0  # times the continuum, from which a line would outweigh it in the profile
LINE_NOISE = 3  # standard deviations more, so that a faint continuum's noise makes no lines
LINE_WINDOW = 5  # bins around such a bin that are left out with it: the line's flanks
CONTINUUM_NOISE = 3  # chi-square allowed for each block of the running median, of which noise alone gives about half
MOST_SATURATED = 0.9  # of an arm's rows: with more, too few would be left to find the star in
LINE_BINS = 12  # in a chunk that is searched for an emission line: about a narrow line's width
LINE_PIXEL = 3.0  # standard deviations that a pixel counts for at most in that search
CHUNK_SIGNAL = 60  # an order gets a chunk for each so much of signal to noise: fainter ones would show no shape
MOST_CHUNKS = 6  # in an order: twice what its parabolas need; more only cost time
NOISE_WINDOW = 101  # bins over which the noise is averaged that stands in for a flux below it
SKY_RANGE_PARTS = 6  # a pixel on a sky line scatters about its bin by one part in so many of the `local_range`


class SlitSurvey(NamedTuple):
    """The profiles with the mean light of each wavelength taken off, and the stars in them, brightest first."""

    profiles: Profiles
    stars: list[Star]

    @classmethod
    def of(cls, orders: Sequence[OrderPixels], span: tuple[float, float]) -> "SlitSurvey":
        profiles = Profiles.joined([_above_mean(pixels, n, 1) for n, pixels in enumerate(_unsaturated(orders))])
        return cls(profiles, find_stars(profiles, span))

    @property
    def level(self) -> float:
        """Of all the light in the slit, in the unit of a star's height."""
        return self.profiles.mean_level


def line_position(orders: Sequence[OrderPixels]) -> float | None:
    """Where emission lines lie in the slit, if any do. A line has many bright pixels, a faint cosmic ray few."""
    parts = [
        _above_mean(pixels, index, pixels.grid.bins // LINE_BINS, LINE_PIXEL) for index, pixels in enumerate(orders)
    ]
    return find_lines(Profiles.joined(parts))


def star_profiles(pixels: OrderPixels, index: int, sources: SkyAndStars) -> Profiles:
    """The starlight over the star's spectrum, in as many chunks as the signal affords."""
    star, position = sources.stars[0], pixels.grid.position
    flux, weight = steady(*star), pixels.good
    continuum = running_median(star.values, CONTINUUM)
    if np.sum(continuum.clip(0) ** 2 / star.variance) > WELL_SEEN**2 + flux.size / CONTINUUM * CONTINUUM_NOISE:
        # Emission lines need not lie as the continuum does, and would outweigh it.
        strong = flux > STRONG_LINE * continuum + LINE_NOISE * np.sqrt(star.variance)
        lines = ndimage.maximum_filter1d(strong, LINE_WINDOW)
        flux, weight = np.where(lines, continuum, flux), weight & (sample(lines, position) == 0)
    chunks = int(np.clip(np.sqrt(np.sum(flux**2 / star.variance)) / CHUNK_SIGNAL, 1, MOST_CHUNKS))
    flux = np.maximum(flux, np.sqrt(ndimage.uniform_filter1d(star.variance, NOISE_WINDOW).clip(0)))
    level = sample(flux, position)
    sky = float(np.sum(sources.sky.values * flux / star.variance) / np.sum(flux**2 / star.variance))
    variance = pixels.variance(sources.sky_image + sources.starlight) + sample(_line_variance(sources), position)
    data = pixels.density - sample(sources.sky.values, position)
    return _stack(pixels, index, chunks, weight / variance, level, data, sky)


def _line_variance(sources: SkyAndStars) -> Array:
    """Of the pixels about their bin, on the sky's lines."""
    return (local_range(sources.sky.values) / SKY_RANGE_PARTS) ** 2


def _unsaturated(orders: Sequence[OrderPixels]) -> Sequence[OrderPixels]:
    """Without the rows in which a star saturates, if enough others are left: its flat top would pass for two stars."""
    spoilt = [pixels.saturated_rows for pixels in orders]
    if not 0 < np.concatenate(spoilt).mean() < MOST_SATURATED:
        return orders
    return [
        replace(pixels, quality=pixels.quality | rows[:, None] * np.uint8(Quality.NO_DATA))
        for pixels, rows in zip(orders, spoilt, strict=True)
    ]


def _above_mean(pixels: OrderPixels, index: int, chunks: int, limit: float | None = None) -> Profiles:
    """With a `limit`, no pixel counts for more than so many standard deviations."""
    # A saturated core is too low, but a hole there would part the star in two.
    pixels = replace(pixels, quality=pixels.quality & ~np.uint8(Quality.SATURATED))
    sources, position = pixels.sky_and_stars(), pixels.grid.position
    # One weight for the whole slit at each wavelength: the star's own noise would weigh it out of sight.
    noise = sources.sky.variance * pixels.grid.width / SHARED + _line_variance(sources)
    weight = pixels.good * sample(1 / noise, position)
    level = float(np.average(sources.sky.values, weights=1 / noise))
    data = pixels.density - sample(sources.sky.values, position)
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
