"""The gain of each read speed: who shows it, and what a frame does without it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.reduction.headers import BINNED, FAST, SLOW, flats, frames, morning, science
from tests.reduction.pretend import pretend
from tests.wavelength.lamps import raw_image
from xshooter.algorithms.detector.photon_transfer import pair_gain
from xshooter.archive.figures import FIGURES
from xshooter.instrument.frame import NO_GAIN, FrameKind
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.detector.gain import Gain, measure_gain
from xshooter.reduction.daytime import Calibrations
from xshooter.reduction.detector_choices import in_electrons
from xshooter.reports.watched import QUALITY

TRUE_GAINS = {SLOW.clock: 0.66, FAST.clock: 2.08}


def measuring(task):
    frame = task.origin.frames[0]
    shows = task.origin.kind in ("flat", "badpixels", "illumination") and frame.exptime > 1
    return {"gain": TRUE_GAINS[frame.mode.clock], "gain_ratio": 1.1} if shows else None


def gain_given(taken, archive):
    (task,) = (task for task in pretend(taken, archive, measuring)[1].started if task.origin.kind == "exposure")
    return task.gain and task.gain.value


@pytest.mark.parametrize(
    "fast",
    [
        flats(0.6, mode=FAST, slit=5.0),
        flats(0.6, mode=replace(BINNED, clock=FAST.clock, binx=2), slit=5.0),
        flats(0.6, mode=FAST, slit=0.5, exptime=1.0) + flats(9.6, mode=FAST, slit=5.0),
        frames(FrameKind.LINEARITY, -40, 4, mode=FAST),
        frames(FrameKind.SKY_FLAT, 0.9, 3, mode=FAST, slit=5.0),
    ],
    ids=["another slit", "coarser", "past flats that show none", "linearity", "sky flats"],
)
def test_any_flats_of_its_speed_give_a_frame_its_gain_also_from_the_archive(fast, tmp_path):
    assert gain_given(science(0, mode=FAST) + morning() + fast, tmp_path) == TRUE_GAINS[FAST.clock]
    assert gain_given(science(2, mode=FAST), tmp_path) == TRUE_GAINS[FAST.clock]


def test_flats_of_another_speed_give_none(tmp_path):
    assert gain_given(science(0, mode=FAST) + morning(), tmp_path) is None


class SlowFlat:
    mode, gain, gain_ratio = SLOW, 0.66, 1.1


@pytest.mark.parametrize(
    ("header", "given", "expected", "said"),
    [
        ({"mode": SLOW, "gain": 0.6}, None, 0.66, ""),
        ({"mode": FAST, "gain": 1.6}, Gain(2.08, 1.3), 2.08, ""),
        ({"mode": FAST, "gain": 1.6}, None, 1.76, "no pair of flats shows the gain at 400k/lg"),
        ({"mode": SLOW, "gain": 1.0, "fallbacks": (NO_GAIN,)}, None, 0.66, ""),
        ({"mode": SLOW, "gain": 0.72}, None, 0.66, "the header's gain is 0.72"),
    ],
)
def test_a_frame_is_in_the_electrons_of_its_own_speed_or_says_why_not(header, given, expected, said):
    raw = raw_image(np.arange(1600.0).reshape(40, 40), FrameKind.SCIENCE, **header)
    image = in_electrons(raw, Calibrations(wavelength=None, flat=SlowFlat(), gain=given))
    assert image.data[25, 0] == pytest.approx(1000 * expected)
    notes = image.history[-1].fallbacks
    assert len(notes) == bool(said) and all(said in note for note in notes)


def test_light_that_changes_colour_between_two_frames_does_not_pass_for_noise():
    random, colour = np.random.default_rng(0), np.tile(np.linspace(0.96, 1.04, 500), 400)
    light = 3e4 * random.normal(1, 0.01, colour.size)
    first, second = (random.poisson(each) / 1.9 for each in (light, 0.7 * light * colour))
    gain, error = pair_gain(first, second, 0.0)
    assert gain == pytest.approx(1.9, abs=3 * error) and error < 0.01


def test_linearity_flats_show_the_gain():
    random = np.random.default_rng(1)
    response = random.normal(1, 0.01, (600, 400))
    counts = (
        random.poisson(level * response) / 1.15 + random.normal(0, 3, response.shape) for level in (3e3, 3e3, 3e4, 3e4)
    )
    figures = BadPixelMap.fit(raw_image(each, FrameKind.LINEARITY) for each in counts).history.figures
    assert figures["gain"] == pytest.approx(1.15, rel=0.02)


def test_a_gain_far_from_the_headers_is_believed_only_if_the_header_has_none():
    (frame,) = frames(FrameKind.FLAT, 0)
    figures, (note,) = measure_gain([(1.9, 0.01)], frame)
    assert not figures and "far from the header's" in note
    assert measure_gain([(1.9, 0.01)], replace(frame, fallbacks=(NO_GAIN,)))[0]["gain"] == pytest.approx(1.9)


def test_the_report_charts_each_figure_in_the_unit_that_it_is_kept_in():
    spelt = {"electron": "e⁻", "adu": "ADU", "electron / adu": "e⁻/ADU", "pix": "px"}
    for watched in (each for section in QUALITY.values() for each in section):
        kept = FIGURES[watched.key].unit
        assert watched.unit == spelt.get(kept, kept), watched.key
