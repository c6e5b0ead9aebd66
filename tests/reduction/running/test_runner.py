"""Scheduling, identity and borrowing, with workers that only pretend."""

from collections import Counter
from dataclasses import replace

import pytest

from tests.reduction.headers import EVENING, frames, morning, night, science, standard
from tests.reduction.pretend import pretend
from xshooter import Archive, Settings
from xshooter.errors import ArchiveError, CalibrationError, FrameError, ReductionError
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.running.task import Outcome

BOTH_ARMS = night() + night(arm="VIS")


def made(workers):
    return Counter(task.origin.kind for task in workers.started)


def row(result, target="Star", arm="UVB"):
    return next(row for row in result.rows if (row.target, row.arm) == (target, arm))


def failing(kind, day=None, outcome=None):
    def fate(task):
        if task.origin.kind == kind and day in (None, round(task.origin.frames[0].mjd - EVENING, 3)):
            return outcome or Outcome(error=CalibrationError("it is saturated"))

    return fate


def test_each_product_is_made_once_on_all_workers_and_a_second_run_makes_none(tmp_path):
    first, workers = pretend(BOTH_ARMS, tmp_path, count=4)
    assert made(workers) == dict(
        wavelength=2, bias=2, flat=2, afc=2, sensitivity=2, exposure=6, lightpath=2, spectrum=6
    )
    assert workers.most_at_once == 4
    assert [row.arm for row in first.rows] == ["UVB", "VIS", "UVB+VIS"] * 2
    second, workers = pretend(BOTH_ARMS, tmp_path)
    assert (workers.started, first.made, second.made) == ([], 24, 0)
    assert second.rows == first.rows


def test_one_more_exposure_redoes_only_its_spectrum(tmp_path):
    pretend(night(), tmp_path)
    assert made(pretend(night() + science(0.1, 3)[2:], tmp_path)[1]) == dict(exposure=1, lightpath=1, spectrum=1)


def test_a_better_frame_for_the_afc_window_does_not_redo_the_night(tmp_path):
    pretend(night(), tmp_path)
    more = frames(FrameKind.AFC, 0.19, block="B0.2") + science(0.2, exptime=3000.0)
    assert made(pretend(night() + more, tmp_path)[1]) == dict(exposure=1, lightpath=1, spectrum=1)


def test_frames_are_known_by_content_not_by_path(tmp_path):
    pretend(night(), tmp_path)
    assert not pretend([replace(frame, path="elsewhere") for frame in night()], tmp_path)[1].started


def test_a_setting_redoes_what_it_shapes_beside_the_old_version(tmp_path):
    pretend(night(), tmp_path)
    _, workers = pretend(night(), tmp_path, settings=Settings(targets={"STAR": {"extraction": "sum"}}, vacuum=True))
    assert made(workers) == dict(exposure=2, lightpath=1, spectrum=1)
    assert len(Archive(tmp_path).spectra(target="Star")) == 2


def test_taking_every_target_as_extended_spares_the_standard(tmp_path):
    _, workers = pretend(night(), tmp_path, settings=Settings(source="extended"))
    sources = {
        task.origin.frames[0].target: task.settings.source for task in workers.started if task.origin.kind == "exposure"
    }
    assert sources == {"GD 71": "auto", "Star": "extended"}


def test_a_new_algorithm_version_redoes_everything(tmp_path, monkeypatch):
    before = made(pretend(morning(), tmp_path)[1])
    monkeypatch.setattr("xshooter.reduction.running.task.ALGORITHM_VERSION", -1)
    assert made(pretend(morning(), tmp_path)[1]) == before == dict(wavelength=1, bias=1, flat=1)


def test_a_lost_file_is_made_again(tmp_path):
    row(pretend(night(), tmp_path)[0]).files[0].unlink()
    assert made(pretend(night(), tmp_path)[1]) == dict(spectrum=1)


def test_a_night_borrows_within_the_age_limit_and_says_so(tmp_path):
    pretend(night(), tmp_path)
    result, workers = pretend(science(3), tmp_path)
    exposure, *_ = workers.started
    assert set(exposure.parents) == {"wavelength", "bias", "flat"}
    assert "the bias is borrowed from the night of 2021-01-10, 2.6 days earlier" in exposure.notes
    assert "the sensitivity function is borrowed from the night of 2021-01-10, 3.0 days earlier" in str(result)
    result, workers = pretend(science(3), tmp_path, settings=Settings(max_ages={"sensitivity": 2, "bias": 2}))
    assert set(workers.started[0].parents) == {"wavelength", "flat"}
    assert "COUNTS" in str(result)


def test_without_an_arc_one_refusal_names_the_frames_to_download(tmp_path):
    result, _ = pretend(science(0.1, 4) + night(arm="VIS"), tmp_path)
    (failure,) = result.failures
    assert isinstance(failure, CalibrationError)
    assert "UVB.science" in str(failure) and "LAMP,WAVE" in str(failure)
    assert row(result).record is None and row(result, arm="VIS").record.calibrated
    assert "failed" in str(result)


def test_a_standard_that_fails_gives_way_to_the_next_best(tmp_path):
    result, _ = pretend(night() + standard(-1), tmp_path, failing("sensitivity", 0))
    assert [str(failure).endswith("it is saturated") for failure in result.failures] == [True]
    passed_over, borrowed = row(result).record.fallbacks
    assert "2021-01-10 could not be made" in passed_over and "night of 2021-01-09" in borrowed


