"""Frames that are not as we assume, flats that are partly saturated, and calibration steps taken twice."""

from dataclasses import replace

import numpy as np
import pytest

from tests.detector.test_detector import BINNED, images
from tests.wavelength.lamps import raw_image
from xshooter.algorithms.detector.pixel_response import divide_lamp, pixel_response, without_stray_light
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.errors import CalibrationError, FrameError, ReductionError
from xshooter.instrument.arms import CCD
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.frame import FrameKind
from xshooter.model.detector.bad_pixels import BadPixelMap, known_bad_pixels
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.lamp_frames import LampImage
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_flat import Illumination, MasterFlat, flat_field
from xshooter.model.detector.orientation import misplacement, require_layout

SPOILERS = {
    "is flipped in x": np.fliplr,
    "is flipped in y": np.flipud,
    "is turned by 180 degrees": np.flip,
    r"has its orders about \d+ pixels in x": lambda data: np.roll(data, 19, axis=1),
}


@pytest.fixture(scope="module")
def quartz(small_night):
    flats = images(small_night, FrameKind.FLAT)
    return [each for each in flats if (each.frame.lamp, each.frame.slit) == ("QTH", 1.0)]


@pytest.fixture(scope="module")
def lamp(quartz):
    return LampImage.combine(quartz, None, None)


@pytest.fixture(scope="module")
def master(small_night, lamp):
    return MasterFlat.fit([lamp], small_night.format("UVB"))


@pytest.mark.parametrize(("arm", "kind"), [("UVB", FrameKind.STANDARD), ("VIS", FrameKind.SCIENCE)])
def test_a_misplaced_frame_is_refused_with_the_cause_and_flexure_is_not(small_night, arm, kind):
    image, format = images(small_night, kind, arm)[0], small_night.format(arm)
    assert [misplacement(image, format.moved(dx, 3)) for dx in (-6, 0, 6)] == [None] * 3
    for cause, spoil in SPOILERS.items():
        with pytest.raises(FrameError, match=f"XSHOO.*{cause}"):
            require_layout(replace(image, data=spoil(image.data)), format)


def test_a_dark_frame_passes_and_one_lit_all_over_does_not(small_night):
    dark, format = images(small_night, FrameKind.BIAS)[0], small_night.format("UVB")
    assert misplacement(dark, format) is None
    assert "not in the orders" in misplacement(replace(dark, data=dark.data + 5000), format)


def test_a_flipped_frame_is_left_out_of_a_flat(small_night, quartz):
    flipped, format = replace(quartz[0], data=quartz[0].data[::-1]), small_night.format("UVB")
    combined = LampImage.combine([flipped, *quartz[1:]], None, None, format)
    assert combined.frames == 2 and "flipped in y" in combined.image.history.fallbacks[0]
    with pytest.raises(CalibrationError, match="flipped in y"):
        LampImage.combine([flipped], None, None, format)


@pytest.mark.parametrize("arm", ["UVB", "VIS"])
def test_a_flipped_linearity_flat_is_known_by_its_bad_columns(arm):
    bad = known_bad_pixels(arm, BINNED)
    counts = np.random.default_rng(0).normal(9000, 100, bad.shape) * np.where(bad, 0.6, 1)
    with pytest.raises(CalibrationError, match="flipped in x"):
        BadPixelMap.fit([raw_image(counts[:, ::-1], FrameKind.LINEARITY, arm, mode=BINNED)])


def overexposed(image, share):
    """As if the wells were shallower, so that the other pixels keep their noise."""
    return replace(image, data=np.where(image.data > np.quantile(image.data, 1 - share), np.uint16(65535), image.data))


def test_a_flat_with_saturated_peaks_serves_elsewhere_and_counts_them_in_its_errors(small_night, quartz, master):
    bright = [overexposed(image, 0.015) for image in quartz]
    flat = MasterFlat.fit([LampImage.combine(bright, None, None)], small_night.format("UVB"))
    assert not flat.excess[bright[0].data == 65535].any()
    known = (flat.excess != 0) & (quartz[0].data > 10000)
    assert known.mean() > 0.05 and np.std((flat.excess - master.excess)[known], dtype=float) < 0.001
    assert flat.noise[master.noise < CCD.scatter / 2].max() >= CCD.scatter
    assert any("the flat is saturated in up to" in note for note in flat.history.fallbacks)


