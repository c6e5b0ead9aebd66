"""Where the slit's image ends, and how sharply: the shift across the orders and the spectrograph's blur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xshooter.algorithms.binning import moments, ratio, sample, stack_slit
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.smoothing import running_mean
from xshooter.fields import Array

REACH = 1.2  # arcsec on either side of a nominal end in which the real one is looked for
CELL = 0.04  # arcsec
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
    signal, weight, offset, _ = sum(_stack(image, quality, grid, cells, ends, read_noise) for grid in grids)[:, 0]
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
    count, _, _, total, _ = moments(grid.position, grid.height, grid.bins, inside, inside, data)
    level = ratio(total, count)
    # A level that holds the pixels' own noise would draw the window it was measured in.
    noise = read_noise / np.sqrt(count.max() + 1)
    level = np.maximum(np.where(level > 5 * noise, level, running_mean(level, count, 101)), noise)
    level = sample(level, grid.position)
    return stack_slit(grid.position, grid.slit, grid.bins, 1, cells, good / (read_noise**2 + level), level, data)


def _fit_end(depth: Array, profile: Array, weight: Array) -> tuple[float, float, float]:
    """How far inside its nominal place an end lies, the error of that, and its width. `depth` grows inwards."""
    near = (abs(depth) < REACH) & (weight > 0)
    if near.sum() < 20:
        return 0.0, np.inf, float(BLURS.mean())
    depth, profile = depth[near], profile[near]
    root = (1 / weight[near] + (0.01 * (profile - profile.min())) ** 2) ** -0.5
    places, widths = np.arange(-0.9, 0.91, 0.06), BLURS
    for _ in range(3):
        chi2 = _misfit(depth, profile, root, places, widths)
        i, j = np.unravel_index(chi2.argmin(), chi2.shape)
        if _ == 0:
            scale = max(chi2.min() / (depth.size - 6), 1)
            likelihood = np.exp((chi2.min() - chi2) / (2 * scale)).sum(axis=1)
            doubt = np.sqrt(np.average((places - places[i]) ** 2, weights=likelihood))
        place, width = places[i], widths[j]
        places = place + (places[1] - places[0]) * np.linspace(-1, 1, 9)
        widths = width * (widths[1] / widths[0]) ** np.linspace(-1, 1, 9)
    around = _misfit(depth, profile, root, place + np.array([-0.02, 0, 0.02]), np.array([width]))[:, 0]
    curvature = max(around[0] + around[2] - 2 * around[1], 1e-9) / (2 * 0.02**2)
    error = np.sqrt(max(around[1] / (depth.size - 6), 1) / curvature)
    return float(place), float(max(error, doubt if doubt > 0.06 else 0)), float(width)


def _misfit(depth: Array, profile: Array, root: Array, places: Array, widths: Array) -> Array:
    """Chi-square over (place, width) of a floor plus a blurred step; a star's wing may slope up from the step."""
    step = ndtr((depth - places[:, None, None]) / widths[:, None])
    design = np.stack([np.ones_like(step), step, step * depth, step * depth**2], axis=-1) * root[:, None]
    normal = design.swapaxes(-1, -2) @ design
    projected = design.swapaxes(-1, -2) @ (profile * root)
    solution = np.linalg.solve(normal * (1 + 1e-9 * np.eye(4)), projected[..., None])[..., 0]
    chi2 = np.sum((profile * root) ** 2) - (solution * projected).sum(axis=-1)
    at_end = solution[..., 1] + solution[..., 2] * places[:, None] + solution[..., 3] * places[:, None] ** 2
    return np.where(at_end > 0, chi2, np.sum((profile * root) ** 2))
