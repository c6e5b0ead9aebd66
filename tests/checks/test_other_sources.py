"""Spectra that do not come from today's raw frames get the checks that their data allow, and no others."""

import shutil

import pytest

from tests.archive.test_format_1 import FORMAT_1
from tests.archive.test_rectified_orders import observed, write_orders
from tests.checks.faults import failed
from xshooter import Archive, Settings, Spectrum
from xshooter.archive.holdings import Holdings
from xshooter.formats.eso.reader import read_products
from xshooter.reduction.ingest import ingest


def test_exposures_of_format_1_give_no_figure_that_they_never_recorded(tmp_path):
    old = Archive(shutil.copytree(FORMAT_1, tmp_path / "old"), readonly=True)
    exposures = old.spectrum(old.spectra(target="GD 71")["id"][0]).exposures
    again = Spectrum.from_exposures(exposures, old.calibration(old.calibrations("sensitivity")["id"][0]))
    names = set(again.checks["name"])
    assert {"map_offset", "flagged_share"} <= names
    assert not names & {"sky_residuals", "star_residuals", "photon_noise", "standard_lines"}


def test_rectified_orders_are_checked_and_the_ingest_tells_of_a_failure(tmp_path):
    cards = observed("faint star", 30) | {"RA": 10.0, "DEC": -10.0}
    files = [
        write_orders(tmp_path / f"{minute}.fits", "SCI_SLIT_ORDER2D_UVB", minute, brightness, **cards)
        for minute, brightness in ((30, 0.5), (40, 0.3))
    ]
    archive = Archive(tmp_path / "archive")
    done = ingest(files, Holdings(archive.path), Settings())
    spectrum = archive.spectrum(archive.spectra()["id"][0])
    assert failed(spectrum) == {"transparency"} and "sky_residuals" in spectrum.checks["name"]
    assert "second clearest exposure has 40% less light" in str(done)


@pytest.mark.parametrize("arm", ["UVB", "VIS"])
def test_real_orders_of_2017_pass(shared, arm):
    (spectrum,) = read_products(shared / f"real/eso_2017/SCI_SLIT_ORDER1D_{arm}.fits")
    assert not failed(spectrum) and {"noise", "order_agreement"} <= set(spectrum.checks["name"])
