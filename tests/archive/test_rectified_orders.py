"""ESO's ORDER2D files go through our cascade when they are ingested."""

import numpy as np
import pytest
from astropy.io import fits

from tests.archive.test_ingest_calibrate import FLUX, NAMED, ONE_SECOND, adu, write_response
from tests.formats.eso.test_eso import SLIT, product_header
from xshooter import Settings
from xshooter.archive.holdings import Holdings
from xshooter.archive.integrity import check
from xshooter.instrument.reference import transmission
from xshooter.instrument.standards import find_standard
from xshooter.reduction.ingest import ingest

STAR = find_standard("GD 71")
STARTS = {15: 485.0, 16: 455.0}  # nm
ANGSTROM = 0.4 * np.arange(700)


def write_orders(path, category, minute, brightness, **cards):
    """A star of GD 71's spectrum times `brightness`, on a flat sky."""
    rng, hdus = np.random.default_rng(minute), fits.HDUList()
    cards |= {"ESO PRO REC1 RAW1 NAME": f"XSHOO.2019-08-23T01:{minute}:00.000.fits", "ESO INS OPTI3 NAME": "5.0x11"}
    cards |= {"ESO TEL AIRM START": 1.0, "ESO TEL AIRM END": 1.0}
    profile = (1 + (SLIT / 0.9) ** 2) ** -3.5
    for order, start in STARTS.items():
        wavelength = 10 * start + ANGSTROM
        star = 1e17 * brightness * np.interp(wavelength, STAR.wavelength, STAR.flux) * transmission(wavelength, 1.0)
        light = 100 + np.outer(profile, star)
        planes = {"FLUX": rng.normal(light, np.sqrt(light)), "ERRS": np.sqrt(light), "QUAL": np.zeros(light.shape, int)}
        for name, data in planes.items():
            hdus.append(fits.ImageHDU(data) if hdus else fits.PrimaryHDU(data, product_header(category, **cards)))
            axes = {"CRPIX1": 1, "CRVAL1": start, "CDELT1": 0.04, "CRPIX2": 1, "CRVAL2": SLIT[0], "CDELT2": 0.16}
            hdus[-1].header.update(axes, BUNIT="ADU", EXTNAME=f"ORD{order}_{name}")
    hdus.writeto(path)
    return path


def observed(name, minute):
    return {"ESO OBS TARG NAME": name, "OBJECT": name, "ESO TPL START": f"2019-08-23T01:{minute}:00"}


@pytest.fixture
def science(tmp_path):
    cards = observed("faint star", 30) | {"RA": 10.0, "DEC": -10.0}
    return [write_orders(tmp_path / f"{n}.fits", "SCI_SLIT_ORDER2D_UVB", n, 0.5, **cards) for n in (30, 40)]


def test_a_template_gives_one_spectrum_in_counts_and_other_settings_a_version(archive, science):
    holdings = Holdings(archive.path)
    done = ingest(science, holdings, Settings())
    assert (done.failures, len(done.new), ingest(science, holdings, Settings()).new) == ([], 3, set())
    (row,) = archive.spectra()
    spectrum = archive.spectrum(row["id"])
    assert (row["source"], spectrum.calibrated, len(spectrum.exposures)) == ("ESO xshoo/3.2.0", False, 2)
    assert "lamp's spectrum" in row["fallbacks"] and "in counts, not fluxes" in row["fallbacks"]
    assert len(set(lines := [line for line in str(done).splitlines() if line])) == len(lines)
    ingest(science, holdings, Settings(extraction="sum"))
    assert (list(archive.spectra()["version"]), len(archive.trends.flexure("UVB"))) == ([2, 1], 2)


def test_a_standard_reduced_the_same_way_calibrates_but_is_no_efficiency(archive, science, tmp_path):
    cards = observed("GD 71", 10) | {"RA": STAR.ra, "DEC": STAR.dec}
    standard = write_orders(tmp_path / "standard.fits", "FLUX_SLIT_ORDER2D_UVB", 10, 1.0, **cards)
    assert ingest([*science, standard], Holdings(archive.path), Settings()).failures == []
    spectrum = archive.spectrum(archive.spectra(target="faint star")["id"][0])
    ratio = spectrum.values / np.interp(spectrum.grid, STAR.wavelength, STAR.flux)
    assert np.median(ratio[spectrum.quality == 0]) == pytest.approx(0.5, rel=0.01)
    assert (len(archive.calibrations("sensitivity")), len(archive.trends.sensitivity("UVB", 4700))) == (1, 0)
    assert check(archive.path).problems == []


def write_cells(path, slit, binx=1, throw=None):
    """One order of a flat-spectrum star, as ESO's resampling leaves it: each cell has the value of a raw pixel."""
    rng, wave = np.random.default_rng(3), 485 + 0.04 * np.arange(500)
    images = {0.0: 1.0} if throw is None else {0.0: 1.0, -throw: -0.5, throw: -0.5}
    in_a_pixel = sum(share * (1 + ((slit - at) / 0.9) ** 2) ** -3.5 for at, share in images.items())
    usual = ((1 + (0.16 * np.arange(-60, 61) / 0.9) ** 2) ** -3.5).sum()
    light = np.outer(in_a_pixel * binx / usual, 1e4 * adu(wave)) + (10 if throw is None else 0)
    cards = NAMED | ONE_SECOND | {"ESO DET WIN1 BINX": binx, "ESO INS OPTI3 NAME": "5.0x11"}
    if throw:
        cards |= {"ESO PRO TECH": "ECHELLE,SLIT,NODDING", "ESO SEQ NOD THROW": throw, "RA": None}
        cards |= {"ESO PRO REC1 RAW2 NAME": "XSHOO.2019-08-22T23_47_55.000.fits"}
    planes = {"FLUX": rng.normal(light, 30), "ERRS": np.full(light.shape, 30.0), "QUAL": np.zeros(light.shape, int)}
    hdus = fits.HDUList()
    for name, data in planes.items():
        hdus.append(
            fits.ImageHDU(data) if hdus else fits.PrimaryHDU(data, product_header("SCI_SLIT_ORDER2D_UVB", **cards))
        )
        axes = {
            "CRPIX1": 1,
            "CRVAL1": 485.0,
            "CDELT1": 0.04,
            "CRPIX2": 1,
            "CRVAL2": slit[0],
            "CDELT2": slit[1] - slit[0],
        }
        hdus[-1].header.update(axes, BUNIT="ADU", EXTNAME=name)
    hdus.writeto(path)
    return path


@pytest.mark.parametrize(
    ("cells", "exptime"),
    [
        ({"slit": SLIT, "binx": 2}, 1),
        ({"slit": np.arange(-5.2, 5.3, 0.2)}, 1),
        ({"slit": np.arange(-9.94, 5.75, 0.16), "throw": 5.0}, 2),
    ],
    ids=["binned along the slit", "another slit step", "nodded"],
)
def test_the_flux_follows_the_area_of_the_cells(archive, tmp_path, cells, exptime):
    files = write_response(tmp_path / "response.fits"), write_cells(tmp_path / "a.fits", **cells)
    assert (
        ingest(files, Holdings(archive.path), Settings(extraction="sum", slit_loss=False), calibrate=True).failures
        == []
    )
    spectrum = archive.spectrum(archive.spectra()["id"][0])
    within = 0.04 if "throw" in cells else 0.02  # between the negative images, wings and sky are hard to tell apart
    assert np.median(spectrum.values[spectrum.quality == 0]) / (1e4 * FLUX) == pytest.approx(1, abs=within)
    assert spectrum.exptime == exptime
