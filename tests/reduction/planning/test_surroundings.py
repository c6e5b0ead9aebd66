"""Where a spectrum's water and dichroic come from, with workers that only pretend."""

import pytest

from tests.reduction.headers import morning, night, science, standard
from tests.reduction.pretend import pretend
from xshooter.errors import ReductionError
from xshooter.reduction.running.task import Outcome

SHOWN = {"water": 2.0, "dip_wavelength": 5690.0}


def bright(task):
    return task.origin.kind == "lightpath" and task.origin.frames[0].target != "Faint" and SHOWN


def spectrum_task(workers, target, arm="UVB"):
    tasks = (task for task in workers.started if (task.origin.kind, task.origin.arm) == ("spectrum", arm))
    return next(task for task in tasks if task.origin.frames[0].target == target)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_source_takes_the_nearest_light_path_of_its_night_that_shows_something(tmp_path, seed):
    faint = science(0.2, target="Faint") + science(0.21, target="Faint")
    _, workers = pretend(night() + faint + science(0.26, target="Near"), tmp_path, bright, seed=seed)
    own, near = (spectrum_task(workers, target).parents for target in ("Faint", "Near"))
    assert own["water"] == own["dip"] == near["lightpath"] == near["water"] != own["lightpath"]


def test_it_may_be_one_that_an_earlier_run_left_in_the_archive(tmp_path):
    star = spectrum_task(pretend(night(), tmp_path, bright)[1], "Star").parents["lightpath"]
    assert spectrum_task(pretend(science(0.2, target="Faint"), tmp_path, bright)[1], "Faint").parents["dip"] == star
    assert "dip" not in spectrum_task(pretend(science(1.2, target="Faint"), tmp_path, bright)[1], "Faint").parents


def test_without_one_the_dip_follows_the_archives_trend_with_humidity(tmp_path):
    def fate(task):
        frame = task.origin.frames[0]
        return task.origin.kind == "sensitivity" and {"dip_wavelength": 5680 + 0.4 * frame.humidity + frame.mjd % 2}

    earlier = [frame for day in range(8) for frame in standard(day, humidity=5.0 + day * 37 % 50, temperature=10.0)]
    frames = earlier + morning() + (faint := science(9, target="Faint", humidity=40.0, temperature=10.0))
    assert spectrum_task(pretend(frames, tmp_path, fate)[1], "Faint").expected_dip is None
    assert not pretend(frames, tmp_path, fate)[1].started
    wavelength, error = spectrum_task(pretend(faint, tmp_path, fate)[1], "Faint").expected_dip
    assert wavelength == pytest.approx(5696.5, abs=0.5) and 0.3 < error < 1


def test_a_fault_in_one_arm_or_in_the_light_path_costs_the_other_arm_nothing(tmp_path):
    fault = ReductionError("unforeseen")
    fault.add_note("a traceback")
    for kind, arms in (("flat", ["UVB"]), ("lightpath", ["UVB", "VIS", "UVB+VIS"])):

        def fate(task, kind=kind):
            return task.origin.kind == kind and "VIS" in task.origin.arm and Outcome(error=fault)

        result, _ = pretend(night() + night(arm="VIS"), tmp_path / kind, fate)
        assert [row.arm for row in result.rows if row.target == "Star" and row.record] == arms and result.failures


@pytest.mark.parametrize("arm", ["UVB", "VIS"])
def test_a_run_of_one_arm_keeps_the_light_path_that_both_showed(tmp_path, arm):
    pretend(night() + night(arm="VIS"), tmp_path, bright)
    assert not pretend(night(arm=arm), tmp_path, bright)[1].started
