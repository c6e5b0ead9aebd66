"""Identify the ThAr lines in the extracted orders of a slit arc, whatever the slit's width."""

from collections.abc import Mapping

import numpy as np

from xshooter.algorithms.wavelength.flanks import Edges
from xshooter.algorithms.wavelength.format_fit import Marks, fit_format, locate
from xshooter.algorithms.wavelength.pattern_shift import DISTORTIONS, REACH
from xshooter.fields import Array
from xshooter.instrument.echelle import EchelleFormat, arc_lines, fit_lines

HALF_WIDTHS = np.r_[1.25:4:0.5, 4:32]  # pixels: from a sharp line to one through the 5" slit
FLOOR = 0.03  # pixels: what faint blends leave in the middle of a bright line, so that none decides alone
REACHES = (3, 2, 2)  # pixels within which a flank is sought in each round; the first starts from whole pixels
DECIMALS = 3  # of an Angstrom, to which two lists give the same line
WIDTH_GROUPS = 5  # along the orders, through whose medians the widths' trend is drawn
FEWEST_WIDTHS = 2 * WIDTH_GROUPS  # lines, so that no group is a single one


def identify_lines(spectra: Mapping[int, Array], format: EchelleFormat, biny: int = 1) -> Marks:
    """The rows (unbinned) of the lines in each order's spectrum, which runs over the detector's binned rows."""
    edges, orders = Edges.of(np.array(list(spectra.values()))), np.array(list(spectra))
    order, wavelength, blend = (values[np.isin(fit_lines(format.arm)[0], orders)] for values in fit_lines(format.arm))
    lines = Marks.predicted(format, order, wavelength, np.zeros(1))
    profile, scale = np.argmax(order[:, None] == orders, axis=1), _slit_image(format, order, wavelength)
    bright = np.isin(wavelength.round(DECIMALS), arc_lines(format.arm)[1].round(DECIMALS))
    y, half = _best_shift(edges, profile, lines.position[:, 1], scale, bright, biny)
    for reach in REACHES:
        row, width, error = edges.measure(profile, (y + 0.5) / biny - 0.5, half / biny, max(reach // biny, 1))
        half = _smooth_widths(width * biny, half, np.isfinite(error), order * wavelength)
        error = np.sqrt((error * biny) ** 2 + blend**2 + (width * biny - half) ** 2 + FLOOR**2)
        marks = lines.seen_along(1, (row + 0.5) * biny - 0.5, np.where(error < 1, error, np.inf))
        y = locate(fit_format(format, marks, rounds=1), order, wavelength, 0.0)[:, 1]
    return marks


def _slit_image(format: EchelleFormat, order: Array, wavelength: Array) -> Array:
    """The lines' relative widths in pixels. A grating gives a slit the same width in order x wavelength everywhere."""
    pixels = format.position(order, wavelength + 1 / order)[1] - format.position(order, wavelength)[1]
    return pixels / np.median(pixels)


def _best_shift(edges: Edges, profile: Array, y: Array, scale: Array, bright: Array, biny: int) -> tuple[Array, Array]:
    """Each line's row and half width, after the shift, stretch and width that suit the bright lines best."""
    shifts = np.arange(-REACH, REACH + 1)
    rows = (y + np.outer(DISTORTIONS, y - y.mean())[:, None] + shifts[:, None]).reshape(-1, y.size)
    binned = (rows[:, bright] + 0.5) / biny - 0.5
    support = np.array([edges.support(profile[bright], binned, half * scale[bright] / biny) for half in HALF_WIDTHS])
    width, shift = np.unravel_index(support.argmax(), support.shape)
    return rows[shift], HALF_WIDTHS[width] * scale


def _smooth_widths(measured: Array, expected: Array, found: Array, along: Array) -> Array:
    """The expected half widths, times a factor that follows the measured ones along the orders."""
    if found.sum() < FEWEST_WIDTHS:
        return expected
    parts = np.array_split(np.flatnonzero(found)[np.argsort(along[found])], WIDTH_GROUPS)
    middles, factors = np.array([(np.median(along[part]), np.median((measured / expected)[part])) for part in parts]).T
    return expected * np.polynomial.Polynomial.fit(middles, factors, 1)(along)
