"""The wavelength map against the true format of synthetic arcs."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.wavelength.lamps import format_error, raw_image, rms, with_data
from xshooter.errors import CalibrationError
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.arms import CCD, DICHROIC_ARMS
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.model.wavelength.wavelength_map import READING_ORDER, WavelengthMap
from xshooter.simulation import Instrument, NightPlan, Observation, simulate_night
from xshooter.simulation.lighting import light

PINHOLES, SLIT, CHECK, TRACE = READING_ORDER
DRIFT = (-15.3, 14.6)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    instrument = Instrument(drift=DRIFT, rotation=9e-4, cosmic_rays=20.0)
    plan = NightPlan(observations=(Observation(exptime=1.0),), calibrations=READING_ORDER, instrument=instrument)
    return simulate_night(plan, tmp_path_factory.mktemp("arcs"))


def read(night, arm, *kinds):
    return [read_pixels(read_frame(night.path(shot))) for kind in kinds for shot in night.select(kind, arm)]


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
@pytest.mark.parametrize("kinds", [(PINHOLES,), (CHECK,), (CHECK, TRACE), (SLIT,)], ids=" and ".join)
def test_each_kind_of_arc_finds_a_format_that_has_moved_15_pixels(night, arm, kinds):
    images = read(night, arm, *kinds)
    fitted = WavelengthMap.fit(images)
    error = format_error(fitted.format, night.format(arm))
    assert np.all(rms(error) < 0.02)
    assert abs(error).max() < 0.1
    assert fitted.history[0].inputs == tuple(image.label for image in images)
    assert len(fitted.history.fallbacks) == (kinds != (PINHOLES,))
    figures = fitted.history.figures
    assert (figures["format_dx"], figures["format_dy"]) == pytest.approx(DRIFT, abs=0.5)


@pytest.mark.parametrize(("dx", "dy"), [(39, 0), (-9, 9), (39, -39), (-9, -39)])
def test_the_row_of_pinholes_is_not_mistaken_by_one(night, dx, dy):
    """With the night's own drift, these lie 24 pixels from the prediction: nearly three pinholes."""
    (image,) = read(night, "UVB", PINHOLES)
    fitted = WavelengthMap.fit([replace(image, data=np.roll(image.data, (dy, dx), (0, 1)))])
    assert np.all(rms(format_error(fitted.format, night.format("UVB").moved(dx, dy))) < 0.02)


def slit_arc(night, arm, width, binx, biny):
    shot = replace(night.select(SLIT, arm)[0], slit=width, mode=ReadMode(clock="400k/lg", binx=binx, biny=biny))
    counts = light(shot, night.readout(shot)) / (binx * biny)
    noisy = np.random.default_rng(3).normal(counts, np.sqrt(abs(counts) + 9))
    return raw_image(noisy, SLIT, arm, mode=shot.mode, slit=width)


@pytest.mark.parametrize(("arm", "width", "binx", "biny"), [("UVB", 5.0, 2, 2), ("VIS", 5.0, 1, 2), ("VIS", 1.2, 2, 2)])
def test_binned_arcs_through_wide_slits(night, arm, width, binx, biny):
    fitted = WavelengthMap.fit([slit_arc(night, arm, width, binx, biny)])
    assert np.all(rms(format_error(fitted.format, night.format(arm))) < 0.05)


@pytest.mark.parametrize(("arm", "binx", "biny"), [("UVB", 2, 2), ("VIS", 2, 2)])
def test_binned_arcs_through_nine_pinholes(night, arm, binx, biny):
    (image,) = read(night, arm, PINHOLES)
    counts = (image.data - image.level).reshape(len(image.data) // biny, biny, -1, binx).mean(axis=(1, 3))
    fitted = WavelengthMap.fit([raw_image(counts, PINHOLES, arm, mode=ReadMode(clock="400k/lg", binx=binx, biny=biny))])
    assert np.all(rms(format_error(fitted.format, night.format(arm))) < 0.05) and not fitted.history.fallbacks


def test_a_flipped_arc_is_refused_as_flipped(night):
    (image,) = read(night, "UVB", PINHOLES)
    with pytest.raises(CalibrationError, match="is flipped in y"):
        WavelengthMap.fit([replace(image, data=image.data[::-1])])


def test_resolving_power_is_that_of_the_slit_arc_and_falls_with_its_width(night):
    pinholes = read(night, "VIS", PINHOLES)
    narrow, wide = (WavelengthMap.fit([*pinholes, slit_arc(night, "VIS", w, 1, 2)]).history for w in (1.2, 2.4))
    assert narrow.figures["resolving_power"] / wide.figures["resolving_power"] == pytest.approx(2, rel=0.05)
    assert narrow.figures["resolving_power"] == pytest.approx(8000 / 1.2, rel=0.1)
    assert wide[0].settings["resolving_power_from"] == "2.4 arcsec slit"


def test_frames_that_are_not_needed_are_not_read(night):
    frames = [read_frame(night.path(shot)) for shot in night.select(arm="UVB") if shot.kind in READING_ORDER]
    unread = iter(WavelengthMap.best_first(frames))
    fitted = WavelengthMap.fit(map(read_pixels, unread))
    assert [frame.kind for frame in unread] == [CHECK, TRACE, TRACE]
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


def spoiled(image, fault):
    data = {
        "is dark": lambda: image.level + 3 * np.random.default_rng(1).standard_normal(image.data.shape, np.float32),
        "is saturated": lambda: np.full(image.data.shape, CCD.saturation),
        "does not show": lambda: np.roll(image.data, 170, axis=0),
    }[fault]()
    return with_data(image, data, "spoiled.fits")


@pytest.mark.parametrize("fault", ["is dark", "is saturated", "does not show"])
@pytest.mark.parametrize("kind", [PINHOLES, CHECK, SLIT])
def test_a_spoiled_arc_is_refused_by_name(night, kind, fault):
    with pytest.raises(CalibrationError, match=f"{kind} spoiled.fits {fault}"):
        WavelengthMap.fit([spoiled(read(night, "UVB", kind)[0], fault)])


def test_spoiled_frames_give_way_to_the_next_kind(night):
    pinholes, slit, check, trace = (read(night, "VIS", kind)[0] for kind in READING_ORDER)
    fitted = WavelengthMap.fit([check, *(spoiled(image, "is dark") for image in (pinholes, slit, trace))])
    assert np.all(rms(format_error(fitted.format, night.format("VIS"))) < 0.02)
    notes = " ".join(fitted.history.fallbacks)
    assert "pinhole arc spoiled.fits is dark" in notes
    assert "order trace spoiled.fits is dark" in notes
    assert f"from the format check {check.frame.name}" in notes
    assert fitted.history[0].settings["resolving_power_from"] == "pinhole"


def test_orders_without_lines_are_named(night):
    (image,) = read(night, "UVB", PINHOLES)
    rows = np.arange(len(image.data))
    format = night.format("UVB")
    edge = format.position(23, format.wavelength_at(23, rows), 9.0)[0]
    data = np.where(np.arange(image.data.shape[1]) < edge[:, None], image.level, image.data)
    fitted = WavelengthMap.fit([with_data(image, data, "red.fits")])
    assert "no arc lines in orders 23, 24" in fitted.history.fallbacks[0]
    assert abs(format_error(fitted.format, format)).max() < 0.1


def test_no_arc_is_an_error(night):
    with pytest.raises(CalibrationError, match="is no arc"):
        WavelengthMap.fit(read(night, "VIS", FrameKind.ORDER_TRACE))
    with pytest.raises(CalibrationError, match="no frames"):
        WavelengthMap.fit([])
