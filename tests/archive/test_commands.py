"""xshooter list, check and ingest."""

import csv
import io
import shutil

import pytest
from astropy import units

from tests.archive.builders import index, keep, measured, spectrum
from xshooter import Archive
from xshooter.cli import main


@pytest.fixture
def command(archive, capsys):
    def run(*words):
        status = main([*map(str, words), "--archive", str(archive.path)])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.mark.parametrize("what", ["spectra", "exposures", "calibrations", "nights"])
def test_each_list_prints_as_text_and_as_csv(archive, command, what):
    assert command("list", what) == (0, f"No {what} found in {archive.path}\n")
    assert command("list", what, "--csv") == (0, ",".join(getattr(archive, what)().colnames) + "\n")
    index(archive, spectrum(), measured("exposure"), measured("bias", slit=None), spectrum(9))
    for form in ([], ["--csv"]):
        status, text = command("list", what, "--end", "2019-08-22", *form)
        assert (status, len(text.splitlines()), "2019-08-2" in text, "nan" in text) == (0, 2, True, False)


def test_names_stay_text_in_csv_and_on_the_terminal(archive, command):
    names = {"=1+1": "'=1+1", " @SUM(1)": "' @SUM(1)", "-1+1": "'-1+1", "\t=1": "\\t=1", "\x1b[2J": "\\x1b[2J"}
    names |= {name: name for name in ("<script>", "../x", "'; DROP TABLE", 'a,"b"')}
    index(archive, *(spectrum(day, target=name) for day, name in enumerate(names)))
    rows = list(csv.DictReader(io.StringIO(command("list", "--csv")[1])))
    assert [row["target"] for row in rows] == list(names.values())
    assert float(rows[0]["dec"]) == -39.2295
    assert "\x1b" not in command("list")[1]
    assert len(command("list", "--target", "=1+1")[1].splitlines()) == 2


@pytest.mark.parametrize("words", [("--arm", "MIR"), ("spectra", "--kind", "flat"), ("--near", "there")])
def test_a_wrong_list_is_a_wrong_call(command, words):
    status, text = command("list", *words)
    assert (status, text.startswith("xshooter list: ")) == (2, True)


def test_check_fails_until_the_index_is_rebuilt(archive, command):
    (record,) = keep(archive, spectrum()).values()
    assert command("check") == (0, f"{archive.path}: 1 sound file, 0 problems\n")
    (archive.path / record.path).unlink()
    status, text = command("check")
    assert (status, f"{record.path} is missing" in text) == (1, True)
    assert (command("check", "--rebuild")[0], command("check")[0]) == (0, 0)


def test_ingest_of_nothing_is_a_wrong_call_and_makes_no_archive(tmp_path, capsys):
    for path, cause in ((tmp_path, "no file in it"), (tmp_path / "typo", "no such file")):
        assert main(["ingest", str(path), "--archive", str(tmp_path / "archive")]) == 2
        assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_real_products_give_a_sound_archive_with_a_dichroic_trend(shared, archive, command):
    names = (
        "eso_2010/RESPONSE_MERGE1D_SLIT_UVB.fits",
        "eso_2017/RESPONSE_MERGE1D_SLIT_UVB.fits",
        "eso_2017/DISP_TAB_UVB.fits",
        *(f"eso_2017/SCI_SLIT_{layout}_UVB.fits" for layout in ("ORDER1D", "MERGE1D", "FLUX_MERGE1D")),
        "phase3/ADP.2014-05-15T15_38_26.563.fits",
        "phase3/GD71_2015_UVB.fits",
        "other/XSHOO.2026-01-20T02_21_04.648.fits",
    )
    status, text = command("ingest", *(shared / "real" / name for name in names))
    assert (status, command("check")[0]) == (0, 0)
    assert "DISP_TAB_UVB.fits" in text.partition("Skipped")[2]
    dips = {row["night"]: row for row in archive.trends.dichroic()}
    assert abs(dips["2017-08-18"]["dip_wavelength"] - 5684 * units.AA) < 3 * units.AA
    assert (dips["2015-12-12"]["target"], dips["2015-12-12"]["source"]) == ("GD 71", "ESO xshoo/3.2.0")
    assert len(archive.trends.sensitivity("UVB", 4500)) == 0
    assert all(archive.spectra()["newest"])  # counts do not displace the fluxes of the same observation


def test_ingest_goes_on_after_a_broken_file_and_takes_nothing_twice(shared, archive, command, tmp_path):
    good = shutil.copy(shared / "real/eso_2017/SCI_SLIT_FLUX_MERGE1D_UVB.fits", tmp_path / "good.fits")
    (tmp_path / "cut.fits").write_bytes(good.read_bytes()[:100_000])
    status, text = command("ingest", tmp_path / "cut.fits", good)
    assert (status, "cut.fits" in text.partition("Failed")[2], "1 product added" in text) == (1, True, True)
    assert "0 products added, 1 there already" in command("ingest", good.rename(tmp_path / "renamed.fits"))[1]
    assert len(Archive(archive.path).spectra()) == 1
