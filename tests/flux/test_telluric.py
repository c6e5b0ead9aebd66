"""The fit to the telluric bands and the correction by it, on made-up and on real spectra."""

import runpy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from tests.flux.stars import moving, observe, sensitivity
from tests.reduction.headers import science
from xshooter import Archive, SensitivityFunction, Spectrum
from xshooter.cli import main
from xshooter.errors import ReductionError
from xshooter.formats.fits.read_back import read_exported
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.flux.telluric_correction import fit_bands
from xshooter.model.history import Origin
from xshooter.model.quality import Quality
from xshooter.simulation.light_sources import telluric_transmission

FINE = np.exp(np.arange(np.log(5400), np.log(10150), 1 / LIGHT_SPEED))  # steps of 1 km/s
GRID = FINE[300:-300:12]
BANDS = (GRID > 6800) & (GRID < 9900)


@cache
def air(water=3.0, airmass=1.4, shift=0.0, width=12.0):
    blurred = ndimage.gaussian_filter1d(telluric_transmission(FINE, airmass, water), width)
    return lambda wavelength: np.interp(wavelength / (1 + shift / LIGHT_SPEED), FINE, blurred)


def spectrum(transmission, flux=1.0, noise=0.01, airmasses=(1.4,), grid=GRID, **header):
    values = np.random.default_rng(0).normal(flux * transmission, noise, grid.size)
    frames = tuple(science(n, arm="VIS", slit=0.9, airmass=each, **header)[0] for n, each in enumerate(airmasses))
    return Spectrum(
        arm="VIS",
        grid=grid,
        values=values,
        variance=np.full(grid.size, noise**2),
        quality=np.zeros(grid.size, np.uint8),
        calibrated=True,
        origin=Origin(id="a", kind="spectrum", arm="VIS", night="2021-01-10", frames=frames),
    )


def fitted(spectrum):
    return fit_bands(spectrum).apply(spectrum)


def off_by(spectrum, transmission):
    usable = BANDS & (transmission > 0.3)
    return np.sqrt(np.mean((spectrum.telluric / transmission - 1)[usable] ** 2))


@pytest.mark.parametrize("water, shift, width", [(0.4, 0, 12), (3, -14, 8), (12, 83, 20)])
def test_water_shift_and_profile_are_found_far_from_their_guesses(water, shift, width):
    truth = air(water, 1.4, shift, width)(GRID)
    found = fitted(spectrum(truth, flux=(GRID / 7000) ** -2))
    figures = found.history.figures
    assert figures["water"] == pytest.approx(water, rel=0.02) and 0 < figures["water_error"] < 0.04 * water
    assert figures["telluric_shift"] == pytest.approx(shift, abs=0.3)
    assert figures["telluric_resolution"] == pytest.approx(LIGHT_SPEED / 2.355 / width, rel=0.03)
    assert off_by(found, truth) < 0.003 and not found.history.fallbacks


def test_each_exposure_has_its_own_airmass():
    truth = (air(6, 1.1)(GRID) + air(6, 2.6)(GRID)) / 2
    found = fitted(spectrum(truth, noise=0.003, airmasses=(1.1, 2.6)))
    assert found.history.figures["water"] == pytest.approx(6, rel=0.01)
    assert off_by(found, truth) < 0.002 < off_by(fitted(spectrum(truth, noise=0.003, airmasses=(1.85,))), truth)


def test_strong_lines_of_the_source_in_the_bands_stay_the_sources():
    random, star = np.random.default_rng(1), np.ones(GRID.size)
    for centre, height, width in [(7620, 30, 3), (8200, 5, 40), (9400, -0.7, 25), (7200, 100, 1), (9070, 20, 2)]:
        star *= 1 + height * np.exp(-0.5 * ((GRID - centre) / width) ** 2)
    for centre in random.uniform(5500, 10000, 1500):
        star *= 1 - random.uniform(0, 0.4) * np.exp(-0.5 * ((GRID - centre) / 0.35) ** 2)
    found = fitted(spectrum(air()(GRID), star))
    error = found.history.figures["water_error"]
    assert found.history.figures["water"] == pytest.approx(3, abs=2 * error) and error < 0.04 * 3
    assert off_by(found, air()(GRID)) < 0.01 and not found.history.fallbacks


@pytest.mark.parametrize("header, source", [({"water": 5.0}, "5.0 mm of water, from the header"), ({}, "median")])
def test_noise_alone_takes_its_water_from_elsewhere_and_says_so(header, source):
    found = fitted(spectrum(air()(GRID), flux=0.0, **header))
    assert source in found.history.fallbacks[0] and "water" not in found.history.figures
    assert off_by(found, air(header.get("water", 2.5))(GRID)) < 0.02
    assert np.median(found.telluric_error[(GRID > 9300) & (GRID < 9600)]) > 0.03


@pytest.mark.parametrize("grid", [np.arange(3100, 4900, 0.2), np.arange(4800, 5500, 0.2)], ids=["blue", "green"])
def test_a_range_without_bands_is_clear_and_needs_no_word(grid):
    found = fitted(spectrum(1.0, grid=grid))
    assert found.telluric.min() > 0.98 and np.median(found.telluric) > 0.9999 and not found.history.fallbacks


