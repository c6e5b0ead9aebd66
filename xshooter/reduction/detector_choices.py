"""The choices of the cascade's first half: which gain, flexure, illumination and blur serve a frame."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from xshooter.errors import FrameError
from xshooter.fields import Array
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import Frame, RawImage
from xshooter.model.detector.gain import Gain
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.orientation import require_layout
from xshooter.model.exposure import Exposure
from xshooter.model.history import ids_of
from xshooter.model.orders.conditions import USUAL_BLUR
from xshooter.model.orders.cutting import cut_orders
from xshooter.model.wavelength.afc import AFCSpots, afc_flip, locate_afc
from xshooter.model.wavelength.flexure import AFC_ERROR, UNKNOWN, Flexure
from xshooter.reduction.daytime import Calibrations

MOST_FLEXURE = 12.0  # pixels; an AFC frame that shows more was taken through another pinhole
ENDS_CERTAIN = 0.1  # pixels of error up to which the slit's ends need no other witness
AFC_ENOUGH = 2.5  # pixels between an AFC frame and the slit's ends, beyond which the frame is another pinhole's
AIRGLOW_ORDERS = slice(5, 12, 2)  # four from the middle of the arm, where its lines are brightest
SAME_GAIN = 0.02  # headers round their gains
LARGEST_CORRECTION = 0.4  # beyond it, the flats' headers had no gain to correct


def read(frame: Frame, calibrations: Calibrations) -> RawImage:
    """FrameError if its light does not lie in the orders of the wavelength map."""
    raw = read_pixels(frame)
    require_layout(raw, calibrations.wavelength.format)
    return raw


def in_electrons(raw: RawImage, calibrations: Calibrations) -> DetectorImage:
    """Without the bias or the dark, and with the gain of the frame's own read speed."""
    ratio, notes = _gain_ratio(raw.frame, calibrations)
    image = DetectorImage.from_raw(raw, calibrations.bias, ratio)
    image.record("gain", settings={"over_header": ratio}, fallbacks=notes)
    if raw.frame.detector.zero_level == "dark":
        image.subtract_dark(calibrations.dark)
    return image


def _gain_ratio(frame: Frame, calibrations: Calibrations) -> tuple[float, list[str]]:
    """The true gain over the header's. Each read speed has an amplifier setting, and so an error, of its own."""
    flat, speed = calibrations.flat, frame.mode.clock
    of_flat = Gain(flat.gain, flat.gain_ratio) if flat and flat.gain else None
    gain = calibrations.gain or (of_flat if flat and flat.mode.clock == speed else None)
    if gain is None:
        # Headers of one time err the same way at both speeds, so the other's correction is the best guess.
        ratio = of_flat.ratio if of_flat and frame.states_gain and abs(of_flat.ratio - 1) < LARGEST_CORRECTION else 1.0
        taken = "the header's" if ratio == 1 else f"the header's, times {ratio:.2f} as at the other speed"
        risk = "errors, and fluxes whose standard was read at another speed, may be off by up to 20%"
        return ratio, [f"no pair of flats shows the gain at {speed}: the gain is {taken}; {risk}"]
    if speed == "unknown":  # only the headers' gains tell such frames apart
        return gain.ratio, []
    stated = gain.value / gain.ratio
    differs = frame.states_gain and abs(frame.gain / stated - 1) > SAME_GAIN
    note = f"the header's gain is {frame.gain:.2f} and that of the flats' headers {stated:.2f}"
    return gain.value / frame.gain, [f"{note}: the {gain.value:.2f} that the flats show is used"] * differs


def afc_spots(frames: Sequence[Frame], calibrations: Calibrations) -> list[AFCSpots]:
    """Of those AFC frames that can be read and show the lamp's pattern, in order of time."""
    found = []
    for frame in sorted(frames, key=lambda frame: frame.mjd):
        try:
            found.append(locate_afc(read_pixels(frame), calibrations.wavelength.format))
        except FrameError:
            continue  # the flexure's step says so if none is left
    return [spots for spots in found if spots]


