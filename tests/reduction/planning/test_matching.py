from dataclasses import replace

import pytest

from tests.reduction.headers import BINNED, EVENING, FAST, SLOW, flats, frames, morning, night, science, standard
from tests.reduction.pretend import pretend
from xshooter import Settings
from xshooter.archive.holdings import Holdings
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.planning.plan import Plan
from xshooter.reduction.planning.preview import describe
from xshooter.reduction.planning.sorting import sort_frames


def planned(taken, settings=None, holdings=None):
    sorting = sort_frames(taken)
    return Plan(sorting, settings or Settings(), holdings).jobs(sorting.observations, sorting.calibrations)


def exposures(taken, settings=None):
    (spectrum,) = (job for job in planned(taken, settings) if job.kind == "spectrum" and job.target == "Star")
    return spectrum, [need.options[0] for need in spectrum.needs if need.role == "exposure"]


def ranking(kind, taken):
    """The days of the calibrations that the star would take, best first."""
    spectrum, (exposure, *_) = exposures(taken)
    (need,) = (need for need in (*exposure.needs, *spectrum.needs) if need.role == kind)
    return [round(option.mjd - EVENING, 2) for option in need.options]


def test_a_bias_is_the_nearest_in_time_of_the_same_mode_and_arm():
    biases = [frames(FrameKind.BIAS, day, 3)[0] for day in (-2.5, -0.4, 0.5, 31)]
    unfit = frames(FrameKind.BIAS, 0.1, mode=FAST) + frames(FrameKind.BIAS, 0.1, arm="VIS")
    assert ranking("bias", science(0) + biases + unfit) == [-0.4, 0.5, -2.5]


def test_a_flat_goes_by_binning_slit_lamps_and_speed_and_is_never_coarser():
    offered = [
        *flats(0.5, mode=replace(BINNED, binx=2)),
        *flats(1.5, mode=SLOW),
        *flats(2.5, mode=BINNED, slit=5.0),
        *flats(3.5, ["D2"], mode=BINNED),
        *flats(4.5, mode=replace(FAST, biny=2)),
        *flats(5.5, mode=BINNED),
    ]
    assert ranking("flat", science(0, mode=BINNED) + offered) == [5.5, 4.5, 3.5, 2.5, 1.5]


def test_nine_pinholes_come_before_a_slit_arc_and_that_before_one_pinhole():
    arcs = frames(FrameKind.FORMAT_CHECK, 0.5) + frames(FrameKind.SLIT_ARC, 1.5) + frames(FrameKind.PINHOLE_ARC, 2.5)
    assert ranking("wavelength", science(0) + arcs) == [2.5, 1.5, 0.5]


def test_sky_flats_serve_their_own_slit_only():
    offered = frames(FrameKind.SKY_FLAT, 0.5, slit=0.5) + frames(FrameKind.SKY_FLAT, 90.5, mode=BINNED)
    assert ranking("illumination", science(0) + offered) == [90.5]


def test_the_nights_own_standards_come_first_and_of_them_the_wide_slit():
    offered = standard(0.01, slit=1.0) + standard(0.4) + standard(-0.6) + standard(0.2, target="HD 1")
    assert ranking("sensitivity", science(0) + offered) == [0.4, 0.01, -0.6]


def test_the_afc_window_is_fixed_on_a_long_narrow_exposure_right_after_an_afc_frame():
    blocks = {0.0: {"exptime": 60}, 0.1: {"exptime": 900, "slit": 5.0}, 0.2: {"exptime": 600}, 0.3: {"exptime": 30}}
    taken = [f for day, h in blocks.items() for f in science(day, 2, target="Other" if day else "Star", **h)]
    taken += [frames(FrameKind.AFC, day - 0.01, block=f"B{day}")[0] for day in blocks]
    assert ranking("afc", taken + science(0.4, exptime=3000, target="No AFC")) == [0.2, 0.0]


@pytest.mark.parametrize(
    ("offsets", "partners"),
    [([2.5, -2.5, -2.4, 2.6], [1, 0, 3, 2]), ([2, 2.1, -2], [2, 2, 1]), ([2.5], [None]), ([None, None], [None, None])],
)
def test_a_nodded_frame_is_paired_with_the_nearest_at_the_other_position(offsets, partners):
    nodded = [replace(f, offset=at) for f, at in zip(science(0, len(offsets), technique="NOD"), offsets, strict=True)]
    _, subtracted = exposures(nodded, Settings(targets={"star": {"nodding": "subtract"}}))
    found = [job.parent("partner") for job in subtracted]
    assert [each and nodded.index(each.frames[0]) for each in found] == partners
    assert not any(job.parent("partner") for job in exposures(nodded)[1])


def test_each_frame_of_a_pair_is_read_by_one_task_and_the_pair_is_the_current_version(tmp_path):
    nodded = [replace(f, offset=at) for f, at in zip(science(0, 2, technique="NOD"), (2.5, -2.5), strict=True)]
    _, workers = pretend(nodded + morning(), tmp_path, settings=Settings(nodding="subtract"))
    read = [frame for task in workers.started if task.origin.kind == "exposure" for frame in task.raw_frames]
    assert sorted(read, key=lambda frame: frame.mjd) == nodded
    assert pretend(nodded + morning(), tmp_path, settings=Settings(nodding="subtract"))[0].made == 0
    current = [record for record in Holdings(tmp_path).where() if record.kind == "exposure" and record.newest]
    assert len(current) == 2 and all('"subtract"' in record.settings for record in current)


def test_the_plan_says_what_is_missing_and_what_to_download():
    text = "\n".join(describe(planned(science(0) + standard(0.1, target="HD 1"))))
    assert "MISSING, NOT REDUCED" in text and "LAMP,WAVE" in text
    assert "MISSING, IN COUNTS" in text and "STD,FLUX" in text
    assert "HD 1 is no standard" in text
    assert "MISSING" not in "\n".join(describe(planned(night())))


def test_the_plan_says_what_would_be_borrowed(tmp_path):
    pretend(morning(), tmp_path)
    (line,) = (line for line in describe(planned(science(3), holdings=Holdings(tmp_path))) if "  bias" in line)
    assert "from the archive, night of 2021-01-10" in line and "2.6 days earlier" in line
