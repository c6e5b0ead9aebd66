"""Of an acquisition's three AFC frames only that through the arm's own pinhole serves."""

from dataclasses import replace

import pytest

from tests.reduction.headers import frames, night, science
from tests.reduction.pretend import pretend
from xshooter.instrument.frame import FrameKind
from xshooter.model.history import History, Origin
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.reduction.planning.sorting import sort_frames


def run(day, slits):
    """Frames 29 s and then 16 s apart; a slit of None is the pinhole."""
    starts = (day + seconds / 86400 for seconds in (0, 29, 45))
    return [frames(FrameKind.AFC, start, block="B", slit=slit)[0] for start, slit in zip(starts, slits, strict=False)]


@pytest.mark.parametrize(
    ("slits", "serving"),
    [
        ((None, 5.0, 5.0), [0]),
        ((None, 5.0), [0]),
        ((5.0, 5.0), []),
        ((5.0,), []),
        ((5.0, 5.0, None), [2]),
        ((None, None, None), [0]),
    ],
)
def test_the_pinhole_frame_serves_whatever_is_left_of_its_run(slits, serving):
    taken, (frame,) = run(0.0, slits), science(0.1, block="B")
    assert sort_frames([*taken, frame]).afc_frames(frame) == tuple(taken[i] for i in serving)


def test_each_acquisition_of_a_block_gives_one_frame():
    first, second, third = run(0.0, (None, 5.0, 5.0)), run(0.03, (None, 5.0)), run(0.06, (5.0, 5.0))
    (frame,) = science(0.1, block="B")
    assert sort_frames([*first, *second, *third, frame]).afc_frames(frame) == (first[0], second[0])


def test_a_window_that_an_earlier_release_fixed_on_any_frame_is_fixed_anew_once(tmp_path):
    def windows_made(day, **figures):
        started = pretend(night(day), tmp_path, lambda task: task.origin.kind == "afc" and figures)[1].started
        return sum(task.origin.kind == "afc" for task in started)

    assert windows_made(0, afc_lines=9) == 1
    assert [windows_made(day, afc_lines=9, sky_error=0.05) for day in (1, 2)] == [1, 0]


def test_such_a_window_is_trusted_only_if_it_had_one_frame_to_choose_from():
    taken = tuple(run(0.0, (None, None, None)))
    origin = Origin(id="a", kind="afc", arm="UVB", night="2021-01-10", frames=tuple(science(0.1)), other_frames=taken)
    old = AFCWindow(arm="UVB", corner_x=1, corner_y=1, history=History().then("AFC window", afc_lines=9), origin=origin)
    assert old.unproven
    assert not replace(old, origin=replace(origin, other_frames=taken[:1])).unproven
    assert not replace(old, sky_error=0.1).unproven