def afc_shifts(frames: Sequence[Frame], calibrations: Calibrations) -> list[tuple[float, float]]:
    """The flexure in x and y that each AFC frame shows."""
    if calibrations.afc is None or calibrations.afc.unproven:
        return []
    shifts = [calibrations.afc.shift(spots) for spots in afc_spots(frames, calibrations)]
    return [shift for shift in shifts if np.hypot(*shift) < MOST_FLEXURE]


def afc_shifts_noted(
    image: DetectorImage, frames: Sequence[Frame], calibrations: Calibrations
) -> list[tuple[float, float]]:
    """As `afc_shifts`. If there are none, the history of `image` names the AFC frames that are flipped."""
    shifts = afc_shifts(frames, calibrations)
    if not shifts and (notes := list(_flipped_afc(frames, calibrations.wavelength.format))):
        image.record("AFC frames", fallbacks=notes)
    return shifts


def _flipped_afc(frames: Sequence[Frame], format: EchelleFormat) -> Iterator[str]:
    for frame in frames:
        with suppress(FrameError):  # the flexure's step says that no frame was usable
            if flip := afc_flip(read_pixels(frame), format):
                yield f"the AFC frame {frame.name} is {flip}, and is not used for the flexure"


def follow_slit(
    image: DetectorImage, calibrations: Calibrations, afc: list[tuple[float, float]]
) -> tuple[EchelleFormat, float, list[float]]:
    """The format moved across the orders to where this frame has them, the blur, and the AFC's shifts along them."""
    shift, ends = image.slit_ends(calibrations.wavelength.format)
    error = ends.error * image.frame.detector.pixels_per_arcsec
    afc = [each for each in afc if abs(each[0] - shift) < AFC_ENOUGH + 4 * error]
    expected, prior = (afc[-1][0], AFC_ERROR) if afc else (0.0, UNKNOWN)
    if error > ENDS_CERTAIN:
        shift = expected + (shift - expected) * prior**2 / (prior**2 + error**2)
    unseen = error > UNKNOWN / 2 and not afc
    notes = ["neither the slit's ends nor an AFC frame show the flexure across the orders"] if unseen else []
    blur = calibrations.flat.blur if calibrations.flat else ends.blur if ends.blur_error < 0.02 else USUAL_BLUR
    image.shift = None if unseen else shift
    image.record(
        "order positions",
        inputs=ids_of(calibrations.wavelength, calibrations.afc if afc else None),
        fallbacks=notes,
        shift_x_pixels=image.shift,
    )
    return calibrations.wavelength.format.moved(shift, 0), blur, [y for _, y in afc]


def shift_along(image: DetectorImage, format: EchelleFormat, blur: float, afc: Sequence[float]) -> float:
    """A first measure of the flexure along y, in pixels, where the orders slant so that it moves the slit too."""
    if not image.frame.detector.slant:
        return 0.0
    no_flat = np.full((len(ARMS[format.arm].orders), len(image.data)), image.frame.detector.scatter, np.float32)
    orders = cut_orders(image, format, no_flat, None, blur, numbers=image.frame.orders[AIRGLOW_ORDERS])
    return Flexure.measure(list(orders.values()), image.frame.mode.biny, afc).shift


def cut(
    image: DetectorImage,
    format: EchelleFormat,
    calibrations: Calibrations,
    flat_error: Array,
    blur: float,
    along: float = 0.0,
) -> Exposure:
    """The orders, corrected for the illumination of their slit: the sky flats', else the lamp's."""
    of_lamp = calibrations.flat.illumination if calibrations.flat else None
    candidates = {"sky flats": calibrations.illumination, "lamp": of_lamp}
    source = next((name for name, each in candidates.items() if each and each.slit_width == image.frame.slit), None)
    image.record(
        "illumination",
        settings={"from": source},
        inputs=ids_of(candidates[source]) if source else (),
        fallbacks=() if source else [f'no flat of the {image.frame.slit}" slit: its illumination is taken as even'],
    )
    background = image.background
    return Exposure(
        frame=image.frame,
        orders=cut_orders(image, format, flat_error, candidates[source] if source else None, blur, along),
        shift_across=image.shift,
        illuminated=source is not None,
        background=background.levels[::4, ::16].astype(np.float32) if background else None,
        pickup=background.pickup.astype(np.float32) if background else None,
        history=image.history,
    )
