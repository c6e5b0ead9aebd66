"""Bias, flat, background and cosmic rays, on synthetic frames whose detector is known."""

from dataclasses import replace

import numpy as np
import pytest

from xshooter.algorithms.detector.bias_structure import pickup_pattern
from xshooter.algorithms.detector.cosmic_rays import find_cosmic_rays
from xshooter.algorithms.detector.pixel_response import divide_lamp, pixel_response
from xshooter.algorithms.detector.scattered_light import fit_background, order_edges
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.errors import CalibrationError, ReductionError
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.lamp_frames import LampImage
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_flat import MasterFlat

BINNED = ReadMode(clock="100k/hg", binx=2, biny=2)


def images(truth, kind, arm="UVB"):
    return [read_pixels(read_frame(truth.path(shot))) for shot in truth.select(kind, arm)]


@pytest.fixture(scope="module")
def quartz(small_night):
    return [each for each in images(small_night, FrameKind.FLAT) if (each.frame.lamp, each.frame.slit) == ("QTH", 1.0)]


def test_the_fourier_filter_keeps_the_pickup_and_drops_the_noise():
    random, rows = np.random.default_rng(0), np.arange(3000)
    pickup, noise = np.sin(rows / 1.87) + 0.4 * np.sin(rows / 3.3 + 1), random.normal(0, 0.3, rows.size)
    assert np.std(pickup_pattern(pickup + noise) - pickup) < 0.12
    assert np.std(pickup_pattern(noise)) < 0.06


def test_a_master_bias_measures_the_read_noise_and_adds_none(small_night):
    *frames, other = images(small_night, FrameKind.BIAS)
    readout = small_night.readout(small_night.select(FrameKind.BIAS, "UVB")[0])
    bias = MasterBias.fit(frames)
    assert bias.read_noise * readout.gain == pytest.approx(readout.read_noise, rel=0.015)
    left = DetectorImage.from_raw(other, bias).data
    left -= np.median(left, axis=1, keepdims=True)  # its own pick-up
    assert left[abs(left) < 20].std() == pytest.approx(readout.read_noise, rel=0.015)
    assert bias.history.figures["pickup"] > 0.15 and abs(np.diff(bias.rows)[100:-100]).max() < 0.03


def test_a_lit_frame_is_left_out_of_the_bias(small_night, quartz):
    frames = images(small_night, FrameKind.BIAS)
    bias = MasterBias.fit([*frames, quartz[0]])
    assert np.array_equal(bias.columns, MasterBias.fit(frames).columns)
    assert bias.history.fallbacks == (f"{quartz[0].frame.name}: left out of the bias, since it is lit",)
    with pytest.raises(CalibrationError, match="lit"):
        MasterBias.fit(quartz)


@pytest.mark.parametrize("level, word", [(0, "blank"), (65535, "saturated all over")])
def test_a_frame_without_an_image_is_refused_by_name(quartz, level, word):
    with pytest.raises(ReductionError, match=f"XSHOO.*{word}"):
        DetectorImage.from_raw(replace(quartz[0], data=np.full_like(quartz[0].data, level)), None)


def test_without_a_bias_the_overscan_serves(small_night, quartz):
    image = DetectorImage.from_raw(quartz[0], None)
    truth = small_night.readout(small_night.select(FrameKind.FLAT, "UVB")[0]).read_noise
    assert image.read_noise == pytest.approx(truth, rel=0.03) and "no bias in mode" in image.history.fallbacks[0]


@pytest.mark.parametrize("level, word", [(0, "dark"), (65535, "saturated")])
def test_a_spoilt_frame_is_left_out_of_the_flat(quartz, level, word):
    spoilt = replace(quartz[0], data=np.full_like(quartz[0].data, level or quartz[0].level))
    lamp, sound = LampImage.combine([spoilt, *quartz[1:]], None, None), LampImage.combine(quartz[1:], None, None)
    assert np.array_equal(lamp.image.data, sound.image.data) and word in lamp.image.history.fallbacks[0]
    with pytest.raises(CalibrationError, match=word):
        LampImage.combine([spoilt], None, None)


