"""ESO's ORDER2D files go through our cascade when they are ingested."""

import numpy as np
import pytest
from astropy.io import fits

from tests.formats.test_eso import SLIT, product_header
from xshooter import Settings
from xshooter.archive.checking import check
from xshooter.archive.holdings import Holdings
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
