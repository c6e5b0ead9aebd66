"""Flexure from synthetic AFC frames."""

from dataclasses import replace

import numpy as np
import pytest

from tests.wavelength.lamps import raw_image, spots_image
from xshooter.algorithms.wavelength.format_fit import locate
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.arms import ARMS, DICHROIC_ARMS
from xshooter.instrument.echelle import blaze_phase, pinhole_positions, predicted_format
from xshooter.instrument.frame import FrameKind
from xshooter.model.wavelength.afc import AFCWindow, afc_flip, locate_afc

SHAPE = (1000, 904)
CORNERS = [("UVB", (520, 800)), ("UVB", (311, 1203)), ("VIS", (560, 2350)), ("VIS", (903, 2411))]


def afc_frame(arm, corner, flexure=(0, 0), slits=(0.0,), strangers=10, lamp=3000):
    """The lamp's known lines, and brighter ones that are not in our list."""
    rng = np.random.default_rng(7)
    order, wavelength = np.meshgrid(ARMS[arm].orders, ARMS[arm].afc_lines)
    shown = abs(blaze_phase(arm, order, wavelength)) < 0.8
    format = predicted_format(arm).moved(*flexure)
    lines = np.vstack([locate(format, order[shown], wavelength[shown], slit) for slit in slits]) - corner
    positions = np.vstack([lines, rng.uniform(0, 900, (strangers, 2))])
    heights = np.r_[np.full(len(lines), lamp), np.full(strangers, 9000)]
    return raw_image(spots_image(positions, heights, SHAPE, rng), FrameKind.AFC, arm)


@pytest.mark.parametrize(("arm", "corner"), CORNERS)
def test_one_sky_measurement_fixes_the_corner_and_later_frames_give_flexure(arm, corner):
    first, later = (locate_afc(afc_frame(arm, corner, f), predicted_format(arm)) for f in ((0.7, -1.6), (-2.4, 3.3)))
    window = AFCWindow.fix(first, 0.7 - 0.2, -1.6 + 0.3)  # the sky never agrees exactly with the lamp
    assert (window.corner_x, window.corner_y) == corner
    assert window.history.figures["rounding_y"] == pytest.approx(0.3, abs=0.03)
    assert window.shift(later) == pytest.approx((-2.4, 3.3), abs=0.03)
    assert later.error < 0.03


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_frames_of_a_night_give_its_flexure(small_night, arm):
    for shot in small_night.select(FrameKind.AFC, arm):
        spots = locate_afc(read_pixels(read_frame(small_night.path(shot))), small_night.format(arm))
        x, y = small_night.readout(shot).corner
        assert AFCWindow(arm=arm, corner_x=x, corner_y=y).shift(spots) == pytest.approx(shot.shift, abs=0.03)


@pytest.mark.parametrize(("arm", "corner"), CORNERS)
def test_other_patterns_give_nothing(arm, corner):
    frames = [
        afc_frame(arm, corner, slits=pinhole_positions(arm)),
        afc_frame(arm, corner, lamp=0, strangers=0),
        afc_frame(arm, corner, lamp=0, strangers=200),
        afc_frame(arm, corner, lamp=1e6),
        raw_image(np.full(SHAPE, 1e5), FrameKind.AFC, arm),
    ]
    assert [locate_afc(frame, predicted_format(arm)) for frame in frames] == [None] * len(frames)


@pytest.mark.parametrize(("arm", "corner"), CORNERS)
def test_another_pinhole_never_passes_for_flexure(arm, corner):
    spots = locate_afc(afc_frame(arm, corner, slits=(1.4,)), predicted_format(arm))
    assert spots is None or abs(spots.x - corner[0]) > 5


@pytest.mark.parametrize(("arm", "corner"), CORNERS[::2])
def test_a_flipped_frame_gives_no_flexure_and_is_known_for_what_it_is(arm, corner):
    image, format = afc_frame(arm, corner), predicted_format(arm)
    assert afc_flip(image, format) is None
    for name, flip in {"flipped in x": np.fliplr, "flipped in y": np.flipud, "turned by 180 degrees": np.flip}.items():
        assert afc_flip(replace(image, data=flip(image.data)), format) == name
