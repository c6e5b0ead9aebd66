import shutil
from dataclasses import replace

import pytest

from tests.reduction.headers import morning, night, science
from tests.reduction.pretend import pretend
from xshooter import Archive, Night, Settings
from xshooter.errors import SettingsError
from xshooter.instrument.frame import FrameKind


def of_kind(frames, kind):
    return [frame for frame in frames if frame.kind == kind]


def raw_names(root, result):
    (row,) = (row for row in result.rows if row.target == "Star")
    return set(Archive(root).raw_files(row.record.id)["file"])


@pytest.mark.parametrize("kind", [FrameKind.SCIENCE, FrameKind.BIAS, FrameKind.FLAT, FrameKind.AFC, FrameKind.STANDARD])
def test_an_excluded_frame_is_behind_no_spectrum_though_the_archive_has_used_it(kind, tmp_path):
    taken = night()
    bad = of_kind(taken, kind)[0].name
    first, _ = pretend(taken, tmp_path)
    assert bad in raw_names(tmp_path, first)
    second, _ = pretend(taken, tmp_path, settings=Settings(exclude=[bad]))
    assert bad not in raw_names(tmp_path, second)
    archive = Archive(tmp_path)
    told = [*archive.spectra()["fallbacks"], *archive.exposures()["fallbacks"], *archive.calibrations()["fallbacks"]]
    assert f"{bad} is left out by the setting exclude" in " ".join(told)
    assert bad in raw_names(tmp_path, pretend(taken, tmp_path)[0])


def test_without_the_setting_the_first_version_is_current_again(tmp_path):
    taken = science(0.1) + morning()
    first, _ = pretend(taken, tmp_path)
    pretend(taken, tmp_path, settings=Settings(exclude=of_kind(taken, FrameKind.BIAS)[0].name))
    again, workers = pretend(taken, tmp_path)
    assert [row.record.id for row in again.rows] == [row.record.id for row in first.rows]
    assert not workers.started


def test_a_set_without_its_first_frame_takes_its_place_for_later_nights(tmp_path):
    taken = night()
    bad = of_kind(taken, FrameKind.BIAS)[0].name
    pretend(taken, tmp_path)
    pretend(taken, tmp_path, settings=Settings(exclude=bad))
    assert list(Archive(tmp_path).calibrations("bias")["newest"]) == [False, True]
    later, _ = pretend(science(-0.9), tmp_path)
    assert bad not in raw_names(tmp_path, later)


def test_calibrations_of_the_archive_that_rest_on_an_excluded_frame_are_passed_over(tmp_path):
    near, far = morning(0), morning(-5)
    pretend(near + far, tmp_path)
    bad = of_kind(near, FrameKind.BIAS)[1].name
    result, _ = pretend(science(0.1), tmp_path, settings=Settings(exclude=[bad]))
    used = raw_names(tmp_path, result)
    assert used >= {frame.name for frame in far if frame.kind in (FrameKind.BIAS, FrameKind.FLAT)}
    assert bad not in used


def test_excluding_science_leaves_the_other_products_as_they_are(tmp_path):
    taken = night()
    pretend(taken, tmp_path)
    _, workers = pretend(taken, tmp_path, settings=Settings(exclude=[of_kind(taken, FrameKind.SCIENCE)[1].name]))
    assert {task.origin.kind for task in workers.started} == {"lightpath", "spectrum"}


def test_names_are_found_as_users_write_them_and_a_wrong_one_is_told(small_night):
    found = Night.from_directory(small_night.raw)
    one, other = of_kind(found.frames, FrameKind.BIAS)[:2]
    star = [frame.name for frame in of_kind(found.frames, FrameKind.SCIENCE) if frame.arm == "UVB"]
    names = [one.name.replace(":", "_").removesuffix(".fits"), f"{other.path}.Z", "XSHOO.typo.fits", *star]
    excluded, notes = found.plan(settings=Settings(exclude=names)).partition("Excluded")[2].split("Notes")
    assert sorted(excluded.strip(":").split()) == sorted([one.name, other.name])
    assert "XSHOO.typo.fits is none of these frames" in notes
    assert "leaves nothing of the UVB spectrum of Nodded star" in notes


@pytest.mark.parametrize("settings", [{"exclude": [3]}, {"exclude": {"a": 1}}, {"targets": {"A": {"exclude": ["x"]}}}])
def test_what_is_no_list_of_names_is_refused(settings):
    with pytest.raises(SettingsError, match="exclude"):
        Settings(**settings)
    assert replace(Settings(exclude="a.fits")).exclude == ("a.fits",)


def test_a_spectrum_without_one_nod_says_so(small_night, serial_run, tmp_path):
    archive = Archive(shutil.copytree(serial_run.archive, tmp_path / "archive"))
    whole = archive.spectrum(archive.spectra(target="Nodded star", arm="UVB")["id"][0])
    bad, *rest = whole.origin.frames
    Night.from_directory(small_night.raw).reduce(archive, Settings(exclude=[bad.name]), jobs=1)
    for arm in ("UVB+VIS", "UVB"):
        current = archive.spectra(target="Nodded star", arm=arm)
        (id,) = current["id"][current["newest"]]
        spectrum = archive.spectrum(id)
        assert f"{bad.name} is left out by the setting exclude" in spectrum.history.fallbacks
    assert list(spectrum.origin.frames) == rest
    assert spectrum.exptime == whole.exptime - bad.exptime