def test_a_spectrum_that_is_corrected_already_is_not_corrected_twice():
    found = fitted(plain := spectrum(1.0))
    assert found.telluric_corrected and "corrected already" in found.history.fallbacks[0]
    assert np.array_equal(found.correct_telluric().values, plain.values)


def test_bands_that_the_model_cannot_follow_are_named():
    scrambled = np.interp(GRID + 0.5 * np.sin(GRID / 3), GRID, air()(GRID))
    assert "misses the telluric lines" in fitted(spectrum(scrambled)).history.fallbacks[0]


def test_the_corrected_spectrum_has_true_errors_and_flags_what_is_too_deep():
    observed = spectrum(truth := air(8, 2.0)(GRID), noise=0.05, airmasses=(2.0,))
    corrected = observed.correct_telluric()
    good = corrected.quality == 0
    pulls = ((corrected.values - 1) / np.sqrt(corrected.variance))[good & (truth < 0.9)]
    assert abs(pulls.mean()) < 0.1 and 0.9 < pulls.std() < 1.05
    assert (corrected.quality[truth < 0.08] == Quality.OPAQUE).all() and good[truth > 0.12].all()
    assert np.isfinite(corrected.values).all() and (truth < 0.08).any()
    assert corrected.correct_telluric() is corrected and not observed.telluric_corrected


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv"])
def test_files_keep_the_transmission_and_flux_over_it_is_free_of_bands_in_each(tmp_path, name):
    observed = fitted(spectrum(air()(GRID)))
    back = read_exported(observed.write(tmp_path / name))
    assert np.array_equal(back.telluric, observed.telluric) and not back.telluric_corrected
    corrected = back.correct_telluric()
    assert read_exported(corrected.write(tmp_path / name)).telluric_corrected
    for each in (observed, corrected):
        table = fits.getdata(each.write(tmp_path / "b.fits"))
        usable = BANDS & (observed.telluric > 0.5)
        assert np.std((table["FLUX"] / table["TELLURIC"])[usable]) < 0.013


def test_a_standard_is_corrected_before_its_sensitivity_is_fitted():
    function = SensitivityFunction.fit(observe("VIS", moving("GD 71"), airmass=1.4, air=air(6), exptime=600), "GD 71")
    assert function.history[0].settings["telluric_corrected"]
    wavelength = np.linspace(9150, 9650, 200)
    assert function(wavelength, 17) / sensitivity("VIS", 17, wavelength) == pytest.approx(1, abs=0.007)


REAL = {"phase3/GD71_2015_VIS": 0.006, "telluric/QSO_J2350_VIS": 0.042, "telluric/GRB171205A_VIS": 0.029}
REAL |= {"telluric/R71_NIR": 0.010, "nir/phase3/GD71_2015_NIR": 0.011}


@pytest.mark.parametrize("name", REAL)
def test_real_spectra_through_ingest_and_export(shared, tmp_path, name):
    assert main(["ingest", str(shared / f"real/{name}.fits"), "--archive", str(tmp_path / "archive")]) == 0
    assert main(["export", "--archive", str(tmp_path / "archive"), "--output", str(tmp_path)]) == 0
    table = fits.getdata(next(tmp_path.glob("*.fits")))
    residual = runpy.run_path(str(shared / "real/telluric/residual.py"))["residual"]
    error = np.where(table["QUAL"] == 0, table["ERR"], np.nan)
    assert residual(10 * table["WAVE"], table["FLUX"], error, table["TELLURIC"])[0] <= REAL[name]
    assert len(Archive(tmp_path / "archive").trends.water()) == 1


def test_a_faint_ingested_spectrum_takes_the_water_of_its_night_whichever_file_comes_first(shared, tmp_path):
    with fits.open(bright := shared / "real/telluric/QSO_J2350_VIS.fits") as hdus:
        hdus[0].data = np.random.default_rng(0).normal(0, 1, hdus[0].data.size) * hdus[1].data
        hdus[0].header["MJD-OBS"] += 0.1
        hdus[0].header["ESO TPL START"] = "2010-11-10T02:44:00"
        hdus.writeto(tmp_path / "faint.fits", output_verify="ignore")
    assert main(["ingest", str(tmp_path / "faint.fits"), str(bright), "--archive", str(tmp_path / "archive")]) == 0
    archive = Archive(tmp_path / "archive")
    water = archive.trends.water()["water"].value
    assert sum(f"{water[0]:.1f} mm of water, from the bands of" in each for each in archive.spectra()["fallbacks"]) == 1


def test_molecfits_spectrum_is_left_alone(shared, tmp_path):
    assert main(["ingest", str(shared / "real/telluric/QSO_J2350_VIS_molecfit.fits"), "--archive", str(tmp_path)]) == 0
    found = Archive(tmp_path).spectrum(Archive(tmp_path).spectra()["id"][0])
    assert found.telluric is None and found.correct_telluric() is found


def test_joined_arms_without_a_transmission_are_refused_by_name():
    with pytest.raises(ReductionError, match="correct each arm"):
        replace(spectrum(1.0), arm="UVB+VIS").correct_telluric()
