import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from xshooter.errors import ArchiveError, ReductionError
from xshooter.formats.fits.export import export_spectrum, write_sky
from xshooter.formats.fits.wavelength_axis import barycentric_velocity
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.model.history import History, Origin
from xshooter.model.spectrum import FLUX_UNIT, SlitImage, Spectrum

HOSTILE = ["<script>", "=1+1", "../x", "'; DROP TABLE", "-rf", "", "a\nEND", "\u03b7 Car\u00e9", "'" * 90, "x" * 400]
GRID = 5000 * np.exp(np.arange(3000) * 3.3e-5)
SLIT = np.linspace(-5, 5, 11)
FRAME = Frame(
    name="XSHOO.2019-08-22T23:19:25.000.fits",
    arm="UVB",
    kind=FrameKind.SCIENCE,
    mjd=58717.97,
    exptime=300.0,
    mode=ReadMode(clock="100k/hg"),
    slit=1.0,
    template="2019-08-22T23:19:00",
    technique="OFFSET",
    ra=245.891,
    dec=-39.2295,
)


def make_spectrum(frame=FRAME, **changes):
    sky = replace(frame, name="XSHOO.sky.fits", kind=FrameKind.SKY, mjd=frame.mjd + 0.01)
    variance, quality = np.full(GRID.size, 4e-32), np.zeros(GRID.size, np.uint8)
    variance[:3], quality[:2], quality[100] = 0, 1, 8
    values = {
        "arm": "UVB",
        "target": "EG 274",
        "grid": GRID,
        "values": 1e-14 * (1 + 5 * np.exp(-0.5 * ((GRID - 5200) / 2) ** 2)),
        "variance": variance,
        "quality": quality,
        "correlation": np.outer([0.25, 0.01], np.ones(GRID.size)),
        "calibrated": True,
        "history": History().then("flat", fallbacks=["no flat of this slit \u2013 took the 5\u2033 one"], gain=0.62),
        "origin": Origin(id="ab" * 16, kind="spectrum", arm="UVB", night=frame.night, frames=(frame, sky)),
    }
    return Spectrum(**values | changes)


def make_extended():
    values = np.outer(SLIT + 6, np.full(GRID.size, 1e-16))
    image = SlitImage(slit=SLIT, values=values, variance=(values / 10) ** 2, quality=np.zeros(values.shape, np.uint8))
    return make_spectrum(extended=True, image=image)


def make_exposure():
    sky = np.outer(np.ones(SLIT.size), GRID).astype(np.float32)
    arrays = {"sky": sky, "flux": sky / 100, "variance": sky, "quality": np.zeros(sky.shape, np.uint8)}
    order = SimpleNamespace(wavelength=GRID * units.AA, slit=SLIT * units.arcsec, **arrays)
    return SimpleNamespace(frame=FRAME, orders={14: order, 13: order}, history=History(), origin=None)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs the program fitsverify")
def test_every_kind_of_file_passes_fitsverify(tmp_path):
    paths = [
        *export_spectrum(make_extended(), tmp_path / "plain"),
        *export_spectrum(make_extended(), tmp_path / "moved", vacuum=True, barycentric=True, phase3=True),
        make_spectrum(calibrated=False, origin=None, correlation=None, order=13).write(tmp_path / "counts.fits"),
        write_sky(make_exposure(), tmp_path / "sky.fits"),
        *(make_spectrum(target=name).write(tmp_path / f"{n}.fits") for n, name in enumerate(HOSTILE)),
    ]
    report = subprocess.run(["fitsverify", "-q", *paths], capture_output=True, text=True).stdout
    assert report.count("verification OK") == len(paths), report


@pytest.mark.parametrize(("calibrated", "unit"), [(True, FLUX_UNIT), (False, units.count)])
def test_specutils_opens_the_table_unaided(tmp_path, calibrated, unit):
    specutils = pytest.importorskip("specutils")
    spectrum = make_spectrum(calibrated=calibrated)
    read = specutils.Spectrum.read(spectrum.write(tmp_path / "a.fits"))
    assert read.flux.unit == read.uncertainty.unit == unit
    np.testing.assert_allclose(read.spectral_axis.to_value("Angstrom"), GRID)
    np.testing.assert_array_equal(read.flux.value, spectrum.values)
    np.testing.assert_allclose(read.uncertainty.array[3:], 2e-16)
    assert list(np.flatnonzero(read.mask)) == [0, 1, 2, 100]


def test_header_names_the_frames_the_correlation_and_the_fallbacks(tmp_path):
    header = fits.getheader(make_spectrum(calibrated=False).write(tmp_path / "a.fits"))
    assert list(header["PROV*"].values()) == [FRAME.name, "XSHOO.sky.fits"]
    assert (header["DISPELEM"], header["SPECSYS"], header["AIRORVAC"]) == ("UVB", "TOPOCENT", "AIR")
    assert (header["ERRCORR1"], header["NCOMBINE"], header["FLUXCAL"]) == (0.25, 1, "UNCALIBRATED")
    assert "NOT FLUX-CALIBRATED" in str(header["COMMENT"])
    assert "FALLBACK: no flat of this slit" in str(header["HISTORY"])
    assert "flat: gain=0.62" in str(header["HISTORY"])


