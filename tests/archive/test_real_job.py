"""ESO's real orders to merged, calibrated, exported spectra, held against ESO's own merged ones."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from xshooter import Archive
from xshooter.cli import main
from xshooter.formats.products import products_in
from xshooter.instrument.reference import transmission
from xshooter.instrument.standards import find_standard

FILES = (
    *(
        f"eso_2017/{name}_{arm}.fits"
        for name in ("SCI_SLIT_ORDER1D", "RESPONSE_MERGE1D_SLIT")
        for arm in ("UVB", "VIS")
    ),
    "variants/pipeline_3.6.3_FLUX_ORDER1D_UVB.fits",
)
FIRST_AIRMASS = 1.454  # of the first of the four frames of 2017, which ESO's fluxes are corrected for
WELL_LIT = {"UVB": (3600, 5560), "VIS": (5600, 10200)}  # bluer, the extinction curves differ too


@pytest.fixture(scope="module")
def exported(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real_job")
    archive = ["--archive", str(folder / "archive")]
    assert main(["ingest", *(str(shared / "real" / name) for name in FILES), "--calibrate", *archive]) == 0
    assert main(["export", "--output", str(folder), *archive]) == 0
    return folder


def test_all_are_calibrated_and_pass_their_checks(exported):
    headers = [fits.getheader(path) for path in sorted(exported.glob("*.fits"))]
    found = [(header["OBJECT"], header["DISPELEM"], header["FLUXCAL"], header["NFAILED"]) for header in headers]
    assert found == [("GRB 240218A", "UVB", "ABSOLUTE", 0), ("GW", "UVB", "ABSOLUTE", 0), ("GW", "VIS", "ABSOLUTE", 0)]
    assert all(header["NCHECK"] >= 3 for header in headers)


@pytest.mark.parametrize("arm", WELL_LIT)
def test_they_differ_from_esos_by_the_airmass_alone(shared, exported, arm):
    (ours,) = products_in(next(exported.glob(f"GW_*_{arm}_*.fits")))
    (esos,) = products_in(shared / f"real/eso_2017/SCI_SLIT_FLUX_MERGE1D_{arm}.fits")
    ratio, shift, stated, measured = ours.compare(esos).medians.values()
    assert 1 < ratio < 1.04 and abs(shift) < 0.2 and (stated, measured) == pytest.approx((1, 1), abs=0.02)
    alike = replace(ours, values=ours.values * transmission(ours.grid, ours.airmass - FIRST_AIRMASS)).compare(esos)
    lit = (alike.wavelength.value > WELL_LIT[arm][0]) & (alike.wavelength.value < WELL_LIT[arm][1])
    assert np.abs(alike.flux_ratio[lit] - 1).max() < 0.02


def test_gd_71s_three_arms_join_without_a_step(shared, tmp_path):
    names = ("phase3/GD71_2015_UVB", "phase3/GD71_2015_VIS", "nir/phase3/GD71_2015_NIR")
    archive = ["--archive", str(tmp_path / "archive")]
    assert main(["ingest", *(str(shared / f"real/{name}.fits") for name in names), *archive]) == 0
    assert main(["combine", "--target", "GD 71", "--export", str(tmp_path), *archive]) == 0
    table, star = fits.getdata(next(tmp_path.glob("*UVB+VIS+NIR.fits"))), find_standard("GD 71")
    wavelength, good = 10 * table["WAVE"], (table["QUAL"] == 0) & (table["TELLURIC"] > 0.9)
    ratio = (table["FLUX"] / np.interp(wavelength, star.wavelength, star.flux))[good] / table["TELLURIC"][good]
    for start, end in ((5200, 6200), (9700, 10700)):
        windows = ((wavelength[good] - start) // 100 == n for n in range((end - start) // 100))
        levels = np.array([np.median(ratio[window]) for window in windows])
        assert np.abs(np.diff(np.log(levels))).max() < 0.02


def test_a_jh_spectrum_is_calibrated_as_eso_does(shared, tmp_path):
    folder, archive = shared / "real/nir/jh_2024", ["--archive", str(tmp_path)]
    files = [str(folder / f"{name}_NIR.fits") for name in ("SCI_SLIT_MERGE1D", "RESPONSE_MERGE1D_SLIT")]
    assert main(["ingest", *files, "--calibrate", *archive]) == 0
    found = Archive(tmp_path).spectra()
    ours = Archive(tmp_path).spectrum(found["id"][found["calibrated"]][0])
    (esos,) = products_in(folder / "SCI_SLIT_FLUX_MERGE1D_NIR.fits")
    theirs = np.interp(ours.grid, esos.grid, esos.values)
    clear = (ours.quality == 0) & (theirs != 0) & (ours.grid > 10300) & (ours.grid < 17500)
    ratio = np.median(ours.values[clear] / theirs[clear])
    assert ratio == pytest.approx(1, abs=0.03)
