"""Our format against ESO's tables of August 2017, and our sky lines on a real NIR sky."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.polynomial import polynomial

from xshooter.algorithms.wavelength import sky_line_shift
from xshooter.algorithms.wavelength.format_fit import Marks, fit_format
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import fit_lines, predicted_format
from xshooter.instrument.reference import LIGHT_SPEED, air_to_vacuum

# ESO's polynomials swing by pixels in the orders that the dichroics cut short.
SWINGING = {"UVB": (), "VIS": (30, 29, 28, 27, 26), "NIR": (26,)}


class EsoOrder:
    """One order of ESO's tables, in our pixels."""

    def __init__(self, shared, arm, number):
        folder = shared / ("real/nir/eso_2017" if arm == "NIR" else "real/eso_2017")
        maps = fits.getdata(folder / f"DISP_TAB_{arm}.fits", 1, memmap=False)
        edges = fits.getdata(folder / f"ORDER_TAB_EDGES_SLIT_{arm}.fits", 1, memmap=False)
        (edge,) = edges[edges["ABSORDER"] == number]
        self._maps = {row["AXIS"].strip(): row for row in maps[maps["ORDER"] == number]}
        self._y = np.linspace(edge["STARTY"], edge["ENDY"], 400)
        self.number, self.y = number, 2040 - self._y if arm == "NIR" else self._y - 1
        self.low, self.middle, self.high = (
            polynomial.polyval(self._y, [edge[f"{name}COEF{n}"] for n in range(edge["DEGY"] + 1)]) - 1
            for name in ("EDGLO", "CEN", "EDGUP")
        )

    def at(self, x):
        """Wavelength and slit position in each row."""
        return 10 * self._value("LAMBDA", x), self._value("SLIT", x)

    def _value(self, axis, x):
        row = self._maps[axis]
        terms = [[row[f"C{i}{k}"] for k in range(row["DEGY"] + 1)] for i in range(row["DEGX"] + 1)]
        return polynomial.polyval2d(x + 1, self._y, terms)


def esos_spots(order, arm):
    """Where ESO's map puts our lamp's lines, on three tracks along the order."""
    numbers, lines, _ = fit_lines(arm)
    marks = []
    for x in (order.middle + share * (order.high - order.low) for share in (-0.4, 0, 0.4)):
        wavelength, slit = order.at(x)
        own = lines[(numbers == order.number) & (lines > wavelength.min()) & (lines < wavelength.max())]
        rising = np.argsort(wavelength)
        at_x, at_y, at_slit = (np.interp(own, wavelength[rising], each[rising]) for each in (x, order.y, slit))
        position, number = np.c_[at_x, at_y], np.full(own.size, order.number)
        marks.append(Marks(order=number, wavelength=own, slit=at_slit, position=position, error=0.05 + 0 * position))
    return sum(marks[1:], marks[0])


@pytest.mark.parametrize("arm", ARMS)
def test_fitted_to_its_lines_our_map_is_esos_over_the_whole_chip(shared, arm):
    orders = [EsoOrder(shared, arm, number) for number in ARMS[arm].orders if number not in SWINGING[arm]]
    first, *others = (esos_spots(order, arm) for order in orders)
    fitted, misses = fit_format(predicted_format(arm), sum(others, first)), []
    for order in orders:
        for x in (order.low, order.middle, order.high):
            misses.append(np.subtract(fitted.position(order.number, *order.at(x)), (x, order.y)))
    across, along = np.percentile(abs(np.hstack(misses)), 95, axis=1)
    print(f"{arm}: 95% within {across:.3f} pixel across and {along:.3f} along the orders")
    assert across < 0.1 and along < 0.2


@pytest.mark.parametrize("arm", ARMS)
def test_the_predicted_slit_ends_on_esos_order_edges(shared, arm):
    predicted, misses = predicted_format(arm), []
    for order in (EsoOrder(shared, arm, number) for number in ARMS[arm].orders):
        wavelength = predicted.wavelength_at(order.number, order.y)
        ends = [predicted.position(order.number, wavelength, end) for end in ARMS[arm].slit_ends]
        ours = np.sort([np.interp(order.y, *np.array([y, x])[:, np.argsort(y)]) for x, y in ends], axis=0)
        misses.append((ours - np.sort([order.low, order.high], axis=0))[:, 10:-10])
    miss = np.percentile(abs(np.hstack(misses)), 95)
    print(f"{arm}: 95% within {miss:.2f} pixel")
    assert miss < 1


@pytest.mark.parametrize("moved", [0, -5, 6])
def test_real_oh_lines_are_identified_in_every_order_that_has_them(shared, moved):
    table = fits.getdata(shared / "real/nir/sky/oh_orders_nir.fits", memmap=False)
    format, rows = predicted_format("NIR").moved(0, moved), np.arange(2040)
    template = sky_line_shift.sky_template("NIR", 0.9 * LIGHT_SPEED / ARMS["NIR"].slit_resolution, 10.0)
    misses = {}
    for row in table[table["order"] > 11]:  # beyond 22700 A the sky is thermal
        log = np.log(format.wavelength_at(int(row["order"]), rows))
        flux = row["flux"][rows]
        sky = sky_line_shift.SkySpectrum(log, flux, 25 + abs(flux), 0 * flux, np.gradient(log))
        rough = sky_line_shift.rough_shift([sky], template)
        assert rough is not None, row["order"]
        found = sky_line_shift.measure_windows([sky], template, rough)
        clear = found.error < 0.3
        seen_at = np.interp(np.log(found.wavelength), log, rows) + found.shift
        published = np.interp(air_to_vacuum(found.wavelength), row["wave"][rows], rows)
        misses[int(row["order"])] = int(clear.sum()), round(float(np.median(abs(seen_at - published)[clear])), 2)
    print(misses)
    assert all(count >= 3 and miss < 0.5 for count, miss in misses.values()), misses
