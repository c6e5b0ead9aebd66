"""The pixels' response and the slit's illumination, from flats (paper, Sect. 5.4 and 5.5)."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import bin_means, ratio, sample, stack_slit
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.sky_and_stars import Light
from xshooter.algorithms.orders.sky_spline import SkyModel
from xshooter.algorithms.smoothing import bridge, robust_sigma, running_mean
from xshooter.fields import Array

SLIT = np.arange(-150, 151) * 0.04  # arcsec, at which illumination is tabulated
FRINGE_SPACING = 4500.0  # km/s between the break points of a lamp spectrum that must leave the fringes alone
LAMP_SPACING = 150.0  # km/s elsewhere: fine enough for the dichroic's dip
MOSTLY_SATURATED = 0.15  # of the slit: more than a hot pixel and its surroundings
FAINTEST_SHADOW = 0.025  # in the mean of 3 x 3 pixels: six times what their own scatter of about 1% leaves
LONGER_THAN_DUST = 101  # rows over which a column's own level is taken: a shadow is a small part of them
MUCH_STRAY_LIGHT = 0.03  # of the lamp's: from here to twice this, the error of its removal outgrows the chip's pattern
PATTERN_ROWS, PATTERN_COLUMNS = 45, 7  # over which that error is smooth

# The lamp's spectrum
READ_VARIANCE = 25  # electrons squared: a round figure, which only keeps the darkest pixels' weights in bounds
SIGNIFICANT = 5  # standard deviations of a blemish, a shadow or a lamp's line: under one in a million by chance
LEAST_COVER = 0.3  # of the most pixels in a bin: with fewer, its mean is of one end of the slit, and it is bridged
ODD_PIXEL = 0.2  # of the lamp's light, beyond the noise: more than fringes and the slit's illumination give
LARGEST_DEPARTURE = 0.3  # of a pixel from the lamp, where it is capped in a mean so that a dead one makes no patch
SHADOW_SIZE, PENUMBRA = 3, 5  # pixels on a side: of the mean that finds a shadow, and of what is left out around it
WIDEST_SHADOW = 0.5  # of the slit at one wavelength: dust covers less, a line of the air all of it
SPLINE_DEGREE = 3
LOST_WEIGHT = 1e-3  # of a saturated bin in the spline: next to none, but no stretch may be without data
LINE_WINDOW = 41  # bins whose median is no line of the lamp's: it takes up fringes, which must stay in the flat
LINE_WIDTH = 3  # bins over which a line is averaged to be found, and by which it is then widened on either side

# The slit's illumination and the response
PIXEL_SCATTER = 0.01  # of the response: bright pixels show the illumination no better than this
LEAST_SLIT_WEIGHT = 0.2  # of the greatest: a place with less lies at the slit's end, and takes its neighbour's value
COLUMN_STEP, ROW_STEP = 8, 5  # between the pixels that are sampled for a median, to save time
LEAST_WEIGHT = 1e-3  # electrons, to divide by
FRINGE_ROWS = 9  # over which fringes are averaged: a small part of their period
LARGEST_FRINGE = 0.05  # where a pixel is capped in that mean, so that a blemish does not spread along its column
FRINGE_LIGHT = 1e3  # electrons from which a pixel counts in it: the mean of fainter ones is noisier than 1%
LEAST_SCATTER = 0.002  # of the response: no CCD is more even, though a noisy flat can make it seem so
DEAD = 0.4  # departure from 1 beyond which a pixel is flagged, not divided


class LampOrder(NamedTuple):
    """One order of a flat, over (row, column), in electrons."""

    counts: Array
    good: Array
    lamp: Array  # what the lamp's spectrum alone would put in each pixel
    saturated: Array  # the pixels that it tells nothing of, for that reason


def divide_lamp(
    grid: PixelGrid, counts: Array, good: Array, spacing: float | None, saturated: Array | None = None
) -> LampOrder:
    """Find the lamp's spectrum: a spline with break points every `spacing` bins plus its narrow lines.

    Without a `spacing`, take it bin by bin, as a spectrum full of lines needs. `saturated` pixels do not count.
    """
    density, dust = counts / grid.area, np.zeros(good.shape, bool)
    saturated, lost = _lost_to_saturation(grid, good, saturated)
    good = good & ~saturated
    for again in (False, True):
        weight = (good & ~dust).astype(np.float32)
        spectrum, count = bin_means(grid.position, grid.bins, weight, density)
        spectrum = bridge(spectrum, count > LEAST_COVER * count.max())
        if again and spacing:
            spectrum = _smooth_lamp(spectrum, spacing, lost)
        lamp = sample(spectrum, grid.position) * grid.area
        if not again:  # neither a dead pixel nor a grain of dust must pass for a line of the lamp
            dust = _shadows(counts, lamp, good)
            good = good & (abs(counts - lamp) < ODD_PIXEL * lamp + SIGNIFICANT * np.sqrt(abs(lamp) + READ_VARIANCE))
    return LampOrder(counts, good & grid.within, lamp, saturated)


def with_resolved_lines(grid: PixelGrid, order: LampOrder, scatter: float) -> LampOrder:
    """For a lamp whose spectrum has narrow lines of the air, on pixels whose response has this `scatter`.

    Bins are too coarse for a tilted line, so the spectrum is fitted to the pixels themselves, as the sky's is.
    """
    density, level = order.counts / grid.area, order.lamp.clip(0) / grid.area
    variance = (scatter * level) ** 2 + (level + READ_VARIANCE / grid.area) / grid.area
    weight = (order.good & ~_without_lines(grid, _shadows(order.counts, order.lamp, order.good, scatter))) / variance
    spectrum, total = bin_means(grid.position, grid.bins, weight.astype(np.float32), density)
    if not (known := total > 0).any():
        return order
    guess = Light(bridge(spectrum, known), 1 / bridge(total, known))
    model = SkyModel.fit(grid, density, weight.astype(np.float32), np.zeros_like(density), guess)
    return order._replace(lamp=model.on(grid) * grid.area)


def _without_lines(grid: PixelGrid, shadows: Array) -> Array:
    """Those that leave most of the slit lit. A deep line is darker than its bins, and so passes for a shadow too."""
    if not shadows.any():
        return shadows
    share, _ = bin_means(grid.position, grid.bins, grid.within.astype(np.float32), shadows.astype(np.float32))
    lines = ndimage.binary_dilation(share > WIDEST_SHADOW, iterations=LINE_WIDTH)
    return shadows & (sample(lines.astype(float), grid.position) == 0)


def _shadows(counts: Array, lamp: Array, good: Array, scatter: float = PIXEL_SCATTER) -> Array:
    """Patches that are darker than the rest of the slit at their wavelength, and than their column elsewhere."""
    level = lamp.clip(0) + np.float32(READ_VARIANCE)
    departure = ((counts - lamp) / level).clip(-LARGEST_DEPARTURE, LARGEST_DEPARTURE)
    patch = ndimage.uniform_filter((departure * good).astype(np.float32), SHADOW_SIZE)
    patch -= ndimage.uniform_filter1d(patch, LONGER_THAN_DUST, axis=0)
    limit = np.maximum(FAINTEST_SHADOW * (scatter / PIXEL_SCATTER), SIGNIFICANT / SHADOW_SIZE / np.sqrt(level))
    dark = patch < -limit
    return ndimage.maximum_filter(dark, PENUMBRA) if dark.any() else dark


def without_stray_light(response: Array, known: Array, stray: Array) -> Array:
    """A response less its large-scale pattern, in rows whose `stray` light, over the lamp's, could have made that."""
    share = np.clip(stray / MUCH_STRAY_LIGHT - 1, 0, 1).astype(np.float32)[:, None]
    if not share.any():
        return response
    weight = (known & (response > 0)).astype(np.float32)
    departure = (response - 1).clip(-LARGEST_DEPARTURE, LARGEST_DEPARTURE)
    pattern = running_mean(departure, weight, PATTERN_COLUMNS).astype(np.float32)
    # A median along the order, which passes over dust
    pattern = np.transpose([ndimage.median_filter(column, PATTERN_ROWS) for column in pattern.T])
    return response / (1 + share * pattern)


