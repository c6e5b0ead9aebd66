"""Our steps on real data that other pipelines have extracted."""

import numpy as np
from astropy.io import fits

from benchmarks.replica import SHARED
from tests.flux.test_real_standard import PIXEL, response, window_ratios
from xshooter.algorithms.wavelength.arc_lines import identify_lines
from xshooter.formats.eso.reader import read_products
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.reference import air_to_vacuum

ESO_2017 = SHARED / "real/eso_2017"
ARC_ORDERS = {"UVB": range(13, 24), "VIS": range(16, 31)}


def arcs(arm):
    """The number of lines, and each order's median distance of them from the published solution, in pixels."""
    table = fits.getdata(SHARED / f"real/arcs/arc_{arm.lower()}.fits", memmap=False)
    table = table[np.isin(table["order"], ARC_ORDERS[arm])]
    lines = identify_lines(dict(zip(table["order"].tolist(), table["flux"], strict=True)), predicted_format(arm))
    return len(lines), [_distance(lines[lines.order == arc["order"]], arc["wave"]) for arc in table]


def standard(arm):
    """Our response over ESO's, in windows of 50 Angstrom."""
    function, wavelength, table = response(ESO_2017, arm)
    return window_ratios(arm, wavelength, 1 / (PIXEL * function(wavelength)), table["RESPONSE"])


def dip():
    return response(ESO_2017, "UVB")[0].history.figures


def target(arm):
    """ESO's counts calibrated by our fit, over ESO's fluxes, in the same windows."""
    (counts,) = read_products(ESO_2017 / f"SCI_SLIT_MERGE1D_{arm}.fits")
    (theirs,) = read_products(ESO_2017 / f"SCI_SLIT_FLUX_MERGE1D_{arm}.fits")
    return window_ratios(arm, theirs.grid, response(ESO_2017, arm)[0].calibrate(counts).values, theirs.values)


def _distance(lines, solution):
    (rows,) = np.nonzero(solution > 0)
    return np.median(abs(lines.position[:, 1] - np.interp(air_to_vacuum(lines.wavelength), solution[rows], rows)))
