"""An archive remembers the headers of raw files, and is never misled by that."""

import os
import shutil

import pytest
from astropy.io import fits

from xshooter import Night
from xshooter.formats.fits import download


@pytest.fixture
def raw(small_night, tmp_path):
    """Two biases, which are quick to reduce, and an archive that has seen them."""
    (folder := tmp_path / "raw").mkdir()
    for shot in small_night.select("bias", "UVB")[:2]:
        shutil.copy(small_night.path(shot), folder)
    assert not Night.from_directory(folder, archive=tmp_path / "archive").reduce(tmp_path / "archive", jobs=1).failures
    return folder


def test_files_that_have_not_changed_are_not_opened_again(raw, monkeypatch):
    read = Night.from_directory(raw).frames
    monkeypatch.setattr(download, "open_fits", None)
    assert Night.from_directory(raw, archive=raw.parent / "archive").frames == read


def test_a_file_that_is_changed_in_place_is_read_anew_though_its_size_and_date_stay(raw):
    path = min(raw.iterdir())
    before = path.stat()
    fits.setval(path, "ARCFILE", value="other.fits")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert Night.from_directory(raw, archive=raw.parent / "archive").frames[0].name == "other.fits"


@pytest.mark.parametrize("text", ["", "[1]", '{"reader": 1}', "\0\xff"])
def test_a_spoilt_memory_costs_only_time(raw, text):
    (memory,) = (raw.parent / "archive/headers").iterdir()
    memory.write_text(text, encoding="latin-1")
    assert Night.from_directory(raw, archive=raw.parent / "archive").frames == Night.from_directory(raw).frames
