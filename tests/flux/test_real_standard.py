"""The sensitivity fit on ESO's products of EG 274 and a science target, of 2017-08-18."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from xshooter.errors import CalibrationError
from xshooter.instrument.standards import find_standard
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum

SPANS = {"UVB": (3400, 5500), "VIS": (5700, 6800)}
PIXEL = 0.2  # Angstrom, in ESO's unbinned merged spectra


@cache
def response(folder, arm):
    table = fits.getdata(folder / f"RESPONSE_MERGE1D_SLIT_{arm}.fits", 1)
    wavelength = 10 * table["LAMBDA"].astype(float)
    function = SensitivityFunction.from_ratio(
        arm=arm, wavelength=wavelength, observed=table["OBS"] / PIXEL, reference=table["REF"], standard="EG 274"
    )
    return function, wavelength, table


def window_ratios(arm, wavelength, ours, theirs):
    windows = [(wavelength >= low) & (wavelength < low + 50) for low in range(*SPANS[arm], 50)]
    return np.array([ours[window].mean() / theirs[window].mean() for window in windows])


@pytest.mark.parametrize("arm", SPANS)
def test_the_fit_agrees_with_esos_response(shared, arm):
    function, wavelength, table = response(shared / "real/eso_2017", arm)
    ratios = window_ratios(arm, wavelength, 1 / (function(wavelength) * PIXEL), table["RESPONSE"])
    assert np.mean(abs(ratios - 1) < 0.02) >= 0.95
    assert not function.is_efficiency
    assert np.isnan(function.efficiency(wavelength[5000]))


def test_the_fit_follows_the_dip(shared):
    function, wavelength, table = response(shared / "real/eso_2017", "UVB")
    assert function.history.figures["dip_wavelength"] == pytest.approx(5684, abs=3)
    calibrated = table["OBS"] / PIXEL / function(wavelength) / table["REF"]
    for low in range(5600, 5780, 10):
        assert calibrated[(wavelength >= low) & (wavelength < low + 10)].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("arm", SPANS)
def test_the_target_agrees_with_esos_fluxes(shared, arm):
    folder = shared / "real/eso_2017"
    with fits.open(folder / f"SCI_SLIT_MERGE1D_{arm}.fits") as hdus:
        header, counts, error = hdus[0].header, hdus[0].data.astype(float), hdus[1].data.astype(float)
    wavelength = 10 * (header["CRVAL1"] + header["CDELT1"] * (np.arange(counts.size) + 1 - header["CRPIX1"]))
    # ESO's rectification keeps the counts of a detector pixel, whatever the step of its grid.
    gain = header["ESO DET OUT1 CONAD"] * 10 * header["CDELT1"] / PIXEL / header["ESO DET WIN1 BINY"]
    spectrum = Spectrum(
        arm=arm,
        grid=wavelength,
        values=counts * gain,
        variance=(error * gain) ** 2,
        quality=np.zeros(counts.size, np.uint8),
        exptime=header["EXPTIME"],
        airmass=(header["ESO TEL AIRM START"] + header["ESO TEL AIRM END"]) / 2,
    )
    ours = response(folder, arm)[0].calibrate(spectrum)
    ratios = window_ratios(arm, wavelength, ours.values, fits.getdata(folder / f"SCI_SLIT_FLUX_MERGE1D_{arm}.fits"))
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert np.mean(abs(ratios / np.median(ratios) - 1) < 0.03) >= 0.95


def test_a_coarse_table_of_2010_gives_the_dip_with_a_wider_error(shared):
    function, wavelength, table = response(shared / "real/eso_2010", "UVB")
    figures = function.history.figures
    lowest = wavelength[np.argmin(np.where(wavelength > 5500, table["OBS"] / table["REF"], np.inf))]
    assert figures["dip_wavelength"] == pytest.approx(lowest, abs=10)
    assert 1 < figures["dip_wavelength_error"] < 10


def test_the_counts_of_gd_71_give_the_dip_across_their_gaps(shared):
    table, star = fits.getdata(shared / "real/phase3/GD71_2015_UVB.fits", 1)[0], find_standard("GD 71")
    wavelength, counts = 10 * table["WAVE"], table["FLUX_REDUCED"]
    reference = np.interp(wavelength, star.wavelength, star.flux)
    function = SensitivityFunction.from_ratio(
        arm="UVB", wavelength=wavelength, observed=counts, reference=reference, standard=star.name
    )
    floor = (abs(wavelength - 5690) < 60) & (counts < 0.5 * np.median(counts[abs(wavelength - 5600) < 10]))
    assert function.history.figures["dip_wavelength"] == pytest.approx(np.median(wavelength[floor]), abs=2)


def test_a_ratio_without_data_is_refused():
    wavelength = np.arange(4000.0, 5000.0)
    with pytest.raises(CalibrationError, match="GD 71: only 0 points"):
        SensitivityFunction.from_ratio(
            arm="UVB", wavelength=wavelength, observed=0 * wavelength, reference=wavelength, standard="GD 71"
        )