def test_a_flat_of_one_lamp_says_so_and_measures_the_gain(small_night, quartz):
    claimed = [replace(each, frame=replace(each.frame, gain=each.frame.gain / 1.1)) for each in quartz]
    flat = MasterFlat.fit([LampImage.combine(claimed, None, None)], small_night.format("UVB"))
    assert flat.gain_ratio == pytest.approx(1.1, rel=0.015)
    assert any("D2" in note for note in flat.history.fallbacks)
    assert flat.rebinned(replace(BINNED, binx=1)) is None


@pytest.mark.parametrize("spacing, fringes", [(None, 0.0), (400.0, 0.02)], ids=["deuterium", "fringes"])
def test_the_response_holds_the_pixels_and_the_fringes_but_no_line_of_the_lamp(spacing, fringes):
    grid, random = PixelGrid.trace(predicted_format("VIS"), 18, BINNED, (-5, 5)), np.random.default_rng(1)
    bins, rows = grid.position, grid.rows[:, None]
    lines = 1 + sum(0.05 * np.exp(-0.5 * ((bins - centre) / 3) ** 2) for centre in (400, 700, 900))
    truth = random.normal(1, 0.008, bins.shape) + fringes * np.sin((rows + np.arange(grid.width)) / 16)
    truth[500, 10] = 0.1
    counts = random.poisson(2e5 * np.sinc(bins / grid.bins - 0.5) ** 2 * lines * truth * grid.area / grid.area.mean())
    order = divide_lamp(grid, counts.astype(np.float32), np.ones(bins.shape, bool), spacing)
    response, _ = pixel_response([(order, 1)], np.ones_like(bins), 3.0)
    assert response[500, 10] == 0
    left = (response / truth - 1)[order.good]
    assert left.std() < 0.004 and abs(left[abs(bins[order.good] - 700) < 2].mean()) < 0.005


@pytest.mark.parametrize("brightness", [0.0, 40.0], ids=["faint", "bright"])
def test_the_background_and_the_pickup_are_found_under_the_orders(brightness):
    edges, random = order_edges(predicted_format("UVB"), BINNED), np.random.default_rng(2)
    y, x = np.mgrid[:1500, :1024]
    truth = brightness * np.exp(-(((x - 700) / 200) ** 2) - ((y - 750) / 500) ** 2) + 0.8 * np.sin(y / 0.93)
    lit = np.any([(x > low[:, None]) & (x < high[:, None]) for low, high in edges], axis=0)
    noise = random.normal(0, np.sqrt(9 + truth.clip(0))) + 5000 * (random.random(x.shape) < 2e-4)
    image = (truth + noise + 100 * brightness * lit).astype(np.float32)
    before = image.copy()
    fit_background(image, np.zeros(x.shape, np.uint8), edges, BINNED, 3.0).subtract_from(image)
    assert np.sqrt(np.mean((before - image - truth)[lit] ** 2)) < 0.2 + 0.005 * brightness


def test_cosmic_rays_are_found_but_not_stars_lines_or_the_neighbours_of_bad_pixels():
    random, (y, x) = np.random.default_rng(3), np.mgrid[:200, :200]
    star = 8000 * np.exp(-0.5 * ((x - 60 - 0.05 * y) / 1.1) ** 2)
    light = 20 + star * (1 + 5 * np.exp(-0.5 * ((y - 150) / 1.1) ** 2)) + 5000 * np.exp(-0.5 * (y - 40 - 0.1 * x) ** 2)
    bad = (x == 64) & (y > 70) & (y < 110)
    image = (random.poisson(light) * ~bad + random.normal(0, 3, x.shape)).astype(np.float32)
    hits = {(20, 150): 300, (120, 130): 900, (121, 131): 700, (122, 131): 500, (180, 69): 30000, (52, 120): 9000}
    for where, electrons in hits.items():
        image[where] += electrons
    found = set(zip(*find_cosmic_rays(image, bad, 3.0, 4.5), strict=True))
    assert found >= set(hits)
    assert all(min(np.hypot(row - i, column - j) for i, j in hits) < 2 for row, column in found)
