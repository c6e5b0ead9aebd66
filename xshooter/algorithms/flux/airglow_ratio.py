"""How the airglow's lines have changed from one frame to another, under a source that fills the slit.

Lines of one band change together, so each is scaled as its neighbours show, never by itself: what the source emits or
absorbs at that very wavelength stays in its spectrum. How well the neighbours foretell a line goes into its error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.fields import Array

CONTINUUM = 41  # bins whose median is no line's: a line through a 1.5" slit takes about ten
LINE_REACH = 4  # bins on either side of a peak that measure it, and in which no other counts
LEAST_LINE = 8.0  # standard deviations of a peak that is worth measuring
LEAST_ERROR = 0.003  # of a line's ratio: its shape changes a little too
OUTLIER = 3.0  # standard deviations at which a line's weight is halved: the source has one of its own there
FEWEST_LINES = 5  # with fewer, the scatter about their neighbours is not known
# Those that are tried: bins over which lines change alike, the size of that change, and what each adds of its own
LENGTHS, AMPLITUDES = (100.0, 300.0, 1000.0), (0.01, 0.04, 0.15)
OWN_CHANGES = np.geomspace(0.002, 0.09, 12)  # in close steps, since the errors go with the one that is chosen


class LineRatios(NamedTuple):
    """At the peak of each line, in rising bins."""

    bins: Array
    values: Array
    errors: Array


def line_ratios(own: Array, variance: Array, other: Array, usual: float) -> LineRatios | None:
    """The lines of the spectrum `own` over those of the sky `other`, around the `usual` ratio. None if too few show."""
    seen = _measured(own, variance, other)
    if seen.bins.size < FEWEST_LINES:
        return None
    distance, change = abs(np.subtract.outer(seen.bins, seen.bins)), seen.values - usual
    trials = (
        _foretold(distance, change, seen.errors**2, *prior) for prior in product(LENGTHS, AMPLITUDES, OWN_CHANGES)
    )
    _, foretold, scatter = min(trials, key=lambda trial: trial[0])
    return LineRatios(seen.bins, usual + foretold, scatter)


def _measured(own: Array, variance: Array, other: Array) -> LineRatios:
    mine, lines = (values - ndimage.median_filter(values, CONTINUUM) for values in (own, other))
    width = 2 * LINE_REACH + 1
    shape = lines - ndimage.uniform_filter1d(lines, width)
    # The source's own lines, and the air's in its light, are noise here.
    between = abs(lines) <= ndimage.median_filter(abs(lines), 3 * CONTINUUM)
    roughness = ndimage.uniform_filter1d(mine**2 * between, 3 * CONTINUUM) / max(between.mean(), 1 / own.size)
    noise = variance + roughness.clip(0)
    peaks = np.flatnonzero(
        (lines == ndimage.maximum_filter1d(lines, width)) & (shape > 0) & (lines**2 > LEAST_LINE**2 * noise)
    )
    peaks = peaks[(peaks >= LINE_REACH) & (peaks < own.size - LINE_REACH)]
    window = peaks[:, None] + np.arange(-LINE_REACH, LINE_REACH + 1)
    template = other[window] - other[window].mean(axis=1, keepdims=True)
    power = (template**2).sum(axis=1)
    error = np.hypot(np.sqrt(2 * noise[peaks] / power), LEAST_ERROR)  # neighbouring bins share their noise
    return LineRatios(peaks, (template * own[window]).sum(axis=1) / power, error)


def _foretold(
    distance: Array, change: Array, variance: Array, length: float, amplitude: float, own_change: float
) -> tuple[float, Array, Array]:
    """By a Gaussian process, each line from all the others: the cost of that prior, the values and their errors."""
    reach = np.sqrt(3) * distance / length
    shared, extra = amplitude**2 * (1 + reach) * np.exp(-reach), np.zeros_like(change)
    for _ in range(3):
        inverse = np.linalg.inv(shared + np.diag(own_change**2 + variance + extra))
        miss = inverse @ change / inverse.diagonal()
        expected = 1 / inverse.diagonal() - extra
        extra = np.maximum(miss**2 - OUTLIER**2 * expected, 0)
    cost = np.sum(np.log(expected) + OUTLIER**2 * np.log1p(miss**2 / expected / OUTLIER**2))
    return float(cost), change - miss, np.sqrt(np.maximum(expected - variance, 0))
