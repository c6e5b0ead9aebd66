"""The plain night, whole, against the floor: reading its frames once."""

import shutil

from benchmarks.measuring import xshooter


def test_whole_night(measure, plain, floor, tmp_path):
    """Both arms into an empty archive, exported, with the compiled code cached."""
    night, export = plain.night, tmp_path / "spectra"
    cost = measure("reduce", night.raw, "--archive", tmp_path / "archive", "--export", export, floor=floor)
    score = night.score(export)
    assert not score.short and len(score.figures) == len(plain.score.figures)
    assert cost.wall < 45 * floor
    assert cost.cpu < 80 * floor
    assert cost.memory < 2000


def test_one_more_exposure_of_plain(measure, plain, floor, tmp_path):
    """The last VIS frame, which has the more pixels and joins three others in its spectrum."""
    frames = plain.night.frames
    last = max((frame for frame in frames if frame.arm == "VIS" and frame.target == "Faint star"), key=lambda f: f.mjd)
    xshooter("reduce", *(frame.path for frame in frames if frame is not last), "--archive", tmp_path)
    cost = measure("reduce", plain.night.raw, "--archive", tmp_path, floor=floor)
    assert "\n3 products made" in cost.output
    assert cost.wall < 5


def test_plain_again(measure, plain, floor, tmp_path):
    archive = shutil.copytree(plain.archive, tmp_path / "archive")
    cost = measure("reduce", plain.night.raw, "--archive", archive, "--export", tmp_path / "spectra", floor=floor)
    assert "\n0 products made" in cost.output
    assert cost.wall < 3
