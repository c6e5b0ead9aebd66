"""How the sky's lines change along the slit, beyond what the daytime frames foretell.

A small change of a line's strength or place adds a multiple of the line itself or of its slope. One of the focus adds
a multiple of its curvature, and one of the slit's width a multiple of its slope's size. Those multiples are measured
in each cell of the slit, on all lines at once.
"""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import ratio
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.sky_and_stars import Light
from xshooter.algorithms.smoothing import running_median
from xshooter.fields import Array

CELL = 0.16  # arcsec, a pixel
CELLS = (np.arange(75) - 37) * CELL  # a little longer than the slit
STRENGTH, PLACE, FOCUS, WIDTH, KINDS = range(5)
NO_LINE_SUMS = np.zeros((CELLS.size, KINDS, KINDS + 1))
# What each may plausibly change by over an arcsec: relative, and in bins or their square
PLAUSIBLE = np.array([0.005, 0.1, 0.03, 0.02])
PARABOLA = np.vander(CELLS, 3, increasing=True).T
PARABOLA_PRIOR = np.array([100.0, 1.0, 0.1])  # of that: the level is free, the curvature small
ORDER_LEAN = 0.01  # bins per arcsec by which one order's lean may differ from its arm's
LINE = 6.0  # standard deviations from the continuum; weaker lines would bring their noise into the templates
BRIGHTEST_STAR = 0.2  # of a line's height: where a star is brighter, its own spectrum would pass for the line's change
STAR_MISFIT = 0.1  # of a star's continuum: it has lines of its own
ROUGHEST = np.array([0.01, 0.05, 0.03, 0.05])  # the most that they plausibly scatter about a parabola
ROUGH = 1.5  # standard deviations by which the cells' scatter must exceed their noise to be followed
ROUGH_SCALES = (5, 1)  # cells: a star's image, then a pixel
HELD = 1e-6  # the prior of an order's own curvature, which one order has too few lines to show
CONTINUUM_WINDOW = 101  # bins whose median is the sky's continuum: wider than a blend of airglow lines
LINE_WINDOW = 7  # bins around each strong one that belong to the line: its flanks show its place and focus
LINE_EDGE = 0.7  # bins, a Gaussian's sigma, over which a template fades, so that it leaves no step
LEAST_TAPER = 0.1  # the share at which it ends: between the lines it must be 0
HEIGHT_WINDOW = 5  # bins over which a line's height is taken, so that its flanks share the peak's misfit
OUTLIER = 5  # standard deviations at which a pixel's weight is halved; beyond, it falls as the fourth power


def fit_lean(sums: Array, expected: tuple[float, float] | None = None) -> tuple[float, float]:
    """In bins per arcsec and its square, from `line_sums`. An order stays near what is `expected` of its arm."""
    start, prior = np.zeros((KINDS, len(PARABOLA))), np.outer(PLAUSIBLE, PARABOLA_PRIOR)
    if expected is not None:
        start[PLACE, 1:], prior[PLACE, 1:] = expected, (ORDER_LEAN, HELD)
    _, slope, curvature = (start + _fit(sums, start @ PARABOLA, PARABOLA, prior))[PLACE]
    return float(slope), float(curvature)


def fit_changes(sums: Array, star: Array) -> Array:
    """From `line_sums`: a parabola for each kind, and the finer structure that stands above the noise: (kind, cell).

    What is left under the `star`, whose profile is given, would go straight into its spectrum: it is fitted too.
    """
    terms = np.vstack([PARABOLA, star])
    prior = np.column_stack([np.outer(PLAUSIBLE, PARABOLA_PRIOR), ROUGHEST])
    changes = _fit(sums, np.zeros((KINDS, CELLS.size)), terms, prior) @ terms
    for kind in range(KINDS):
        weight = sums[:, kind, kind]
        changes[kind] += _above_noise(ratio(_left(sums, changes)[kind], weight), weight, ROUGHEST[kind])
    return changes + _fit(sums, changes, terms, prior) @ terms


def _left(sums: Array, changes: Array) -> Array:
    """The right sides of the normal equations, once these changes are taken off: (kind, cell)."""
    return sums[..., KINDS].T - np.einsum("cij,jc->ic", sums[..., :KINDS], changes)


def _fit(sums: Array, changes: Array, terms: Array, prior: Array) -> Array:
    """What to add to `changes`, as multiples of terms along the slit: (kind, term). The kinds mimic each other."""
    normal = np.einsum("cij,ac,bc->iajb", sums[..., :KINDS], terms, terms).reshape(prior.size, prior.size)
    right = (_left(sums, changes) @ terms.T).ravel()
    return np.linalg.solve(normal + np.diag(prior.ravel() ** -2.0), right).reshape(prior.shape)


