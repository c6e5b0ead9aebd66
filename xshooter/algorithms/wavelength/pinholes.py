"""Measure the format on an arc taken through one pinhole or a row of them."""

from dataclasses import replace
from functools import cache

import numpy as np

from xshooter.algorithms.wavelength.format_fit import Marks, fit_format, locate
from xshooter.algorithms.wavelength.pattern_shift import nearest, vote
from xshooter.algorithms.wavelength.spots import Spots, find_spots, measure_spots
from xshooter.fields import Array
from xshooter.instrument.echelle import EchelleFormat, arc_lines, fit_lines
from xshooter.instrument.frame import RawImage, ReadMode

FEWEST_SPOTS = 30  # an arc shows hundreds; among fewer, the vote would find a match by chance
SPOTS_PER_LINE = 3  # that are kept for each predicted one: the lamp has bright lines that the list lacks
BLEND_SHARE = (0.1, 1)  # of a blend's error in x and y: it moves a spot along the order, which is nearly y
LARGEST_ERROR = 0.3  # pixels: a fainter spot may be a peak of the noise
TOLERANCES = (3.0, 2.0)  # pixels within which spots are matched: after the vote, then after a first fit
PINHOLE_TOLERANCE = 2.5  # the same while the row is slid: under a third of the pinholes' spacing
FLOOR = 0.015  # pixels: what faint blends and the pixels' uneven response leave in the centre of a bright spot


def unbinned(position: Array, mode: ReadMode) -> Array:
    """Positions over (..., [x, y]) in a binned image, in unbinned pixels."""
    return (position + 0.5) * (mode.binx, mode.biny) - 0.5


def binned(position: Array, mode: ReadMode) -> Array:
    return (position + 0.5) / (mode.binx, mode.biny) - 0.5


def dark_noise(image: RawImage) -> float:
    """The read noise in ADU; rounding alone gives some."""
    return max(image.frame.read_noise / image.frame.gain, 1.0)


def find(image: RawImage, most: int) -> Array:
    """The brightest spots, to about a pixel, in unbinned pixels."""
    return unbinned(find_spots(image.data, dark_noise(image), most, image.frame.mode.binx), image.frame.mode)


def measure(image: RawImage, near: Array) -> Spots:
    """The spots next to these positions, all in unbinned pixels."""
    frame, mode = image.frame, image.frame.mode
    spots = measure_spots(image.data, binned(near, mode), image.level, frame.gain, dark_noise(image), image.saturation)
    size = (mode.binx, mode.biny)
    return Spots(position=unbinned(spots.position, mode), error=spots.error * size, skew=spots.skew)


def pinhole_marks(image: RawImage, predicted: EchelleFormat, pinholes: Array) -> Marks:
    """The lamp's lines through pinholes at these slit positions (arcsec)."""
    bright = Marks.predicted(predicted, *arc_lines(predicted.arm), pinholes)
    found = find(image, SPOTS_PER_LINE * len(bright))
    if len(found) < FEWEST_SPOTS:
        return bright[:0]
    order, wavelength, blend = fit_lines(predicted.arm)
    marks = Marks.predicted(_rough_format(predicted, bright, found), order, wavelength, pinholes)
    spots = measure(image, marks.position)
    error = np.hypot(centre_errors(spots), np.outer(np.repeat(blend, pinholes.size), BLEND_SHARE))
    return replace(marks, position=spots.position, error=error)[np.all(spots.error < LARGEST_ERROR, axis=1)]


def _rough_format(predicted: EchelleFormat, wanted: Marks, found: Array) -> EchelleFormat:
    """The format to a few tenths of a pixel, from the spots' peak pixels."""
    position = _right_pinhole(vote(wanted.position, found), wanted, found)
    for tolerance in TOLERANCES:
        matched, partner = nearest(position, found, tolerance)
        rough = fit_format(predicted, replace(wanted[matched], position=found[partner]), rounds=1)
        position = locate(rough, wanted.order, wanted.wavelength, wanted.slit)
    return rough


def _right_pinhole(position: Array, wanted: Marks, found: Array) -> Array:
    """A row that is off by one pinhole still matches eight spots of nine: slide it to where most match."""
    rows = position.reshape(-1, np.unique(wanted.slit).size, 2)
    if rows.shape[1] == 1:
        return position
    step = np.reshape(np.gradient(rows, axis=1), (-1, 2))
    matches = cache(lambda count: nearest(position + count * step, found, PINHOLE_TOLERANCE)[0].size)
    count = 0
    while (better := max((count, count - 1, count + 1), key=matches)) != count:
        count = better
    return position + count * step


def centre_errors(spots: Spots) -> Array:
    """Of the spots' centres, all told. A spot more lopsided than the rest is a blend, or was hit by a cosmic ray."""
    seen = np.isfinite(spots.error[:, 0])
    if not seen.any():
        return spots.error
    odd = np.nan_to_num(spots.skew - np.median(spots.skew[seen], axis=0))
    return np.sqrt(spots.error**2 + FLOOR**2 + (2 * odd) ** 2)
