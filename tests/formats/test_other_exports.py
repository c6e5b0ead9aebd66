"""Text tables, ESO's Phase 3 cards, and the way back from an exported file."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.formats.fits.test_export import FRAME, GRID, HOSTILE, make_extended, make_spectrum
from xshooter.errors import FrameError, SettingsError
from xshooter.formats.eso.reader import read_products
from xshooter.formats.fits.export import export_spectrum
from xshooter.formats.products import products_in, why_skipped
from xshooter.model.checks.limit import Check
from xshooter.model.spectrum import FLUX_UNIT


@pytest.mark.parametrize(
    ("name", "form"), [("a.csv", None), ("a.CSV", "csv"), ("a.tsv", "ascii.tab"), ("a.ecsv", None), ("a.txt", "ascii")]
)
def test_the_name_says_the_format(tmp_path, name, form):
    spectrum = make_spectrum(target=HOSTILE[6])
    table = Table.read(spectrum.write(tmp_path / name), format=form)
    assert table.colnames == ["WAVE", "FLUX", "ERR", "QUAL"]
    np.testing.assert_array_equal(table["WAVE"], GRID / 10)
    np.testing.assert_array_equal(table["FLUX"], spectrum.values)
    assert (table["ERR"][0], table["QUAL"][100]) == (np.inf, 8)


def test_text_and_ecsv_keep_units_and_fallbacks(tmp_path):
    spectrum = make_spectrum()
    table = Table.read(spectrum.write(tmp_path / "a.ecsv", vacuum=True))
    assert (table["FLUX"].unit, table.meta["AIRORVAC"]) == (FLUX_UNIT, "VACUUM")
    text = spectrum.write(tmp_path / "a.dat").read_text()
    assert "WAVE in nm" in text and "FALLBACK: no flat" in text
    assert np.loadtxt(tmp_path / "a.dat").shape == (GRID.size, 4)


def test_a_packed_name_gives_a_packed_file(tmp_path):
    assert gzip.decompress(make_spectrum().write(tmp_path / "a.csv.gz").read_bytes()).startswith(b"WAVE,FLUX")
    assert gzip.decompress(make_spectrum().write(tmp_path / "a.fits.gz").read_bytes()).startswith(b"SIMPLE")


@pytest.mark.parametrize(("name", "phase3"), [("a.xlsx", False), ("a.png", False), ("a.csv", True)])
def test_a_format_that_cannot_be_written_is_refused(tmp_path, name, phase3):
    with pytest.raises(SettingsError, match=name):
        make_spectrum().write(tmp_path / name, phase3=phase3)
    assert not list(tmp_path.iterdir())


def test_phase3_cards_come_from_the_frames(tmp_path):
    frame = replace(FRAME, programme="0103.D-0123(A)", block="2001 2019-08-22T23:10:00", telescope="ESO-VLT-U3")
    with fits.open(make_spectrum(frame, calibrated=False).write(tmp_path / "a.fits", phase3=True)) as (primary, table):
        cards = [primary.header[key] for key in ("PROG_ID", "OBID1", "TELESCOP", "SPEC_RES", "FLUXERR", "M_EPOCH")]
        assert cards == ["0103.D-0123(A)", 2001, "ESO-VLT-U3", 5400, -1, False]
        assert (table.header["APERTURE"], table.header["TELAPSE"]) == pytest.approx((1 / 3600, 864 + 300))


@pytest.mark.parametrize("name", ["ADP.2014-05-15T15_38_26.910.fits", "ADP.2014-05-15T15_38_26.563.fits"])
def test_phase3_cards_are_those_of_esos_archive(shared, tmp_path, name):
    path = shared / "real/phase3" / name
    written = read_products(path)[0].write(tmp_path / "a.fits", phase3=True)
    same = (
        "ORIGIN TELESCOP PROG_ID OBID1 M_EPOCH TOT_FLUX FLUXERR SPEC_RES REFERENC PRODLVL PRODCATG OBSTECH NCOMBINE",
        "VOCLASS VOPUB NELEM TUCD1 TUCD2 TUCD3 TUCD4 TUTYP1 TUTYP2 TUTYP3 TUTYP4 RA DEC OBJECT",
    )
    for index, keys in enumerate(map(str.split, same)):
        ours, esos = (fits.getheader(each, index) for each in (written, path))
        assert {key: ours[key] for key in keys} == {key: esos[key] for key in keys}
    assert ours["TELAPSE"] == pytest.approx(esos["TELAPSE"], abs=1)
    assert ours["TITLE"].startswith("EX-Lup_") and fits.getval(written, "DATE") > "2020"


@pytest.mark.parametrize(
    ("name", "options", "changes"),
    [
        ("a.fits", {}, {"calibrated": False, "order": 14}),
        ("a.fits.gz", {"vacuum": True, "barycentric": True}, {"arm": "UVB+VIS", "extended": True}),
        ("a.fits", {"vacuum": True, "phase3": True}, {}),
        ("a.ecsv", {"barycentric": True}, {}),
    ],
)
def test_an_exported_spectrum_is_read_back_whole(tmp_path, name, options, changes):
    checks = (Check.of("UVB sky", 0.5, 1, ""), Check.of("orders", 1.0001, 1, "The orders don't agree. " * 5 + "Look."))
    own = make_spectrum(check_results=checks, **changes)
    (read,) = products_in(own.write(tmp_path / name, **options))
    for field in ("grid", "values", "variance", "correlation"):
        np.testing.assert_allclose(getattr(read, field), getattr(own, field), rtol=1e-7)
    np.testing.assert_array_equal(read.quality[3:], own.quality[3:])
    for field in ("arm", "target", "order", "calibrated", "extended", "exptime"):
        assert getattr(read, field) == getattr(own, field)
    for column in ("name", "passed", "message"):
        assert list(read.checks[column]) == list(own.checks[column])
    assert read.history.fallbacks[0].startswith("no flat of this slit")
    assert [frame.name for frame in read.origin.frames] == [frame.name for frame in own.origin.frames]


def test_a_2d_file_is_skipped_and_a_truncated_one_named(tmp_path):
    table, image = export_spectrum(make_extended(), tmp_path)
    assert products_in(image) == [] and "only 1D" in why_skipped(image)
    table.write_bytes(table.read_bytes()[:20_000])
    with pytest.raises(FrameError, match="truncated"):
        products_in(table)
