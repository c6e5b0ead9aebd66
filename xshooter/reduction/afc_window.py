"""Fixing the corner of the AFC window, on an exposure whose sky shows the flexure."""

from collections.abc import Sequence
from dataclasses import replace

from xshooter.errors import CalibrationError
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.reduction import detector_choices
from xshooter.reduction.cascade import cut_frame
from xshooter.reduction.daytime import Calibrations
from xshooter.reduction.settings import Settings

LARGEST_ERROR = 0.15  # pixels of the flexure: three times as much would round the corner wrongly


def make_afc_window(frame: Frame, afc_frames: Sequence[Frame], calibrations: Calibrations) -> AFCWindow:
    spots = detector_choices.afc_spots(afc_frames, calibrations)
    if not spots:
        raise CalibrationError(f"{', '.join(each.name for each in afc_frames)}: no AFC frame shows the lamp's lines")
    if read_pixels(afc_frames[-1]).data.shape == ARMS[frame.arm].shape:
        return AFCWindow.whole_chip(spots[-1])
    exposure = cut_frame(frame, replace(calibrations, afc=None), Settings())[0].find_source().tune_wavelengths()
    flexure = exposure.flexure
    if flexure is None or flexure.error > LARGEST_ERROR or exposure.shift_across is None:
        raise CalibrationError(f"{frame.name}: the sky is too faint to fix the corner of the AFC window")
    return AFCWindow.fix(spots[-1], exposure.shift_across, flexure.shift, flexure.error)
