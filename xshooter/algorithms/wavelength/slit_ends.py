"""Where the slit's image ends, and how sharply: the shift across the orders and the spectrograph's blur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import bin_means, ratio, sample, stack_slit
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import running_mean
from xshooter.fields import Array

REACH = 1.2  # arcsec on either side of a nominal end in which the real one is looked for
CELL = 0.04  # arcsec: a quarter of a pixel, which the slant of the orders samples
BLURS = np.geomspace(0.06, 0.3, 9)  # arcsec, the pixel's width included
END_ERROR = 0.01  # arcsec: no end is known better, so that one does not decide alone
LEAST_BLUR = 0.03  # arcsec: what is left if noise makes an end seem sharper than the pixels allow
BLUR_ERROR = 1.5  # over the shift's error, roughly: a step shows its width less well than its place
CLEAR_LEVEL = 5  # standard deviations from which a bin's own level is used
LEVEL_WINDOW = 101  # bins over which a fainter one is averaged: a tenth of the noise is left

# The fit of one end, on ever finer grids. Places are in arcsec.
FEWEST_CELLS = 40  # of the 60 within reach: with fewer, one side of the step is missing
ROUGH_ERROR = 0.03  # of the light above the floor, at first, so that a star's wing does not decide
ROUGH_PLACES = np.arange(-0.9, 0.91, 0.06)  # in steps of the sharpest blur, with cells to spare on either side
FOUND = 0.15  # error of that place, a pixel, beyond which a closer look is pointless
CLOSE_REACH = 0.75  # from that place: past the widest blur, and short of most of a star's wing
CLOSE_PLACES = np.linspace(-0.3, 0.3, 31)  # twice that error either way
SHARP = 0.02  # error below which those steps limit the result
FINE_PLACES, FINE_WIDTHS = np.linspace(-0.04, 0.04, 17), np.geomspace(0.8, 1.25, 17)  # a step or two of the last grids
TOPS = (2, 3, 4)  # terms of the model with a level, a sloping and a curved top
PARAMETERS = max(TOPS) + 2  # with the place and the width
SLOPE_COST = 16  # chi-square that each further term must gain, 4 sigma: a slope beside the step mimics a shift
RIDGE = 1e-9  # share by which a diagonal is raised, for a step that lies beyond the cells


class SlitEnds(NamedTuple):
    """In arcsec. `blur` is the sigma of a Gaussian, without the pixel's own width."""

    shift: float
    error: float
    blur: float
    blur_error: float


class _Step(NamedTuple):
    """One end, in arcsec."""

    place: float  # inside its nominal one
    error: float
    width: float


class _Cells(NamedTuple):
    """The profile around one end."""

    depth: Array  # arcsec inwards
    light: Array
    root_weight: Array


def measure_ends(
    image: Array, quality: Array, grids: Sequence[PixelGrid], ends: tuple[float, float], read_noise: float
) -> SlitEnds:
    """From strips that reach REACH beyond the nominal `ends`, of orders that have room for that."""
    cells = np.arange(ends[0] - REACH, ends[1] + REACH, CELL)
    sums = [_stack(image, quality, grid, cells, ends, read_noise) for grid in grids]
    signal, weight, offset, _ = np.sum(sums, axis=0)[:, 0]
    slit, profile = cells + ratio(offset, weight), ratio(signal, weight)
    low, high = (_fit_end(side * (end - slit), profile, weight) for side, end in zip((-1, 1), ends, strict=True))
    shifts, blurs = np.array([low.place, -high.place]), np.array([low.width, high.width])
    share = (np.array([low.error, high.error]) ** 2 + END_ERROR**2) ** -1
    pixel = np.mean([grid.pixel_scale for grid in grids])
    blur = np.sqrt(max(np.average(blurs**2, weights=share) - (pixel**2 + CELL**2) / 12, LEAST_BLUR**2))
    error = float(share.sum() ** -0.5)
    return SlitEnds(float(np.average(shifts, weights=share)), error, float(blur), BLUR_ERROR * error)


def _stack(
    image: Array, quality: Array, grid: PixelGrid, cells: Array, ends: tuple[float, float], read_noise: float
) -> Array:
    data, good = grid.cut(image), (grid.cut(quality, 1) == 0).astype(np.float32)
    inside = good * ((grid.slit > ends[0] + REACH) & (grid.slit < ends[1] - REACH))
    level, count = bin_means(grid.position, grid.bins, inside, data)
    # A level that holds the pixels' own noise would draw the window it was measured in.
    noise = read_noise / np.sqrt(count.max() + 1)
    level = np.maximum(np.where(level > CLEAR_LEVEL * noise, level, running_mean(level, count, LEVEL_WINDOW)), noise)
    level = sample(level, grid.position)
    return stack_slit(grid.position, grid.slit, grid.bins, 1, cells, good / (read_noise**2 + level), level, data)


def _fit_end(depth: Array, profile: Array, weight: Array) -> _Step:
    """A star's wing is too steep for the model over the whole reach: find the end roughly, then fit close to it."""
    near = (abs(depth) < REACH) & (weight > 0)
    if near.sum() < FEWEST_CELLS:
        return _Step(0.0, np.inf, float(BLURS.mean()))
    cells = _Cells(depth[near], profile[near], np.sqrt(weight[near]))
    tolerant = (cells.root_weight**-2 + (ROUGH_ERROR * (cells.light - cells.light.min())) ** 2) ** -0.5
    step = _best_step(cells._replace(root_weight=tolerant), ROUGH_PLACES, BLURS)
    if step.error > FOUND:
        return step
    cells = _Cells(*(each[abs(cells.depth - step.place) < CLOSE_REACH] for each in cells))
    step = _best_step(cells, step.place + CLOSE_PLACES, BLURS)
    return _best_step(cells, step.place + FINE_PLACES, step.width * FINE_WIDTHS) if step.error < SHARP else step


def _best_step(cells: _Cells, places: Array, widths: Array) -> _Step:
    """The likeliest of these. The noise is judged from the residuals."""
    cost = (cells.depth.size - PARAMETERS) * np.log(_misfit(cells, places, widths).clip(TINY))
    cost += SLOPE_COST * np.arange(len(TOPS))[:, None, None]
    likelihood = np.exp((cost.min() - cost) / 2).sum(axis=(0, 2))
    _, i, j = np.unravel_index(cost.argmin(), cost.shape)
    error = np.sqrt(np.average((places - places[i]) ** 2, weights=likelihood))
    return _Step(float(places[i]), float(error), float(widths[j]))


def _misfit(cells: _Cells, places: Array, widths: Array) -> Array:
    """Chi-square of a floor plus a blurred step with a level, sloping or curved top: (top, place, width)."""
    depth, target, root = cells.depth, cells.light * cells.root_weight, cells.root_weight
    inside = depth - places[:, None, None]
    step = ndtr(inside / widths[:, None])
    design = np.stack([np.ones_like(step), step, step * inside, step * inside**2], axis=-1) * root[:, None]
    normal = design.swapaxes(-1, -2) @ design * (1 + RIDGE * np.eye(max(TOPS)))
    projected = design.swapaxes(-1, -2) @ target
    chi2 = []
    for terms in TOPS:
        solution = np.linalg.solve(normal[..., :terms, :terms], projected[..., :terms, None])[..., 0]
        chi2.append(target @ target - (solution * projected[..., :terms]).sum(axis=-1) * (solution[..., 1] > 0))
    return np.array(chi2)