def _lost_to_saturation(grid: PixelGrid, good: Array, saturated: Array | None) -> tuple[Array, Array]:
    """Masks of pixels and of bins. Where much of the slit is saturated, the rest is its dim part, and goes as well."""
    if saturated is None or not saturated.any():
        return np.zeros(good.shape, bool), np.zeros(grid.bins, bool)
    weight = (good | saturated).astype(np.float32)
    share, _ = bin_means(grid.position, grid.bins, weight, saturated.astype(np.float32))
    lost = share > MOSTLY_SATURATED
    return saturated | (sample(lost.astype(float), grid.position) > 0), lost


def _smooth_lamp(spectrum: Array, spacing: float, lost: Array) -> Array:
    from scipy.interpolate import make_lsq_spline  # half a second to import, which a run without flats is spared

    x, level = np.arange(spectrum.size), np.log(spectrum.clip(1))
    knots = np.linspace(0, x[-1], max(int(x[-1] / spacing), 1) + 1)
    knots, weight = np.pad(knots, SPLINE_DEGREE, mode="edge"), np.where(lost, LOST_WEIGHT, 1)
    smooth = make_lsq_spline(x, level, knots, SPLINE_DEGREE, w=weight, method="norm-eq")(x)
    level = np.where(lost, smooth, level)
    narrow = level - smooth - ndimage.median_filter(level - smooth, LINE_WINDOW)
    blunt = ndimage.uniform_filter1d(narrow, LINE_WIDTH)
    lines = ndimage.binary_dilation(abs(blunt) > SIGNIFICANT * robust_sigma(blunt), iterations=LINE_WIDTH)
    return np.exp(smooth + narrow * lines)