def test_one_overexposed_frame_gives_way_to_two_sound_ones(quartz):
    combined = LampImage.combine([overexposed(quartz[0], 0.02), *quartz[1:]], None, None)
    assert combined.frames == 2 and "saturated" in combined.image.history.fallbacks[0]


def test_fits_leave_their_frames_alone_so_that_they_can_be_done_again(small_night, quartz, lamp, master):
    Illumination.fit(lamp, small_night.format("UVB"), master)
    assert np.array_equal(lamp.image.data, LampImage.combine(quartz, None, None).image.data)


def test_steps_on_an_image_are_redone_rightly_or_refused(small_night, master):
    raw, format = images(small_night, FrameKind.SCIENCE)[0], small_night.format("UVB")
    image, fresh = DetectorImage.from_raw(raw, None), DetectorImage.from_raw(raw, None)
    for each, threshold in ((image, 3.0), (image, 9.0), (fresh, 9.0)):
        each.flag_cosmic_rays(threshold)
    assert np.array_equal(image.quality, fresh.quality)
    for step in (lambda: image.subtract_background(format), lambda: flat_field(image, master)):
        step()
        with pytest.raises(ReductionError, match="already"):
            step()


def test_frames_and_calibrations_that_do_not_belong_together_are_refused(small_night, quartz, master):
    blue, red = (images(small_night, FrameKind.BIAS, arm)[0] for arm in ("UVB", "VIS"))
    with pytest.raises(CalibrationError, match="differ in arm, UVB and VIS"):
        MasterBias.fit([blue, red])
    with pytest.raises(CalibrationError, match="differ in slit"):
        LampImage.combine([quartz[0], replace(quartz[1], frame=replace(quartz[1].frame, slit=5.0))], None, None)
    with pytest.raises(CalibrationError, match="cannot take the MasterFlat of UVB"):
        flat_field(DetectorImage.from_raw(red, None), master)


@pytest.mark.parametrize("spacing", [None, 15.0], ids=["deuterium", "quartz"])
def test_dust_stays_in_the_response_and_leaves_no_line_across_the_slit(spacing):
    grid, random = PixelGrid.trace(predicted_format("UVB"), 17, BINNED, (-5, 5)), np.random.default_rng(4)
    rows, columns = np.indices(grid.position.shape)
    grain = np.hypot(rows - 700, columns - 10) < 4
    counts = random.poisson(5e4 * np.where(grain, 0.85, 1) * grid.area / grid.area.mean()).astype(np.float32)
    order = divide_lamp(grid, counts, np.ones(grain.shape, bool), spacing)
    response, _ = pixel_response([(order, 1)], np.ones(grain.shape, np.float32), 3.0)
    assert response[grain].mean() == pytest.approx(0.85, abs=0.005)
    assert response[698:703, 18:].mean() == pytest.approx(1, abs=0.003)


def test_stray_light_leaves_no_slope_in_the_response_where_the_lamp_is_dim():
    rows, columns = np.indices((400, 60))
    pixels = np.random.default_rng(5).normal(1, 0.01, rows.shape) * np.where(
        np.hypot(rows - 300, columns - 30) < 6, 0.8, 1
    )
    sloping = pixels * (1 + 0.001 * (columns - 30))
    mended = without_stray_light(sloping, np.ones(rows.shape, bool), np.where(rows[:, 0] < 200, 0.01, 0.2))
    assert np.array_equal(mended[:200], sloping[:200]) and abs(mended / pixels - 1)[200:].max() < 0.008


def test_the_end_of_a_bloom_is_flagged_with_its_saturated_pixels():
    counts = np.arange(400.0).reshape(20, 20)
    counts[8:11, 5] = 1e5
    quality = DetectorImage.from_raw(raw_image(counts, FrameKind.SCIENCE), None).quality
    assert np.argwhere(quality).tolist() == [[row, 5] for row in range(7, 12)]
