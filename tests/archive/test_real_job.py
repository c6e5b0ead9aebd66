"""ESO's real orders to merged, calibrated, exported spectra, held against ESO's own merged ones."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from xshooter.cli import main
from xshooter.formats.products import products_in
from xshooter.instrument.reference import transmission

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
