"""A failed check reaches the user whole, wherever its spectrum goes."""

import html
import shutil
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace

import pytest
from astropy.io import fits

from tests.archive.builders import keep, spectrum
from tests.archive.test_format_1 import FORMAT_1
from xshooter import Archive
from xshooter.archive.index.schema import REVISION
from xshooter.archive.integrity import check, rebuild
from xshooter.cli import main
from xshooter.model.checks.limit import Check
from xshooter.reduction.result import Result, Row

SENTENCE = "In UVB, the star's <b>light</b> & the sky's disagree by 12% at 0.9\": " + "it's a long way, " * 12 + "end."
CHECKS = (Check.of("fine", 1.0, 1.0, "not this"), Check.of("wrong", 0.12, 0.05, SENTENCE))


@pytest.fixture
def doubtful():
    return replace(spectrum(), check_results=CHECKS)


@pytest.fixture
def archive(tmp_path, doubtful):
    archive = Archive(tmp_path / "archive")
    keep(archive, doubtful, spectrum(0.1, target="Sound"))
    return archive


def test_the_table_comes_back_from_the_archive(archive, doubtful):
    checks = archive.spectrum(doubtful.origin.id).checks
    assert checks.colnames == ["name", "value", "limit", "passed", "message"]
    assert [tuple(row) for row in checks] == [("fine", 1.0, 1.0, True, ""), ("wrong", 0.12, 0.05, False, SENTENCE)]


def test_the_list_has_the_sentence_also_after_a_rebuild(archive, capsys):
    assert list(archive.spectra()["failed_checks"]) == [SENTENCE, ""]
    rebuild(archive.path)
    assert main(["list", "--archive", str(archive.path)]) == 0
    assert capsys.readouterr().out.count(SENTENCE) == 1


def test_the_closing_table_has_the_sentence(tmp_path, doubtful):
    records = keep(Archive(tmp_path), doubtful, spectrum(0.1, target="Sound")).values()
    text = str(Result(spectra=[], failures=[], rows=[Row(r.night, r.target, r.arm, r) for r in records]))
    assert f"Failed checks\n  2019-08-22 EG 274: {SENTENCE}" in text
    assert [("FAILED" in line, "passed" in line) for line in text.splitlines()[1:3]] == [(True, False), (False, True)]


def test_the_nights_report_has_the_sentence_as_text(archive, tmp_path):
    page = tmp_path / "night.html"
    assert main(["report", "--archive", str(archive.path), "--night", "2019-08-22", "--output", str(page)]) == 0
    assert SENTENCE in html.unescape(page.read_text())
    assert "<b>light</b>" not in page.read_text()


def test_the_header_has_whole_sentences_wherever_their_quotes_fall(tmp_path):
    sentences = ["x" * length + "'s & ''so'' on / &" * 5 for length in range(50, 70)]
    checks = tuple(Check.of(f"check {n}", 1, 0, sentence) for n, sentence in enumerate(sentences))
    path = replace(spectrum(), check_results=(*checks, *CHECKS)).write(tmp_path / "spectrum.fits")
    header = fits.getheader(path, checksum=True)
    assert (header["NCHECK"], header["NFAILED"]) == (22, 21)
    assert [header[f"FAILED{n}"] for n in range(1, 22)] == [*sentences, SENTENCE]
    assert "CHECK fine: 1, limit 1, passed" in header["HISTORY"]
    if shutil.which("fitsverify"):
        assert "verification OK" in subprocess.run(["fitsverify", "-q", path], capture_output=True, text=True).stdout


@pytest.mark.parametrize("readonly", [True, False])
def test_an_archive_from_before_the_checks_is_read_without_a_change(tmp_path, readonly):
    old = Archive(shutil.copytree(FORMAT_1, tmp_path / "old"), readonly=readonly)
    assert list(old.spectra()["failed_checks"]) == ["", ""]
    checks = old.spectrum(old.spectra()["id"][0]).checks
    assert (len(checks), len(checks.colnames), checks["passed"].dtype) == (0, 5, bool)
    assert check(old.path).problems == []
    assert (old.path / "index.sqlite").read_bytes() == (FORMAT_1 / "index.sqlite").read_bytes()


def test_an_archive_from_before_the_checks_is_migrated_when_it_is_written_to(tmp_path, doubtful):
    old = Archive(shutil.copytree(FORMAT_1, tmp_path / "old"))
    keep(old, doubtful)
    assert list(old.spectra()["failed_checks"]) == [SENTENCE, "", ""]
    with closing(sqlite3.connect(old.path / "index.sqlite")) as index:
        assert index.execute("SELECT version_num FROM alembic_version").fetchall() == [(REVISION,)]