def _above_noise(values: Array, weight: Array, largest: float) -> Array:
    """Wiener's filter, on the scale of a star's image and then of a cell."""
    kept, lit = np.zeros_like(values), weight > 0
    for size in ROUGH_SCALES:
        total = size * ndimage.uniform_filter1d(weight, size, mode="constant").clip(0)
        mean = ratio(size * ndimage.uniform_filter1d(weight * (values - kept), size, mode="constant"), total)
        excess = np.sum((total * mean**2)[lit]) - lit.sum()
        if excess > ROUGH * np.sqrt(2 * lit.sum() * size):
            power = total * min(excess / total[lit].sum(), largest**2)
            kept = kept + mean * power / (1 + power)
    return kept


def line_templates(sky: Light) -> Array:
    """The airglow's lines, their slope, curvature and edges, and 0 between them: (kind, bin).

    Absorption lines and the throughput's own shape do not count, since a star has them too.
    """
    continuum = running_median(sky.values, CONTINUUM_WINDOW)
    lines = sky.values - continuum
    strong = lines > np.maximum(LINE * np.sqrt(sky.variance), abs(continuum))
    near = ndimage.gaussian_filter1d(ndimage.maximum_filter1d(strong, LINE_WINDOW).astype(float), LINE_EDGE)
    slope, curvature = np.gradient(sky.values), np.pad(np.diff(sky.values, 2), 1)
    return (np.array([lines, slope, curvature, abs(slope)]) * (near * (near > LEAST_TAPER))).astype(np.float32)


def line_sums(grid: PixelGrid, templates: Array, residual: Array, weight: Array, star: Array, misfit: float) -> Array:
    """Each cell's normal equations: (cell, kind, kind + 1). `residual` is without the sky and the `star`'s continuum.

    `misfit` is the share of a line's height that the sky may be off in any pixel.
    """
    heights = ndimage.maximum_filter1d(abs(templates[STRENGTH]), HEIGHT_WINDOW)
    return _sums(grid.position, grid.slit, np.vstack([templates, heights]), residual, weight, star, misfit)


@kernel
def _meets_lines(lines: Array, position: Array) -> bool:
    """Whether a row of pixels reaches a bin in which `lines` is not 0. Most rows do not."""
    ends = position[0], position[position.size // 2], position[-1]
    found = False
    for k in range(max(int(min(ends)) - 1, 0), min(int(max(ends)) + 3, lines.size)):
        found |= lines[k] != 0
    return found


@kernel
def line_changes(lines: Array, changes: Array, position: Array, slit: Array) -> Array:
    """What the changes along the slit add to each pixel."""
    light = np.zeros(position.shape, np.float32)
    for row in range(position.shape[0]):
        if not _meets_lines(lines[STRENGTH], position[row]):
            continue
        for column in range(position.shape[1]):
            place, cell = position[row, column], (slit[row, column] - CELLS[0]) / CELL
            k, c = int(place), int(cell)
            if 0 <= place < lines.shape[1] - 1 and 0 <= cell < CELLS.size - 1 and (lines[0, k] or lines[0, k + 1]):
                for i in range(KINDS):
                    line = lines[i, k] + (place - k) * (lines[i, k + 1] - lines[i, k])
                    light[row, column] += line * (changes[i, c] + (cell - c) * (changes[i, c + 1] - changes[i, c]))
    return light


@kernel
def _sums(
    position: Array, slit: Array, table: Array, residual: Array, weight: Array, star: Array, misfit: float
) -> Array:
    sums, terms = np.zeros((CELLS.size, KINDS, KINDS + 1)), np.zeros(KINDS + 1)
    for row in range(position.shape[0]):
        if not _meets_lines(table[KINDS], position[row]):
            continue
        for column in range(position.shape[1]):
            place, cell = position[row, column], int((slit[row, column] - CELLS[0]) / CELL + 0.5)
            k = int(place)
            if not (weight[row, column] > 0 and 0 <= place < table.shape[1] - 1 and 0 <= cell < CELLS.size):
                continue
            if abs(star[row, column]) >= BRIGHTEST_STAR * table[KINDS, k]:
                continue
            for i in range(KINDS):
                terms[i] = table[i, k] + (place - k) * (table[i, k + 1] - table[i, k])
            terms[KINDS] = residual[row, column]
            noise = 1 / weight[row, column] + (misfit * table[KINDS, k]) ** 2 + (STAR_MISFIT * star[row, column]) ** 2
            # Cosmic rays and the sources' own lines are far off, and count for next to nothing.
            robust = 1 / (noise * (1 + (terms[KINDS] ** 2 / (OUTLIER**2 * noise)) ** 2))
            for i in range(KINDS):
                for j in range(KINDS + 1):
                    sums[cell, i, j] += robust * terms[i] * terms[j]
    return sums
