"""How the sky's lines change along the slit, beyond what the daytime frames foretell.

A small change of a line's strength, place or width adds a multiple of the line itself, of its slope or of its
curvature. Those multiples are measured in each cell of the slit, on all lines at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.binning import ratio
from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.grid import PixelGrid
from xshooter.algorithms.scene import Light
from xshooter.algorithms.smoothing import running_median
from xshooter.fields import Array

CELL = 0.16  # arcsec, a pixel
CELLS = (np.arange(75) - 37) * CELL
STRENGTH, PLACE, WIDTH = range(3)
# What each may plausibly change by over an arcsec: relative, in bins, and in bins squared
PLAUSIBLE = np.array([0.005, 0.1, 0.03])
ORDER_LEAN = 0.01  # bins per arcsec by which one order's lean may differ from its arm's
LINE = 6.0  # standard deviations from the continuum; weaker lines would bring their noise into the templates
LINE_MISFIT = 0.03  # of a line's height in a pixel: bins are too coarse to do better, and no line should decide alone
STAR_MISFIT = 0.1  # of a star's continuum: it has lines of its own
ROUGH = 3.0  # standard deviations by which the cells' scatter must exceed their noise to be followed


class Unevenness(NamedTuple):
    lines: Array  # an order's `line_templates`
    changes: Array  # their multiples in each cell


class LineShapes(NamedTuple):
    """Over (strength, place or width; cell of the slit)."""

    values: Array
    weight: Array

    @classmethod
    def solve(cls, sums: Array) -> "LineShapes":
        """From `line_sums`, of one order or added over several."""
        covariance = np.linalg.inv(sums[..., :3] + np.diag((100 * PLAUSIBLE) ** -2.0))
        weight = 1 / np.diagonal(covariance, axis1=1, axis2=2) * (sums[:, :1, 0] > 0)
        return cls(np.einsum("cij,cj->ic", covariance, sums[..., 3]), weight.T)

    def parabola(self, kind: int, expected: tuple[float, float] | None = None) -> tuple[float, float]:
        """Slope and curvature along the slit. With those `expected` of the arm, only the slope may differ a little."""
        prior = np.array([100.0, 1.0, 0.1]) * PLAUSIBLE[kind] if expected is None else np.array([10, ORDER_LEAN, 1e-6])
        mean, terms = np.array([0.0, *(expected or (0.0, 0.0))]), np.vander(CELLS, 3, increasing=True).T
        weighted = terms * self.weight[kind]
        pull = weighted @ (self.values[kind] - mean @ terms)
        _, slope, curvature = mean + np.linalg.solve(weighted @ terms.T + np.diag(prior**-2.0), pull)
        return float(slope), float(curvature)

    def smoothed(self) -> Array:
        """A parabola for each, and as much of the finer structure as stands above the noise: (3, cells)."""
        shapes = np.zeros_like(self.values)
        for kind, (values, weight) in enumerate(zip(self.values, self.weight, strict=True)):
            if weight.any():
                shapes[kind] = np.polyval([*self.parabola(kind)[::-1], 0], CELLS)
                rest = values - shapes[kind] - np.average(values - shapes[kind], weights=weight)
                shapes[kind] += _above_noise(rest, weight)
                shapes[kind] -= np.average(shapes[kind], weights=weight)
        return shapes


def _above_noise(values: Array, weight: Array) -> Array:
    """Wiener's filter, on scales of an arcsec and then of a cell."""
    kept, cells = np.zeros_like(values), np.count_nonzero(weight)
    for size in (5, 1):
        total = size * ndimage.uniform_filter1d(weight, size, mode="constant").clip(0)
        mean = ratio(size * ndimage.uniform_filter1d(weight * (values - kept), size, mode="constant"), total)
        excess = np.sum((total * mean**2)[weight > 0]) - cells
        if excess > ROUGH * np.sqrt(2 * cells * size):
            power = total * excess / total[weight > 0].sum()
            kept = kept + mean * power / (1 + power)
    return kept


def line_templates(sky: Light) -> Array:
    """The sky's lines, their slope and their curvature, and 0 between lines: (3, bins)."""
    lines = sky.values - running_median(sky.values, 101)
    near = ndimage.gaussian_filter1d(ndimage.maximum_filter1d(lines**2 > LINE**2 * sky.variance, 7).astype(float), 0.7)
    curvature = np.pad(np.diff(sky.values, 2), 1)
    return (np.array([lines, np.gradient(sky.values), curvature]) * (near * (near > 0.1))).astype(np.float32)


def line_sums(grid: PixelGrid, templates: Array, residual: Array, variance: Array, star: Array, good: Array) -> Array:
    """Each cell's normal equations: (cell, 3, 4). `residual` is without the mean sky and the `star`'s continuum."""
    heights = ndimage.maximum_filter1d(abs(templates[STRENGTH]), 5)
    return _sums(grid.position, grid.slit, np.vstack([templates, heights]), residual, variance, star, good)


@kernel
def line_changes(lines: Array, changes: Array, position: Array, slit: Array) -> Array:
    """What the changes along the slit add to each pixel."""
    light = np.zeros(position.shape, np.float32)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            place, cell = position[row, column], (slit[row, column] - CELLS[0]) / CELL
            k, c = int(place), int(cell)
            if 0 <= place < lines.shape[1] - 1 and 0 <= cell < CELLS.size - 1 and (lines[0, k] or lines[0, k + 1]):
                for i in range(3):
                    line = lines[i, k] + (place - k) * (lines[i, k + 1] - lines[i, k])
                    light[row, column] += line * (changes[i, c] + (cell - c) * (changes[i, c + 1] - changes[i, c]))
    return light


@kernel
def _sums(
    position: Array, slit: Array, table: Array, residual: Array, variance: Array, star: Array, good: Array
) -> Array:
    sums, terms = np.zeros((CELLS.size, 3, 4)), np.zeros(4)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            place, cell = position[row, column], int((slit[row, column] - CELLS[0]) / CELL + 0.5)
            k = int(place)
            if not (good[row, column] and 0 <= place < table.shape[1] - 1 and 0 <= cell < CELLS.size and table[3, k]):
                continue
            for i in range(3):
                terms[i] = table[i, k] + (place - k) * (table[i, k + 1] - table[i, k])
            terms[3] = residual[row, column]
            noise = variance[row, column] + (LINE_MISFIT * table[3, k]) ** 2 + (STAR_MISFIT * star[row, column]) ** 2
            # Cosmic rays and the sources' own lines are far off, and count for next to nothing.
            weight = 1 / (noise * (1 + terms[3] ** 2 / (25 * noise)) ** 2)
            for i in range(3):
                for j in range(4):
                    sums[cell, i, j] += weight * terms[i] * terms[j]
    return sums
