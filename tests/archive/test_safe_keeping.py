"""Damage is found, the index can be made anew, and neither a full disk nor a killed or second writer does harm."""

import errno
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import h5py
import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from tests.archive.builders import keep, sensitivity, spectrum
from xshooter import Archive
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import REVISION, metadata
from xshooter.archive.integrity import check, rebuild
from xshooter.errors import ArchiveError


def sql(archive, statement):
    with closing(sqlite3.connect(archive.path / "index.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def rows(archive):
    return {name: sorted(sql(archive, f"SELECT * FROM {name}"), key=repr) for name in metadata.tables}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def file(archive):
    """Of one spectrum, in an archive with two more products."""
    standard = sensitivity()
    records = keep(archive, standard, spectrum(1, settings='{"old": true}'), last := spectrum(1, parents=[standard]))
    return archive.path / records[last.origin.id].path


def test_the_migrations_make_the_tables_that_the_code_uses(archive):
    with Holdings(archive.path).database.reading() as connection:
        context = MigrationContext.configure(connection)
        assert (context.get_current_revision(), compare_metadata(context, metadata)) == (REVISION, [])


def test_any_changed_byte_or_cut_is_found(archive, file):
    sound, id = file.read_bytes(), file.stem.removeprefix("spectrum_")
    assert (check(archive.path).problems, check(archive.path).sound) == ([], 3)
    places = [0, 511, 512, len(sound) - 1, *np.random.default_rng(1).integers(0, len(sound), 60)]
    flipped = (sound[:at] + bytes([sound[at] ^ 0x10]) + sound[at + 1 :] for at in places)
    for damaged in (*flipped, b"", sound[:100], sound[:-1], sound + b"\0"):
        file.write_bytes(damaged)
        with pytest.raises(ArchiveError, match=f"{file.name} is damaged"):
            archive.spectrum(id)
    (problem,) = check(archive.path).problems
    assert problem.startswith(f"{file} is damaged")


def test_a_missing_file_is_found_and_made_again(archive, file):
    file.unlink()
    assert check(archive.path).problems == [f"{file} is missing"]
    assert Holdings(archive.path).records([file.stem.removeprefix("spectrum_")]) == {}
    assert rebuild(archive.path).notes == [f"{file} is missing, and has left the index"]
    assert (check(archive.path).problems, list(archive.spectra()["newest"])) == ([], [True])


def test_unindexed_and_misplaced_files_are_found(archive, file):
    sql(archive, "DELETE FROM products WHERE kind = 'sensitivity'")
    shutil.copy(file, archive.path / "copy.h5")
    unindexed, misplaced = check(archive.path).problems
    assert "sensitivity_" in unindexed
    assert unindexed.endswith("is unindexed")
    assert "copy.h5 is unindexed and out of place" in misplaced
    assert rebuild(archive.path).problems == check(archive.path).problems == [misplaced]


@pytest.mark.parametrize(
    "harm",
    [
        lambda index: None,
        lambda index: index.unlink(),
        lambda index: index.write_bytes(b""),
        lambda index: index.write_bytes(b"not a database" * 100),
        lambda index: index.write_bytes(index.read_bytes()[:20_000]),
        lambda index: index.write_bytes(index.read_bytes()[:-8192] + b"\xff" * 8192),
    ],
)
def test_a_rebuilt_index_equals_the_lost_one(archive, file, harm):
    before, index = rows(archive), archive.path / "index.sqlite"
    sound = index.read_bytes()
    harm(index)
    harmed = not index.exists() or index.read_bytes() != sound
    assert ["--rebuild" in problem for problem in check(archive.path).problems] == [True] * harmed
    assert rebuild(archive.path).problems == []
    assert rows(archive) == before


def test_a_lost_index_is_not_mistaken_for_an_empty_archive(archive, file):
    (archive.path / "index.sqlite").unlink()
    with pytest.raises(ArchiveError, match=r"index\.sqlite is missing.*--rebuild"):
        Archive(archive.path)


def test_a_newer_format_is_refused_and_left_alone(archive, file):
    with h5py.File(file, "r+") as opened:
        opened.attrs["format_version"] = 99
    with pytest.raises(ArchiveError, match=f"{file.name} has format 99.*upgrade xshooter"):
        archive.spectrum(file.stem.removeprefix("spectrum_"))
    sql(archive, "UPDATE alembic_version SET version_num = '9999'")
    before = contents(archive.path)
    for call in (Archive, check, rebuild):
        with pytest.raises(ArchiveError, match=r"layout 9999.*upgrade xshooter"):
            call(archive.path)
    assert contents(archive.path) == before


def test_a_moved_folder_opens_read_only_and_stays_as_it_is(archive, file):
    folder = archive.path.rename(archive.path.with_name("für ?mode=x#50% moved"))
    before, moved = contents(folder), Archive(folder, readonly=True)
    assert moved.spectrum(moved.spectra()["id"][0]).target == "EG 274"
    assert check(folder).problems == []
    with pytest.raises(ArchiveError, match="read-only"):
        Holdings(folder, readonly=True).add([Holdings(folder).store.entry(str(file.relative_to(archive.path)))])
    assert contents(folder) == before


def test_what_is_no_archive_is_refused_and_not_created(tmp_path):
    for call in (lambda path: Archive(path, readonly=True), check, rebuild):
        with pytest.raises(ArchiveError, match="typo is not an archive"):
            call(tmp_path / "typo")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(ArchiveError, match=r"file/archive/index\.sqlite cannot be written: Not a directory"):
        Archive(tmp_path / "file" / "archive")


def test_a_full_disk_leaves_neither_file_nor_row(archive, file, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(archive.path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ArchiveError, match=r"spectrum_\w+\.h5 cannot be written: No space left"):
        keep(archive, spectrum(5))
    assert contents(archive.path) == before


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_files_that_could_not_be_indexed_pass_the_check_and_are_taken_up_later(archive):
    holdings = Holdings(archive.path)
    entries = [holdings.store.write(sensitivity(day)) for day in range(3)]
    (archive.path / "incoming" / "half.tmp").write_bytes(b"half a file")
    os.utime(archive.path / "incoming" / "half.tmp", (0, 0))
    with pytest.raises(ArchiveError, match=r"index\.sqlite cannot be written"), files_limited_to(4096):
        holdings.add(entries)
    found = check(archive.path)
    assert (found.problems, len(found.notes), len(archive.calibrations())) == ([], 3, 0)
    holdings.resume()
    assert (len(archive.calibrations()), list((archive.path / "incoming").iterdir())) == (3, [])


def test_an_index_that_could_not_be_created_passes_the_check(tmp_path):
    with pytest.raises(ArchiveError, match=r"index\.sqlite cannot be written"), files_limited_to(8192):
        Archive(tmp_path)
    assert check(tmp_path).problems == []
    assert len(Archive(tmp_path).nights()) == 0


KILLED_MIDWAY = """
import os, sqlite3, sys
index = sqlite3.connect(sys.argv[1])
index.execute("PRAGMA cache_size = 1")
index.execute("UPDATE products SET target = hex(zeroblob(200000))")
os.kill(os.getpid(), 9)
"""


def test_a_reader_sees_nothing_of_a_killed_transaction(archive, file):
    subprocess.run([sys.executable, "-c", KILLED_MIDWAY, archive.path / "index.sqlite"], check=False)
    assert (archive.path / "index.sqlite-journal").stat().st_size > 0
    assert set(Archive(archive.path, readonly=True).spectra()["target"]) == {"EG 274"}


def test_a_reader_does_not_wait_for_an_open_transaction(archive, file):
    with Holdings(archive.path).database.writing() as connection:
        connection.exec_driver_sql("DELETE FROM products")
        assert len(Archive(archive.path).spectra()) == 2


def test_writers_that_start_together_do_not_harm_each_other_or_a_check(tmp_path):
    def write(first):
        archive = Archive(tmp_path)
        for day in range(first, first + 8):
            keep(archive, spectrum(day))
        return check(tmp_path).problems

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(write, (0, 0, 4))) == [[], [], []]
    assert list(Archive(tmp_path).spectra()["version"]) == [1] * 12
