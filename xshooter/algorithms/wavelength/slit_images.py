"""Measure the format on the images of the slit: arc lines, their ends, and the trace of a continuum lamp."""

import numpy as np

from xshooter.algorithms.wavelength.arc_lines import identify_lines
from xshooter.algorithms.wavelength.flanks import Edges
from xshooter.algorithms.wavelength.format_fit import Marks, fit_format, locate
from xshooter.algorithms.wavelength.pattern_shift import REACH
from xshooter.algorithms.wavelength.pinholes import binned, dark_noise, unbinned
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, fit_lines, order_range
from xshooter.instrument.frame import RawImage

STRIPS = (-3.4, 0.0, 3.4)  # arcsec: the middles of the parts of the slit in which the lines are measured
STRIP = np.linspace(-1.6, 1.6, 13)  # arcsec from there: the three parts cover the slit, short of its ends
FLOOR = 0.03  # pixels: what the pixels' uneven response leaves in a bright mark, so that none decides alone
END_REACH = 4  # pixels within which a line's end is sought, once the whole pattern's shift is known
END_ROOM = END_REACH + 2  # pixels of a cut beyond the farthest end, so that its slope can be taken
SLIT_STEP = 5  # arcsec either way over which the slit's direction is taken: nearly its ends

# The trace of the pinhole
TRACE_POINTS = 40  # in an order: several for each degree of the format's correction
TRACE_COLUMNS = 12  # on either side of a point: dark to measure the noise in, and short of the next order
TRACE_ROWS = 8  # on either side, whose median passes over cosmic rays
TRACE_HALF_WIDTH = 1.5  # pixels from the middle of the pinhole's image to its flanks

# The resolving power
LINE_REACH = 45  # unbinned rows on either side of a line: beyond its image through the widest slit
NEAR_SATURATION = 0.9  # of it: a cut is interpolated, so a saturated peak comes out a little lower
FLOOR_PERCENTILE = 10  # of a cut, taken as its background: other lines fill much of it
BRIGHT_PERCENTILE, BRIGHT = 70, 20  # of the heights, and times the dark noise: blends and noise widen fainter lines
CENTRED = 0.7  # of its height that a line must have in its own row; with less, the peak is a neighbour's
FEWEST_LINES = 10  # for a median that a few blends do not move


def slit_arc_marks(image: RawImage, predicted: EchelleFormat) -> Marks:
    """x from the ends of the lines and y from their middles. The lines tilt, so each needs the other: take turns."""
    lines = _lines(image, predicted, 0.0, STRIP[::2] / 2)  # narrow enough to stay on a slit that has moved
    ends = _slit_ends(image, fit_format(predicted, lines, rounds=1), lines)
    lines = _lines(image, fit_format(predicted, lines + ends, rounds=1), 0.0, 2 * STRIP)
    ends = _slit_ends(image, fit_format(predicted, lines + ends, rounds=1), lines)
    format = fit_format(predicted, lines + ends, rounds=2)
    return sum((_lines(image, format, middle, STRIP) for middle in STRIPS), start=ends)


def trace_marks(image: RawImage, format: EchelleFormat) -> Marks:
    """x along the orders, from a continuum lamp seen through the central pinhole."""
    orders, count = ARMS[format.arm].orders, TRACE_POINTS
    wavelength = np.concatenate([np.linspace(*order_range(format.arm, order), count) for order in orders])
    points = Marks.predicted(format, np.repeat(orders, count), wavelength, np.zeros(1))
    cuts = _cuts(image, format, points, columns=_around(TRACE_COLUMNS), rows=_around(TRACE_ROWS))
    middle = np.full(len(points), float(TRACE_COLUMNS))
    edges = Edges.of(np.median(cuts, axis=1))
    centre, _, error = edges.measure(np.arange(len(points)), middle, TRACE_HALF_WIDTH, reach=2)
    binx = image.frame.mode.binx
    return points.seen_along(0, points.position[:, 0] + (centre - middle) * binx, np.hypot(error * binx, FLOOR))


def resolving_power(image: RawImage, format: EchelleFormat) -> float | None:
    """The median of wavelength over FWHM of the brighter lines, in the middle of the slit."""
    lines = Marks.predicted(format, *fit_lines(format.arm)[:2], np.zeros(1))
    reach = LINE_REACH // image.frame.mode.biny
    shift = np.rint(row := binned(lines.position, image.frame.mode)[:, 1]) - row  # whole rows: no blur is added
    cuts = _cuts(image, format, lines, columns=np.zeros(1), rows=_around(reach) + shift[:, None])[..., 0]
    unsaturated = cuts[:, reach] < NEAR_SATURATION * image.saturation
    cuts -= np.percentile(cuts, FLOOR_PERCENTILE, axis=1, keepdims=True)
    height = np.nan_to_num(cuts[:, reach - 1 : reach + 2].max(axis=1)) * unsaturated
    faintest = max(np.percentile(height, BRIGHT_PERCENTILE), BRIGHT * dark_noise(image))
    bright = (height > faintest) & (cuts[:, reach] > CENTRED * height)
    if bright.sum() < FEWEST_LINES:
        return None
    above = cuts[bright] / height[bright, None] - 0.5
    fwhm = (_crossing(above[:, reach:]) + _crossing(above[:, reach::-1])) * image.frame.mode.biny
    return float(np.median(lines.wavelength[bright] * _directions(format, lines[bright])[0][:, 1] / fwhm))


