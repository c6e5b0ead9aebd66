"""Where the slit's image ends, and how sharply: the shift across the orders and the spectrograph's blur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xshooter.algorithms.orders.binning import moments, ratio, sample, stack_slit
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import running_mean
from xshooter.fields import Array

REACH = 1.2  # arcsec on either side of a nominal end in which the real one is looked for
CELL = 0.04  # arcsec
SLOPE_COST = 16  # in chi-square
BLURS = np.geomspace(0.06, 0.3, 9)  # arcsec, the pixel's width included


class SlitEnds(NamedTuple):
    """In arcsec. `blur` is the sigma of a Gaussian, without the pixel's own width."""

    shift: float
    error: float
    blur: float
    blur_error: float


def measure_ends(
    image: Array, quality: Array, grids: Sequence[PixelGrid], ends: tuple[float, float], read_noise: float
) -> SlitEnds:
    """From strips that reach REACH beyond the nominal `ends`, of orders that have room for that."""
    cells = np.arange(ends[0] - REACH, ends[1] + REACH, CELL)
    sums = [_stack(image, quality, grid, cells, ends, read_noise) for grid in grids]
    signal, weight, offset, _ = np.sum(sums, axis=0)[:, 0]
    slit, profile = cells + ratio(offset, weight), ratio(signal, weight)
    low, high = (_fit_end(side * (end - slit), profile, weight) for side, end in zip((-1, 1), ends, strict=True))
    shifts, errors, blurs = np.array([low[0], -high[0]]), np.array([low[1], high[1]]), np.array([low[2], high[2]])
    share = (errors**2 + 0.01**2) ** -1
    pixel = np.mean([grid.pixel_scale for grid in grids])
    blur = np.sqrt(max(np.average(blurs**2, weights=share) - (pixel**2 + CELL**2) / 12, 0.03**2))
    error = float(share.sum() ** -0.5)
    return SlitEnds(float(np.average(shifts, weights=share)), error, float(blur), 1.5 * error)


def _stack(
    image: Array, quality: Array, grid: PixelGrid, cells: Array, ends: tuple[float, float], read_noise: float
) -> Array:
    data, good = grid.cut(image), (grid.cut(quality, 1) == 0).astype(np.float32)
    inside = good * ((grid.slit > ends[0] + REACH) & (grid.slit < ends[1] - REACH))
    count, _, _, total, _ = moments(grid.position, grid.bins, inside, inside, data)
    level = ratio(total, count)
    # A level that holds the pixels' own noise would draw the window it was measured in.
    noise = read_noise / np.sqrt(count.max() + 1)
    level = np.maximum(np.where(level > 5 * noise, level, running_mean(level, count, 101)), noise)
    level = sample(level, grid.position)
    return stack_slit(grid.position, grid.slit, grid.bins, 1, cells, good / (read_noise**2 + level), level, data)


def _fit_end(depth: Array, profile: Array, weight: Array) -> tuple[float, float, float]:
    """How far inside its nominal place an end lies, the error of that, and its width. `depth` grows inwards."""
    near = (abs(depth) < REACH) & (weight > 0)
    if near.sum() < 40:
        return 0.0, np.inf, float(BLURS.mean())
    data = np.array([depth, profile, np.sqrt(weight)])[:, near]
    # A star's wing is too steep for the model over the whole reach: find the end roughly, then fit close to it.
    data[2] = (data[2] ** -2 + (0.03 * (data[1] - data[1].min())) ** 2) ** -0.5
    place, doubt, width = _best_step(data, np.arange(-0.9, 0.91, 0.06), BLURS)
    if doubt > 0.15:
        return place, doubt, width
    data = np.array([depth, profile, np.sqrt(weight)])[:, near & (abs(depth - place) < 0.75)]
    place, error, width = _best_step(data, place + np.linspace(-0.3, 0.3, 31), BLURS)
    if error < 0.02:
        place, error, width = _best_step(
            data, place + np.linspace(-0.04, 0.04, 17), width * np.geomspace(0.8, 1.25, 17)
        )
    return place, error, width


def _best_step(data: Array, places: Array, widths: Array) -> tuple[float, float, float]:
    """The likeliest place, its error and the width. The noise is judged from the residuals."""
    # A slope beside the step mimics a shift, so it must earn its place.
    cost = (data.shape[1] - 6) * np.log(_misfit(data, places, widths).clip(1e-30)) + SLOPE_COST * np.arange(3)[
        :, None, None
    ]
    likelihood = np.exp((cost.min() - cost) / 2).sum(axis=(0, 2))
    _, i, j = np.unravel_index(cost.argmin(), cost.shape)
    return float(places[i]), float(np.sqrt(np.average((places - places[i]) ** 2, weights=likelihood))), float(widths[j])


def _misfit(data: Array, places: Array, widths: Array) -> Array:
    """Chi-square of a floor plus a blurred step with a level, sloping or curved top: (top, place, width)."""
    depth, target, root = data[0], data[1] * data[2], data[2]
    inside = depth - places[:, None, None]
    step = ndtr(inside / widths[:, None])
    design = np.stack([np.ones_like(step), step, step * inside, step * inside**2], axis=-1) * root[:, None]
    normal, projected = design.swapaxes(-1, -2) @ design * (1 + 1e-9 * np.eye(4)), design.swapaxes(-1, -2) @ target
    chi2 = []
    for terms in (2, 3, 4):
        solution = np.linalg.solve(normal[..., :terms, :terms], projected[..., :terms, None])[..., 0]
        chi2.append(target @ target - (solution * projected[..., :terms]).sum(axis=-1) * (solution[..., 1] > 0))
    return np.array(chi2)
