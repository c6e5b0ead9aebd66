from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reduction.headers import BINNED, EVENING, FAST, SLOW, flats, frames, morning, science, write_download
from xshooter import Night, Settings
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.frame_sets import lamp_off_frame
from xshooter.reduction.planning.plan import Plan
from xshooter.reduction.planning.preview import describe
from xshooter.reduction.planning.sorting import sort_frames


def sets(sorting, kind):
    return [found.frames for found in sorting.calibrations if found.kind == kind]


def test_arms_with_different_counts_and_times_make_one_observation():
    later = [replace(frame, mjd=frame.mjd + 6e-5, exptime=100.0001) for frame in science(0, 3, arm="VIS")]
    (observation,) = sort_frames(science(0, 2) + later).observations
    assert {arm: len(listed) for arm, listed in observation.arms.items()} == {"UVB": 2, "VIS": 3}


def test_exposure_times_that_differ_in_the_last_digit_make_one_set():
    jittered = [replace(frame, exptime=2.968 + i * 1e-4) for i, frame in enumerate(flats(0.5))]
    assert sets(sort_frames(jittered), "flat") == [tuple(jittered)]


def test_an_aborted_template_joins_its_repeat_and_the_next_day_does_not():
    biases = frames(FrameKind.BIAS, 0.42, 2) + frames(FrameKind.BIAS, 0.44, 5) + frames(FrameKind.BIAS, 1.42, 5)
    assert [len(found) for found in sets(sort_frames(biases), "bias")] == [7, 5]


def test_flats_are_parted_by_mode_and_slit_but_not_by_lamp_or_by_noon():
    taken = flats(0.69) + flats(0.69, mode=BINNED, slit=1.0) + flats(0.69, slit=5.0)
    found = sets(sort_frames(taken), "flat")
    assert len({frame.night for frame in found[0]}) == 2
    assert [{frame.lamp for frame in listed} for listed in found] == [{"D2", "QTH"}] * 3


def test_frames_that_make_nothing_are_set_aside():
    lone = frames(FrameKind.SKY, 0.1, arm="VIS") + frames(FrameKind.ORDER_TRACE, 3.5)
    sorting = sort_frames(lone + science(0.1) + morning())
    assert list(sorting.unused) == lone
    assert list(sorting.observations[0].arms) == ["UVB"]


def test_an_afc_frame_serves_what_follows_it_in_its_block_and_arm():
    early, late = (frames(FrameKind.AFC, day, block="B")[0] for day in (0.0, 0.2))
    others = frames(FrameKind.AFC, 0.05, block="C") + frames(FrameKind.AFC, 0.05, block="B", arm="VIS")
    (frame,) = science(0.1, block="B")
    assert sort_frames([early, late, *others, frame]).afc_frames(frame) == (early,)


any_frame = st.builds(
    Frame,
    name=st.text(max_size=3),
    fingerprint=st.uuids().map(str),
    arm=st.sampled_from(["UVB", "VIS"]),
    kind=st.sampled_from(FrameKind),
    lamp=st.sampled_from(["", "D2", "QTH"]),
    mjd=st.sampled_from([0, 0.01, 0.1, 0.69, 0.7, 1, 40]).map(lambda day: EVENING + day),
    exptime=st.floats(0, 1e4),
    mode=st.sampled_from([SLOW, FAST, BINNED]),
    slit=st.sampled_from([None, 1.0, 5.0]),
    template=st.sampled_from("AB"),
    block=st.sampled_from(["", "A"]),
    technique=st.sampled_from(["STARE", "NOD", "OFFSET"]),
    target=st.sampled_from(["GD 71", "", "\x1b[2J"]),
    offset=st.sampled_from([None, 0.0, 2.5]),
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(any_frame, max_size=25, unique_by=lambda frame: frame.fingerprint))
def test_any_frames_get_one_place_each_in_any_order_and_a_plan(taken):
    def places(sorting):
        parts = (*sorting.observations, *sorting.calibrations)
        return [part.frames for part in parts] + list(sorting.flexure.values()) + [sorting.unused]

    sorting = sort_frames(taken)
    assert Counter(frame for place in places(sorting) for frame in place) == Counter(taken)
    assert places(sort_frames(reversed(taken))) == places(sorting)
    jobs = Plan(sorting, Settings(nodding="subtract"), None).jobs(sorting.observations, sorting.calibrations)
    assert all(line.isprintable() for line in describe(jobs))
    assert (
        sum(len(observed) + len(daytime) for observed, daytime in sorting.nights())
        == len(places(sorting)) - len(sorting.flexure) - 1
    )


