"""What an infrared array shows without light."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xshooter.algorithms.detector.dark_pattern import warm_pixels
from xshooter.algorithms.detector.stacking import Stack
from xshooter.algorithms.smoothing import clipped_variance
from xshooter.errors import CalibrationError
from xshooter.fields import Array, stored
from xshooter.instrument.frame import RawImage
from xshooter.model.detector.scans import overscan_noise
from xshooter.model.frame_sets import of_one_set, require_alike
from xshooter.model.history import History, Product

SAMPLE = (slice(None, None, 8), slice(None, None, 4))  # the pixels that give a frame's level and noise
LIT = 300.0  # ADU between the 10th and the 90th percentile of one integration: only the orders make such a contrast


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MasterDark(Product):
    """Each pixel's own level, and the pixels that are too warm to use. The frame's overall level is not in it."""

    arm: str = stored("NIR")
    exptime: float = stored("DIT: the length of one integration", "s")
    pattern: Array = stored("of one integration above its median, over (y, x); 0 for a warm pixel", "adu")
    warm: Array = stored("row and column of the warm pixels: (2, pixels)", "pix")

    def __repr__(self) -> str:
        return f"<MasterDark {self.arm} {self.exptime:g} s: {self.warm.shape[1]} warm pixels>"

    @classmethod
    def fit(cls, images: Iterable[RawImage]) -> "MasterDark":
        """From dark frames of one arm and DIT."""
        usable, notes = _unlit(list(of_one_set(images)))
        frame, stack = usable[0].frame, Stack(usable[0].data.shape)
        levels = [float(np.median(image.data[SAMPLE])) for image in usable]
        for image, level in zip(usable, levels, strict=True):
            require_alike(frame, image.frame, "dit")
            stack.add(image.data, np.full(len(image.data), level), 1 / image.frame.integrations)
        noise = _read_noise(*usable[:2]) if len(usable) > 1 else None
        pattern = stack.mean(noise or overscan_noise(usable[0]), frame.gain)
        warm = warm_pixels(pattern)
        history = History().then(
            "master dark",
            inputs=[image.label for image in usable],
            fallbacks=notes + ["a single dark frame: its cosmic rays pass for warm pixels"] * (len(usable) == 1),
            dark_read_noise=noise and noise * frame.gain,
            dark_level=levels[0] / frame.integrations,
            warm_pixels=np.count_nonzero(warm),
        )
        return cls(
            arm=frame.arm,
            exptime=frame.dit,
            pattern=np.where(warm, 0, pattern).astype(np.float16),
            warm=np.array(np.nonzero(warm), np.int16),
            history=history,
        )


def _read_noise(first: RawImage, second: RawImage) -> float:
    """In ADU, of one integration."""
    one, other = (image.data[SAMPLE] / image.frame.integrations for image in (first, second))
    share = 1 / first.frame.integrations + 1 / second.frame.integrations
    return float(np.sqrt(clipped_variance((one - other).ravel()) / share))


def _unlit(images: list[RawImage]) -> tuple[list[RawImage], list[str]]:
    """The frames that are darks indeed, and a note for each other."""
    usable, notes = [], []
    for image in images:
        contrast = np.ptp(np.percentile(image.data[SAMPLE], (10, 90))) / image.frame.integrations
        if 0 < contrast < LIT:
            usable.append(image)
        else:
            notes.append(f"{image.frame.name}: left out of the dark, since it is {'lit' if contrast else 'blank'}")
    if not usable:
        raise CalibrationError("; ".join(notes) or "a master dark needs a dark frame")
    return usable, notes
