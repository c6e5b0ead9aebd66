"""The plain night, whole, against the floor: reading its frames once."""

import shutil

from benchmarks.measuring import held_to, reading_time, xshooter


def test_whole_night(measure, plain, floor, tmp_path):
    """Both arms into an empty archive, exported, with the compiled code cached."""
    night, export = plain.night, tmp_path / "spectra"
    cost = measure("reduce", night.raw, "--archive", tmp_path / "archive", "--export", export, floor=floor)
    score = night.score(export)
    assert not score.short and len(score.figures) == len(plain.score.figures)
    assert cost.memory < 1000
    held_to(wall_floors=(cost.wall / floor, 12, 45), cpu_floors=(cost.cpu / floor, 22, 80))


def test_the_first_run(measure, plain, tmp_path, monkeypatch):
    """With no compiled code yet."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "code"))
    first = xshooter("reduce", plain.night.raw, "--archive", tmp_path / "first")
    second = measure("reduce", plain.night.raw, "--archive", tmp_path / "second", beside=first)
    assert "compiling" in first.output and "compiling" not in second.output
    assert first.wall - second.wall < 15


def test_three_arms(measure, replica, plain, tmp_path):
    night = replica("infrared")
    floor = reading_time(sorted(night.raw.iterdir()))
    cost = measure("reduce", night.raw, "--archive", tmp_path / "archive", "--export", tmp_path / "out", floor=floor)
    assert cost.memory < 1000
    held_to(wall_floors=(cost.wall / floor, 15, 45))


def test_nir_costs_no_more_than_vis(measure, replica, plain, tmp_path):
    raw = replica("infrared").raw
    xshooter("reduce", raw, "--arm", "NIR", "--archive", tmp_path / "compiled", "--jobs", 1)
    vis = xshooter("reduce", raw, "--arm", "VIS", "--archive", tmp_path / "VIS", "--jobs", 1)
    nir = measure("reduce", raw, "--arm", "NIR", "--archive", tmp_path / "NIR", "--jobs", 1, beside=vis)
    assert nir.cpu <= vis.cpu and nir.memory <= vis.memory


def test_one_more_exposure_of_plain(measure, plain, floor, tmp_path):
    """The last VIS frame, which has the more pixels and joins three others in its spectrum."""
    frames = plain.night.frames
    last = max((frame for frame in frames if frame.arm == "VIS" and frame.target == "Faint star"), key=lambda f: f.mjd)
    xshooter("reduce", *(frame.path for frame in frames if frame is not last), "--archive", tmp_path)
    cost = measure("reduce", plain.night.raw, "--archive", tmp_path, floor=floor)
    assert "\n5 products made" in cost.output  # the exposure, the light path, and the spectra of each arm and of both
    assert cost.wall < 5
    held_to(wall_floors=(cost.wall / floor, 3, 8))


def test_plain_again(measure, plain, floor, tmp_path):
    archive = shutil.copytree(plain.archive, tmp_path / "archive")
    cost = measure("reduce", plain.night.raw, "--archive", archive, "--export", tmp_path / "spectra", floor=floor)
    assert "\n0 products made" in cost.output
    assert cost.wall < 3
