"""A set of flat frames as one image, without the frames that failed."""

from dataclasses import dataclass

import numpy as np

from xshooter.algorithms.flat import pair_gain
from xshooter.algorithms.stacking import Stack
from xshooter.errors import CalibrationError
from xshooter.instrument.arms import SATURATION
from xshooter.instrument.frame import RawImage
from xshooter.model.badpixels import BadPixelMap
from xshooter.model.bias import MasterBias
from xshooter.model.gain import Pair, gain_sample
from xshooter.model.history import History, ids_of
from xshooter.model.image import DetectorImage
from xshooter.model.quality import Quality
from xshooter.model.scans import overscan_noise

FAINTEST = 200  # ADU in the bright orders, below which the lamp was off
MOST_SATURATED = 0.002  # of the pixels


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LampImage:
    """The mean of the frames of one lamp, in electrons of the header's gain."""

    image: DetectorImage
    frames: int
    level: float  # ADU in the bright orders
    gains: list[Pair]  # from each pair of frames

    @classmethod
    def combine(cls, images: list[RawImage], bias: MasterBias | None, bad: BadPixelMap | None) -> "LampImage":
        usable, notes = _well_lit(images)
        frame, offsets = usable[0].frame, [image.level for image in usable]
        bias = bias if bias is not None and bias.mode == frame.mode else None
        noise = bias.read_noise if bias else overscan_noise(usable[0])
        samples = [gain_sample(image) for image in usable]
        totals = np.array([sample.sum(dtype=float) for sample in samples])
        stack, saturated = Stack(usable[0].data.shape), np.zeros(usable[0].data.shape, bool)
        for raw, offset, scale in zip(usable, offsets, totals.mean() / totals, strict=True):
            stack.add(raw.data, np.full(len(raw.data), offset), scale)
            saturated |= raw.data >= SATURATION
        data = stack.mean(noise, frame.gain)
        if bias:
            bias.subtract_from(data)
        data *= np.float32(frame.gain)
        history = History().then("stack", inputs=[raw.label for raw in usable] + ids_of(bias), fallbacks=notes)
        quality = saturated.view(np.uint8) * np.uint8(Quality.SATURATED)
        image = DetectorImage(frame=frame, data=data, quality=quality, read_noise=noise * frame.gain, history=history)
        image.flag_bad_pixels(bad)
        gains = [pair_gain(first, second, noise) for first, second in zip(samples[::2], samples[1::2], strict=False)]
        return cls(image=image, frames=len(usable), level=_level(usable[0]), gains=[gain for gain in gains if gain])


def _level(image: RawImage) -> float:
    return float(np.percentile(image.data[::32], 98)) - image.level


def _well_lit(images: list[RawImage]) -> tuple[list[RawImage], list[str]]:
    """The frames that are neither dark nor saturated, and a note for each other."""
    saturated = [np.mean(image.data[::32] >= SATURATION) > MOST_SATURATED for image in images]
    levels = [0 if spoilt else _level(image) for image, spoilt in zip(images, saturated, strict=True)]
    usable, notes = [], []
    for image, level, spoilt in zip(images, levels, saturated, strict=True):
        if level < max(FAINTEST, 0.25 * max(levels)):
            notes.append(f"{image.frame.name}: left out of the flat, since it is {'saturated' if spoilt else 'dark'}")
        else:
            usable.append(image)
    if not usable:
        raise CalibrationError("; ".join(notes))
    return usable, notes
