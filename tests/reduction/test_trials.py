"""A setting that is tried and taken back, the sections of single targets, and removing what a trial has left."""

import shutil

import pytest

from tests.reduction.headers import night, science
from tests.reduction.pretend import pretend
from tests.reduction.running.test_runner import BOTH_ARMS, made, row
from xshooter import Archive, Night, Settings
from xshooter.archive.integrity import check, rebuild

TRIAL = Settings(slit_loss=False, extraction="sum", cosmic_threshold=6, tune_wavelengths=False)


def current(root, what="spectra", **filters):
    table = getattr(Archive(root), what)(**filters)
    return list(table["id"][table["newest"]])


def trends(root):
    trends = Archive(root).trends
    return [
        list(table["id"]) for table in (trends.flexure("UVB"), trends.dichroic(), trends.quality("signal_to_noise"))
    ]


def with_dip(task):
    return {"dip_wavelength": 5690.0} if task.origin.kind == "sensitivity" else None


def test_the_version_last_asked_for_is_current_and_comes_first(tmp_path):
    seen = []
    for settings in (None, TRIAL, None, TRIAL):
        result, _ = pretend(BOTH_ARMS, tmp_path, settings=settings)
        assert sorted(current(tmp_path)) == sorted(each.record.id for each in result.rows)
        assert Archive(tmp_path).spectra(target="Star", arm="UVB")["id"][0] == row(result).record.id
        seen.append(current(tmp_path, "exposures"))
    assert seen[0] == seen[2] != seen[1] == seen[3]


def test_the_joined_arms_follow_when_each_arm_is_taken_back_alone(tmp_path):
    pretend(BOTH_ARMS, tmp_path)
    before = current(tmp_path)
    pretend(BOTH_ARMS, tmp_path, settings=TRIAL)
    for arm in ("UVB", "VIS"):
        pretend(night(arm=arm), tmp_path)
    assert current(tmp_path) == before


def test_a_trial_reaches_neither_standards_nor_trends_nor_other_nights(tmp_path):
    pretend(night(), tmp_path, with_dip)
    before, later = trends(tmp_path), row(pretend(science(3), shutil.copytree(tmp_path, tmp_path / "copy"))[0])
    _, workers = pretend(night(), tmp_path, with_dip, TRIAL)
    assert {task.origin.frames[0].target for task in workers.started} == {"Star"}
    assert all(before) and trends(tmp_path) == before
    assert row(pretend(science(3), tmp_path)[0]).record.id == later.record.id


@pytest.mark.parametrize(("section", "reached"), [("gd-71", 1), ("G*", 0), ("*", 0)])
def test_a_standard_takes_settings_only_under_its_name_and_gives_them_back(tmp_path, section, reached):
    pretend(night(), tmp_path, with_dip)
    before = trends(tmp_path)
    _, workers = pretend(night(), tmp_path, with_dip, Settings(targets={section: {"slit_loss": False}}))
    assert made(workers)["sensitivity"] == reached == (trends(tmp_path) != before)
    pretend(night(), tmp_path)
    assert trends(tmp_path) == before


def test_a_new_algorithm_leaves_one_point_for_each_standard_and_exposure(tmp_path, monkeypatch):
    pretend(night(), tmp_path, with_dip)
    before = trends(tmp_path)
    monkeypatch.setattr("xshooter.reduction.running.task.ALGORITHM_VERSION", 99)
    pretend(night(), tmp_path, with_dip)
    for old, new in zip(before, trends(tmp_path), strict=True):
        assert len(old) == len(new) and not set(old) & set(new)


def test_sections_with_wildcards_lie_under_the_one_with_the_name():
    sections = {"NGC-1850": {"source": "point"}, "ngc*": {"source": "extended", "slit_loss": False}}
    found = [Settings(targets=sections).for_target(name) for name in ("NGC 1850", "NGC_330", "M 31")]
    assert [(each.source, each.slit_loss) for each in found] == [("point", False), ("extended", False), ("auto", True)]


def test_a_section_that_reaches_no_frame_is_named_in_the_plan_and_the_result(small_night, serial_run, tmp_path):
    settings = Settings(targets={name: {"slit_loss": True} for name in ("Noded star", "nodded-star", "GD*", "GD_71")})
    found = Night.from_directory(small_night.raw)
    result = found.reduce(shutil.copytree(serial_run.archive, tmp_path / "archive"), settings, jobs=1)
    for text in (found.plan(None, settings), str(result)):
        assert "[targets.\"Noded star\"] matches no frame: did you mean 'Nodded star'?" in text
        assert '[targets."GD*"] matches only a flux standard' in text
        assert text.count("[targets.") == 2


def test_a_rebuilt_index_knows_which_version_was_taken_back(small_night, serial_run, tmp_path):
    root, found = (
        shutil.copytree(serial_run.archive, tmp_path / "archive"),
        Night.from_directory(small_night.raw, arm="UVB"),
    )
    before = current(root), trends(root)
    for settings in (Settings(slit_loss=False), None):
        found.reduce(root, settings, jobs=1)
        state = current(root), trends(root)
        (root / "index.sqlite").unlink()
        assert not rebuild(root).problems and (current(root), trends(root)) == state
    assert state == before and not check(root).problems
