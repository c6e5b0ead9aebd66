"""Smooth light that is neither sky nor star: emission lines that lie off the trace, or are wider than it."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import nearest_bin, ratio
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array

CELL, CELLS = 0.4, 31  # arcsec, half of a good seeing, and their number: enough to cover the slit
IMAGE_CELLS = 3  # that are summed along the slit: about a star's image
LENGTHS = (3, 9, 27)  # bins over which lines are sought: from the narrowest to 250 km/s or more
FOUND = 6.0  # standard deviations: an arm has a million places to try
PATCH_EDGE = 2.0  # standard deviations down to which a patch is followed
FAINTEST = 0.1  # of a patch's peak, at which it ends along the slit
LEAST_PIXELS = 4.0  # that must share a patch's light in effect; fewer are a cosmic ray
FLANKS = 2.0  # arcsec between two patches of one line, with the star's own core between them
LEAST_WEIGHT = 1e-3  # of the usual weight: where there is less, a running sum's rounding would pass for light

# A patch is a row of first bin, last bin, and lower and upper end along the slit in arcsec.
BINS, ENDS, PATCH_SIZE = slice(0, 2), slice(2, 4), 4
NO_PATCHES = np.zeros((0, PATCH_SIZE))
_WEIGHT, _SURE, _SIGNAL, _SUMS = range(4)  # what `_in_cells` sums, and how many those are


def find_patches(grid: PixelGrid, residual: Array, weight: Array, misfit: Array) -> Array:
    """The patches in which `residual` is surely positive.

    `misfit` bounds what the model may miss of the sky and the stars, and does not average down.
    """
    sums = _in_cells(grid.position, grid.slit, grid.bins, weight, residual - misfit, residual)
    if not any(_may_stand_out(sums[_WEIGHT], sums[_SURE], length) for length in LENGTHS):
        return NO_PATCHES
    sums = ndimage.convolve1d(sums, np.ones(IMAGE_CELLS, np.float32), axis=2, mode="constant")
    found = np.zeros(sums.shape[1:], bool)
    for length in LENGTHS:
        total, sure, signal = length * ndimage.uniform_filter1d(sums, length, axis=1, mode="constant")
        noise = np.sqrt(total.clip(LEAST_WEIGHT * np.median(total) + TINY))
        if (seeds := (sure > FOUND * noise) & ~ndimage.maximum_filter1d(found, length + 2, axis=0)).any():
            found |= ndimage.binary_propagation(seeds, mask=(signal + sure > 2 * PATCH_EDGE * noise) | seeds)
    if not found.any():
        return NO_PATCHES
    boxes = ndimage.find_objects(ndimage.label(found)[0])
    patches = np.array(
        [(bins.start - 2, bins.stop + 1, *_ends(sums[:, bins, cells], cells.start)) for bins, cells in boxes]
    )
    return joined(patches[[_is_real(residual, weight, misfit, within(grid, [patch])) for patch in patches]])


def joined(patches: Array) -> Array:
    """With those that share bins and lie close together along the slit made one, as the two flanks of a wide line."""
    first, last, low, high = patches.T[:, :, None]
    touch = (first <= last.T) & (last >= first.T) & (low < high.T + FLANKS) & (high + FLANKS > low.T)
    count, group = connected_components(touch) if patches.size else (0, None)
    signs = np.array([1, -1, 1, -1])
    return np.reshape([signs * (signs * patches[group == n]).min(axis=0) for n in range(count)], (-1, PATCH_SIZE))


def within(grid: PixelGrid, patches: Iterable[Iterable[float]], margin: float = 0.0) -> Array:
    """The pixels in these patches, or less than `margin` arcsec beside them."""
    inside = np.zeros(grid.position.shape, bool)
    reach = abs(grid.along[1]).max() * grid.width
    for first, last, low, high in patches:
        rows = slice(*np.searchsorted(grid.along[0], (first - reach - 1, last + reach + 1)))
        position, slit = grid.position[rows], grid.slit[rows]
        inside[rows] |= (
            (position > first - 0.5) & (position < last + 0.5) & (slit > low - margin) & (slit < high + margin)
        )
    return inside


def bins_of(patches: Array, bins: int) -> Array:
    """The bins that these patches touch."""
    first, last = patches[:, BINS].T[..., None]
    inside: Array = (np.arange(bins) >= first) & (np.arange(bins) <= last)
    return np.asarray(inside.any(axis=0))


def _ends(sums: Array, first: int) -> tuple[float, float]:
    """Along the slit, without the far wings, which a bright line shows over the whole of it."""
    light = ratio(sums[_SIGNAL], sums[_WEIGHT]).sum(axis=0)
    cells = first + np.flatnonzero(light >= min(FAINTEST * light.max(), light.max()))
    return (cells[0] - CELLS / 2) * CELL, (cells[-1] + 1 - CELLS / 2) * CELL


def _is_real(residual: Array, weight: Array, misfit: Array, inside: Array) -> bool:
    """Not a few pixels, nor one lobe of a bright line that is tilted otherwise than the slit."""
    power = weight[inside] * residual[inside].clip(0) ** 2
    excess = np.sum((residual - misfit / 2)[inside & (weight > 0)])
    return bool(excess > 0 and ratio(power.sum() ** 2, np.array(power @ power)) > LEAST_PIXELS)


@kernel
def _may_stand_out(weight: Array, sure: Array, length: int) -> bool:
    """A quick look for what `find_patches` seeks, which most orders lack. Arrays are over (bin, cell)."""
    bins, total, signal = len(weight), np.zeros(CELLS + 2), np.zeros(CELLS + 2)
    for k in range(bins + length // 2):
        for cell in range(CELLS if k < bins else 0):
            total[cell + 1] += weight[k, cell]
            signal[cell + 1] += sure[k, cell]
        for cell in range(CELLS if k >= length else 0):
            total[cell + 1] -= weight[k - length, cell]
            signal[cell + 1] -= sure[k - length, cell]
        found = False
        for cell in range(CELLS):
            light = signal[cell] + signal[cell + 1] + signal[cell + 2]
            variance = total[cell] + total[cell + 1] + total[cell + 2]
            found |= (light > 0) & (variance > 0) & (light * light > FOUND * FOUND * variance)
        if found:
            return True
    return False


@kernel
def _in_cells(position: Array, slit: Array, bins: int, weight: Array, sure: Array, signal: Array) -> Array:
    """The sums of the weights and of two weighted images, over (bin, cell)."""
    sums = np.zeros((_SUMS, bins, CELLS), np.float32)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            k, cell = nearest_bin(position[row, column]), int(slit[row, column] / CELL + CELLS / 2 + 1) - 1
            if 0 <= k < bins and 0 <= cell < CELLS:
                sums[_WEIGHT, k, cell] += weight[row, column]
                sums[_SURE, k, cell] += weight[row, column] * sure[row, column]
                sums[_SIGNAL, k, cell] += weight[row, column] * signal[row, column]
    return sums
