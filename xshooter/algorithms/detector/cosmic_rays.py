"""Cosmic rays, by their sharp edges (van Dokkum 2001, PASP 113, 1420; paper, Sect. 4.2)."""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.fields import Array

CONTRAST = 2.0  # of an edge over the fine structure around it; the spectrograph's own images stay below
NEIGHBOUR = 2.5  # standard deviations at which a pixel next to a hit belongs to it
REACH = 4  # pixels on either side in a median along a feature: more than most hits are long
FINE_REACH = 3  # the fine structure is the median of 3 x 3 pixels less that of 7 x 7, as van Dokkum has it
LEAST_STEP = 0.2  # of the light along a trace: a smaller step from row to row can be the trace's own slant
TRACE_LEEWAY = 1.3  # times the median along a feature, which a hit must exceed: a trace brightens as it slants
NEIGHBOUR_LEEWAY = 1.1  # the same beside a hit, where a second one is likely


def find_cosmic_rays(
    image: Array, bad: Array, read_noise: float, threshold: float, slant: float = 0.0
) -> tuple[Array, Array]:
    """Rows and columns of the hits in an image in electrons. No `bad` pixel makes an edge, so its neighbours stay.

    Lines and traces may `slant` by so many pixels for each pixel.
    """
    suspects = _suspects(image, np.float32(read_noise**2), np.float32(threshold))
    y, x = np.divmod(np.flatnonzero(suspects), image.shape[1])
    confirmed = _confirm(image, bad, y, x, read_noise**2, threshold, slant)
    hits = np.zeros(image.shape, np.bool_)
    _grow(image, bad, hits, y[confirmed], x[confirmed], read_noise**2, slant)
    return np.divmod(np.flatnonzero(hits), image.shape[1])


@kernel
def _suspects(image: Array, read_variance: float, threshold: float) -> Array:
    """Pixels above a neighbour in both directions: a quick test that leaves few for the medians."""
    found = np.zeros(image.shape, np.bool_)
    for y in range(REACH, image.shape[0] - REACH):
        above, here, below = image[y - 1, REACH:-REACH], image[y], image[y + 1, REACH:-REACH]
        left, middle, right = here[REACH - 1 : -REACH - 1], here[REACH:-REACH], here[REACH + 1 : -REACH + 1]
        result = found[y, REACH:-REACH]
        for x in range(middle.size):
            across, along = min(left[x], right[x]), min(above[x], below[x])
            variance = read_variance + max(max(across, along), np.float32(0))
            step = middle[x] - max(across, along)
            significant = (step > 0) & (step * step > threshold * threshold * variance)
            result[x] = significant & (step > np.float32(LEAST_STEP) * along)
    return found


@kernel
def _median(image: Array, bad: Array, y: int, x: int, reach: tuple[int, int]) -> float:
    """Of the good pixels up to so many rows and columns away. As one tuple, their values need no code each."""
    high, wide = reach
    values, count = np.empty((2 * high + 1) * (2 * wide + 1), np.float32), 0
    for row in range(y - high, y + high + 1):
        for column in range(x - wide, x + wide + 1):
            if not bad[row, column]:
                place = count  # an insertion sort: quick for so few, and quick to compile
                while place and values[place - 1] > image[row, column]:
                    values[place] = values[place - 1]
                    place -= 1
                values[place], count = image[row, column], count + 1
    return (values[count // 2] + values[(count - 1) // 2]) / 2 if count else 0.0


@kernel
def _laplacian(image: Array, bad: Array, y: int, x: int) -> float:
    """Of the image at twice its sampling, positive parts only."""
    total = 0.0
    for dy in (-1, 1):
        for dx in (-1, 1):
            vertical = 0.0 if bad[y + dy, x] else image[y, x] - image[y + dy, x]
            horizontal = 0.0 if bad[y, x + dx] else image[y, x] - image[y, x + dx]
            total += max(vertical + horizontal, 0.0)
    return total / 4


@kernel
def _slanted_median(image: Array, bad: Array, y: int, x: int, down: float, across: float) -> float:
    """Of the good pixels on a line through this one, in steps of `down` rows and `across` columns."""
    values, unused = np.empty((1, 2 * REACH + 1), np.float32), np.empty((1, 2 * REACH + 1), np.bool_)
    for step in range(-REACH, REACH + 1):
        row, column = y + round(step * down), x + round(step * across)
        values[0, step + REACH], unused[0, step + REACH] = image[row, column], bad[row, column]
    return _median(values, unused, np.int64(0), np.int64(REACH), (0, REACH))


@kernel
def _along_features(image: Array, bad: Array, y: int, x: int, slant: float, enough: float) -> float:
    """What a star's trace (along y) or a sky line (along x) puts in this pixel. The search ends at `enough`."""
    light = max(_median(image, bad, y, x, (REACH, 0)), _median(image, bad, y, x, (0, REACH)))
    if slant:
        for slope in (-slant, -slant / 2, slant / 2, slant):
            for down, across in ((1.0, slope), (slope, 1.0)):
                if light < enough:
                    light = max(light, _slanted_median(image, bad, y, x, down, across))
    return light


@kernel
def _confirm(
    image: Array, bad: Array, rows: Array, columns: Array, read_variance: float, threshold: float, slant: float
) -> Array:
    confirmed = np.zeros(rows.size, np.bool_)
    for i in range(rows.size):
        y, x = rows[i], columns[i]
        edge = _laplacian(image, bad, y, x)
        if bad[y, x] or edge < 2 * threshold * np.sqrt(read_variance):
            continue
        # With as much light as either of these, the test below must fail.
        for_edge = (edge / 2 / threshold) ** 2 - read_variance
        for_height = (image[y, x] - threshold * np.sqrt(read_variance)) / TRACE_LEEWAY
        expected = _along_features(image, bad, y, x, slant, min(for_edge, for_height))
        noise = np.sqrt(read_variance + max(expected, 0.0))
        if min(edge / 2, image[y, x] - TRACE_LEEWAY * expected) > threshold * noise:
            fine = _median(image, bad, y, x, (1, 1)) - _median(image, bad, y, x, (FINE_REACH, FINE_REACH))
            confirmed[i] = edge > 2 * CONTRAST * fine
    return confirmed


@kernel
def _grow(
    image: Array, bad: Array, hits: Array, rows: Array, columns: Array, read_variance: float, slant: float
) -> None:
    """Follow each hit along its track, through pixels that stand out too."""
    pending = [(rows[i], columns[i], 0) for i in range(rows.size)]
    for y, x, _ in pending:
        hits[y, x] = True
    while pending:
        row, column, distance = pending.pop()
        for y in range(max(row - 1, REACH), min(row + 2, image.shape[0] - REACH)):
            for x in range(max(column - 1, REACH), min(column + 2, image.shape[1] - REACH)):
                if hits[y, x] or bad[y, x]:
                    continue
                expected = max(_along_features(image, bad, y, x, slant, np.inf), 0.0)
                excess = (image[y, x] - NEIGHBOUR_LEEWAY * expected) / np.sqrt(read_variance + expected)
                if excess > NEIGHBOUR:
                    hits[y, x] = True
                    if excess > 2 * NEIGHBOUR and distance < 2:
                        pending.append((y, x, distance + 1))