def test_phase3_has_the_same_numbers_in_one_row(tmp_path):
    rows, row = (fits.getdata(make_spectrum().write(tmp_path / f"{p}.fits", phase3=p)) for p in (False, True))
    assert len(row) == 1
    for name in ("WAVE", "FLUX", "ERR", "QUAL"):
        np.testing.assert_array_equal(row[name][0], rows[name])


def test_vacuum_and_barycentre_move_the_wavelengths_and_keep_the_flux(tmp_path):
    plain = fits.getdata(make_spectrum().write(tmp_path / "a.fits"))
    moved = fits.getdata(make_spectrum().write(tmp_path / "b.fits", vacuum=True, barycentric=True))
    header = fits.getheader(tmp_path / "b.fits")
    assert (header["SPECSYS"], header["AIRORVAC"]) == ("BARYCENT", "VACUUM")
    assert moved["WAVE"][0] == pytest.approx(500.1395 * (1 + header["BARYCORR"] / 299792.458), abs=1e-4)
    fluxes = [np.trapezoid(table["FLUX"], table["WAVE"]) for table in (plain, moved)]
    assert fluxes[1] / fluxes[0] == pytest.approx(1, abs=1e-8)
    counts = make_spectrum(calibrated=False)
    np.testing.assert_array_equal(fits.getdata(counts.write(tmp_path / "c.fits", vacuum=True))["FLUX"], counts.values)


def test_barycentric_velocity_agrees_with_astropy():
    # SkyCoord.radial_velocity_correction gives -24.5701 km/s here, of which 0.0047 are relativistic terms.
    frame = replace(FRAME, mjd=57983.973800739, exptime=600.0, ra=197.450998, dec=-23.38098)
    assert barycentric_velocity([frame]) == pytest.approx(-24.5701 - 0.0047, abs=0.001)


def test_barycentre_needs_a_pointing(tmp_path):
    with pytest.raises(ReductionError, match=r"a\.fits: no barycentric correction"):
        make_spectrum(replace(FRAME, ra=None)).write(tmp_path / "a.fits", barycentric=True)


@pytest.mark.parametrize("vacuum", [False, True])
def test_2d_spectrum_has_the_wavelengths_of_its_table(tmp_path, vacuum):
    table, image = export_spectrum(make_extended(), tmp_path, vacuum=vacuum)
    with fits.open(image) as hdus:
        assert hdus[0].header["EXT_OBJ"] is True
        assert "one square arcsec" in str(hdus[0].header["COMMENT"])
        np.testing.assert_allclose(hdus["ERR"].data, make_extended().image.values / 10, rtol=4e-4)
        wcs = WCS(hdus["FLUX"].header, hdus, fix=False)
        wavelength, slit = wcs.wcs_pix2world(np.arange(GRID.size), 2, 0)
    np.testing.assert_allclose(wcs.wcs.cunit[0].to("nm", wavelength), fits.getdata(table)["WAVE"], atol=1e-5)
    np.testing.assert_allclose(slit, SLIT[2])


def test_sky_file_has_model_and_residual_of_each_order(tmp_path):
    exposure = make_exposure()
    with fits.open(write_sky(exposure, tmp_path / "sky.fits")) as hdus:
        np.testing.assert_array_equal(hdus["ORD14_SKY"].data, exposure.orders[14].sky)
        np.testing.assert_array_equal(hdus["ORD13_RESIDUAL"].data, exposure.orders[13].flux)


@pytest.mark.parametrize("name", HOSTILE)
def test_any_target_name_stays_text_and_inside_the_folder(tmp_path, name):
    (path,) = export_spectrum(make_spectrum(target=name), tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.name[0].isalnum() and not set(path.name) & set("<>=/;' \n")
    if name.isascii() and name.isprintable():
        assert fits.getval(path, "OBJECT")[:30] == name[:30]


def test_export_replaces_its_own_files_and_keeps_observations_apart(tmp_path):
    export_spectrum(make_extended(), tmp_path)
    again = export_spectrum(make_spectrum(), tmp_path, vacuum=True)
    other = export_spectrum(make_spectrum(replace(FRAME, template="2019-08-22T23:50:00")), tmp_path)
    assert sorted(tmp_path.iterdir()) == again + other
    assert again[0].name == "EG_274_2019-08-22T231900_UVB.fits"
    assert fits.getval(again[0], "AIRORVAC") == "VACUUM"


def test_a_foreign_fits_file_is_never_replaced(tmp_path):
    fits.writeto(tmp_path / "raw.fits", np.ones((2, 2)))
    with pytest.raises(ArchiveError, match="did not write"):
        make_spectrum().write(tmp_path / "raw.fits")
    assert fits.getdata(tmp_path / "raw.fits").sum() == 4


def test_a_failed_write_names_the_file_and_leaves_nothing(tmp_path):
    (tmp_path / "a.fits").mkdir()
    with pytest.raises(ArchiveError, match=r"a\.fits: cannot be written"):
        make_spectrum().write(tmp_path / "a.fits")
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]