def _around(reach: int) -> Array:
    return np.arange(-reach, reach + 1)


def _crossing(values: Array) -> Array:
    """Where each row, which begins above zero, first falls below it."""
    index = np.argmax(np.c_[values[:, :-1] < 0, np.ones(len(values), bool)], axis=1)
    before, after = (values[np.arange(len(values)), index + step] for step in (-1, 0))
    return index - 1 + before / np.maximum(before - after, before)


def _lines(image: RawImage, format: EchelleFormat, middle: float, strip: Array) -> Marks:
    """The lines' y at one slit position, from the mean spectrum of a strip around it."""
    spectra = {order: _spectrum(image, format, order, middle + strip) for order in ARMS[format.arm].orders}
    found = identify_lines(spectra, format, image.frame.mode.biny)
    centre = locate(format, found.order, found.wavelength, 0.0)
    lines = Marks.predicted(format, found.order, found.wavelength, np.array([middle]))
    return lines.seen_along(1, lines.position[:, 1] + (found.position - centre)[:, 1], found.error[:, 1])


def _spectrum(image: RawImage, format: EchelleFormat, order: int, slits: Array) -> Array:
    """The mean over these slit positions, by the row in which each wavelength crosses the middle of the slit."""
    y = unbinned(np.arange(len(image.data))[:, None], image.frame.mode)[:, 1]
    wavelength = format.wavelength_at(order, y)
    first, last = (locate(format, order, wavelength, slit) for slit in slits[[0, -1]])
    return _sample(image, np.linspace(first, last, slits.size)).mean(axis=0)


def _slit_ends(image: RawImage, format: EchelleFormat, lines: Marks) -> Marks:
    """x of each line, from how far its two ends lie from where the format puts them."""
    points, binx = Marks.predicted(format, lines.order, lines.wavelength, np.zeros(1)), image.frame.mode.binx
    if not len(points):
        return points
    ends = _end_columns(format, points)
    half, profile = np.ptp(ends, axis=1) / 2 / binx, np.arange(len(points))
    reach = int(half.max()) + REACH // binx + END_ROOM
    edges = Edges.of(_cuts(image, format, points, _around(reach), _around(1)).mean(axis=1))
    middle = reach + ends.mean(axis=1) / binx
    shifted = middle + np.arange(-REACH // binx, REACH // binx + 1)[:, None]
    best = shifted[edges.support(profile, shifted, half).argmax()]
    centre, length, error = edges.measure(profile, best, half, END_REACH)
    found = np.isfinite(error)
    odd = length - half - np.median((length - half)[found]) if found.any() else 0.0
    x = points.position[:, 0] + (centre - middle) * binx
    return points.seen_along(0, x, np.sqrt((error**2 + odd**2) * binx**2 + FLOOR**2))


def _end_columns(format: EchelleFormat, points: Marks) -> Array:
    """Where a straight cut through each point meets the order's two edges, in x from the point: the lines curve."""
    slit_ends, (along, up) = np.array(ARMS[format.arm].slit_ends), _directions(format, points)
    ends = locate(format, points.order[:, None], points.wavelength[:, None], slit_ends) - points.position[:, None]
    arcsec = np.linalg.solve(np.stack([up, along], axis=-1), ends.swapaxes(1, 2))[:, 0]
    return arcsec * up[:, :1]


def _directions(format: EchelleFormat, points: Marks) -> tuple[Array, Array]:
    """The pixels that a point moves for one Angstrom, and for one arcsec."""
    redder = locate(format, points.order, points.wavelength + 1, points.slit)
    up, down = (locate(format, points.order, points.wavelength, points.slit + step) for step in (SLIT_STEP, -SLIT_STEP))
    return redder - points.position, (up - down) / (2 * SLIT_STEP)


def _cuts(image: RawImage, format: EchelleFormat, points: Marks, columns: Array, rows: Array) -> Array:
    """The image around each point, over (point, row, column): rows follow the order, and columns the slit."""
    along, up = _directions(format, points)
    along, up = along / along[:, 1:] * image.frame.mode.biny, up / up[:, :1] * image.frame.mode.binx
    middles = points.position[:, None] + rows[..., None] * along[:, None]
    return _sample(image, middles[:, :, None] + columns[:, None] * up[:, None, None])


def _sample(image: RawImage, position: Array) -> Array:
    """The image at unbinned positions over (..., [x, y]); NaN off the chip."""
    from scipy.ndimage import map_coordinates

    rows_and_columns = np.moveaxis(binned(position, image.frame.mode), -1, 0)[::-1]
    return map_coordinates(image.data, rows_and_columns, output=float, order=1, cval=np.nan)
