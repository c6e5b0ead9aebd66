"""From sets of daytime frames to calibrations."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xshooter.errors import CalibrationError
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.frame import Frame, FrameKind, RawImage
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.detector.gain import Gain
from xshooter.model.detector.lamp_frames import LampImage
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_dark import MasterDark
from xshooter.model.detector.master_flat import Illumination, MasterFlat
from xshooter.model.frame_sets import lamp_off_frame
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.model.wavelength.wavelength_map import WavelengthMap


@dataclass(frozen=True)
class Calibrations:
    """What a frame is reduced with. Only the wavelength map cannot be done without."""

    wavelength: WavelengthMap
    bias: MasterBias | None = None
    dark: MasterDark | None = None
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


def make_dark(frames: Sequence[Frame]) -> MasterDark:
    return MasterDark.fit(map(read_pixels, frames))


def make_bad_pixels(frames: Sequence[Frame]) -> BadPixelMap:
    return BadPixelMap.fit(map(read_pixels, frames))


def make_wavelength_map(frames: Sequence[Frame]) -> WavelengthMap:
    for frame in frames:  # the fit stops at the first good arc, and would leave a truncated one unnamed
        read_pixels(frame)
    fitted = WavelengthMap.fit(_lamp_alone(frame, frames) for frame in WavelengthMap.best_first(_lit(frames)))
    notes = _lacking_lamp_off(frames)
    return replace(fitted, history=fitted.history.then("lamp off", fallbacks=notes)) if notes else fitted


def make_flat(frames: Sequence[Frame], calibrations: Calibrations) -> MasterFlat:
    """A lamp whose frames all failed is done without, if there is another."""
    by_lamp = defaultdict(list)
    for frame in _lit(frames):
        by_lamp[frame.lamp].append(frame)
    lamps, notes = [], _lacking_lamp_off(frames)
    for group in by_lamp.values():
        try:
            lamps.append(_combine([_lamp_alone(frame, frames) for frame in group], calibrations))
        except CalibrationError as error:
            notes.append(str(error))
    if not lamps:
        raise CalibrationError("; ".join(notes) or "a flat needs a frame with the lamp on")
    return MasterFlat.fit(lamps, calibrations.wavelength.format, notes)


def make_illumination(frames: Sequence[Frame], calibrations: Calibrations) -> Illumination:
    sky = _combine([read_pixels(frame) for frame in frames], calibrations)
    return Illumination.fit(sky, calibrations.wavelength.format, calibrations.flat)


def _combine(images: list[RawImage], calibrations: Calibrations) -> LampImage:
    return LampImage.combine(images, calibrations.bias, calibrations.bad_pixels, calibrations.wavelength.format)


def _lit(frames: Sequence[Frame]) -> list[Frame]:
    return [frame for frame in frames if frame.kind != FrameKind.LAMP_OFF]


def _lamp_alone(frame: Frame, frames: Sequence[Frame]) -> RawImage:
    """Less its lamp-off frame, if that is among `frames`. A saturated pixel stays so."""
    image = read_pixels(frame)
    if (partner := lamp_off_frame(frame, frames)) is None:
        return image
    off = read_pixels(partner)
    unlit = np.where(
        image.data >= image.saturation, 0, off.data * np.float32(frame.integrations / partner.integrations)
    )
    return replace(image, data=image.data - unlit, unlit=unlit, label=f"{image.label} less {off.label}")


def _lacking_lamp_off(frames: Sequence[Frame]) -> list[str]:
    in_pairs = (frame for frame in _lit(frames) if frame.detector.zero_level == "dark")
    alone = ", ".join(frame.name for frame in in_pairs if not lamp_off_frame(frame, frames))
    return [f"no lamp-off frame for {alone}: thermal light and warm pixels are left in"] * bool(alone)
