"""The pixels' response and the slit's illumination, from flats (paper, Sect. 5.4 and 5.5)."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import moments, ratio, sample, stack_slit
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import bridge, clipped_variance, robust_sigma, running_mean
from xshooter.fields import Array

SLIT = np.arange(-150, 151) * 0.04  # arcsec, at which illumination is tabulated
FRINGE_SPACING = 4500.0  # km/s between the break points of a lamp spectrum that must leave the fringes alone
LAMP_SPACING = 150.0  # km/s elsewhere: fine enough for the dichroic's dip
MOSTLY_SATURATED = 0.15  # of the slit: more than a hot pixel and its surroundings
FAINTEST_SHADOW = 0.025  # in the mean of 3 x 3 pixels: six times what their own scatter of about 1% leaves
LONGER_THAN_DUST = 101  # rows
MUCH_STRAY_LIGHT = 0.03  # of the lamp's: from here to twice this, the error of its removal outgrows the chip's pattern
PATTERN = (45, 7)  # rows and columns over which that error is smooth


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
        count, _, _, total, _ = moments(grid.position, grid.bins, weight, weight, density)
        spectrum = bridge(ratio(total, count), count > 0.3 * count.max())
        lamp = (
            sample(_smooth_lamp(spectrum, spacing, lost) if again and spacing else spectrum, grid.position) * grid.area
        )
        if not again:  # neither a dead pixel nor a grain of dust must pass for a line of the lamp
            dust = _shadows(counts, lamp, good)
            good = good & (abs(counts - lamp) < 0.2 * lamp + 5 * np.sqrt(abs(lamp) + 25))
    return LampOrder(counts, good & grid.within, lamp, saturated)


def _shadows(counts: Array, lamp: Array, good: Array) -> Array:
    """Patches that are darker than the rest of the slit at their wavelength, and than their column elsewhere."""
    level = lamp.clip(0) + np.float32(25)
    patch = ndimage.uniform_filter((((counts - lamp) / level).clip(-0.3, 0.3) * good).astype(np.float32), 3)
    patch -= ndimage.uniform_filter1d(patch, LONGER_THAN_DUST, axis=0)
    limit = np.maximum(FAINTEST_SHADOW, 5 / 3 / np.sqrt(level))
    return ndimage.maximum_filter(patch < -limit, 5)  # with the penumbra


def without_stray_light(response: Array, known: Array, stray: Array) -> Array:
    """A response less its large-scale pattern, in rows whose `stray` light, over the lamp's, could have made that."""
    share = np.clip(stray / MUCH_STRAY_LIGHT - 1, 0, 1).astype(np.float32)[:, None]
    if not share.any():
        return response
    weight = (known & (response > 0)).astype(np.float32)
    pattern = running_mean((response - 1).clip(-0.3, 0.3), weight, PATTERN[1]).astype(np.float32)
    # A median along the order, which passes over dust
    pattern = np.transpose([ndimage.median_filter(column, PATTERN[0]) for column in pattern.T])
    return response / (1 + share * pattern)


def _lost_to_saturation(grid: PixelGrid, good: Array, saturated: Array | None) -> tuple[Array, Array]:
    """Masks of pixels and of bins. Where much of the slit is saturated, the rest is its dim part, and goes as well."""
    if saturated is None or not saturated.any():
        return np.zeros(good.shape, bool), np.zeros(grid.bins, bool)
    weight = (good | saturated).astype(np.float32)
    count, _, _, total, _ = moments(grid.position, grid.bins, weight, weight, saturated.astype(np.float32))
    lost = ratio(total, count) > MOSTLY_SATURATED
    return saturated | (sample(lost.astype(float), grid.position) > 0), lost