def slit_sums(grid: PixelGrid, order: LampOrder) -> Array:
    """What `slit_function` needs of one order."""
    weight = order.good / (order.lamp.clip(0) + READ_VARIANCE + (PIXEL_SCATTER * order.lamp) ** 2)
    return stack_slit(grid.position, grid.slit, grid.bins, 1, SLIT, weight, order.lamp, order.counts)[:2, 0]


def slit_function(orders: list[Array]) -> Array:
    """The relative illumination at each of SLIT, from the `slit_sums` of all orders."""
    signal, weight = np.sum(orders, axis=0)
    known = weight > LEAST_SLIT_WEIGHT * weight.max()
    values = bridge(ratio(signal, weight), known)
    return values / values[known].mean()


def illumination_at(function: Array, slit: Array) -> Array:
    return sample(function, (slit - np.float32(SLIT[0])) / np.float32(SLIT[1] - SLIT[0]))


def pixel_response(lamps: list[tuple[LampOrder, int]], illumination: Array, read_noise: float) -> tuple[Array, Array]:
    """The response of each pixel, 0 where it is dead, and the relative error that it leaves in each row.

    `lamps` holds each lamp's order and number of frames. Where the flat is noisier than the pixels differ, the
    response is drawn towards 1.
    """
    signal, weight = np.zeros_like(illumination), np.zeros_like(illumination)
    for order, frames in lamps:
        expected = order.lamp.clip(0) * illumination
        share = expected * np.float32(frames) / (expected + np.float32(read_noise**2)) * ~order.saturated
        signal += share * (order.counts - expected)
        weight += share * expected
    excess, row_weight = ratio(signal, weight), np.median(weight[:, ::COLUMN_STEP], axis=1)
    bright = (row_weight >= np.median(row_weight)) & (row_weight > 0)
    good = np.logical_or.reduce([order.good for order, _ in lamps])
    noise = float(np.mean(1 / row_weight[bright].clip(LEAST_WEIGHT)))
    # Fringes change little from one row to the next, so they stand out of any noise and are kept whole.
    fringes = excess.clip(-LARGEST_FRINGE, LARGEST_FRINGE) * (weight > FRINGE_LIGHT)
    smooth = ndimage.uniform_filter1d(fringes, FRINGE_ROWS, axis=0)
    fine = excess - smooth
    scatter = robust_sigma(fine[bright][::ROW_STEP][good[bright][::ROW_STEP]])
    differences = max(scatter**2 - noise, LEAST_SCATTER**2)
    blemish = fine**2 * weight > SIGNIFICANT**2 * (1 + differences * weight)
    response = 1 + np.where(blemish, excess, smooth + fine * (differences * weight / (1 + differences * weight)))
    response[blemish & (abs(excess) > DEAD)] = 0
    return response, np.sqrt(differences / (1 + differences * row_weight))


def divide_response(image: Array, quality: Array, excess: Array, dead: int) -> None:
    """Divide by 1 + excess in place, and set the bit `dead` where that is 0."""
    # Numba has no float16, but a table of all its values is faster than NumPy's conversion anyway.
    table = np.arange(np.iinfo(np.uint16).max + 1, dtype=np.uint16).view(np.float16).astype(np.float32)
    _divide(image, quality, excess.astype(np.float16, copy=False).view(np.uint16), table, np.uint8(dead))


@kernel
def _divide(image: Array, quality: Array, codes: Array, table: Array, dead: int) -> None:
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            response = 1 + table[codes[y, x]]
            if response > 0:
                image[y, x] /= response
            else:
                quality[y, x] |= dead
