"""Finding the stars in the slit, from profiles stacked along the orders."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import ratio
from xshooter.fields import Array

CELL = 0.08  # arcsec: half a pixel, which the slant of the orders samples
CELLS = (np.arange(192) - 95.5) * CELL  # wider than the slit, so that a convolution does not wrap round
DETECTION = 7.0  # signal to noise of a star worth tracing: noise does not reach it in any place, width or wander
UNEVEN = 0.002  # of the light in the slit: bumps that an imperfect illumination leaves
UNEVEN_END = 0.02  # the same at the slit's ends, which move with the flexure
END_CELLS = 5  # from an end, that count as such
FAINTEST_COMPANION = 0.02  # of the brightest star; a fainter one hardly touches the sky

# The baseline under the stars
STEEPEST = 0.01  # per arcsec, of a gradient in the sky: a steeper one is a source's wing
SLOPE_CELLS = 12  # an arcsec: most steps this short miss a star, and its two flanks cancel in their median
BASELINE_PERCENTILE = 30  # of a chunk's cells: on the sky even if stars fill half of the slit

# The matched filters
FWHMS = (0.5, 0.8, 1.3, 2.0, 3.0)  # arcsec: every seeing, in steps that lose little signal to noise
WANDER_FWHM = 0.8  # arcsec: a good seeing, since a sharp filter tells wanders apart best
SEARCH_FWHM = 1.0  # arcsec: a usual seeing, for a source too faint to show its own
LEAST_OVERLAP = 0.3  # of the most weight under a filter: with less, it hangs off the slit's end
WANDERS = np.arange(-2, 2.01, 0.1)  # arcsec per unit of refraction: as far as a trace goes without the corrector
WANDER_PRIOR = 0.4  # in the same unit: noise alone must not choose a large one
LINE_SEEN = 6  # standard deviations in one short chunk, of which an arm has thousands
LINES_FOUND = 10  # standard deviations of the lines at one place together: one strong line, or two or three that agree
SAME_PLACE = 0.5  # arcsec within which two lines agree: half of a usual seeing

# Peaks of the mean profile
SMOOTHING = 1.5  # cells, a Gaussian's sigma: less than the sharpest star's
SMOOTHED_VARIANCE = 0.19  # the sum of the squared weights of that filter
IN_SLIT = 0.2  # of the greatest weight: a cell with less lies beyond an end
PEAK_CELLS = 9  # over which a peak must be the highest: 0.3 arcsec either way, and closer stars show no dip
DIP_ERRORS, DIP_FLOORS = 6, 3  # times the noise and the unevenness that a dip between two stars must exceed
LEAST_FALL = 0.25  # of that, on a peak's far side, where the slit may end before it has fallen much
SKY_PERCENTILE = 15  # of the smoothed cells, from which a height is counted: below the wings even of a wide source
FWHM_LIMITS = (0.3, 8)  # arcsec: from the best seeing to most of the slit
WIDEST_HALF_WIDTH = 50  # cells: half of that, for a peak that nowhere falls to half its height
BRIGHTER = 0.1  # of a star's height: cells that much above its peak belong to another
PEAK_SHIFT = 3  # cells by which a filter's best place may lie from the peak's, through noise


class Profiles(NamedTuple):
    """Profiles along the slit, over (chunk of an order, cell), and what is known of each chunk."""

    values: Array
    weight: Array
    offset: Array  # of a cell's pixels from its middle, in arcsec
    wavelength: Array
    order: Array  # counted from 0
    phase: Array  # from -1 to 1 along the order
    pixel: Array  # arcsec
    level: Array  # of all light in the slit, in the unit of the values

    @property
    def mean_level(self) -> float:
        """Over the chunks, by their weight."""
        return float(np.average(self.level, weights=self.weight.sum(axis=1) + TINY))

    @classmethod
    def joined(cls, parts: "list[Profiles]") -> "Profiles":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Star(NamedTuple):
    position: float  # arcsec, at refraction 0
    wander: float  # arcsec per unit of refraction
    fwhm: float
    height: float  # of its peak, in the unit of the profiles
    signal_to_noise: float


def refraction(wavelength: Array, span: tuple[float, float]) -> Array:
    """How far the air displaces a wavelength, from -1 at the red end of `span` to 1 at the blue."""
    blue, red = span[0] ** -2.0, span[1] ** -2.0
    return (2 * wavelength**-2.0 - blue - red) / (blue - red)


def find_stars(profiles: Profiles, span: tuple[float, float]) -> list[Star]:
    """The brightest first. A trace may wander by 2 arcsec either way, as it does without the dispersion corrector."""
    refracted = refraction(profiles.wavelength, span)
    profiles = _levelled(profiles)
    wanders = WANDERS if np.ptp(refracted) > 0.5 else np.zeros(1)
    sums = [collapse(profiles, wander * refracted) for wander in wanders]
    merit = [
        significance(*each, WANDER_FWHM).max() ** 2 - (wander / WANDER_PRIOR) ** 2
        for each, wander in zip(sums, wanders, strict=True)
    ]
    best = int(np.argmax(merit))
    values, weight = sums[best]
    floor = UNEVEN * abs(profiles.mean_level)
    stars = [_describe(values, weight, cell, floor, float(wanders[best])) for cell in _peaks(values, weight, floor)]
    return sorted((star for star in stars if star.signal_to_noise > DETECTION), key=lambda star: -star.height)


def light_at(profiles: Profiles, places: Array) -> Array:
    """The significance of a star at each of a few places along the slit."""
    values, weight = collapse(_levelled(profiles), np.zeros(len(profiles.values)))
    return np.interp(places, CELLS, significance(values, weight, SEARCH_FWHM))


def find_lines(profiles: Profiles) -> float | None:
    """Where in the slit a source without continuum lies, from short chunks: two lines must agree, or one be strong."""
    found = significance(profiles.values, profiles.weight, SEARCH_FWHM)
    strength, place = found.max(axis=1), CELLS[found.argmax(axis=1)]
    strength, place = strength[strength > LINE_SEEN], place[strength > LINE_SEEN]
    agree = abs(place[:, None] - place) < SAME_PLACE
    support = agree @ strength**2
    if not support.size or support.max() < LINES_FOUND**2:
        return None
    return float(np.average(place, weights=agree[support.argmax()] * strength**2))


def _levelled(profiles: Profiles) -> Profiles:
    """On one level baseline: neither a gradient of the sky nor a step between orders may pass for a star."""
    values, weight = collapse(profiles, np.zeros(len(profiles.values)))
    known = weight > 0.5 * weight.max()
    slit, values, level = CELLS[known], values[known], max(profiles.mean_level, TINY)
    slopes = (values[SLOPE_CELLS:] - values[:-SLOPE_CELLS]) / (slit[SLOPE_CELLS:] - slit[:-SLOPE_CELLS])
    gradient = np.clip(np.median(slopes) / level, -STEEPEST, STEEPEST) if slopes.size else 0.0
    values = profiles.values - gradient * profiles.level[:, None] * CELLS
    baseline = [
        np.percentile(row[lit > 0], BASELINE_PERCENTILE) if lit.any() else 0
        for row, lit in zip(values, profiles.weight, strict=True)
    ]
    return profiles._replace(values=values - np.array(baseline)[:, None])


def collapse(profiles: Profiles, shifts: Array) -> tuple[Array, Array]:
    """The mean profile and its weight, with each chunk moved back by its shift in arcsec."""
    index = np.clip(np.arange(CELLS.size) + np.rint(shifts / CELL).astype(int)[:, None], 0, CELLS.size - 1)
    values, weight = (np.take_along_axis(each, index, axis=1) for each in (profiles.values, profiles.weight))
    return ratio((values * weight).sum(axis=0), weight.sum(axis=0)), weight.sum(axis=0)


def significance(values: Array, weight: Array, fwhm: float) -> Array:
    """Of a Gaussian above a sloping background, centred on each cell."""
    shape = _gaussians(fwhm)
    overlap, total = weight @ shape, weight.sum(axis=-1, keepdims=True)
    signal, variance = (weight * values) @ shape, weight @ shape**2
    for term in (np.ones_like(weight), CELLS - ratio((weight * CELLS).sum(axis=-1, keepdims=True), total)):
        norm, shared = (weight * term**2).sum(axis=-1, keepdims=True), (weight * term) @ shape
        signal = signal - shared * ratio((weight * term * values).sum(axis=-1, keepdims=True), norm)
        variance = variance - ratio(shared**2, norm)
    return ratio(signal, np.sqrt(variance.clip(0))) * (overlap > LEAST_OVERLAP * overlap.max(axis=-1)[..., None])


@cache
def _gaussians(fwhm: float) -> Array:
    return np.exp(-4 * np.log(2) * ((CELLS[:, None] - CELLS) / fwhm) ** 2)


def _smoothed(values: Array, weight: Array) -> tuple[Array, Array]:
    """The profile and its error; NaN beyond the slit."""
    total = ndimage.gaussian_filter1d(weight, SMOOTHING)
    total[total < IN_SLIT * total.max()] = 0
    smooth = ratio(ndimage.gaussian_filter1d(values * weight, SMOOTHING), total, np.nan)
    return smooth, np.sqrt(ratio(SMOOTHED_VARIANCE, total))


def _peaks(values: Array, weight: Array, floor: float) -> list[int]:
    """The highest cell, and every other maximum that a clear dip parts from the higher ground."""
    smooth, error = _smoothed(values, weight)
    if np.isnan(smooth).all():
        return []
    smooth = np.nan_to_num(smooth, nan=np.nanmin(smooth))
    top = int(smooth.argmax())
    peaks = [top]
    inside = ndimage.binary_erosion(error > 0, iterations=2)
    first, last = int(np.argmax(error > 0)), CELLS.size - int(np.argmax(error[::-1] > 0))
    for cell in np.flatnonzero((smooth == ndimage.maximum_filter1d(smooth, PEAK_CELLS)) & inside):
        before, after = (smooth[top:cell], smooth[cell:last]) if cell > top else (smooth[cell:top], smooth[first:cell])
        dip, fall = (smooth[cell] - side.min(initial=smooth[cell]) for side in (before, after))
        # A slope that rises to the slit's end has a dip too, but does not fall again.
        least = DIP_ERRORS * error[cell] + DIP_FLOORS * floor + FAINTEST_COMPANION * np.ptp(smooth)
        if dip > least and fall > LEAST_FALL * least:
            peaks.append(int(cell))
    return peaks


def _describe(values: Array, weight: Array, cell: int, floor: float, wander: float) -> Star:
    smooth, _ = _smoothed(values, weight)
    height = float(smooth[cell] - np.nanpercentile(smooth, SKY_PERCENTILE))
    low = np.flatnonzero(smooth < smooth[cell] - height / 2)
    half_widths = [abs(side - cell).min() for side in (low[low < cell], low[low > cell]) if side.size]
    fwhm = float(np.clip((2 * min(half_widths, default=WIDEST_HALF_WIDTH) - 1) * CELL, *FWHM_LIMITS))
    # Measured from the background around it, so that a brighter star does not hide it
    near = weight * (smooth < smooth[cell] + BRIGHTER * height)
    strength = max(
        significance(values, near, width)[cell - PEAK_SHIFT : cell + PEAK_SHIFT + 1].max() for width in FWHMS
    )
    floor *= UNEVEN_END / UNEVEN if np.isnan(smooth[max(cell - END_CELLS, 0) : cell + END_CELLS + 1]).any() else 1
    signal_to_noise = min(strength, height / floor if floor else np.inf)
    return Star(float(CELLS[cell]), wander, fwhm, height, float(signal_to_noise))
