"""A set of flat frames as one image, without the frames that failed."""

from dataclasses import dataclass, replace

import numpy as np

from xshooter.algorithms.detector.photon_transfer import pair_gain
from xshooter.algorithms.detector.stacking import Stack
from xshooter.errors import CalibrationError
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import RawImage
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.detector.gain import Pair, gain_sample
from xshooter.model.detector.image import DetectorImage, with_blooming
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.orientation import misplacement
from xshooter.model.detector.scans import overscan_noise
from xshooter.model.frame_sets import of_one_set
from xshooter.model.history import History, ids_of
from xshooter.model.quality import Quality

FAINTEST = 200  # ADU in the bright orders, below which the lamp was off
AMPLE = 8000  # ADU at which a frame serves, however bright the others are
MOST_SATURATED = 0.05  # of all pixels: the peaks of the brightest orders, and a tenth of the lit ones
FEW_SATURATED = 0.002  # as many as hot pixels and a lamp's lines may give
DIMMED = 0.25  # of the brightest frame's level: below, a lamp has failed, and scaling up would mostly add noise
BRIGHT_PERCENTILE = 98  # of all pixels: within the bright orders, and below hot pixels and cosmic rays
LEVEL_ROW_STEP, SATURATION_ROW_STEP = 32, 8  # between the rows that are sampled; a small share needs more of them


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LampImage:
    """The mean of the frames of one lamp, in electrons of the header's gain."""

    image: DetectorImage
    frames: int
    level: float  # ADU in the bright orders
    gains: list[Pair]  # from each pair of frames

    @classmethod
    def combine(
        cls,
        images: list[RawImage],
        bias: MasterBias | None,
        bad: BadPixelMap | None,
        format: EchelleFormat | None = None,
    ) -> "LampImage":
        """From `images` of one lamp, slit and mode. With a `format`, those that do not show its orders are left out."""
        if not images:
            raise CalibrationError("a flat needs a frame")
        usable, notes = _well_lit(list(of_one_set(images, same_light=True)), format)
        frame, offsets = usable[0].frame, [image.level for image in usable]
        bias = bias if bias is not None and bias.serves(frame) else None
        noise = bias.read_noise if bias else overscan_noise(usable[0])
        samples = [gain_sample(image) for image in usable]
        totals = np.array([sample.sum(dtype=float) for sample in samples])
        stack, saturated = Stack(usable[0].data.shape), np.zeros(usable[0].data.shape, bool)
        for raw, offset, scale in zip(usable, offsets, totals.mean() / totals, strict=True):
            stack.add(raw.data, np.full(len(raw.data), offset), scale)
            saturated |= raw.data >= raw.saturation
        data = stack.mean(noise, frame.gain)
        if bias:
            bias.subtract_from(data)
        data *= np.float32(frame.gain)
        history = History().then("stack", inputs=[raw.label for raw in usable] + ids_of(bias), fallbacks=notes)
        quality = with_blooming(saturated).view(np.uint8) * np.uint8(Quality.SATURATED)
        image = DetectorImage(frame=frame, data=data, quality=quality, read_noise=noise * frame.gain, history=history)
        image.flag_bad_pixels(bad)
        gains = [pair_gain(first, second, noise) for first, second in zip(samples[::2], samples[1::2], strict=False)]
        return cls(image=image, frames=len(usable), level=_level(usable[0]), gains=[gain for gain in gains if gain])

    def without_background(self, format: EchelleFormat) -> "LampImage":
        """A copy, less the light between the orders of `format`. This one stays as it is, for another fit."""
        image = replace(self.image, data=self.image.data.copy(), quality=self.image.quality.copy())
        image.subtract_background(format)
        return replace(self, image=image)


def _level(image: RawImage) -> float:
    return float(np.percentile(image.data[::LEVEL_ROW_STEP], BRIGHT_PERCENTILE)) - image.level


def _well_lit(images: list[RawImage], format: EchelleFormat | None) -> tuple[list[RawImage], list[str]]:
    """The frames that are neither dark, nor saturated, nor misplaced, and a note for each other."""
    shares = np.array([np.mean(image.data[::SATURATION_ROW_STEP] >= image.saturation) for image in images])
    levels = np.array([_level(image) for image in images]) * (shares <= MOST_SATURATED)
    lit = levels >= np.clip(DIMMED * levels.max(), FAINTEST, AMPLE)
    # One overexposed frame would cost its pixels in all, so it goes if two are left without it.
    allowed = 2 * np.sort(shares[lit])[:2].max(initial=0) + FEW_SATURATED
    usable, notes = [], []
    for image, share, is_lit in zip(images, shares, lit, strict=True):
        fault = "is saturated" if share > min(allowed, MOST_SATURATED) else None if is_lit else "is dark"
        if fault := fault or (misplacement(image, format) if format else None):
            notes.append(f"{image.frame.name}: left out of the flat, since it {fault}")
        else:
            usable.append(image)
    if not usable:
        raise CalibrationError("; ".join(notes))
    return usable, notes
