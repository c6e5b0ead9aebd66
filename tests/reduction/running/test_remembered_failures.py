"""What failed stays in the archive and on top of the reports, until a run mends it."""

import gzip
import shutil

import pytest

from tests.reduction.headers import morning, night, science
from tests.reduction.pretend import pretend
from tests.reduction.running.test_runner import BOTH_ARMS, failing
from xshooter import Archive, Night
from xshooter.archive.integrity import rebuild
from xshooter.cli import main
from xshooter.errors import FrameError
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.running.task import Outcome
from xshooter.reports.page import write_report


def kept(root, *names, **filters):
    table = Archive(root, readonly=True).failures(**filters)
    return [tuple(map(str, each)) for each in table[names or ("night", "arm", "target", "kind")]]


def test_a_failure_outlasts_runs_on_other_frames_and_ends_with_its_mending(tmp_path):
    pretend(BOTH_ARMS, tmp_path, lambda task: task.origin.arm == "UVB" and failing("exposure", 0.1)(task))
    for others in (night(1), night(arm="VIS"), morning()):
        pretend(others, tmp_path)
    assert (
        kept(tmp_path)
        == kept(tmp_path, target="st*", arm="uvb", end="2021-01-10")
        == [("2021-01-10", "UVB", "Star", "exposure")]
    )
    assert not (kept(tmp_path, arm="VIS") or kept(tmp_path, start="2021-01-11") or kept(tmp_path, target="GD 71"))
    pretend(night(), tmp_path)
    assert not kept(tmp_path) and not any((tmp_path / "failures").iterdir())


def test_a_night_without_arcs_has_a_report_that_says_so(tmp_path):
    pretend(science(0, target="<b>Star"), tmp_path)
    for span in ({"night": "2021-01-10"}, {}):
        page = write_report(Archive(tmp_path), tmp_path / "page.html", **span).read_text(encoding="utf-8")
        assert "LAMP,WAVE" in page and "&lt;b&gt;Star" in page and "<b>Star" not in page
    pretend(science(0, target="<b>Star") + morning(), tmp_path)
    assert not kept(tmp_path)


def test_a_frame_whose_pixels_cannot_be_read_is_kept_once(tmp_path):
    bad = morning()[1]
    for _ in range(2):
        pretend(
            morning(),
            tmp_path,
            lambda task: bad in task.raw_frames and Outcome(unreadable={bad.fingerprint: FrameError("cut")}),
        )
    assert kept(tmp_path, "kind", "file", "message") == [("file", bad.name, "cut")]


@pytest.fixture
def download(small_night, serial_run, tmp_path):
    """Links to the frames of a night that the archive has, and the two UVB frames of its target."""
    (raw := tmp_path / "raw").mkdir()
    for path in small_night.raw.iterdir():
        (raw / path.name).symlink_to(path)
    shutil.copytree(serial_run.archive, tmp_path / "archive")
    return [raw / small_night.path(shot).name for shot in small_night.select(FrameKind.SCIENCE, "UVB")]


def reduce(folder):
    return Night.from_directory(folder / "raw").reduce(folder / "archive", jobs=1)


def test_truncated_frames_are_kept_through_a_rebuild_until_sound_copies_come(download, tmp_path):
    root, whole = tmp_path / "archive", {path: path.read_bytes() for path in download}
    for path, size in zip(download, (100_000, 1000), strict=True):
        path.unlink()
        path.write_bytes(whole[path][:size])
    assert len(reduce(tmp_path).failures) == 2
    (root / "index.sqlite").unlink()
    (root / "failures/stray.json").write_text("[1]")
    assert ["stray.json" in note for note in rebuild(root).notes] == [True]
    assert kept(root) == [("2021-01-10", "UVB", "Nodded star", "file"), ("2021-01-10", "", "", "file")]
    for path in download:
        path.with_suffix(".fits.gz").write_bytes(gzip.compress(whole[path], 1))
    reduce(tmp_path)
    assert not kept(root)


def test_a_file_that_is_no_frame_belongs_to_its_neighbours_night_until_it_is_deleted(download, tmp_path):
    (junk := tmp_path / "raw/page.fits").write_text("<html>Log in</html>")
    reduce(tmp_path)
    assert kept(tmp_path / "archive", "night", "file") == [("2021-01-10", "page.fits")]
    junk.unlink()
    reduce(tmp_path)
    assert not kept(tmp_path / "archive")


def test_a_file_that_ingest_cannot_read_is_kept_until_it_can(serial_run, tmp_path):
    whole, file = min(serial_run.export.iterdir()).read_bytes(), tmp_path / "colleague.fits"
    for content, nights in ((whole[:50_000], [("2021-01-10",)]), (whole, [])):
        file.write_bytes(content)
        assert main(["ingest", str(file), "--archive", str(tmp_path / "archive")]) == len(nights)
        assert kept(tmp_path / "archive", "night") == nights
