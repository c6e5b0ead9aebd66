"""NIR frames from the file to electrons: their layout, darks, lamp-off frames and the ramp's limit."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from xshooter.errors import CalibrationError, FrameError
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.arms import NIR
from xshooter.instrument.frame import FrameKind
from xshooter.model.detector.bad_pixels import known_bad_pixels
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.master_dark import MasterDark
from xshooter.model.quality import Quality
from xshooter.reduction.daytime import _lamp_alone
from xshooter.simulation import Instrument, NightPlan, Observation
from xshooter.simulation.ccd import bad_pixels
from xshooter.simulation.headers import header
from xshooter.simulation.infrared_array import warm_pixels
from xshooter.simulation.readouts import readout_of
from xshooter.simulation.schedule import schedule

PLAN = NightPlan(
    arms=("NIR",), observations=(Observation(exptime=400.0, integrations=4),), instrument=Instrument(cosmic_rays=0.0)
)
SHOTS = list(schedule(PLAN))
SCIENCE, FLAT, OFF = (next(s for s in SHOTS if s.kind == kind) for kind in ("science", "flat", "lamp off"))
DARKS = [shot for shot in SHOTS if shot.kind == FrameKind.DARK]
GAIN_RATIO = readout_of(SCIENCE, PLAN.instrument).gain / NIR.detector.ramp.gain
PATCH = np.s_[1500:1600, 100:200]


def lit(level, where=np.s_[:, :]):
    light = np.zeros(NIR.shape, np.float32)
    light[where] = level
    return light


@pytest.fixture(scope="module")
def take(tmp_path_factory):
    """Writes a shot's frame with so many electrons of light, and reads it back."""
    folder, random = tmp_path_factory.mktemp("infrared_frames"), np.random.default_rng(0)

    def take(shot, light=0.0, change=lambda counts: counts):
        readout, path = readout_of(shot, PLAN.instrument), folder / f"{len(list(folder.iterdir()))}.fits"
        fits.writeto(path, change(readout.read(lit(0) + light, shot.exptime, random)), header(shot, readout, PLAN))
        return read_pixels(read_frame(path))

    return take


@pytest.fixture(scope="module")
def darks(take):
    return [take(shot) for shot in DARKS]


@pytest.fixture(scope="module")
def dark(darks):
    return MasterDark.fit(darks)


def test_a_frame_is_turned_trimmed_and_summed_over_its_integrations(take):
    raw = take(SCIENCE, lit(40000, PATCH))
    assert fits.getdata(raw.frame.path).shape == (1100, 2048)
    assert (raw.frame.exptime, raw.frame.dit, raw.frame.integrations) == (400, 100, 4)
    electrons = DetectorImage.from_raw(raw, None, GAIN_RATIO).data
    assert np.median(electrons[PATCH]) == pytest.approx(40000, rel=0.003)
    y, x = np.nonzero(electrons > 35000)
    assert np.percentile(y, [0.5, 99.5]).tolist() == [1500, 1599] and np.percentile(x, [0.5, 99.5]).tolist() == [
        100,
        199,
    ]


def test_a_frame_that_is_not_transposed_is_refused(take):
    with pytest.raises(FrameError, match="transposed: the dispersion must run along x"):
        take(SCIENCE, change=np.transpose)


def test_the_ramps_limit_holds_for_each_integration(take):
    limit = NIR.detector.saturation * readout_of(SCIENCE, PLAN.instrument).gain * SCIENCE.integrations
    below = np.s_[300:400, 100:200]
    image = DetectorImage.from_raw(take(SCIENCE, lit(1.3 * limit, PATCH) + lit(0.7 * limit, below)), None)
    dead = known_bad_pixels("NIR", SCIENCE.mode)
    dead[bad_pixels("NIR", 0)] = True
    assert np.all(image.quality[PATCH][~dead[PATCH]] == Quality.SATURATED) and not image.quality[below].any()


def test_a_pixel_without_a_number_is_flagged(take):
    def spoilt(counts):
        counts[20 + 500, 4 + 700] = np.nan
        return counts

    image = DetectorImage.from_raw(take(SCIENCE, change=spoilt), None)
    assert image.quality[700, 500] and np.isfinite(image.data).all() and np.count_nonzero(image.quality) <= 3


def test_a_dark_takes_off_the_pattern_and_flags_the_warm_pixels(take, dark):
    raw, noise = take(SCIENCE), readout_of(SCIENCE, PLAN.instrument).read_noise * np.sqrt(SCIENCE.integrations)
    with_dark, without = (DetectorImage.from_raw(raw, None, GAIN_RATIO) for _ in range(2))
    with_dark.subtract_dark(dark)
    without.subtract_dark(None)
    assert np.all(with_dark.quality[warm_pixels("NIR", 0)] == Quality.BAD_PIXEL)
    good = with_dark.quality == 0
    assert noise < with_dark.data[good].std() < 0.95 * without.data[good].std()
    for image in (with_dark, without):  # what is left of the pattern counts as noise
        assert np.sqrt(image.read_noise**2 + np.median(image.data)) == pytest.approx(image.data[good].std(), rel=0.04)
    assert not with_dark.history.fallbacks and "no dark" in without.history.fallbacks[0]


def test_a_dark_of_another_dit_serves_and_is_named(take, dark):
    image = DetectorImage.from_raw(take(replace(SCIENCE, integrations=1)), None, GAIN_RATIO)
    good = np.ones(NIR.shape, bool)
    good[tuple(dark.warm)] = False
    before = image.data[good].std()
    image.subtract_dark(dark)
    assert image.data[good].std() < before and "no dark of 400 s: that of 100 s serves" in image.history.fallbacks[0]


def test_a_lit_frame_is_left_out_of_a_dark(take, darks):
    stray = take(DARKS[2], lit(5000, np.s_[:, :500]))
    (note,) = MasterDark.fit([*darks[:2], stray]).history.fallbacks
    assert stray.frame.name in note and "lit" in note
    with pytest.raises(CalibrationError, match="lit"):
        MasterDark.fit([stray])


def test_darks_of_two_dits_make_no_master(take, darks):
    with pytest.raises(CalibrationError, match="differ in dit"):
        MasterDark.fit([darks[0], take(replace(DARKS[1], exptime=30.0))])


def test_the_lamp_off_frame_takes_the_thermal_light_and_the_warm_pixels_with_it(take):
    on, off = take(FLAT, lit(3000) + lit(20000, PATCH)).frame, take(OFF, lit(3000)).frame
    assert (on.kind, off.kind) == (FrameKind.FLAT, FrameKind.LAMP_OFF)
    lamp = _lamp_alone(on, [on, off]).data * readout_of(FLAT, PLAN.instrument).gain
    assert np.median(lamp[PATCH]) == pytest.approx(20000, rel=0.003) and abs(np.median(lamp[:1400])) < 1
    assert abs(np.median(lamp[warm_pixels("NIR", 0)])) < 10