@pytest.fixture(scope="module")
def download(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("download")
    write_download(shared / "real/other/frames_2019_08.csv", folder)
    return folder


def test_a_real_download_is_counted_by_kind(download):
    night = Night.from_directory(download)
    assert night.skipped == {"camera images": 3}
    assert (len(night.frames), night.failures) == (311 + 118, ())


def test_a_real_download_is_sorted_into_nights_and_sets(download):
    nights = list(Night.discover(download))
    assert [(night.date, len(night.observations)) for night in nights] == [
        *(("2019-08-21", 1), ("2019-08-22", 1), ("2019-08-23", 2), ("2019-08-24", 1))
    ]
    arms = [frames for night in nights for observation in night.observations for frames in observation.arms.values()]
    assert [len(frames) for frames in arms] == [2] * 15
    found = Counter((s.kind, s.frames[0].arm, len(s.frames)) for night in nights for s in night.calibrations)
    assert {key: count for key, count in found.items() if key[1] != "NIR"} == {
        **{("bias", arm, 5): 12 for arm in ("UVB", "VIS")},
        **{("flat", "UVB", 10): 8, ("flat", "VIS", 5): 8},
        **{("wavelength", "UVB", 3): 3, ("wavelength", "UVB", 4): 2, ("wavelength", "UVB", 1): 1},
        **{("wavelength", "VIS", 2): 3, ("wavelength", "VIS", 3): 2, ("wavelength", "VIS", 1): 1},
    }


def test_every_real_nir_frame_has_its_place_and_every_lamp_its_lamp_off_frame(download):
    night = Night.from_directory(download, arm="NIR")
    assert len(night.frames) == 118 and [len(each.frames) for each in night.observations] == [2] * 5
    assert Counter(found.kind for found in night.calibrations) == {"flat": 5, "wavelength": 6, "dark": 1}
    for pairs in (found.frames for found in night.calibrations if found.kind != "dark"):
        assert [lamp_off_frame(lit, pairs) for lit in pairs[::2]] == list(pairs[1::2])


def test_a_real_observation_gets_the_nearest_calibrations_that_fit(download):
    plan = Night.from_directory(download, arm="UVB").plan()
    got = plan.partition("2019-08-22 EG 274 UVB")[2].partition("\n\n")[0]
    taken = {
        line[:23].strip(): line.partition("XSHOO.2019-")[2][:11] for line in got.splitlines()[1:] if "XSHOO" in line
    }
    del taken["AFC window"]
    assert taken == {
        "wavelength map": "08-22T14:05",  # the morning before, with its nine-pinhole arc
        "bias": "08-23T11:02",
        "flat": "08-23T15:05",
        "sensitivity function": "08-22T06:02",
    }


def test_nir_frames_without_any_arc_are_skipped_beside_other_arms_and_a_failure_alone(download):
    arcs = {
        f.path
        for each in Night.from_directory(download).calibrations
        if each.kind == "wavelength"
        for f in each.frames
        if f.arm == "NIR"
    }
    rest = [path for path in download.iterdir() if str(path) not in arcs]
    beside, alone = Night.from_directory(*rest).plan(), Night.from_directory(*rest, arm="NIR").plan()
    assert "has a NIR arc (LAMP,WAVE)" in beside and "EG 274 NIR" not in beside and "EG 274 VIS" in beside
    assert (
        "no usable NIR wavelength map" in alone and "has a NIR arc" not in alone + Night.from_directory(download).plan()
    )