def _smooth_lamp(spectrum: Array, spacing: float, lost: Array) -> Array:
    from scipy.interpolate import make_lsq_spline  # half a second to import, which a run without flats is spared

    x, level = np.arange(spectrum.size), np.log(spectrum.clip(1))
    knots = np.linspace(0, x[-1], max(int(x[-1] / spacing), 1) + 1)
    smooth = make_lsq_spline(x, level, np.pad(knots, 3, mode="edge"), w=np.where(lost, 1e-3, 1), method="norm-eq")(x)
    level = np.where(lost, smooth, level)
    narrow = level - smooth - ndimage.median_filter(level - smooth, 41)
    blunt = ndimage.uniform_filter1d(narrow, 3)
    lines = ndimage.binary_dilation(abs(blunt) > 5 * robust_sigma(blunt), iterations=3)
    return np.exp(smooth + narrow * lines)


def slit_sums(grid: PixelGrid, order: LampOrder) -> Array:
    """What `slit_function` needs of one order."""
    weight = order.good / (order.lamp.clip(0) + 25 + (0.01 * order.lamp) ** 2)
    return stack_slit(grid.position, grid.slit, grid.bins, 1, SLIT, weight, order.lamp, order.counts)[:2, 0]


def slit_function(orders: list[Array]) -> Array:
    """The relative illumination at each of SLIT, from the `slit_sums` of all orders."""
    sums = np.sum(orders, axis=0)
    known = sums[1] > 0.2 * sums[1].max()
    values = bridge(ratio(sums[0], sums[1]), known)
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
    excess, row_weight = ratio(signal, weight), np.median(weight[:, ::8], axis=1)
    bright = (row_weight >= np.median(row_weight)) & (row_weight > 0)
    good = np.logical_or.reduce([order.good for order, _ in lamps])
    noise = float(np.mean(1 / row_weight[bright].clip(1e-3)))
    # Fringes change little from one row to the next, so they stand out of any noise and are kept whole.
    smooth = ndimage.uniform_filter1d(excess.clip(-0.05, 0.05) * (weight > 1e3), 9, axis=0)
    fine = excess - smooth
    differences = max(robust_sigma(fine[bright][::5][good[bright][::5]]) ** 2 - noise, 0.002**2)
    blemish = fine**2 * weight > 25 * (1 + differences * weight)
    response = 1 + np.where(blemish, excess, smooth + fine * (differences * weight / (1 + differences * weight)))
    response[blemish & (abs(excess) > 0.4)] = 0
    return response, np.sqrt(differences / (1 + differences * row_weight))


def pair_gain(first: Array, second: Array, read_noise: float) -> tuple[float, float] | None:
    """Electrons per ADU and its error, from the same pixels of two flats in ADU above the bias."""
    mean = (first + second) / 2
    lit = (mean > max(100 * read_noise**2, 0.1 * np.percentile(mean[::7], 99))) & (np.maximum(first, second) < 50000)
    if lit.sum() < 1000:
        return None
    # In pieces, each with its own ratio: a lamp that warms changes its colour as well.
    pieces = zip(*(np.array_split(each[lit], max(lit.sum() // 20000, 1)) for each in (first, second)), strict=True)
    inverse = []
    for a, b in pieces:
        scale = a.sum(dtype=float) / b.sum(dtype=float)
        level = (a + scale * b) / 2 * (1 + scale)
        # From pixel to pixel along the slit, so that light which changed between the frames does not pass for noise
        scatter = clipped_variance(100 * np.diff((a - scale * b) / np.sqrt(level))) / 100**2 / 2
        inverse.append(scatter - read_noise**2 * (1 + scale**2) * np.mean(1 / level))
    mean_inverse = float(np.mean(inverse))
    return (1 / mean_inverse, float(np.sqrt(3 / lit.sum()) / mean_inverse)) if mean_inverse > 0 else None


def divide_response(image: Array, quality: Array, excess: Array, dead: int) -> None:
    """Divide by 1 + excess in place, and set the bit `dead` where that is 0."""
    # Numba has no float16, but a table of all its values is faster than NumPy's conversion anyway.
    table = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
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
