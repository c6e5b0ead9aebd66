"""From sets of daytime frames to calibrations."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from xshooter.errors import CalibrationError
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.frame import Frame
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.detector.gain import Gain
from xshooter.model.detector.lamp_frames import LampImage
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_flat import Illumination, MasterFlat
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.model.wavelength.wavelength_map import WavelengthMap


@dataclass(frozen=True)
class Calibrations:
    """What a frame is reduced with. Only the wavelength map cannot be done without."""

    wavelength: WavelengthMap
    bias: MasterBias | None = None
    flat: MasterFlat | None = None
    illumination: Illumination | None = None
    bad_pixels: BadPixelMap | None = None
    afc: AFCWindow | None = None
    gain: Gain | None = None  # at the frame's read speed, from whichever flats show it

    @classmethod
    def of(cls, by_kind: Mapping[str, Any], gain: Gain | None = None) -> "Calibrations":
        """From products by their kind, of which those are taken that a frame is reduced with."""
        kinds = {field.name: field.name.replace("_", "") for field in fields(cls)}
        return cls(**{name: by_kind[kind] for name, kind in kinds.items() if kind in by_kind}, gain=gain)


def make_bias(frames: Sequence[Frame]) -> MasterBias:
    return MasterBias.fit(map(read_pixels, frames))


def make_bad_pixels(frames: Sequence[Frame]) -> BadPixelMap:
    return BadPixelMap.fit(map(read_pixels, frames))


def make_wavelength_map(frames: Sequence[Frame]) -> WavelengthMap:
    for frame in frames:  # the fit stops at the first good arc, and would leave a truncated one unnamed
        read_pixels(frame)
    return WavelengthMap.fit(map(read_pixels, WavelengthMap.best_first(frames)))


def make_flat(frames: Sequence[Frame], calibrations: Calibrations) -> MasterFlat:
    """A lamp whose frames all failed is done without, if there is another."""
    by_lamp = defaultdict(list)
    for frame in frames:
        by_lamp[frame.lamp].append(frame)
    lamps, notes = [], []
    for group in by_lamp.values():
        try:
            lamps.append(_combine(group, calibrations))
        except CalibrationError as error:
            notes.append(str(error))
    if not lamps:
        raise CalibrationError("; ".join(notes))
    return MasterFlat.fit(lamps, calibrations.wavelength.format, notes)


def make_illumination(frames: Sequence[Frame], calibrations: Calibrations) -> Illumination:
    return Illumination.fit(_combine(frames, calibrations), calibrations.wavelength.format, calibrations.flat)


def _combine(frames: Sequence[Frame], calibrations: Calibrations) -> LampImage:
    images = [read_pixels(frame) for frame in frames]
    return LampImage.combine(images, calibrations.bias, calibrations.bad_pixels, calibrations.wavelength.format)
