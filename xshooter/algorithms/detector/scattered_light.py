"""Scattered light and pick-up noise, from the gaps between the orders (paper, Sect. 3.2)."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.detector.bias_structure import pickup_pattern
from xshooter.algorithms.orders.binning import ratio
from xshooter.algorithms.smoothing import bridge
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import ReadMode

MARGIN = (2.5, 6.0)  # unbinned pixels kept from the slit's ends: in the narrowest gaps, and where there is room
OUTER_GAP = 40  # unbinned pixels used beyond the first and the last order: about a wide gap's worth
SMOOTHING = 48  # unbinned rows over which scattered light is averaged: less follows it closer, and adds more noise
MARGIN_PARTS = 3  # between those limits, either margin takes one part in three of a gap
EDGE_SAMPLES, EDGE_DEGREE = 30, 4  # wavelengths, and the polynomial through them: an order's edge is nearly a parabola
PIXEL_CLIP = 4.5  # standard deviations from a gap's level, besides half of that level, beyond which a pixel is left out
LEVEL_ERROR = 0.02  # of a gap's level, so that the bright gaps, whose light is uneven, say little of the pick-up
ROW_CLIP = 4  # mean deviations from the running median at which a row's level is capped
DEVIATION_WINDOW = 4  # times the smoothing, over which that deviation is taken: one ghost must not set it
LINEAR_BELOW = 0.25  # of the read noise: fainter levels, which noise can make negative, are interpolated as they are
OPEN = 0.2  # of the rows nearby that must have pixels for a gap to give its own level


class Background(NamedTuple):
    """The scattered light over (node, row), every fourth node the middle of a gap, and the pick-up of each row."""

    columns: Array
    levels: Array
    pickup: Array

    def subtract_from(self, image: Array) -> None:
        _subtract(image, self.columns.T.copy(), self.levels.T.copy(), self.pickup)

    def at(self, rows: Array, columns: Array) -> Array:
        """The scattered light at one column in each of these rows."""
        return _at(self.columns, self.levels, rows, columns.astype(float))


def order_edges(format: EchelleFormat, mode: ReadMode) -> Array:
    """The columns between which each order lies, in every row of the chip: (order by column, [low, high], row)."""
    arm = ARMS[format.arm]
    y = (np.arange(arm.shape[0] // mode.biny) + 0.5) * mode.biny - 0.5
    orders = np.array([*arm.orders, *arm.stray_orders])[:, None, None]
    wavelength = np.linspace(format.domain[0, 0], format.domain[0, 1], EDGE_SAMPLES) / orders
    columns, rows = format.position(orders, wavelength, np.array(arm.slit_ends)[:, None])
    terms, everywhere = (chebyshev.chebvander(2 * each / arm.shape[0] - 1, EDGE_DEGREE) for each in (rows, y))
    ends = (np.linalg.pinv(terms) @ columns[..., None])[..., 0] @ everywhere.T
    return (np.stack([ends.min(axis=1), ends.max(axis=1)], axis=1) + 0.5) / mode.binx - 0.5


def find_gaps(edges: Array, mode: ReadMode) -> tuple[Array, Array]:
    """The first and last clean column of each gap in each row; the last is the lower where there is none."""
    outer = (OUTER_GAP + MARGIN[1]) / mode.binx
    low = np.vstack([edges[0, 0] - outer, edges[:, 1]])
    high = np.vstack([edges[:, 0], edges[-1, 1] + outer])
    margin = np.clip((high - low) * mode.binx / MARGIN_PARTS, *MARGIN) / mode.binx + 0.5 - 0.5 / mode.binx
    return np.ceil(low + margin).astype(np.int64), np.floor(high - margin).astype(np.int64)


def fit_background(image: Array, quality: Array, edges: Array, mode: ReadMode, read_noise: float) -> Background:
    """Of an image in electrons, from its pixels of quality 0."""
    first, last = find_gaps(edges, mode)
    size = SMOOTHING // mode.biny
    means, counts = _gap_means(image, quality, first, last, np.zeros(first.shape), np.full(first.shape, np.inf))
    rough = _smooth(means, counts, size)
    limit = PIXEL_CLIP * np.sqrt(read_noise**2 + abs(rough)) + 0.5 * abs(rough)
    means, counts = _gap_means(image, quality, first, last, rough, limit)
    weight = counts / (read_noise**2 + abs(rough) + counts * (LEVEL_ERROR * rough) ** 2)
    pickup = pickup_pattern(ratio(((means - rough) * weight).sum(axis=0), weight.sum(axis=0)))
    levels = _smooth(means - pickup, counts, size)
    middles = ndimage.uniform_filter1d((first + last) / 2, size)
    # Scattered light falls off like an exponential, so curves through its logarithm follow it.
    unit = LINEAR_BELOW * read_noise
    logarithm = _across_closed_gaps(middles, np.arcsinh(levels / unit), counts, size)
    return Background(_refined(_refined(middles)), np.sinh(_refined(_refined(logarithm))) * unit, pickup)


def _refined(nodes: Array) -> Array:
    """With a node halfway between each two, on the cubic through its four neighbours; a parabola continues the ends."""
    padded = np.vstack([3 * (nodes[0] - nodes[1]) + nodes[2], nodes, 3 * (nodes[-1] - nodes[-2]) + nodes[-3]])
    result = np.repeat(nodes, 2, axis=0)[:-1]
    result[1::2] = (9 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 16
    return result


def _smooth(means: Array, counts: Array, size: int) -> Array:
    """Along each gap: medians of short runs of rows, joined and rounded off."""
    result = np.zeros_like(means)
    for gap, (series, count) in enumerate(zip(means, counts, strict=True)):
        filled = bridge(series, count > 0)
        middle = ndimage.median_filter(filled, size + 1)
        spread = ROW_CLIP * ndimage.uniform_filter1d(abs(filled - middle), DEVIATION_WINDOW * size)
        result[gap] = ndimage.gaussian_filter1d(np.clip(filled, middle - spread, middle + spread), size / 2)
    return result


def _across_closed_gaps(middles: Array, levels: Array, counts: Array, size: int) -> Array:
    """Where orders touch or a gap leaves the chip, take the level from the gaps on either side."""
    is_open = ndimage.uniform_filter1d((counts > 0).astype(float), size) > OPEN
    for row in np.flatnonzero(~is_open.all(axis=0) & is_open.any(axis=0)):
        known = is_open[:, row]
        levels[:, row] = np.interp(middles[:, row], middles[known, row], levels[known, row])
    return levels


@kernel
def _gap_means(image: Array, quality: Array, first: Array, last: Array, level: Array, limit: Array) -> tuple:
    means, counts = np.zeros(first.shape), np.zeros(first.shape)
    for y in range(image.shape[0]):
        for gap in range(first.shape[0]):
            start, stop = max(first[gap, y], 0), max(last[gap, y] + 1, 0)
            values, flags = image[y, start:stop], quality[y, start:stop]
            middle, reach, total, count = level[gap, y], limit[gap, y], 0.0, 0
            for x in range(values.size):  # without a branch, so that it vectorises
                usable = (flags[x] == 0) & (abs(values[x] - middle) < reach)
                total, count = total + (values[x] if usable else 0.0), count + usable
            means[gap, y], counts[gap, y] = total / max(count, 1), count
    return means, counts


@kernel
def _subtract(image: Array, columns: Array, levels: Array, pickup: Array) -> None:
    """Straight lines from node to node, level beyond the outer ones."""
    gaps, width = columns.shape[1], image.shape[1]
    for y in range(image.shape[0]):
        for gap in range(gaps + 1):
            left, right = max(gap - 1, 0), min(gap, gaps - 1)
            slope = (levels[y, right] - levels[y, left]) / max(columns[y, right] - columns[y, left], 1.0)
            start = 0 if gap == 0 else min(max(int(columns[y, left]) + 1, 0), width)
            stop = width if gap == gaps else min(max(int(columns[y, right]) + 1, 0), width)
            level, piece = levels[y, left] + pickup[y] + slope * (start - columns[y, left]), image[y, start:stop]
            for x in range(piece.size):
                piece[x] -= level + slope * x


@kernel
def _at(columns: Array, levels: Array, rows: Array, x: Array) -> Array:
    result = np.empty(x.size)
    for i in range(x.size):
        row, right = rows[i], 1
        while right < len(columns) - 1 and columns[right, row] < x[i]:
            right += 1
        share = (x[i] - columns[right - 1, row]) / max(columns[right, row] - columns[right - 1, row], 1.0)
        result[i] = levels[right - 1, row] + min(max(share, 0.0), 1.0) * (levels[right, row] - levels[right - 1, row])
    return result