def noisy_second_bias(task):
    if task.origin.kind == "bias":
        return {"read_noise_adu": 40.0 if task.origin.night == "2021-01-11" else 4.0}
    return failing("sensitivity", 2)(task)


def test_an_odd_calibration_is_kept_and_passed_over(tmp_path):
    result, workers = pretend(night(0) + night(1), tmp_path, noisy_second_bias)
    last = [task for task in workers.started if task.origin.kind == "exposure"][-1]
    assert "2021-01-10" in last.parents["bias"][0]
    assert any("the bias of 2021-01-11 is odd" in note for note in last.notes)
    assert "is odd" in result.notes[0]
    assert [bool(flag) for flag in Archive(tmp_path).calibrations("bias")["flag"]] == [False, True]


def test_an_odd_calibration_serves_if_there_is_no_other(tmp_path):
    _, workers = pretend(night(0) + night(1), tmp_path, noisy_second_bias, Settings(max_ages={"bias": 0.5}))
    last = [task for task in workers.started if task.origin.kind == "exposure"][-1]
    assert "2021-01-11" in last.parents["bias"][0]
    assert any("used for lack of another" in note for note in last.notes)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_in_which_tasks_end_changes_nothing(tmp_path, seed):
    def outcome(folder, **workers):
        taken = night(0) + night(1) + night(2) + science(3) + science(-1)
        result, _ = pretend(taken, tmp_path / folder, noisy_second_bias, **workers)
        return [(row.record.id, row.record.fallbacks) for row in result.rows], result.made, result.notes

    assert outcome("many", count=50, seed=seed) == outcome("serial", count=1)


def test_a_failed_exposure_leaves_the_rest_of_its_observation(tmp_path):
    result, workers = pretend(night(), tmp_path, failing("exposure", 0.1))
    spectrum = next(task for task in workers.started if task.origin.id == row(result).record.id)
    assert spectrum.origin.frames == tuple(science(0.1, 2)[1:])
    assert "could not be reduced and is left out" in row(result).record.fallbacks[0]
    assert len(result.failures) == 1


def test_an_unreadable_frame_is_left_out_of_its_set_until_it_is_mended(tmp_path):
    bad = morning()[1]

    def fate(task):
        return bad in task.raw_frames and Outcome(unreadable={bad.fingerprint: FrameError("bad.fits: truncated")})

    result, workers = pretend(morning(), tmp_path, fate)
    assert [len(task.origin.frames) for task in workers.started if task.origin.kind == "bias"] == [3, 2]
    assert [str(failure) for failure in result.failures] == ["bad.fits: truncated"]
    assert made(pretend(morning(), tmp_path)[1]) == dict(bias=1, flat=1)


def test_a_damaged_calibration_is_named_and_passed_over(tmp_path):
    pretend(morning(0) + morning(1), tmp_path)

    def fate(task):
        damaged = [path for path in task.parents.get("flat", ()) if "2021-01-11" in path]
        return damaged and Outcome(unreadable={damaged[0]: ArchiveError("flat.h5 is damaged")})

    result, workers = pretend(science(2), tmp_path, fate)
    assert "2021-01-10" in workers.started[1].parents["flat"][0]
    assert row(result).record and len(result.failures) == 1


def test_a_sky_that_cannot_fix_the_afc_window_is_no_failure(tmp_path):
    result, _ = pretend(night(), tmp_path, failing("afc"))
    assert not result.failures and row(result).record.calibrated
    assert "no UVB AFC window" in result.notes[0]


def test_sky_frames_are_reduced_before_the_target_that_takes_them(tmp_path):
    skies = frames(FrameKind.SKY, 0.05, 2, template="T0")
    _, workers = pretend(science(0, technique="OFFSET") + skies + morning(), tmp_path)
    *_, exposure, _, spectrum = workers.started
    assert (len(exposure.parents["sky"]), len(spectrum.parents["exposure"]), len(spectrum.origin.frames)) == (2, 1, 3)


def test_a_task_that_keeps_killing_its_worker_fails_alone(tmp_path):
    result, workers = pretend(night(), tmp_path, failing("exposure", 0.1, Outcome(lost=True)))
    (failure,) = result.failures
    assert isinstance(failure, ReductionError) and "worker died" in str(failure)
    assert made(workers)["exposure"] == 2 + 3 and len(result.spectra) == 2


def test_a_full_disk_stops_the_run_rather_than_degrade_its_products(tmp_path):
    with pytest.raises(ArchiveError, match="No space"):
        pretend(night(), tmp_path, failing("flat", outcome=Outcome(fatal=ArchiveError("No space left"))))
    assert not len(Archive(tmp_path).exposures())


def test_a_name_cannot_steer_the_terminal_or_forge_a_line(tmp_path):
    text = str(pretend(science(0, target="\x1b[2J\nFailed") + morning(), tmp_path)[0])
    assert r"\x1b[2J\nFailed" in text and "\x1b" not in text


@pytest.mark.parametrize(("ready", "at_once"), [(True, 2), (False, 1)])
def test_no_worker_is_started_for_a_few_spectra(tmp_path, monkeypatch, ready, at_once):
    pretend(BOTH_ARMS, tmp_path)
    for path in tmp_path.rglob("spectrum_*.h5"):
        path.unlink()
    monkeypatch.setattr("tests.reduction.pretend.Pretenders.is_ready", lambda self: ready)
    _, workers = pretend(BOTH_ARMS, tmp_path)
    assert made(workers) == {"spectrum": 6} and workers.most_at_once == at_once
